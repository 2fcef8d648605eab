"""Quadrature rules and polynomial interpolation, as NumPy constants for compiled programs."""

import numpy as np
from numpy.polynomial import legendre


def gauss_legendre(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(n)
    return (nodes + 1) / 2, weights / 2


def radau_nodes(n: int, power: float) -> np.ndarray:
    """The n Gauss-Radau nodes on (0, 1] for the weight z**power; the last is 1.

    The others are the zeros of a Jacobi polynomial, found as in Golub and Welsch (1969).
    """
    k = np.arange(n - 1)
    s = 2 * k + 1 + power
    diagonal = (power**2 - 1) / (s * (s + 2))
    beside = (2 / s * np.sqrt(k * (k + 1) * (k + power) * (k + 1 + power) / (s * s - 1)))[1:]
    zeros = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside, -1))
    return np.append((zeros + 1) / 2, 1.0)


def barycentric_weights(nodes: np.ndarray) -> np.ndarray:
    gaps = nodes[:, None] - nodes[None, :] + np.eye(len(nodes))
    return 1 / gaps.prod(axis=1)


def interpolation_matrix(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Takes a polynomial's values at `nodes` (the last axis) to its values at `points`."""
    factors = np.where(np.eye(len(nodes)), 1.0, points[..., None, None] - nodes)
    return factors.prod(axis=-1) * barycentric_weights(nodes)
