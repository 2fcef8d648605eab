"""Every transform works inside and around every loop."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxopt_price as jp
from jaxopt_price.runtime.batch import map_rows

from .defaults import KINDS, put

SPOTS = np.array([95.0, 105.0])
LOOPS = {
    "map": lambda f, xs: lax.map(f, xs),
    "scan": lambda f, xs: lax.scan(lambda total, x: (total + f(x), total + f(x)), 0.0, xs)[1],
    "fori_loop": lambda f, xs: lax.fori_loop(0, 2, lambda i, ys: ys.at[i].set(f(xs[i])), xs),
    "cond": lambda f, xs: jnp.stack([lax.cond(x > 0, f, lambda x: x, x) for x in xs]),
    "checkpoint": lambda f, xs: jax.vmap(jax.checkpoint(f))(xs),
}
TRANSFORMS = {
    "grad": jax.grad,
    "hessian": jax.hessian,
    "grad of grad": lambda f: jax.grad(jax.grad(f)),
    "grad of jacfwd": lambda f: jax.grad(jax.jacfwd(f)),
}


def matrix(f):
    """Each transform inside each loop, and around it."""

    def around(loop, scale):
        return loop(f, scale * jnp.asarray(SPOTS)).sum()

    return {
        f"{name}, {kind}": (
            loop(transform(f), jnp.asarray(SPOTS)),
            transform(functools.partial(around, loop))(1.0),
        )
        for name, transform in TRANSFORMS.items()
        for kind, loop in LOOPS.items()
    }


def test_the_numbers_are_those_of_a_plain_function():
    def wave(x):
        return jnp.sin(x / 50) * x

    ours = jax.jit(lambda: matrix(lambda x: map_rows(wave, (x,), 4)))()
    for name, expected in jax.jit(lambda: matrix(wave))().items():
        np.testing.assert_allclose(
            np.hstack(ours[name]), np.hstack(expected), rtol=1e-12, err_msg=name
        )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_every_default_method_passes_through(kind):
    """These faults show in tracing, which spares compiling forty programs a method."""
    shapes = jax.eval_shape(lambda: matrix(lambda spot: jp.price(*put(kind, spot))))
    assert {(inside.shape, around.shape) for inside, around in shapes.values()} == {((2,), ())}


@pytest.mark.parametrize("kind", ["european", "american", "dividends"])
@pytest.mark.slow
def test_a_hessian_around_a_scan_is_gamma(kind):
    def book(spots):
        return lax.scan(lambda total, x: (total + jp.price(*put(kind, x)), None), 0.0, spots)[0]

    gammas = jp.greeks(*put(kind, SPOTS)).gamma
    np.testing.assert_allclose(jax.hessian(book)(SPOTS), np.diag(gammas), rtol=1e-6)


@pytest.mark.slow
def test_a_gradient_in_every_input_is_the_greeks():
    """Under `jit` the signs of the rates are unknown, so the grid is compiled too."""

    def price(strike, expiry, spot, rate, dividend_yield, vol):
        market = jp.Market(spot=spot, rate=rate, dividend_yield=dividend_yield, vol=vol)
        return jp.price(jp.Option(strike=strike, expiry=expiry, is_call=False), market)

    slopes = jax.jit(jax.grad(price, range(6)))(100.0, 1.0, SPOTS[0], 0.05, 0.0, 0.3)
    ours = jax.tree.map(lambda x: x[0], jp.greeks(*put("american", SPOTS)))
    expected = -ours.theta, ours.delta, ours.rho, ours.dividend_rho, ours.vega
    np.testing.assert_allclose(slopes[1:], expected, rtol=1e-8)


@pytest.mark.parametrize(("rate", "grid"), [(0.05, False), (-0.01, True)])
def test_outside_jit_the_rates_values_say_whether_the_grid_is_needed(rate, grid):
    def method(rate, dividend_yield):
        market = jp.Market(spot=100.0, rate=rate, dividend_yield=dividend_yield, vol=0.2)
        chosen = jp.IntegralEquation()._specialised(put("american", 100.0)[0], market)
        assert chosen._grid_fallback == grid
        return rate * dividend_yield

    jax.hessian(method, (0, 1))(rate, -0.02)


def test_debug_nans_trips_on_a_bad_quote_alone():
    option, market = put("european", np.linspace(90, 110, 5))
    quotes = np.asarray(jp.price(option, market))
    with jax.debug_nans(True):
        np.testing.assert_allclose(jp.implied_vol(quotes, option, market).vol, 0.3)
        with pytest.raises(FloatingPointError):
            jp.implied_vol(-quotes, option, market)
