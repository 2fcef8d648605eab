"""The distribution, the strikes by delta and the forward vols of every kind of surface."""

import datetime as dt
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import polars as pl
import pytest
from scipy.stats import lognorm, norm

import jaxopt_price as jp
from jaxopt_price.timekeeping.surface_clock import SurfaceClock

from ..desk.test_explain import flat_surface
from .conftest import CHAIN, SAVED

MIXTURE, SVI = map(jp.VolSurface.load, SAVED.values())
EVENT = SurfaceClock(
    times=np.array([0.1, 0.101, 2]),
    elapsed=np.array([0.1, 0.101, 2]),
    added=np.array([0, 0.01, 0.01]),
    events=((dt.date(2026, 2, 7), 0.1, False),),
)
KINDS = {
    "mixture": lambda: MIXTURE,
    "svi": lambda: SVI,
    "events": lambda: replace(MIXTURE, clock=EVENT),
    "dividends": lambda: replace(
        MIXTURE, dividends=jp.CashDividends(np.array([0.3]), np.array([3.0]))
    ),
    "heston": lambda: jp.VolSurface.load(
        Path(__file__).parents[1] / "heston" / "surface-v2-heston.json"
    ),
}


def test_a_flat_surface_is_lognormal():
    surface, strikes = flat_surface(None, 100.0, 0.3), np.array([20.0, 80, 100, 150])
    law = lognorm(0.3, scale=100 * np.exp(0.04 - 0.045))
    assert np.asarray(surface.density(strikes, 1)) == pytest.approx(law.pdf(strikes))
    assert np.asarray(surface.probability(strikes, 1)) == pytest.approx(law.sf(strikes))
    assert surface.strike(-0.25, 1) == pytest.approx(100 * np.exp(0.085 + 0.3 * norm.ppf(0.25)))
    assert replace(surface, clock=EVENT).forward_vol(0, 0.5) == pytest.approx((0.09 + 0.02) ** 0.5)


@pytest.mark.parametrize("kind", KINDS)
def test_against_the_slopes_of_european_prices(kind):
    surface, step = KINDS[kind](), 0.5
    strikes = np.asarray(surface.strike(np.array([-0.1, -0.25, 0.5, 0.25, 0.1]), 0.4))
    option = jp.Option(
        strike=strikes + step * np.array([[-1], [0], [1]]),
        expiry=0.4,
        is_call=True,
        exercise=jp.European(),
    )
    down, middle, up = np.asarray(
        jp.price(option, surface.market(option)) * np.exp(0.4 * surface.rate(0.4))
    )
    assert np.asarray(surface.density(strikes, 0.4)) == pytest.approx(
        (up - 2 * middle + down) / step**2, rel=0.01
    )
    assert np.asarray(surface.probability(strikes, 0.4)) == pytest.approx(
        (down - up) / (2 * step), abs=1e-3
    )
    std = np.sqrt(0.4 * np.asarray(surface.vol(strikes, 0.4)) ** 2 + 0.01 * (kind == "events"))
    deltas = norm.cdf(np.log(float(surface.forward(0.4)) / strikes) / std + std / 2)
    assert deltas == pytest.approx([0.9, 0.75, 0.5, 0.25, 0.1], abs=1e-8)


@pytest.mark.parametrize(
    ("name", "first"),
    [("density", 95.0), ("probability", 95.0), ("strike", -0.25), ("forward_vol", 0.1)],
)
def test_under_jit_vmap_and_grad(name, first):
    query, firsts = getattr(SVI, name), np.array([first, -2])
    both = jax.jit(jax.vmap(jax.value_and_grad(query, (0, 1)), (0, None)))
    values, slopes = both(firsts, 0.4)
    assert values[0] == pytest.approx(float(query(first, 0.4))) and np.isnan(values[1])
    bumps = (
        (query(first + x, 0.4 + y) - query(first - x, 0.4 - y)) / 2e-5 for x, y in 1e-5 * np.eye(2)
    )
    assert [x[0] for x in slopes] == pytest.approx([*map(float, bumps)], rel=1e-3)
    with pytest.raises(ValueError, match="must"):
        query(-2, 0.4)


def test_in_float32():
    strikes = np.linspace(70, 130, 7)
    with jax.enable_x64(False):
        found = jax.jit(SVI.density)(strikes, 0.4)
    assert np.asarray(found) == pytest.approx(np.asarray(SVI.density(strikes, 0.4)), rel=2e-3)


def test_the_table_by_delta_and_the_picture(run):
    code, out, _ = run("calibrate", CHAIN, "--rate", "4%", "--deltas", "-o", "s.json")
    table, surface = pl.read_csv(out.encode()), jp.VolSurface.load("s.json")
    assert (code, table["days"].to_list(), surface.american) == (0, [7, 14, 30, 60, 91, 182], True)
    years = table["days"].to_numpy() / 365
    for name, delta in (("put_10", -0.1), ("put_25", -0.25), ("call_25", 0.25), ("call_10", 0.1)):
        vols = np.asarray(surface.vol(surface.strike(delta, years), years))
        assert table[name].to_numpy() == pytest.approx(vols, abs=1e-4)
    assert run("plot", "density", "s.json", "--days", "30,90", "-o", "density.png")[0] == 0
    line = jp.plots.density(surface, [30]).axes[0].lines[0]
    assert np.trapezoid(line.get_ydata(), line.get_xdata()) == pytest.approx(0.99, abs=0.01)
