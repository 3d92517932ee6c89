"""Rates between states, from follow-up with delayed entry (Weißbach et al.)."""
