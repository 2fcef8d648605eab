"""What `fit_market` implies on a made market: how often each range holds the truth."""

import logging
import tempfile
from pathlib import Path

import polars as pl

import jaxopt_price as jp

from . import made_market
from .var import seconds

UNDERLYINGS = 400


def _scored(report, column, true):
    """The names that have a figure, the share whose range holds the truth, and its half width."""
    low, high = pl.col(f"{column}_low"), pl.col(f"{column}_high")
    report, half = report.drop_nulls(f"{column}_low"), (high - low) / 2
    holds = report.select(pl.col(true).is_between(low, high).mean()).item()
    widths = (
        report.select(half.filter(chosen).median()).item()
        for chosen in (pl.col("half_spread") < 0.01, pl.col("half_spread") >= 0.01)
    )
    return f"{len(report)} | {holds:.0%} | " + " | ".join(f"{x:.3f}" if x else "" for x in widths)


def show(files=None):
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as name:
        files = made_market.write(Path(name) / "market", UNDERLYINGS)
        truth = pl.read_parquet(files.truth).unique("underlying", maintain_order=True)
        variance = pl.col("level") ** 2 + pl.col("move") ** 2 * (pl.col("report") <= 30) * 365 / 30
        truth = truth.drop("spot").with_columns(at_30_days=variance.sqrt())
        day = pl.lit(made_market.DAY) + pl.duration(days=pl.col("report") + pl.col("later"))
        dates = truth.join(pl.DataFrame({"later": made_market.QUARTERS}), how="cross")
        dates = dates.select("underlying", date=day).filter(pl.col("date").dt.year() < 2028)
        ex_dates = pl.read_csv(files.dividends).with_columns(amount=pl.lit("implied"))
        cases = {
            "Nothing more": ({}, {"atm_vol_30d": "at_30_days", "yield_30d": "borrow"}),
            "Dates of earnings": ({"events": dates}, {"event_move": "move"}),
            "`--events implied`": ({"events": "implied"}, {"event_move": "move"}),
            "Ex-dates alone": ({"dividends": ex_dates}, {"next_dividend": "amount"}),
        }
        print("| Given | Time | Figure | Names | In range | Half width, liquid | Thin |")
        print("|---" * 7 + "|")
        for case, (given, figures) in cases.items():
            settings, found = {"curve": files.curve, "dividends": files.dividends} | given, []
            took = seconds(lambda s=settings, f=found: f.append(jp.fit_market(files.quotes, **s)))
            report = found[0].report.join(truth, "underlying")
            for column, true in figures.items():
                cells = _scored(report, column, true)
                print(f"| {case} | {took:.1f} s | `{column}` | {cells} |", flush=True)
