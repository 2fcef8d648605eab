import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jaxopt_price.numerics import bivariate


def test_against_owens_function():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 5000)) * rng.choice([0.01, 1, 3], (2, 5000))
    rho = np.sin(rng.uniform(-1, 1, 5000) * np.pi / 2)
    spread = np.sqrt((1 - rho) * (1 + rho))
    expected = (special.ndtr(a) + special.ndtr(b) - (a * b < 0)) / 2
    for x, y in ((a, b), (b, a)):
        expected -= special.owens_t(x, (y - rho * x) / (x * spread))
    np.testing.assert_allclose(bivariate.cdf(a, b, rho), expected, rtol=0, atol=1e-13)


def test_limits():
    n, inf = special.ndtr, np.inf
    a, b, rho, expected = np.array(
        [
            (0, 0, -0.5, 1 / 6),
            (0, 1, 0, n(1) / 2),
            (0.3, 0.3, 1, n(0.3)),
            (0.3, -1, 1, n(-1)),
            (0.3, 1, -1, n(0.3) - n(-1)),
            (0.3, -1, -1, 0),
            (inf, 0.7, 0.4, n(0.7)),
            (-inf, 0.7, 0.4, 0),
            (inf, inf, -0.9, 1),
            (np.nan, 0, 0.5, np.nan),
        ]
    ).T
    np.testing.assert_allclose(bivariate.cdf(a, b, rho), expected, rtol=0, atol=1e-14)


def test_scaled_tails_keep_their_relative_accuracy():
    a, b, rho = np.array([(-60, -50, 0.8), (-45, 30, -0.8), (-40, -9, -0.8), (2, -70, 0.8)]).T
    # Integrate over the lower variable, in logs.
    nodes, weights = special.roots_legendre(400)
    x = np.minimum(a, b) - (nodes[:, None] + 1)
    given = special.log_ndtr((np.maximum(a, b) - rho * x) / np.sqrt(1 - rho**2))
    log = special.logsumexp(given - x**2 / 2, b=weights[:, None] / np.sqrt(2 * np.pi), axis=0)
    np.testing.assert_allclose(bivariate.cdf(a, b, rho, -log), 1, rtol=1e-9)


@pytest.mark.slow
def test_derivatives_against_differences():
    def f(x):
        return bivariate.cdf(*x)

    at, steps = jnp.array([0.4, -0.7, 0.6, 0.3]), 1e-5 * jnp.eye(4)
    for g in (f, jax.grad(f)):
        differences = jax.jit(jax.vmap(lambda h, g=g: (g(at + h) - g(at - h)) / 2e-5))(steps)
        np.testing.assert_allclose(jax.jit(jax.jacfwd(g))(at), differences, atol=1e-8)
