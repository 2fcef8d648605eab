import io
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from matplotlib import pyplot

import jaxopt_price as jp
from jaxopt_price import cli

PUT = [
    "--type",
    "put",
    "--spot",
    "10",
    "--strike",
    "10",
    "--expiry",
    "1",
    "--rate",
    "6%",
    "--vol",
    "0.3",
]
OPTION = jp.Option(strike=10.0, expiry=1.0, is_call=False)
MARKET = jp.Market(spot=10.0, rate=0.06, vol=0.3)
EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_compare_ranks_the_methods_that_suit(capsys):
    names = ["barone-adesi-whaley", "black-scholes", "high"]
    assert cli.run(["compare", *PUT, *(f"--method={name}" for name in names)]) == 0
    out, err = capsys.readouterr()
    rows = pl.read_csv(io.StringIO(out))
    assert rows["method"].to_list() == ["high", "barone-adesi-whaley"]
    assert rows["price"].to_list() == pytest.approx([0.953096, 0.95489], abs=1e-5)
    assert rows["error"].to_list() == pytest.approx([0, 0.95489 - 0.953096], abs=1e-5)
    assert "not suited to this contract: black-scholes" in err
    assert cli.run(["compare", *PUT, "--asset", "future", "--method", "high"]) == 0
    future = jp.price(OPTION, jp.Market(spot=10.0, rate=0.06, dividend_yield=0.06, vol=0.3))
    printed = pl.read_csv(capsys.readouterr().out.encode())["price"][0]
    assert printed == pytest.approx(float(future), 1e-5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["compare", *PUT, "--vol", "30"], "30% or 3000%"),
        (["compare", *PUT, "--strike=-1"], "strike must be positive"),
        (["compare", *PUT, "--dividend", "0.5"], "WHEN:AMOUNT"),
        (["compare", *PUT, "--method", "magic"], "no method 'magic'"),
        (["plot", "value", *PUT, "-o", "picture.txt"], ".png, .svg or .pdf"),
        (
            ["plot", "boundary", *PUT, "--exercise", "european", "-o", "b.png"],
            "no exercise boundary",
        ),
    ],
)
def test_unusable_input_gets_one_line(arguments, cause, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli.run(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "arguments",
    [
        *([kind, *PUT] for kind in ("value", "surface", "boundary", "greeks")),
        ["methods", *PUT, "--method", "high", "--method", "barone-adesi-whaley"],
        ["smiles", str(EXAMPLES / "chain.csv"), "--rate", "4%"],
        ["scenarios", str(EXAMPLES / "book.csv"), "--underlying", "ACME"],
    ],
    ids=lambda arguments: arguments[0],
)
def test_each_picture_is_written(arguments, tmp_path):
    assert cli.run(["plot", *arguments, "-o", str(tmp_path / "picture.png")]) == 0
    assert pyplot.imread(tmp_path / "picture.png").std() > 0.05


def test_the_value_picture_shows_the_right_curves():
    american, european, payoff, today = (
        x.get_ydata() for x in jp.plots.value(OPTION, MARKET).axes[0].lines
    )
    assert np.all(american >= np.maximum(european, payoff)) and european[0] < payoff[0]
    assert today == pytest.approx([0.953096], abs=1e-5)


def test_the_heat_map_shows_the_report_and_a_name_as_text():
    book = pl.DataFrame({"underlying": r"$\bad{$", "type": ["call"], "strike": 100, "expiry": 1.0})
    report = jp.risk_report(
        book, spot=100, rate=0.0, vol=0.2, exercise="european", spot_shocks=[0.1], vol_shocks=[]
    )
    figure = jp.plots.scenarios(report, r"$\bad{$")
    figure.savefig(io.BytesIO())
    assert [x.get_text() for x in figure.axes[0].texts] == ["0.00", "6.33"]


@pytest.mark.parametrize(
    "flags",
    [
        ["--expiry", "46d"],
        ["--expiry", "2026-03-02", "--date", "2026-01-15"],
    ],
)
def test_a_contract_is_typed_alike_for_every_command(capsys, flags):
    prices = []
    for command, column in (("compare", "price"), ("price", "model_price")):
        assert cli.run([command, *PUT, *flags, "--method", "high"]) == 0
        prices.append(pl.read_csv(capsys.readouterr().out.encode())[column][0])
    expected = jp.price(jp.Option(strike=10.0, expiry=46 / 365, is_call=False), MARKET)
    assert prices == pytest.approx([float(expected)] * 2, abs=1e-5)


def test_the_flags_of_one_contract():
    from jaxopt_price.cli.contract import _contract

    typed = {"type": "P", "strike": "10", "dividend": ["0.25:0.5"]}
    option, market = _contract(
        typed, {"spot": "10", "rate": "0", "vol": "5", "expiry": "50"}, "1,2"
    )
    assert (float(option.expiry), float(market.vol)) == (50, 5)
    assert list(option.exercise.times) == [1, 2]
    assert (list(market.dividends.times), list(market.dividends.amounts)) == ([0.25], [0.5])
