"""How often each design's 95% intervals cover the truth."""
