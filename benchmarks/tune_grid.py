"""Reproduce the tuned constants of `AdaptiveGrid`'s steps: `python -m benchmarks.tune_grid`.

The cubic is a least-squares fit. The constants for a moving boundary are found by a search, which
compiles the grid for each candidate and takes about a minute.
"""

import itertools
from unittest import mock

import jax
import numpy as np

import jaxopt_price as jp
from jaxopt_price.methods.adaptive import stepping
from tests.data import errors, stock_book


def ghost():
    """The cubic p for which t² p(t) best fits (2 - √(4 - t))² on [0, 3], highest power first.

    It is exact in value and slope at 3, where the boundary lies on a node.
    """
    t = np.linspace(0, 3, 3001)
    exact, tangent = 1 / (2 + np.sqrt(4 - t)) ** 2, np.polynomial.Polynomial([0, 1 / 27])
    powers = [np.polynomial.Polynomial([-3, 1]) ** k for k in (2, 3)]
    design = np.stack([t * t * x(t) for x in powers], axis=1)
    a, b = np.linalg.lstsq(design, t * t * (exact - tangent(t)))[0]
    return (tangent + a * powers[0] + b * powers[1]).coef[::-1]


def boundary_errors(candidates):
    """The error of each set of constants, on random stock options, against the finest grid."""
    inputs = stock_book(3000, seed=7)
    truth = np.asarray(jp.price(*inputs, jp.AdaptiveGrid(4.0)))
    for candidate in candidates:
        with mock.patch.multiple(stepping, **candidate):
            jax.clear_caches()
            yield errors(jp.price(*inputs, jp.AdaptiveGrid()), truth), candidate


def main():
    jax.config.update("jax_enable_x64", True)
    print("_GHOST", ghost().round(8).tolist(), "against", list(stepping._GHOST))
    grid = {"_GAIN": (2.2, 2.4, 2.6), "_BOOST": (22, 26, 30, 34), "_TOP_SPEED": (0.05, 0.15)}
    candidates = (dict(zip(grid, x, strict=True)) for x in itertools.product(*grid.values()))
    for (rmse, largest), candidate in sorted(boundary_errors(candidates), key=lambda x: x[0]):
        in_use = all(getattr(stepping, name) == x for name, x in candidate.items())
        print(f"{rmse:.2e} / {largest:.1e} {candidate}{' in use' * in_use}")


if __name__ == "__main__":
    main()
