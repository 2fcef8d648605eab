"""The sizes and constant tables of each accuracy preset."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ...numerics.quadrature import gauss_legendre, interpolation_matrix, radau_nodes
from ...runtime.memo import cached


class Scheme(NamedTuple):
    nodes: int  # collocation times
    points: int  # quadrature points behind each of them
    steps: int  # Newton steps
    price_points: int  # quadrature points of the premium
    # The boundary is a polynomial in z = τ ** (1 / root), collocated at the Radau nodes of the
    # weight z ** power. That weight mimics how a boundary error at τ reaches the price, so the
    # price converges far faster than the boundary does near expiry.
    root: int
    power: float
    # Terms below exp(-reach² / 2) are dropped, which bounds how stiff a problem can be.
    reach: float
    # The number of Legendre polynomials in τ that describe the rate and the yield; 1 if flat.
    terms: int = 1


# Each preset trades time for accuracy. docs/benchmarks.md has the error and the time of each.
SCHEMES = {
    "fast": Scheme(5, 4, 2, 10, 4, 7, 4.5),
    "standard": Scheme(9, 9, 3, 24, 4, 7, 5.5),
    "high": Scheme(20, 24, 6, 64, 2, 2, 6.5),
}
ON_CURVES = {
    "fast": Scheme(5, 4, 2, 10, 4, 7, 4.5, terms=3),
    "standard": Scheme(10, 8, 3, 28, 4, 7, 5.5, terms=6),
}


def sine_rule(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre on [0, 1] through a = sin θ, which smooths a square root at a = 1."""
    nodes, weights = gauss_legendre(n)
    angle = np.pi / 2 * nodes
    return np.sin(angle), np.pi / 2 * np.cos(angle) * weights


def term_values(scheme: Scheme, tau: np.ndarray) -> np.ndarray:
    """The matrix from a rate's Legendre terms, on a new last axis, to its values at `tau`."""
    return legendre.legvander(2 * tau - 1, scheme.terms - 1).reshape(*tau.shape, scheme.terms)


def term_means(scheme: Scheme, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Like `term_values`, for the rate's means between `low` and `high`."""
    nodes, weights = gauss_legendre(scheme.terms)
    return weights @ term_values(scheme, low[..., None] + (high - low)[..., None] * nodes)


class Tables(NamedTuple):
    z: np.ndarray  # (node)
    root_tau: np.ndarray  # (node)
    root_t: np.ndarray  # (point, node): √t, where t is the time from the node
    weight: np.ndarray  # (point): dt / √(t τ)
    onto_points: np.ndarray  # (point, node, node): y at the nodes to √u y(u), u = τ - t
    to_chebyshev: np.ndarray  # (node, node): y at the nodes to coefficients in 2z - 1
    rate_at_points: np.ndarray  # (point, node, term): a rate at u
    mean_to_points: np.ndarray  # (point, node, term): its mean from u to τ
    mean_to_expiry: np.ndarray  # (node, term): its mean from 0 to τ


@cached
def tables(scheme: Scheme) -> Tables:
    z = radau_nodes(scheme.nodes, scheme.power)
    root_tau = z ** (scheme.root / 2)
    a, weights = sine_rule(scheme.points)
    u = np.outer(1 - a * a, root_tau**2)
    return Tables(
        z,
        root_tau,
        np.outer(a, root_tau),
        2 * weights,
        np.sqrt(u)[..., None] * interpolation_matrix(z, u ** (1 / scheme.root)),
        np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * z - 1, scheme.nodes - 1)),
        term_values(scheme, u),
        term_means(scheme, u, root_tau**2),
        term_means(scheme, 0 * z, root_tau**2),
    )
