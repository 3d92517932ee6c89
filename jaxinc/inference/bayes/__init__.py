"""Posterior sampling with NumPyro, from the same likelihoods that are maximised.

Only `posterior` can be imported without the `bayes` extra.
"""
