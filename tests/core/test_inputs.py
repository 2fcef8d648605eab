"""Broadcasting, types and bad values."""

import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxopt_price as jp

OPTION = jp.Option(strike=100.0, expiry=1.0, is_call=False, exercise=jp.European())
MARKET = jp.Market(spot=100.0, rate=0.05, vol=0.2)
PUT, CALL = 5.573526022256971, 10.450583572185565


def changed(**fields):
    on_option = {k: fields.pop(k) for k in list(fields) if hasattr(OPTION, k)}
    return dataclasses.replace(OPTION, **on_option), dataclasses.replace(MARKET, **fields)


def test_leaves_broadcast_and_mix_calls_with_puts():
    prices = jp.price(*changed(is_call=[[True], [False]], strike=[100, 100, 100]))
    np.testing.assert_allclose(prices, [[CALL] * 3, [PUT] * 3], rtol=1e-13)


@pytest.mark.parametrize("kind", [list, tuple, np.array, jnp.array, pd.Series])
def test_any_array_like_will_do(kind):
    prices = jp.price(*changed(spot=kind([100, 100]), is_call=kind([1, 0])))
    assert isinstance(prices, jax.Array)
    np.testing.assert_allclose(prices, [CALL, PUT], rtol=1e-13)


def test_an_empty_batch_gives_an_empty_result():
    assert jp.greeks(*changed(spot=np.zeros((0, 3)))).delta.shape == (0, 3)


def test_precision_follows_the_inputs():
    assert jp.price(*changed(spot=np.float32([100, 90]))).dtype == jnp.float32
    assert jp.price(*changed(spot=np.float32(100), vol=np.float64(0.2))).dtype == jnp.float64
    with jax.enable_x64(False):
        assert jp.price(*changed(spot=np.full(5000, 100.0))).dtype == jnp.float32


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"vol": [0.2, -0.1, -0.3]}, r"vol must not be negative: got -0.1 at index 1"),
        ({"spot": -1.0}, r"spot must not be negative, except under NormalVol.*: got -1.0$"),
        (
            {"strike": [[1.0, 2.0], [0.0, 3.0]]},
            r"strike must be positive: got 0.0 at index \(1, 0\)",
        ),
        ({"expiry": -0.5}, "expiry must not be negative"),
        ({"rate": np.inf}, "rate must be finite"),
        ({"is_call": [1, -1]}, "is_call must be True or False: got -1 at index 1"),
        ({"is_call": "put"}, "is_call must be True or False"),
        ({"vol": None}, "vol is missing"),
        ({"spot": [1.0, 2.0], "strike": [1.0, 2.0, 3.0]}, r"strike \(3,\), spot \(2,\)"),
        ({"rate": jp.RateCurve([1.0, 0.5], [0.0, 0.0])}, "rate.times must increase"),
        ({"vol": jp.VolCurve([0.5, 1.0], [0.4, 0.2])}, "total variance falls"),
        ({"dividends": jp.CashDividends([0.5], [-1.0], "escrowed")}, "dividends.amounts must not"),
        ({"dividends": jp.CashDividends([0.5], [150.0], "escrowed")}, "must cover the escrowed"),
    ],
)
def test_concrete_bad_values_raise(fields, message):
    with pytest.raises(ValueError, match=message):
        jp.price(*changed(**fields))


def test_traced_bad_values_spoil_their_own_element_only():
    def price(vol):
        return jp.price(*changed(vol=vol))

    vols = jnp.array([0.2, -0.2, jnp.nan])
    np.testing.assert_allclose(jax.jit(price)(vols), [PUT, np.nan, np.nan])
    assert np.isnan(jax.vmap(jax.grad(price))(vols)).tolist() == [False, True, True]


@pytest.mark.parametrize("field", ["spot", "strike", "expiry", "rate", "dividend_yield", "vol"])
def test_nan_in_gives_nan_out(field):
    result = jp.greeks(*changed(exercise=jp.American(), **{field: np.array([0.5, np.nan])}))
    assert np.isnan(jax.tree.leaves(result)).tolist() == [[False, True]] * 7


def test_wrong_kinds_are_named():
    with pytest.raises(TypeError, match="method must be a value"):
        jp.price(OPTION, MARKET, jp.BlackScholes)
    with pytest.raises(TypeError, match="method must be a value"):
        jp.value_surface(OPTION, MARKET, "grid")
    with pytest.raises(TypeError, match=r"exercise must be American\(\)"):
        jp.price(*changed(exercise="american"))
    with pytest.raises(TypeError, match="spot must hold real numbers"):
        jp.price(*changed(spot="100"))


def test_importing_changes_no_setting_and_loads_no_heavy_library():
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxopt_price as jp
option = jp.Option(strike=1.0, expiry=1.0, is_call=True, exercise=jp.European())
jp.price(option, jp.Market(spot=1.0, rate=0.0, vol=0.2))
assert before == {key: jax.config.values[key] for key in before}
assert not {"polars", "pandas", "narwhals", "matplotlib", "dask", "distributed"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_star_import_needs_no_extra():
    code = "import sys; sys.modules['matplotlib'] = None; from jaxopt_price import *; price"
    subprocess.run([sys.executable, "-c", code], check=True)
