"""Gauss-Legendre rules."""

import numpy as np


def unit_rule(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes inside (0, 1), and weights that sum to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2
