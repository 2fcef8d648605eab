"""Reading a surface, checking it for arbitrage, and its file."""

import copy
import datetime
import json

import jax
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import log_ndtr

import jaxopt_price as jp
from jaxopt_price.calibration.arbitrage import check_arbitrage
from jaxopt_price.calibration.black import log_time_values
from jaxopt_price.methods.analytic.log_black import total_std_of

from ..formulas import black_scholes
from .conftest import SAVED
from .synthetic import RATE, TIMES, contracts, quoted, true_forward, true_vol

DOCUMENTS = {model: json.loads(path.read_text()) for model, path in SAVED.items()}


def test_blacks_formula_in_logs_holds_far_past_underflow():
    k, s = np.meshgrid([-5, -0.3, 0, 0.01, 0.26, 1, 4], [0.01, 0.05, 0.5, 4])
    d = -abs(k) / s + s / 2
    true = (
        log_ndtr(d) + np.log(-np.expm1(abs(k) + log_ndtr(d - s) - log_ndtr(d))) + np.minimum(k, 0)
    )
    assert_allclose(log_time_values(k, s)[0], true, rtol=1e-8)
    assert_allclose(jax.jit(total_std_of)(k, true), s, rtol=1e-8)


def test_version_1_files_still_hold_the_surface_they_were_fitted_to(saved):
    assert (saved.underlying, saved.date) == ("ACME", datetime.date(2026, 1, 2))
    strikes, times = np.array([90.0, 100, 110]), TIMES[:, None]
    assert_allclose(saved.vol(strikes, times), true_vol(strikes, times), atol=0.002)
    assert_allclose(saved.forward(TIMES), true_forward(TIMES), atol=0.006)


@pytest.mark.parametrize("time", [0.01, TIMES[1], 0.4, 3.0])
def test_a_version_1_mixture_means_what_its_description_says(time):
    document, surface = DOCUMENTS["mixture"], jp.VolSurface.load(SAVED["mixture"])
    nodes, rows = np.array(document["nodes"]), document["expiries"]
    variances, weights = (np.array([x[name] for x in rows]) for name in ("variance", "weights"))
    variance = np.interp(time, [0, *TIMES], [0, *variances])
    levels = np.unique([0, *np.cumsum(weights, axis=1).ravel()])
    quantiles = [nodes[np.searchsorted(np.cumsum(x)[:-1], levels[1:])] for x in weights]
    paths = np.transpose([np.ones_like(levels[1:]), *quantiles])
    nodes = np.array([np.interp(variance**0.5, [0, *variances**0.5], x) for x in paths])
    weights = np.diff(levels)
    variance += max(time - TIMES[-1], 0) * rows[-1]["atm_vol"] ** 2
    for strike in (0.93, 1.0, 1.06):
        price = weights @ black_scholes("call", nodes, strike, 1, 0, variance**0.5)
        vol = brentq(
            lambda v, k=strike, p=price: black_scholes("call", 1, k, time, 0, v) - p, 0.01, 2
        )
        assert_allclose(surface.smile(np.log(strike), time), vol, rtol=1e-8)


def test_every_valid_contract_has_a_vol(saved):
    vols = saved.vol(np.array([1e-3, 1, 100, 1e3, 1e6]), np.array([[0], [1e-4], [1], [30]]))
    assert (vols > 0).all() and np.isfinite(vols).all()
    assert np.isnan(saved.vol([np.nan, 100, 100], [1, np.nan, 1])).tolist() == [True, True, False]
    with pytest.raises(ValueError, match=r"strike must be positive: got -1\.0 at index 1"):
        saved.vol([100, -1], 1.0)


def test_a_surface_can_be_traced_and_differentiated(saved):
    slopes = jax.jit(jax.grad(lambda s, x: s.vol(x[0], x[1]), argnums=1))
    for at in np.array([[90, 0.4], [float(saved.forward(0.03)), 0.03], [130, 2]]):
        bumps = [saved.vol(*at + h) - saved.vol(*at - h) for h in 1e-5 * np.eye(2)]
        assert_allclose(slopes(saved, at), np.array(bumps) / 2e-5, rtol=1e-4, atol=1e-7)


