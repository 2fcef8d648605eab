"""Small jobs that together compile the programs of typical books, for `cache fill`."""

import functools
import logging
from collections.abc import Callable
from typing import Any

import polars as pl

from ..tables.messages import log
from .api.fits import fit_chain
from .api.prices import implied_vol_book, price_book
from .api.risk import risk_report

_CURVE = pl.DataFrame({"tenor": ["3M", "1Y", "5Y"], "rate": [0.04, 0.035, 0.037]})


def _book() -> pl.DataFrame:
    """Return a book of both exercise styles, with expiries before and after a cash dividend."""
    columns = {
        "exercise": ["american", "european"],
        "type": ["call", "put"],
        "expiry": [0.25, 1.0],
        "strike": [90.0, 95.0, 100.0, 105.0, 110.0],
    }
    frames = (pl.DataFrame({name: values}) for name, values in columns.items())
    return functools.reduce(lambda a, b: a.join(b, how="cross"), frames).with_columns(
        spot=100.0,
        quantity=1,
        multiplier=1,
        dividend_times=pl.lit("0.5"),
        dividend_amounts=pl.lit("1.0"),
    )


def _quoted(**rates: Any) -> pl.DataFrame:
    price = price_book(_book(), vol=0.3, **rates)["model_price"]
    return _book().with_columns(bid=price * 0.99, ask=price * 1.01)


def _quietly(job: Callable[[], Any]) -> None:
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        job()
    finally:
        log.setLevel(level)


def usual_jobs() -> list[Callable[[], None]]:
    """Return jobs for risk and implied vols, at a flat rate and on a curve, and for fits."""

    def fit(style: str) -> None:
        fit_chain(_quoted(rate=0.04).filter(exercise=style), rate=0.04)

    def imply(**rates: Any) -> None:
        implied_vol_book(_quoted(**rates), **rates)

    jobs: list[Callable[[], Any]] = []
    for rates in ({"rate": 0.04}, {"curve": _CURVE}):
        jobs.append(functools.partial(risk_report, _book(), vol=0.3, **rates))  # type: ignore[arg-type]
        jobs.append(functools.partial(imply, **rates))
    jobs += [functools.partial(fit, style) for style in ("american", "european")]
    return [functools.partial(_quietly, job) for job in jobs]
