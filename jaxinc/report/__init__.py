"""Plots, and files of results."""
