"""Warn when calls and puts imply different vols, as they do on a stock that is hard to borrow."""

from collections.abc import Iterable, Iterator

import polars as pl

from ..books.book import Chunk
from ..tables.messages import listed, log

# A strike is near the money within this many standard deviations, or this share, of the spot.
_NEAR, _NEAR_SHARE = 0.75, 0.03
# The warning needs this many pairs of a call and a put, and this share of them must differ in the
# same direction. Their median gap in vol must exceed both this size and their half spread.
_FEWEST_PAIRS, _ONE_WAY, _LEAST_GAP = 4, 0.8, 0.01
_CONTRACT = "underlying", "day", "days", "strike"


def _near_the_money(contracts: pl.DataFrame, results: pl.DataFrame) -> pl.DataFrame:
    vol, expiry = pl.col("model_iv"), pl.col("expiry")
    rows = contracts.hstack(results.select(pl.col("^model_iv.*$")))
    half = pl.col("model_iv_ask") - vol if "model_iv_ask" in rows else pl.lit(0.0)
    reach = pl.max_horizontal(_NEAR * vol * expiry.sqrt(), _NEAR_SHARE)
    near = (pl.col("strike") / pl.col("spot")).log().abs() < reach
    return rows.filter(near & vol.is_not_null() & ~pl.col("future")).select(
        "underlying",
        "strike",
        "is_call",
        day=pl.col("date").floor(),
        days=(expiry * 365).round(1),
        vol=vol.cast(pl.Float32),
        half=half.abs().fill_null(0).cast(pl.Float32),
    )


def _report(near: pl.DataFrame) -> None:
    calls, puts = (
        near.filter(is_call=side).unique(_CONTRACT, keep="first") for side in (True, False)
    )
    gap = pl.col("vol_put") - pl.col("vol")
    chains = (
        calls.join(puts, _CONTRACT, suffix="_put", nulls_equal=True)
        .group_by("underlying", "day")
        .agg(
            gap=gap.median(),
            pairs=pl.len(),
            one_way=(gap.sign() == gap.median().sign()).mean(),
            noise=((pl.col("half") + pl.col("half_put")) / 2).median(),
        )
    )
    apart = chains.filter(
        pl.col("pairs") >= _FEWEST_PAIRS,
        pl.col("one_way") >= _ONE_WAY,
        pl.col("gap").abs() > pl.max_horizontal("noise", _LEAST_GAP),
    ).sort(-pl.col("gap").abs(), "underlying")
    if apart.is_empty():
        return
    names, worst = apart["underlying"].drop_nulls().unique(maintain_order=True), apart["gap"][0]
    log.warning(
        f"calls and puts disagree throughout{f' in {listed(names, 5)}' * bool(len(names))}: near "
        f"the money the puts' vols are {'as much as ' * (len(apart) > 1)}{100 * abs(worst):.1f} "
        f"points {'above' if worst > 0 else 'below'} the calls'. A cost of borrow, missing "
        "dividends or a stale spot can cause this, and --dividend-yield implied allows for it"
    )


def with_parity_warning(
    results: Iterable[tuple[Chunk, pl.DataFrame]],
) -> Iterator[tuple[Chunk, pl.DataFrame]]:
    """Pass a book's implied vols through unchanged, and warn after the last if need be."""
    near = []
    for chunk, added in results:
        near.append(_near_the_money(chunk.contracts, added))
        yield chunk, added
    _report(pl.concat(near))
