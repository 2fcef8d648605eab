"""The first call's wait follows the size of its program and how often its parts are traced."""

from functools import partial

import jax
import numpy as np
import pytest

import jaxopt_price as jp
from jaxopt_price.methods.adaptive import stage_pass
from jaxopt_price.methods.integral import method
from jaxopt_price.runtime import cache

from ..compiling import compilations
from .defaults import put

SPOTS = np.linspace(90, 110, 1100)
CALLS = {
    "price": jp.price,
    "greeks": jp.greeks,
    "implied_vol": lambda option, market: jp.implied_vol(8.0, option, market),
}


@pytest.mark.parametrize(
    ("kind", "call", "most"),
    [
        ("european", "greeks", 1100),
        ("american", "price", 2100),
        ("american", "greeks", 5000),
        ("american", "implied_vol", 5700),
        ("dividends", "price", 4200),
        ("dividends", "greeks", 9700),
    ],
)
def test_lines_of_stablehlo(kind, call, most):
    lowered = jax.jit(lambda spots: CALLS[call](*put(kind, spots))).lower(SPOTS)
    assert len(lowered.as_text().splitlines()) < most


@pytest.mark.parametrize("call", ["price", "greeks"])
@pytest.mark.parametrize(
    ("kind", "module", "name"),
    [("american", method, "boundary_of"), ("dividends", stage_pass, "take_steps")],
)
def test_the_solver_is_traced_once(kind, module, name, call, monkeypatch):
    traces, solve = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *args: traces.append(1) or solve(*args))
    with jax.default_matmul_precision("tensorfloat32"):  # no other test has traced it so
        for size in (300, 1100):
            jax.jit(lambda x: CALLS[call](*put(kind, x))).lower(SPOTS[:size])
    assert len(traces) == 1


@pytest.mark.parametrize("kind", ["american", "dividends"])
def test_implied_vols_compile_no_second_solver(kind):
    option, market = put(kind, SPOTS[:3])
    quotes = jp.price(option, market)
    with compilations() as compiled:
        found = jp.implied_vol(quotes, option, market).vol
    np.testing.assert_allclose(found, 0.3, rtol=1e-7)
    assert len(compiled) <= 1  # the bounds and the first guess


def test_one_program_serves_any_count_of_dividends_and_pillars():
    def market(count):
        times = np.arange(1, count + 1) / 4 - 0.1
        paid = jp.CashDividends(times, 0.5, "escrowed")
        vols = jp.VolCurve(times, 0.2 + times / 10)
        return jp.Market(
            spot=SPOTS[:2], rate=jp.RateCurve(times, times / 20), vol=vols, dividends=paid
        )

    option = put("european", 100.0)[0]
    for function in (jp.greeks, jp.sensitivities):
        function(option, market(16))
        with compilations() as compiled:
            found = [function(option, market(count)) for count in (1, 2, 5)]
        assert not compiled
        # Under `jit` nothing is padded. With two pillars, the expiry lies beyond the last.
        expected = jax.jit(function)(option, market(2))
        jax.tree.map(
            partial(np.testing.assert_allclose, atol=1e-9, strict=True), found[1], expected
        )


def test_the_tests_compile_a_default_method_as_users_do(monkeypatch):
    """Checks conftest.py, which knows those programs only by their descriptions."""
    chosen, compile_ = [], jax.stages.Lowered.compile
    monkeypatch.setattr(cache, "active", None)
    monkeypatch.setattr(
        jax.stages.Lowered,
        "compile",
        lambda self, options: chosen.append(options) or compile_(self, options),
    )
    with jax.default_matmul_precision("float32"):  # for a program that no other test has
        jp.price(*put("european", SPOTS))
    (options,) = chosen
    usual = 0 if jax.config.read("jax_disable_most_optimizations") else 3
    assert options.get("xla_backend_optimization_level", usual) == 3
