"""What every method must do. A new method joins by a line in CASES."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_price as jp
from jaxopt_price.methods.catalogue import named_methods
from jaxopt_price.models.dupire import DupireVol, VarianceTable, tabulated_vol
from tests.data import contracts, select, table

# What `local_market` gives for a flat surface, without the cost of tabulating one.
FLAT_TABLE = VarianceTable(
    np.array([0.0, 0.5, 1]),
    np.outer([0, 0.045, 0.09], np.ones(4)),
    0.1,
    3.0,
    jp.Market(spot=100.0, rate=0.05),
)
KINDS = {
    "american": {"exercise": jp.American()},
    "european": {"exercise": jp.European()},
    "bermudan": {"exercise": jp.Bermudan([0.25, 0.5])},
    "spot dividend": {"dividends": jp.CashDividends([0.5], [4.0])},
    "escrowed dividend": {"dividends": jp.CashDividends([0.5], [4.0], "escrowed")},
    "fractions": {"dividends": jp.CashDividends([0.5], [1.0], "escrowed", [0.03])},
    "rate curve": {"rate": jp.RateCurve([0.5, 2.0], [0.02, 0.06])},
    "vol curve": {"vol": jp.VolCurve([0.5, 2.0], [0.3, 0.25])},
    "local vol": {"vol": jp.LocalVol(lambda level, spot, time: level, 0.3)},
    "dupire vol": {"vol": DupireVol(tabulated_vol, FLAT_TABLE)},
    "normal vol": {"vol": jp.NormalVol(30.0)},
    "nonlinear vol": {"vol": jp.Leland(0.3, 0.01, 0.02)},
    "heston": {"vol": jp.Heston(0.3 * 0.3, 2.0, 0.06, 0.5, -0.6)},
    "jumps": {"jumps": jp.MertonJumps(0.5, -0.1, 0.2)},
}
ONE_FACTOR = set(KINDS) - {"heston", "jumps"}
STYLES = {"american", "european", "bermudan"}
DIVIDENDS, CURVES = {"spot dividend", "escrowed dividend"}, {"rate curve", "vol curve"}


class Case(NamedTuple):
    method: Any
    handles: set
    error: float  # as a share of the strike, on ordinary contracts and on the edge cases it claims
    unclaimed: tuple = ()  # starts of the names of edge cases that need a finer setting
    home: tuple = ("american",)


LONG = ("fifty years", "vol of", "very high rate")
CASES = {
    "black-scholes": Case(
        jp.BlackScholes(),
        {"european", "escrowed dividend", "fractions", "normal vol"} | CURVES,
        1e-12,
        home=("european",),
    ),
    "integral": Case(jp.IntegralEquation(), {"american"}, 1e-5),
    "curve-integral": Case(
        jp.CurveIntegral(), {"american", "rate curve"}, 1e-5, home=("american", "rate curve")
    ),
    "adaptive": Case(
        jp.AdaptiveGrid(), STYLES | DIVIDENDS | CURVES | {"fractions"}, 1e-5, LONG[:2]
    ),
    "grid": Case(
        jp.FiniteDifference(richardson=False),
        ONE_FACTOR | {"jumps"},
        1e-4,
        (*LONG, "zero vol: best"),
    ),
    "lines": Case(jp.MethodOfLines(), ONE_FACTOR, 2e-4, LONG),
    "binomial": Case(jp.Binomial(128), STYLES | DIVIDENDS, 1e-3, LONG),
    "trinomial": Case(jp.Trinomial(64), STYLES | DIVIDENDS, 1e-3, LONG),
    "barone-adesi-whaley": Case(jp.BaroneAdesiWhaley(), {"american"}, 2e-3, LONG),
    "bjerksund-stensland": Case(jp.BjerksundStensland(), {"american"}, 2e-3, LONG),
    "roll-geske-whaley": Case(
        jp.RollGeskeWhaley(),
        {"american", "escrowed dividend"},
        1e-5,
        home=("american", "escrowed dividend"),
    ),
    "monte-carlo": Case(
        jp.LeastSquaresMC(np.zeros(2, np.uint32), 8192, 16),
        STYLES | DIVIDENDS | CURVES | {"heston", "jumps", "local vol", "dupire vol"},
        2e-3,
        LONG,
    ),
    "heston-fourier": Case(
        jp.HestonFourier(),
        {"european", "escrowed dividend", "rate curve", "fractions", "heston"},
        1e-10,
        home=("european", "heston"),
    ),
    "fourier": Case(
        jp.Fourier(),
        {"european", "escrowed dividend", "fractions", "heston", "jumps"} | CURVES,
        1e-8,
        home=("european", "heston", "jumps"),
    ),
    "heston-adi": Case(
        jp.HestonADI(),
        STYLES | DIVIDENDS | {"rate curve", "fractions", "heston", "jumps"},
        2e-4,
        home=("american", "heston"),
    ),
}
USUAL = {"black-scholes", "integral", "adaptive"}
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def inputs(*kinds):
    """Two contracts. The one method that prices no puts gets calls, with its dividend."""
    fields = {key: x for kind in kinds for key, x in KINDS[kind].items()}
    is_call = np.full(2, "escrowed dividend" in kinds)
    option = jp.Option(strike=100.0, expiry=1.0, is_call=is_call, exercise=fields.pop("exercise"))
    return option, replace(jp.Market(spot=np.array([97.0, 108.0]), rate=0.05, vol=0.3), **fields)


def test_no_method_is_missing():
    assert {type(x) for x in named_methods().values()} == {type(x.method) for x in CASES.values()}


@pytest.mark.parametrize(
    "case",
    [pytest.param(x, id=k, marks=() if k in USUAL else pytest.mark.slow) for k, x in CASES.items()],
)
def test_transforms_give_the_plain_calls_numbers(case):
    option, market = inputs(*case.home)

    def price(spot, vol):
        one = replace(option, is_call=option.is_call[0])
        if "heston" in case.home:
            vol = replace(market.vol, v0=vol * abs(vol))
        return jp.price(one, replace(market, spot=spot, vol=vol), case.method)

    spots, vols = jnp.array([97.0, 108.0, 97.0, jnp.nan]), jnp.array([0.3, 0.3, -0.3, 0.3])
    prices, deltas = jax.jit(jax.vmap(jax.value_and_grad(price)))(spots, vols)
    np.testing.assert_allclose(prices[:2], jp.price(option, market, case.method), rtol=1e-10)
    assert np.isnan([prices[2:], deltas[2:]]).all()
    # On this steep curve the default is a grid, whose price has steps too large for such a bump.
    fine = jp.AdaptiveGrid(4.0) if "rate curve" in case.home else None
    up, down = (jp.price(option, replace(market, spot=market.spot + h), fine) for h in (0.1, -0.1))
    np.testing.assert_allclose(prices[:2], (up + down) / 2, atol=100 * case.error + 1e-4)
    np.testing.assert_allclose(deltas[:2], (up - down) / 0.2, atol=10 * case.error + 1e-5)


@every_case
def test_a_future_is_a_stock_that_yields_the_rate(case):
    option, market = inputs(*case.home)
    future = replace(market, is_future=True)
    if market.dividends is not None:
        with pytest.raises(ValueError, match="a future pays nothing"):
            jp.price(option, future, case.method)
    else:
        tied = jp.price(option, replace(market, dividend_yield=market.rate))
        np.testing.assert_allclose(
            jp.price(option, future, case.method), tied, atol=100 * case.error + 1e-4
        )


@every_case
@pytest.mark.slow
def test_float32(case):
    double = jp.price(*inputs(*case.home), case.method)
    with jax.enable_x64(False):
        single = jp.price(*inputs(*case.home), case.method)
    assert single.dtype == jnp.float32
    # A simulation draws other numbers in another precision.
    np.testing.assert_allclose(single, double, atol=0.2 if hasattr(case.method, "key") else 2e-3)


@every_case
@pytest.mark.slow
def test_price_and_greeks_lower_for_cuda(case):
    both = jax.jit(lambda *args: (jp.price(*args), jp.greeks(*args)))
    exported = jax.export.export(both, platforms=["cuda"])(*inputs(*case.home), case.method)
    assert not re.search("callback|xla_cpu|lapack", exported.mlir_module())


@pytest.mark.parametrize("kind", ["dupire vol", "normal vol"])
@pytest.mark.slow
def test_gradients_in_vol_models_lower_for_cuda_in_float32(kind):
    option, market = inputs("american", kind)
    with jax.enable_x64(False):
        slopes = jax.jit(jax.grad(lambda m: jp.price(option, m, CASES["grid"].method).sum()))
        exported = jax.export.export(slopes, platforms=["cuda"])(market)
    assert "callback" not in exported.mlir_module() and "f64" not in exported.mlir_module()


@every_case
@pytest.mark.parametrize("kind", KINDS)
def test_what_is_not_handled_is_refused(case, kind):
    option, market = inputs(*case.home, kind)
    if kind in case.handles:
        assert case.method.check(option, market) is None
    else:
        with pytest.raises(jp.UnsupportedError, match=r"cannot price .*: .*") as refusal:
            jp.price(option, market, case.method)
        # No method takes jumps on a normal or a nonlinear vol.
        if market.jumps is None or ": use " in str(refusal.value):
            for name in str(refusal.value).rpartition(": use ")[2].split(" or "):
                getattr(jp, name)().check(option, market)


@pytest.mark.parametrize(
    "name", [name for name, case in CASES.items() if case.home == ("american",)]
)
def test_edge_cases_are_met_or_refused(name):
    case, rows, met = CASES[name], table("edge_cases"), 0
    for i in np.flatnonzero(rows["dividend_times"] == ""):
        row = select(rows, [i, i])  # a pair, to share the program of the tests above
        if not row["case"][0].startswith(case.unclaimed):
            try:
                price = jp.price(*contracts(row), case.method)[0]
            except ValueError as refusal:
                assert re.search("IntegralEquation|FiniteDifference|are needed", str(refusal))
            else:
                assert abs(price - row["price"][0]) < case.error * row["strike"][0], row["case"][0]
                met += 1
    assert met >= 11


@pytest.mark.slow
def test_grad_and_hessian_agree_with_greeks():
    option, market = inputs("american")
    result = jp.greeks(option, market, higher=True)

    def price(spot, vol):
        return jp.price(replace(option, is_call=False), replace(market, spot=spot, vol=vol))

    (gamma, vanna), (_, volga) = jax.hessian(price, (0, 1))(97.0, 0.3)
    np.testing.assert_allclose(
        [gamma, vanna, volga], [result.gamma[0], result.vanna[0], result.volga[0]], rtol=1e-8
    )


@pytest.mark.parametrize("name", ["grid", "binomial", "monte-carlo"])
@pytest.mark.slow
def test_an_exercise_date_on_an_ex_date_comes_before_the_drop_too(name):
    option, market = inputs("american", "spot dividend")
    call = replace(option, is_call=np.array([True, True]))
    bermudan = jp.price(replace(call, exercise=jp.Bermudan([0.5])), market, CASES[name].method)
    np.testing.assert_allclose(bermudan, jp.price(call, market), atol=100 * CASES[name].error)


@pytest.mark.parametrize("name", ["adaptive", "grid", "binomial", "heston-adi"])
@pytest.mark.slow
def test_a_dividend_of_zero_has_the_slope_of_a_small_one(name):
    option, market = inputs(*CASES[name].home)
    market = replace(market, spot=97.0, dividends=jp.CashDividends([0.8], [[0.0], [1e-3]]))
    slopes = jp.sensitivities(option, market, CASES[name].method).dividends.amounts
    np.testing.assert_allclose(slopes[0], slopes[1], rtol=0.02)
    assert 0.05 < slopes[1, 0] < 0.5
