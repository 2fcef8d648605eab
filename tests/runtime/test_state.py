"""A call depends on its arguments as they now are, and a process holds only so much."""

import dataclasses
import functools
import gc
import os
import sys
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxopt_price as jp
from jaxopt_price.numerics import safe
from jaxopt_price.numerics.pytrees import pytree, static
from jaxopt_price.runtime import programs
from jaxopt_price.runtime.programs import program

from ..compiling import compilations

CALL = jp.Option(strike=100.0, expiry=1.0, is_call=True, exercise=jp.European())
LEVEL = 0.2
this = sys.modules[__name__]
settings = types.ModuleType("settings")


@dataclasses.dataclass
class Smile:
    level: float

    def __call__(self, params, spot, time):
        return self.level


class Slotted:
    __slots__ = ("level",)

    def vol(self, params, spot, time):
        return self.level


def attribute(_):
    smile = Smile(0.2)
    return smile, lambda x: setattr(smile, "level", x)


def slot(_):
    smile = Slotted()
    return smile.vol, lambda x: setattr(smile, "level", x)


def cell(_):
    level = 0.2

    def change(x):
        nonlocal level
        level = x

    return lambda *_: level, change


def global_name(_):
    def helper():
        return LEVEL

    return lambda *_: helper(), lambda x: setattr(this, "LEVEL", x)


def module(_):
    return lambda *_: settings.level, lambda x: setattr(settings, "level", x)


def array(_):
    levels = np.zeros(3)
    return lambda *_: jnp.sum(levels), lambda x: levels.put(1, x)


def nested(_):
    book = {"ACME": [jp.NormalVol(np.zeros(()))]}
    return lambda *_: book["ACME"][0].vol, lambda x: book["ACME"][0].vol.fill(x)


def frame(_):
    vols = pd.DataFrame({"vol": [0.0]}, index=["ACME"])

    def change(x):
        vols.loc["ACME", "vol"] = x

    return lambda *_: float(vols.loc["ACME", "vol"]), change


def environment(_):
    return lambda *_: float(os.environ["VOL"]), lambda x: os.environ.update(VOL=str(x))


def file(folder):
    path = folder / "vol"
    return lambda *_: float(path.read_text()), lambda x: path.write_text(str(x))


STATES = [attribute, slot, cell, global_name, module, array, nested, frame, environment]


@pytree()
class VolAtSpot(jp.Method):
    """Its "price" is the local vol, which compiles in no time."""

    takes = jp.Takes(vols=(jp.LocalVol,))

    def solve(self, option, market):
        return jp.Evaluation(price=market.vol.local_variance(market.spot, option.expiry) ** 0.5)


@pytree()
class Marked(jp.Method):
    mark: object = static()

    takes = jp.Takes()

    def solve(self, option, market):
        return jp.Evaluation(price=0 * market.spot + self.mark(None, None, None))


def follows(value, change):
    for level in (0.2, 0.3, 0.2):
        change(level)
        assert value() == pytest.approx(level)
        change(level)
        with compilations() as compiled:
            assert value() == pytest.approx(level)
        assert not compiled


@pytest.mark.parametrize("state", [*STATES, file])
def test_a_local_vol_follows_what_it_reads(state, tmp_path):
    function, change = state(tmp_path)
    market = jp.Market(spot=100.0, rate=0.0, vol=jp.LocalVol(function))
    follows(lambda: float(jp.price(CALL, market, VolAtSpot())), change)


@pytest.mark.slow
@pytest.mark.parametrize("state", [*STATES, file])
def test_a_users_method_follows_what_it_reads(state, tmp_path):
    function, change = state(tmp_path)
    market = jp.Market(spot=np.ones(2), rate=0.0, vol=0.1)
    follows(lambda: np.asarray(jp.price(CALL, market, Marked(function)))[0], change)


