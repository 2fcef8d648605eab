"""The reference tables, as contracts."""

import csv
from pathlib import Path

import numpy as np

import jaxopt_price as jp

LISTS = {"dividend_times", "dividend_amounts", "rate_times", "rates", "vol_times", "vols"}
LISTS |= {"by_rates", "by_vols", "by_dividend_amounts"}
TEXT = {"case", "kind", "type", "exercise", *LISTS}


def table(name):
    """Columns of tests/reference/<name>.csv; a blank number is NaN."""
    with open(Path(__file__).parent / "reference" / f"{name}.csv") as file:
        rows = list(csv.DictReader(file))
    return {
        key: np.array([row[key] if key in TEXT else float(row[key] or "nan") for row in rows])
        for key in rows[0]
    }


def select(columns, which):
    return {key: values[which] for key, values in columns.items()}


def padded(cells):
    lists = [[float(x) for x in cell.split()] for cell in cells]
    width = max(map(len, lists))
    return np.array([items + [0.0] * (width - len(items)) for items in lists])


def pillars(times, levels, power):
    """Curves of uneven length, each carried on at its last forward; `power` is 2 for vols."""
    times, levels = padded(times), padded(levels)
    for k in range(1, times.shape[1]):
        t, total = (np.pad(x[:, :k], [(0, 0), (1, 0)]) for x in (times, levels**power * times))
        missing, forward = times[:, k] == 0, np.diff(total)[:, -1] / np.diff(t)[:, -1]
        times[missing, k] = t[missing, -1] + 10
        levels[missing, k] = (((total[:, -1] + 10 * forward) / times[:, k]) ** (1 / power))[missing]
    return times, levels


def contracts(columns, exercise=None, model="spot"):
    """The option and the market of a table's rows."""
    dividends = None
    if any(columns.get("dividend_times", ())):
        times, amounts = padded(columns["dividend_times"]), padded(columns["dividend_amounts"])
        dividends = jp.CashDividends(times, amounts, model)
    option = jp.Option(
        strike=columns["strike"],
        expiry=columns["expiry"],
        is_call=columns["type"] == "call",
        exercise=exercise or jp.American(),
    )
    fields = {key: columns.get(key) for key in ("spot", "rate", "dividend_yield", "vol")}
    if "rates" in columns:
        fields["rate"] = jp.RateCurve(*pillars(columns["rate_times"], columns["rates"], 1))
    if "vols" in columns:
        fields["vol"] = jp.VolCurve(*pillars(columns["vol_times"], columns["vols"], 2))
    return option, jp.Market(**fields, dividends=dividends)


def errors(values, truth):
    """RMSE and the largest error."""
    error = np.asarray(values) - truth
    return np.sqrt(np.mean(error**2)), np.max(np.abs(error))


def _on_own_pillars(slopes, times, levels, power):
    """A pillar that `pillars` added is a function of the two before it, and passes its slope on."""
    is_added, (times, levels) = padded(times) == 0, pillars(times, levels, power)
    per_level = power * levels ** (power - 1) * times
    width, times = times.shape[1], np.pad(times, [(0, 0), (1, 0)])
    by_total = np.pad(np.asarray(slopes)[:, :width] / per_level, [(0, 0), (1, 0)])
    for k in range(width, 1, -1):
        passed = np.where(is_added[:, k - 1], by_total[:, k], 0)
        lever = (times[:, k] - times[:, k - 1]) / (times[:, k - 1] - times[:, k - 2])
        by_total[:, k - 2 : k + 1] += passed[:, None] * np.c_[-lever, 1 + lever, 0 * lever - 1]
    return by_total[:, 1:] * per_level


def bucket_misses(rows, rates, vols, amounts, dividend_yield):
    """Each row's worst miss of the slopes in `buckets`, as a multiple of that table's tolerance."""
    truths = [padded(rows[f"by_{name}"]) for name in ("rates", "vols", "dividend_amounts")]
    truths.append(rows["by_dividend_yield"][:, None])
    rates = _on_own_pillars(rates, rows["rate_times"], rows["rates"], 1)
    vols = _on_own_pillars(vols, rows["vol_times"], rows["vols"], 2)
    found = [np.asarray(x) for x in (rates, vols, amounts, dividend_yield[:, None])]
    misses = []
    for x, truth, least in zip(found, truths, (0.02, 0.02, 0.002, 0.02), strict=True):
        truth = np.pad(truth, [(0, 0), (0, x.shape[1] - truth.shape[1])])
        misses.append(abs(x - truth).max(axis=1) / (least + 0.01 * abs(truth).sum(axis=1)))
    return np.max(misses, axis=0)


