"""Value at risk over 500 dates: its cost, and its error against solving each scenario."""

import datetime as dt
import logging
import resource
import time
from dataclasses import replace

import numpy as np
import polars as pl

import jaxopt_price as jp

POSITIONS, NAMES, DATES, CHECKED = 20_000, 20, 501, 300
RATE, PAID = 0.04, (np.array([0.1, 0.35, 0.6, 0.85]), np.full(4, 0.6))


def made_book(count, paying):
    draws = np.random.default_rng(0)
    expiry = draws.choice([1, 3, 7, 14, 30, 60, 91, 182, 365], count) / 365
    vol = draws.uniform(0.15, 0.6, count)
    book = pl.DataFrame(
        {
            "underlying": [f"N{x}" for x in draws.integers(NAMES, size=count)],
            "is_call": draws.random(count) < 0.5,
            "strike": np.round(100 * np.exp(vol * np.sqrt(expiry) * draws.normal(size=count))),
            "expiry": expiry,
            "vol": vol,
            "quantity": draws.integers(-20, 20, count),
        }
    ).with_columns(spot=100.0, rate=RATE, multiplier=100)
    lists = (pl.lit(" ".join(map(str, x))) for x in PAID)
    return (
        book.with_columns(dividend_times=next(lists), dividend_amounts=next(lists))
        if paying
        else book
    )


def made_history():
    """Spots and vols by (name, date), with heavy tails, a crash, and vols that rise in a fall."""
    draws = np.random.default_rng(1).standard_t(4, (2, NAMES, DATES)) * [[[0.012]], [[0.03]]]
    draws[0, :, 250] = -0.2
    steps = draws[1] - 3 * draws[0]
    logs = np.array([steps[:, : i + 1] @ 0.97 ** np.arange(i, -1, -1) for i in range(DATES)]).T
    return 100 * np.exp(np.cumsum(draws[0], axis=1)), 0.3 * np.exp(logs)


def histories(spots, vols):
    dates = np.busday_offset("2024-01-02", np.arange(DATES)).astype(dt.date).tolist()
    names = [f"N{i}" for i in range(NAMES)]
    table = pl.DataFrame({"underlying": np.repeat(names, DATES), "date": dates * NAMES})
    table = table.with_columns(spot=spots.ravel(), vol=vols.ravel())
    fitted = jp.fit_chain("examples/chain.csv", rate=RATE).surface
    # Slower time is the same smile at other vols.
    surfaces = jp.Surfaces(
        replace(
            fitted, underlying=name, date=date, spot=spot, times=fitted.times * (0.3 / vol) ** 2
        )
        for name, date, spot, vol in table.rows()
    )
    return {"spots": table.drop("vol"), "spots and vols": table, "surfaces": surfaces}


def contracts(book, paying):
    option = jp.Option(**{x: book[x].to_numpy() for x in ("strike", "expiry", "is_call")})
    paid = jp.CashDividends(*PAID) if paying else None
    return option, jp.Market(spot=100.0, rate=RATE, vol=book["vol"].to_numpy(), dividends=paid)


def solved(book, paying, history, spots, vols):
    """Each underlying's profit in each scenario, with a solve for each."""
    option, market = contracts(book, paying)
    names = book["underlying"].str.slice(1).cast(int).to_numpy()
    spots, vols = spots[names], vols[names]
    if isinstance(history, jp.Surfaces):
        owed = paying * (PAID[0] <= option.expiry[:, None]) @ (PAID[1] * np.exp(-RATE * PAID[0]))
        k = np.log(option.strike / (100 - owed)) - RATE * option.expiry
        for name in range(NAMES):
            own, each = names == name, [x for x in history.values() if x.underlying == f"N{name}"]
            vols[own] = np.transpose([x.smile(k[own], option.expiry[own]) for x in each])
    elif "vol" not in history:
        vols = np.ones_like(vols)
    moved = replace(
        market,
        spot=100 * (spots[:, 1:] / spots[:, :-1]).T,
        vol=market.vol * (vols[:, 1:] / vols[:, :-1]).T,
    )
    each = (
        np.asarray(jp.price(option, moved) - jp.price(option, market))
        * 100
        * book["quantity"].to_numpy()
    )
    return np.array([each[:, names == x].sum(axis=1) for x in sorted(range(NAMES), key=str)])


def seconds(call):
    call()
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def show(files=None):
    logging.disable(logging.WARNING)
    spots, vols = made_history()
    each = histories(spots, vols)
    print(
        "| American options | History | A position | In its own prices | Error of `var` | Of a "
        "scenario |"
    )
    print("|---" * 6 + "|")
    for paying in (True, False):
        book = made_book(POSITIONS, paying)
        inputs = contracts(book, paying)
        price = seconds(lambda x=inputs: np.asarray(jp.price(*x)))
        for name, history in each.items():
            found = jp.value_at_risk(book[:CHECKED], history, scenarios=True)
            ours = found["pnl"].to_numpy().reshape(NAMES + 1, -1)[:-1]
            true = solved(book[:CHECKED], paying, history, spots, vols)
            var, true_var = (-np.sort(x, axis=1)[:, 4:5] for x in (ours, true))
            errors = (
                abs(var / true_var - 1).max(),
                (abs(ours - true) / np.maximum(abs(true), true_var)).max(),
            )
            start = time.perf_counter()
            jp.value_at_risk(book, history)
            took = time.perf_counter() - start
            cells = (
                f"{1e6 * took / POSITIONS:.0f} µs",
                f"{took / price:.0f}",
                *(f"{x:.3%}" for x in errors),
            )
            print(
                f"| {'With dividends' if paying else 'Flat'} | {name} | {' | '.join(cells)} |",
                flush=True,
            )
    jp.value_at_risk(made_book(100_000, False), each["surfaces"])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"\nWith 100,000 positions on the surfaces too, the process peaks at {peak:.2f} GB.")
