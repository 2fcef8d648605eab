"""The first call's wait follows the size of its program and how often its parts are traced."""

import jax
import numpy as np
import pytest

import jaxopt_price as jp
from jaxopt_price.methods.integral import method
from jaxopt_price.runtime import cache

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
    ],
)
def test_lines_of_stablehlo(kind, call, most):
    lowered = jax.jit(lambda spots: CALLS[call](*put(kind, spots))).lower(SPOTS)
    assert len(lowered.as_text().splitlines()) < most


@pytest.mark.parametrize("call", ["price", "greeks"])
def test_the_boundary_is_traced_once(call, monkeypatch):
    class Unseen(method._OneBoundary):
        """No other test has traced it."""

    jax.tree_util.register_dataclass(Unseen, [], ["accuracy"])
    traces, solve = [], method.boundary_of
    monkeypatch.setattr(method, "boundary_of", lambda *args: traces.append(1) or solve(*args))
    monkeypatch.setattr(Unseen, "specialised", lambda self, *_: self)
    for size in (300, 1100):
        jax.jit(lambda x: CALLS[call](*put("american", x), Unseen())).lower(SPOTS[:size])
    assert len(traces) == 1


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
