"""Quadrature rules and polynomial interpolation, as NumPy constants for compiled programs."""

import numpy as np
from numpy.polynomial import legendre


def gauss_legendre(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(n)
    return (nodes + 1) / 2, weights / 2
