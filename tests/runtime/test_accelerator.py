"""The programs lowered for a GPU, as far as a CPU can check them."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxopt_price as jp
from benchmarks.books import random_book, with_dividends
from jaxopt_price.numerics.layout import lay_out
from jaxopt_price.runtime import batch, tiling
from tests.accelerator import for_cuda, launches, lowered_for_cuda
from tests.data import contracts

from .defaults import KINDS, put

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("kind", KINDS)
def test_prices_are_those_of_the_cpu(kind):
    spots = np.linspace(70, 130, 600)
    (prices,) = for_cuda(lambda x: jp.price(*put(kind, x)), spots)()
    np.testing.assert_allclose(prices, jp.price(*put(kind, spots)), rtol=1e-9)


def test_implied_vols_of_a_tile_larger_than_any_cpus():
    vols = np.linspace(0.1, 0.6, 2500)
    quotes = np.asarray(jp.price(*put("american", 100.0, vols)))
    implied = for_cuda(lambda x: jp.implied_vol(x, *put("american", 100.0)).vol, quotes)
    np.testing.assert_allclose(implied()[0], vols, rtol=1e-6)


@pytest.mark.parametrize(("book", "most"), [(random_book, 1500), (with_dividends, 15_000)])
def test_implied_vols_take_few_launches(book, most):
    option, market = inputs = contracts(book(256))
    quotes = np.asarray(jp.price(*inputs))
    program, own = for_cuda(jp.implied_vol, quotes, *inputs), jp.implied_vol(quotes, *inputs)
    vols, statuses = program()
    assert (statuses != own.status).sum() <= 2
    found = np.isfinite(vols)
    repriced = jp.price(option, replace(market, vol=np.where(found, vols, market.vol)))
    np.testing.assert_allclose(repriced, quotes, atol=5e-4)
    assert launches(program) <= most


def test_the_memory_of_greeks_does_not_grow_with_the_batch():
    spots = jax.ShapeDtypeStruct((262_144,), float)
    greeks = lowered_for_cuda(lambda x: jp.greeks(*put("dividends", x)), spots)
    used = greeks.lower(spots).compile().memory_analysis().temp_size_in_bytes
    assert tiling.MEMORY_BUDGET / 100 < used < tiling.MEMORY_BUDGET


def test_the_way_of_a_plain_call_to_one_device():
    for size in (5, 8):
        leaves, layout = lay_out((np.arange(size * 2.0).reshape(2, size),))
        squares = batch._on_device(tiling.Kernel(jax.lax.square, 4), layout, leaves)
        np.testing.assert_array_equal(squares, leaves[0] ** 2)
