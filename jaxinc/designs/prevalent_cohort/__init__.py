"""Incidence from a prevalent cohort with follow-up."""
