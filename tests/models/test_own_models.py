"""Models from outside the package, through public names alone."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose

import jaxopt_price as jp
from jaxopt_price.engine import prepare
from tests import quantlib
from tests.formulas import black_scholes
from tests.heston.books import book
from tests.test_manual import ROOT, blocks

ROWS = book(strike=np.array([85.0, 100, 120]), rate=0.05, dividend_yield=0.01, vol=0.25)
PUTS = jp.Option(strike=ROWS["strike"], expiry=1.0, is_call=False, exercise=jp.European())
STILL = {"v0": 0.04, "kappa": 1.0, "theta": 0.04, "sigma": 0.0, "rho": 0.0}


def market(vol):
    return jp.Market(spot=100.0, rate=0.05, dividend_yield=0.01, vol=vol)


def test_the_manuals_variance_gamma_meets_quantlib():
    page = {"__name__": __name__}
    exec(blocks(ROOT / "docs" / "own-model.md", "python")[0], page)

    def engine(process, row):
        scale, spot = quantlib.time_scale(row), ql.QuoteHandle(ql.SimpleQuote(float(row["spot"])))
        numbers = 0.2 * scale**0.5, 0.3 / scale, -0.25 * scale
        curves = process.dividendYield(), process.riskFreeRate()
        return ql.VarianceGammaEngine(ql.VarianceGammaProcess(spot, *curves, *numbers))

    own = market(page["VarianceGamma"](sigma=0.2, nu=0.3, theta=-0.25))
    found = jp.greeks(PUTS, own)
    low, middle, high = (
        quantlib.prices(ROWS | {"spot": np.full(3, x)}, engine, "european")
        for x in (99.5, 100, 100.5)
    )
    assert_allclose(found.price, middle, atol=1e-4)
    assert_allclose(found.delta, high - low, atol=2e-4)
    assert_allclose(found.gamma, 4 * (high - 2 * middle + low), atol=2e-4)
    with pytest.raises(jp.UnsupportedError, match="Fourier takes the vol, but cannot price early"):
        jp.price(replace(PUTS, exercise=jp.American()), own)
    with pytest.raises(ValueError, match=r"vol\.nu is too large"):
        jp.price(PUTS, market(replace(own.vol, theta=5.0)))


@jp.pytree()
class Lognormal(jp.LocalVarianceModel, jp.SimulatedModel):
    vol: float

    def moved(self, level, years):
        return replace(self, vol=self.vol + level)

    def local_variance(self, spot, time):
        return self.vol**2

    def initial_variance(self):
        return self.vol**2

    def step(self, variance, years, normals, key):
        growth = jnp.exp(jnp.sqrt(variance * years) * normals[0] - variance * years / 2)
        return variance, jnp.zeros_like(variance), growth


@pytest.mark.slow
def test_a_local_variance_and_a_simulated_step():
    assert_allclose(jp.price(PUTS, market(Lognormal(0.25))), black_scholes(**ROWS), atol=1e-3)
    found = jp.evaluate(
        PUTS, market(Lognormal(0.25)), jp.LeastSquaresMC(jax.random.key(1), 4096, 8)
    )
    assert (abs(found.price - black_scholes(**ROWS)) < 4 * found.standard_error).all()


@jp.pytree()
class Noisier(jp.Heston):
    extra: float

    def log_characteristic(self, u, expiry):
        return super().log_characteristic(u, expiry) - u * (u + 1j) * self.extra * expiry / 2


@jp.pytree()
class Unfinished(jp.Heston):
    extra: float


@jp.pytree()
class Labelled(jp.Heston):
    label: str = jp.static()


def test_a_subclass_is_never_priced_as_its_parent():
    noisier = market(Noisier(**STILL, extra=0.25**2 - 0.04))
    assert_allclose(jp.price(PUTS, noisier), black_scholes(**ROWS), atol=1e-6)
    for method in (jp.HestonFourier(), jp.HestonADI(), jp.LeastSquaresMC(jax.random.key(0))):
        with pytest.raises(jp.UnsupportedError, match="under Noisier: use Fourier"):
            jp.price(PUTS, noisier, method)
    with pytest.raises(jp.UnsupportedError, match="must define the methods of an interface"):
        jp.price(PUTS, market(Unfinished(**STILL, extra=0.1)))


def test_a_subclass_with_the_same_law_is_still_its_parent():
    method = prepare(PUTS, market(Labelled(**STILL, label="ACME")), jp.HestonADI())[0]
    assert isinstance(method, jp.HestonADI)


@jp.pytree()
class Undeclared(jp.Method):
    def solve(self, option, market):
        return jp.Evaluation(price=market.spot)


def test_a_method_must_declare_what_it_takes():
    with pytest.raises(TypeError, match="Undeclared must declare what it prices"):
        jp.price(PUTS, market(0.2), Undeclared())
