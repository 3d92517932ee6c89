"""Estimators that are pure functions of a weight for each unit of the data.

The bootstrap calls one with random weights. The infinitesimal jackknife differentiates it in the
weights, which is the first-order form of the same bootstrap. A simulated study does both.
"""
