"""Tiles, threads and devices change no number."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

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


def test_a_thread_may_outlive_the_main_one():
    code = """
import threading, numpy as np, jax.numpy as jnp
from jaxopt_price.runtime.batch import map_rows
def late():
    threading.main_thread().join()
    print(int(map_rows(jnp.negative, (np.ones(100),), 8).sum()))
threading.Thread(target=late).start()
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "-100\n"


def test_an_error_on_a_worker_reaches_the_caller():
    def fail(x):
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        map_rows(fail, (np.ones(100),), 8)


def test_a_function_may_close_over_a_value_of_an_outer_jit():
    scaled = jax.jit(lambda a, x: map_rows(lambda row: a * row, (x,), 4))
    np.testing.assert_array_equal(scaled(3.0, jnp.arange(11.0)), 3 * np.arange(11))
