"""JAX's idioms for sharding, on four CPU devices. `test_sharding.py` runs this as a process."""

import re

import jax
import jax.numpy as jnp
import numpy as np
from jax import NamedSharding, P
from jax.sharding import AxisType

import jaxopt_price as jp

SPOTS = np.linspace(50, 150, 2048)
COLLECTIVES = "all-gather|all-reduce|all-to-all|collective-permute"


def european(spot, vol=0.2):
    option = jp.Option(strike=100.0, expiry=1.0, is_call=False, exercise=jp.European())
    return jp.price(option, jp.Market(spot=spot, rate=0.05, vol=vol))


def american(spot):
    option = jp.Option(strike=100.0, expiry=1.0, is_call=False)
    return jp.price(option, jp.Market(spot=spot, rate=0.05, vol=0.2), jp.IntegralEquation("fast"))


def mesh(kind, shape=(2,)):
    return jax.make_mesh(shape, ("x", "y")[: len(shape)], (kind,) * len(shape))


def check(result, spots, expected):
    assert result.sharding.is_equivalent_to(spots.sharding, spots.ndim), result.sharding
    np.testing.assert_allclose(result * spots, expected * np.asarray(spots), rtol=1e-9, atol=1e-9)


def check_compiled(fn, spots, expected):
    compiled = jax.jit(fn).lower(spots).compile()
    assert not re.findall(COLLECTIVES, compiled.as_text())
    check(compiled(spots), spots, expected)


def plain_call(kind):
    for size in (2048, 1002):
        spots = jax.device_put(SPOTS[:size], NamedSharding(mesh(kind), P("x")))
        check(european(spots), spots, european(SPOTS[:size]))


def under_jit(kind):
    spots = jax.device_put(SPOTS, NamedSharding(mesh(kind), P("x")))
    check_compiled(american, spots, np.asarray(american(SPOTS)))


def under_vmap_and_grad(kind):
    spots = jax.device_put(SPOTS, NamedSharding(mesh(kind), P("x")))
    deltas = np.asarray(jax.vmap(jax.grad(european))(SPOTS))
    with jax.set_mesh(spots.sharding.mesh):
        check_compiled(jax.vmap(jax.grad(european)), spots, deltas)
        check_compiled(jax.grad(lambda x: european(x).sum()), spots, deltas)
        vega = jax.grad(lambda vol: european(spots, vol).sum())(0.2)
    np.testing.assert_allclose(vega, jax.grad(lambda vol: european(SPOTS, vol).sum())(0.2))


def the_gradient_of_a_book_with_dividends(kind):
    """The manual's way to use every core inside `jit`."""

    def value(vol, spots):
        dividends = jp.CashDividends([0.5], [2.0])
        market = jp.Market(spot=spots, rate=0.05, vol=vol, dividends=dividends)
        return jp.price(jp.Option(strike=100.0, expiry=1.0, is_call=False), market).sum()

    spots = jax.device_put(SPOTS[::32], NamedSharding(mesh(kind), P("x")))
    compiled = jax.jit(jax.grad(value)).lower(0.2, spots).compile()
    # Only the total passes between the devices.
    assert set(re.findall(COLLECTIVES, compiled.as_text())) == {"all-reduce"}
    up, down = (value(0.2 + h, SPOTS[::32]) for h in (0.005, -0.005))
    np.testing.assert_allclose(compiled(0.2, spots), (up - down) / 0.01, rtol=2e-3)


def under_set_mesh(kind):
    expected = np.asarray(european(SPOTS))
    with jax.set_mesh(mesh(kind)):
        spots = jax.device_put(SPOTS, P("x"))
        check(european(spots), spots, expected)
        check_compiled(european, spots, expected)
        np.testing.assert_allclose(european(SPOTS) * spots, expected * SPOTS)
        np.testing.assert_allclose(european(jnp.asarray(SPOTS)), expected)
        np.testing.assert_allclose(european(SPOTS[0]), expected[0])


def under_shard_map(kind):
    spots = jax.device_put(SPOTS, NamedSharding(mesh(kind), P("x")))
    specs = {"mesh": spots.sharding.mesh, "in_specs": P("x"), "out_specs": P("x")}
    check_compiled(jax.shard_map(american, **specs), spots, np.asarray(american(SPOTS)))
    delta = jax.grad(lambda x: european(x).sum())
    check_compiled(jax.shard_map(delta, **specs), spots, np.asarray(delta(SPOTS)))


def on_two_axes(kind):
    table = SPOTS.reshape(4, -1)
    for spec in (P(None, "y"), P("y", "x")):
        spots = jax.device_put(table, NamedSharding(mesh(kind, (2, 2)), spec))
        check(european(spots), spots, np.asarray(european(table)))
        check_compiled(european, spots, np.asarray(european(table)))


def on_one_chosen_device(kind):
    device = jax.devices()[1]
    assert european(jax.device_put(SPOTS, device)).devices() == {device}
    with jax.default_device(device):
        assert european(SPOTS).devices() == european(100.0).devices() == {device}


IDIOMS = (
    plain_call,
    under_jit,
    under_vmap_and_grad,
    the_gradient_of_a_book_with_dividends,
    under_set_mesh,
    under_shard_map,
    on_two_axes,
    on_one_chosen_device,
)
KINDS = (AxisType.Explicit, AxisType.Auto)

if __name__ == "__main__":
    import json
    import traceback

    outcomes = {}
    for idiom in IDIOMS:
        for kind in KINDS:
            try:
                idiom(kind)
                outcomes[f"{idiom.__name__} {kind.name}"] = "ok"
            except Exception:
                outcomes[f"{idiom.__name__} {kind.name}"] = traceback.format_exc()
    print(json.dumps(outcomes))
