"""Incidence from prevalence tables."""
