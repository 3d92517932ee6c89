"""Maximum likelihood, intervals and the bootstrap. Nothing here knows a study design."""