def test_a_subclass_follows_its_class_attribute_under_grad_too():
    @pytree()
    class Scaled(jp.BlackScholes):
        scale = 1.0

        def price(self, option, market):
            return self.scale * market.spot

    def slope():
        return jax.grad(lambda s: jp.price(CALL, jp.Market(spot=s, rate=0.0, vol=0.1), Scaled()))

    follows(lambda: float(slope()(1.0)), lambda x: setattr(Scaled, "scale", x))


def test_code_that_counts_its_own_calls_is_compiled_once():
    calls = []

    def counted(*_):
        calls.append(1)
        return 0.2

    local = jp.Market(spot=100.0, rate=0.0, vol=jp.LocalVol(counted))
    for market, method in (
        (local, VolAtSpot()),
        (jp.Market(spot=1, rate=0, vol=1), Marked(counted)),
    ):
        jp.price(CALL, market, method)
        with compilations() as compiled:
            jp.price(CALL, market, method)
        assert not compiled


@pytest.mark.slow
def test_the_default_grid_gives_the_price_at_the_new_vol():
    smile = Smile(0.2)
    market = jp.Market(spot=100.0, rate=0.05, vol=jp.LocalVol(smile))
    for smile.level in (0.2, 0.4):
        expected = jp.price(CALL, dataclasses.replace(market, vol=smile.level))
        assert jp.price(CALL, market) == pytest.approx(float(expected), abs=2e-3)


@pytest.mark.slow
def test_calibrate_follows_what_its_model_reads():
    given = {"rate": 0.05}

    def model(vol):
        return jp.Market(spot=100.0, rate=given["rate"], vol=vol)

    def fitted():
        quote = jp.price(CALL, model(0.25))
        return float(jp.calibrate(model, 0.4, quote, CALL).params)

    for given["rate"] in (0.05, 0.0):
        assert fitted() == pytest.approx(0.25, abs=1e-5)
    with compilations() as compiled:
        fitted()
    assert not compiled


def live():
    gc.collect()
    return len(jax.devices()[0].client.live_executables())


@pytest.mark.parametrize("function", [safe.sqrt, lambda x: 2 * x], ids=["ours", "a user's"])
def test_executables_are_bounded_and_released(monkeypatch, function):
    few = functools.lru_cache(maxsize=3)(programs.held.__wrapped__)
    monkeypatch.setattr(programs, "held", few)
    before = live()
    for size in range(1, 9):
        program(function)(np.ones(size))
        with compilations() as compiled:
            program(function)(np.ones(1))
        assert not compiled
    assert live() == before + 3
    few.cache_clear()
    assert live() == before


def test_clearing_jaxs_caches_releases_ours():
    program(safe.sqrt)(np.ones(2))
    jax.clear_caches()
    assert not programs.held.cache_info().currsize


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="the limit is Linux's")
def test_room_is_made_before_the_limit_on_mappings_and_the_users_programs_stay(monkeypatch):
    assert 0 < programs.share_of_mappings() < 1
    (users := jax.jit(lambda x: 3 * x))(1.0)
    program(safe.sqrt)(np.ones(2))
    before = live()
    monkeypatch.setattr(programs, "share_of_mappings", lambda: 0.8)
    programs.make_room()
    with compilations() as compiled:
        assert float(users(2.0)) == 6
    assert live() < before and not compiled


def test_a_users_method_is_followed_through_the_search_for_a_vol():
    @pytree()
    class Scaled(jp.Method):
        scale, takes = 1.0, jp.Takes()

        def solve(self, option, market):
            scaled = dataclasses.replace(market, vol=market.vol / self.scale)
            return jp.BlackScholes().solve(option, scaled)

    market = jp.Market(spot=np.full(2, 100.0), rate=0.05, vol=0.2)
    quotes = np.asarray(jp.price(CALL, market))
    for Scaled.scale in (1.0, 1.5):
        found = jp.implied_vol(quotes, CALL, market, Scaled()).vol
        np.testing.assert_allclose(found, 0.2 * Scaled.scale, rtol=1e-6)
