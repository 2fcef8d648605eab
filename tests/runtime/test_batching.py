"""Tiles, threads and devices change no number."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_price.runtime.batch import map_rows


def test_one_program_serves_every_batch_size():
    traces = []

    def double(x):
        traces.append(x.shape)
        return 2 * x

    for size in (2, 7, 8, 9, 511, 513, 3001):
        x = np.arange(size, dtype=float)
        np.testing.assert_array_equal(map_rows(double, (x,), 8), 2 * x)
    assert traces == [(8,)]


def test_rows_grouped_by_workload_come_back_in_order():
    x = np.random.default_rng(0).normal(size=1500)
    np.testing.assert_array_equal(map_rows(jnp.negative, (x,), 8, workload=abs), -x)


def test_every_transform_matches_the_plain_function():
    def fn(x, y):
        return jnp.sin(x) * y**3

    def tiled(x, y):
        return map_rows(fn, (x, y), 4)

    x, y = jnp.linspace(0, 1, 11), jnp.linspace(1, 2, 3)
    for transform in (
        lambda f: jax.vmap(jax.vmap(f, (0, None)), (None, 0))(x, y),
        lambda f: jax.jacrev(f, (0, 1))(x, y[0]),
        lambda f: jax.vmap(jax.hessian(f, (0, 1)), (0, None))(x, y[1]),
        lambda f: jax.grad(jax.grad(jax.grad(f, 1)), 1)(0.3, 1.2),
    ):
        jax.tree.map(np.testing.assert_allclose, transform(tiled), transform(fn))


def test_sharded_inputs_are_priced_where_they_lie():
    code = """
import jax, numpy as np, jaxopt_price as jp
rows = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), ("x",)), jax.P("x"))
spots = np.linspace(50, 150, 2048)
option = jp.Option(strike=100.0, expiry=1.0, is_call=False, exercise=jp.European())
price = lambda spot: jp.price(option, jp.Market(spot=spot, rate=0.05, vol=0.2))
sharded = price(jax.device_put(spots, rows))
assert len(sharded.devices()) == 2
np.testing.assert_allclose(sharded, price(spots), rtol=1e-12)
"""
    env = {**os.environ, "JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", code], check=True, env=env)
