"""Several sources, of any design, over shared rates."""