def extreme_book(size, seed):
    """Contracts over the whole supported range, with its corners and zeros well represented."""
    rng = np.random.default_rng(seed)

    def mixed(*sources):
        return np.choose(rng.integers(len(sources), size=size), sources)

    def log_uniform(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high), size))

    def positive(tiny, most):
        values = mixed(log_uniform(tiny, most), rng.uniform(0, most, size))
        return np.where(rng.random(size) < 0.02, 0.0, values)

    def rate():
        return mixed(positive(1e-12, 0.5), rng.uniform(-0.1, 0.5, size), rng.uniform(0, 0.1, size))

    rates = rate()
    return {
        "type": rng.choice(["call", "put"], size),
        "spot": 100 * mixed(log_uniform(0.01, 100), log_uniform(0.8, 1.25)),
        "strike": np.full(size, 100.0),
        "expiry": positive(1e-7, 50),
        "rate": rates,
        "dividend_yield": np.where(rng.random(size) < 0.1, rates, rate()),
        "vol": positive(1e-8, 5),
    }


def stock_book(size, seed):
    """Listed options in every regime: ex-dates soon, at expiry, special or monthly; earnings days;
    high borrowing costs; curves that rise or fall."""
    rng = np.random.default_rng(seed)

    def sometimes(share, rare, usual):
        return np.where(rng.random(size) < share, rare, usual)

    def log_uniform(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high), size))

    expiry = np.round(log_uniform(2, 1000)) / 365
    scarce = rng.random(size) < 0.1
    vol = np.where(scarce, rng.uniform(0.6, 1.6, size), log_uniform(0.12, 0.7))
    gap = sometimes(0.15, 30, 91) / 365
    first = np.ceil(rng.random(size) * gap * 365) / 365
    first = sometimes(0.15, rng.integers(1, 4, size) / 365, first)
    first = sometimes(0.15, (expiry - rng.integers(3, size=size) / 365) % gap, first)
    times = np.round((first[:, None] + gap[:, None] * np.arange(36)) * 365) / 365
    amounts = np.repeat(sometimes(0.1, 0, log_uniform(0.1, 2))[:, None], 36, axis=1)
    amounts[:, 0] = sometimes(0.1, rng.uniform(3, 25, size), amounts[:, 0])

    tenors = np.array([1 / 12, 0.25, 0.5, 1, 2, 3])
    short, long = rng.uniform(0.002, 0.06, size), rng.uniform(0.01, 0.05, size)
    rates = long[:, None] + (short - long)[:, None] * -np.expm1(-tenors) / tenors
    day = np.ceil(rng.random(size) * np.minimum(expiry * 365, 90)) + 1
    moves = sometimes(0.2, rng.uniform(0.03, 0.15, size), 0)
    pillars = np.stack([day - 1, day, day + 1100], axis=1) / 365
    vols = np.sqrt(vol[:, None] ** 2 + moves[:, None] ** 2 * np.array([0, 1, 1]) / pillars)
    deviation = np.sqrt(vol**2 * expiry + moves**2)
    option = jp.Option(
        strike=100 * np.exp(np.clip(rng.normal(size=size) * deviation, -1.1, 1.1)),
        expiry=expiry,
        is_call=rng.random(size) < 0.5,
    )
    return option, jp.Market(
        spot=np.full(size, 100.0),
        rate=jp.RateCurve(np.tile(tenors, (size, 1)), rates, np.zeros(size)),
        dividend_yield=np.where(scarce, rng.uniform(0.05, 0.4, size), sometimes(0.5, 0.005, 0)),
        vol=jp.VolCurve(pillars, vols, np.zeros(size)),
        dividends=jp.CashDividends(times, amounts),
    )


def frames(report):
    return report.positions, report.scenarios, report.failures
