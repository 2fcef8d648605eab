"""Bases, least squares, and the method on given paths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxopt_price as jp
from jaxopt_price.numerics.least_squares import regress

TEN_PATHS = np.array(
    [
        [2.21, 1.92, 1.84, 1.91, 2.27, 1.88, 2.13, 2.05, 2.14, 2.09],
        [2.35, 2.21, 1.89, 1.93, 2.25, 2.08, 2.41, 1.84, 2.15, 1.70],
        [2.71, 1.97, 1.66, 1.87, 2.11, 2.30, 2.29, 1.85, 2.01, 1.77],
    ]
).T
FAMILIES = {
    "monomial": lambda n, x: x**n,
    "laguerre": special.eval_laguerre,
    "weighted-laguerre": lambda n, x: (
        np.exp(-x / 2) * special.eval_laguerre(n - 1, x) if n else x**0
    ),
    "hermite": special.eval_hermite,
    "legendre": special.eval_legendre,
    "chebyshev": special.eval_chebyt,
    "gegenbauer": lambda n, x: special.eval_gegenbauer(n, 0.7, x),
    "jacobi": lambda n, x: special.eval_jacobi(n, 0.7, -0.3, x),
}


@jax.jit
def put_on(paths, strike=2.1, training_paths=None):
    return jp.longstaff_schwartz(
        paths,
        lambda spot: jnp.maximum(strike - spot, 0),
        jp.Polynomials("monomial", 2),
        np.exp(-0.06),
        training_paths=training_paths,
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_families(family):
    x = np.linspace(-1, 2, 7)
    expected = np.stack([FAMILIES[family](n, x) for n in range(6)], axis=1)
    np.testing.assert_allclose(jp.Polynomials(family, 5, 0.7, -0.3)(x), expected, atol=1e-10)


def test_products_of_several_variables():
    assert jp.Polynomials("monomial", 2)([[2.0, 3.0]]).tolist() == [[1, 2, 3, 4, 6, 9]]


def test_regression_survives_few_samples_and_collinear_functions():
    x = np.linspace(1, 2, 50)
    columns, target = [x**0, x, 3 * x, x**2, 0 * x], np.sin(3 * x)
    design = np.stack(columns, axis=1)
    for count in (0, 1, 2, 50):
        used = np.arange(50) < count
        found = design @ np.asarray(jax.jit(regress)(columns, target, used))
        expected = design @ np.linalg.lstsq(design[used], target[used])[0]
        assert np.isfinite(found).all()
        np.testing.assert_allclose(found[used], expected[used], atol=1e-9)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_ten_paths(dtype):
    result = put_on(TEN_PATHS.astype(dtype))
    assert result.price.dtype == dtype
    assert result.price == pytest.approx(0.156192, abs=1e-6)
    np.testing.assert_allclose(result.coefficients[1], [-12.361, 14.171, -3.955], atol=2e-3)
    assert (np.flatnonzero(result.exercise_step == 1) + 1).tolist() == [2, 4, 6]


def test_a_rule_from_other_paths_is_applied_unchanged():
    whole, part = put_on(TEN_PATHS), put_on(TEN_PATHS[:4], training_paths=TEN_PATHS)
    assert part.exercise_step.tolist() == whole.exercise_step[:4].tolist()


def test_no_path_in_the_money_and_nan_paths():
    assert put_on(TEN_PATHS + 5).price == 0
    assert np.isnan(put_on(np.where(TEN_PATHS == 2.35, np.nan, TEN_PATHS)).price)