def test_float32_gives_the_same_vols(saved):
    strikes, times = np.array([20.0, 90, 100, 120, 400]), np.array([[0.01], [0.3], [2]])
    exact = np.asarray(saved.vol(strikes, times))
    with jax.enable_x64(False):
        assert_allclose(saved.vol(strikes, times), exact, rtol=1e-3)


def test_the_check_finds_each_kind_of_arbitrage():
    def vogt(k, t):
        # The smile with a negative density in Gatheral and Jacquier (2014), example 3.1.
        x = np.asarray(k) - 0.3586
        return np.sqrt(-0.041 + 0.1331 * (0.306 * x + np.hypot(x, 0.4153))) + 0 * t

    assert check_arbitrage(vogt, np.array([0.5, 1])).butterfly > 0
    falling = check_arbitrage(lambda k, t: 0.2 / t + 0 * k, np.array([0.5, 1]))
    assert falling.calendar > 0 and falling.butterfly == 0
    assert check_arbitrage(lambda k, t: 0.2 + 0 * (k + t), np.array([0.5, 1])).free
    assert not check_arbitrage(lambda k, t: np.nan * (k + t), np.array([0.5, 1])).free


def test_saving_loses_nothing(saved, tmp_path):
    saved.save(tmp_path / "again.json")
    again = jp.VolSurface.load(tmp_path / "again.json")
    assert jax.tree.all(jax.tree.map(np.array_equal, again, saved))


def refusal(tmp_path, content):
    (path := tmp_path / "surface.json").write_text(content)
    with pytest.raises(ValueError, match=r"surface\.json") as error:
        jp.VolSurface.load(path)
    assert "\n" not in str(error.value)
    return str(error.value)


def places(node, path=()):
    """The path of every field, and of the middle item of every list."""
    keys = node if isinstance(node, dict) else [len(node) // 2] if isinstance(node, list) else []
    for key in keys:
        yield (*path, key)
        yield from places(node[key], (*path, key))


@pytest.mark.parametrize("model", DOCUMENTS)
def test_damage_to_any_field_is_refused(model, tmp_path):
    for *parents, key in places(DOCUMENTS[model]):
        for damage in ("delete", "scale", float("nan"), [], True, 10**400):
            node = document = copy.deepcopy(DOCUMENTS[model])
            for parent in parents:
                node = node[parent]
            if damage == "delete" and parents != ["expiries"]:
                del node[key]
            elif damage == "scale" and isinstance(node[key], float):
                node[key] *= 1.001
            else:
                node[key] = {} if isinstance(damage, str) else damage
            assert "surface" in refusal(tmp_path, json.dumps(document))


def test_other_files_and_versions_are_named(tmp_path):
    text = SAVED["svi"].read_text()
    assert "unknown format version '99'" in refusal(
        tmp_path, text.replace('"version": 1', '"version": 99')
    )
    assert "not valid JSON" in refusal(tmp_path, text[:-40])
    assert "not valid JSON" in refusal(tmp_path, "[" * 100_000)
    assert "twice" in refusal(tmp_path, text.replace('"spot"', '"spot": 1, "spot"'))
    assert "not a surface file" in refusal(tmp_path, "[1]")
    with pytest.raises(ValueError, match="cannot read"):
        jp.VolSurface.load(tmp_path / "absent.json")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_again_by_an_editor_opens(encoding, tmp_path):
    text = json.dumps(DOCUMENTS["svi"] | {"note": "é"}, indent=4, sort_keys=True)
    (tmp_path / "edited.json").write_text(text, encoding=encoding, newline="\r\n")
    assert_allclose(jp.VolSurface.load(tmp_path / "edited.json").times, TIMES)


def test_a_nights_weight_is_kept(tmp_path):
    clock = {"calendar": "XNYS", "date": "2026-01-02 11:00", "night_weight": 0.2}
    chain = quoted(contracts()).drop("date")
    jp.fit_chain(chain, rate=RATE, **clock).surface.save(path := tmp_path / "surface.json")
    for file in (path, SAVED["svi"].with_name("surface-v5-nights.json")):
        assert jp.VolSurface.load(file).clock.night_weight == 0.2
        priced = jp.price_book(chain, surface=file)
        assert priced.select(pl.col("model_price").is_between("bid", "ask").mean()).item() > 0.95
