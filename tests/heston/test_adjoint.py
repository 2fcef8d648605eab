"""The transposed march, against differences of prices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_price as jp
from jaxopt_price.numerics.checkpoints import turns_and_adjoint

# Heston's five parameters, two rates, two dividends, an ex-date, the strike and the expiry.
INPUTS = np.array([0.05, 2.0, 0.06, 0.5, -0.6, 0.03, 0.05, 2.0, 1.5, 0.3, 100.0, 1.0])
STEPS = np.array([1e-3, 0.02, 1e-3, 5e-3, 5e-3, 1e-3, 1e-3, 0.05, 0.05, 5e-3, 0.2, 5e-3])


def contracts(x):
    """A call and a put for each row of inputs."""
    x = np.repeat(x, 2, axis=0)
    option = jp.Option(strike=x[:, 10], expiry=x[:, 11], is_call=np.arange(len(x)) % 2 == 0)
    return option, jp.Market(
        spot=100.0,
        rate=jp.RateCurve([0.5, 2.0], x[:, 5:7]),
        vol=jp.Heston(*x[:, :5].T),
        dividends=jp.CashDividends(np.c_[x[:, 9], np.full(len(x), 0.75)], x[:, 7:9]),
    )


@pytest.mark.slow
def test_the_slope_in_every_input():
    up, down = (jp.price(*contracts(INPUTS + side * np.diag(STEPS))) for side in (1, -1))
    bumps = (up - down).reshape(-1, 2).T / (2 * STEPS[None])
    value = jax.grad(lambda given: jp.price(*given).sum(), allow_int=True)
    option, market = value(contracts(INPUTS[None]))
    slopes = *jax.tree.leaves(market.vol), market.rate.rates, market.dividends.amounts
    slopes += market.dividends.times[:, 0], option.strike, option.expiry
    np.testing.assert_allclose(np.column_stack(slopes), bumps, rtol=0.01, atol=0.01)


def test_a_loop_longer_than_its_tape_is_run_again_from_checkpoints():
    def forward(index, x):
        return jnp.sin(x) + index, x

    @jax.jit
    def both(count):
        start = jnp.array(0.3), jnp.array(1.0)
        return turns_and_adjoint(forward, lambda _, x, slope: slope * jnp.cos(x), *start, count, 3)

    x, slope = 0.3, 1.0
    for index in range(60):
        x, slope = np.sin(x) + index, slope * np.cos(x)
        np.testing.assert_allclose(both(np.int32(index + 1)), [x, slope], rtol=1e-12)
