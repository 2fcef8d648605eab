"""Use put-call parity to check the spot, and whether the underlying is a future."""

import numpy as np
import polars as pl

# The strikes of each expiry that are compared, and the fewest pairs that can raise an alarm.
_NEAREST, _FEWEST = 3, 3
# The spot is wrong if pairs of up to this many years imply one that differs by over this share.
_SHORT, _WRONG_SPOT = 0.25, 0.05


def pairs_in(options: pl.DataFrame) -> pl.DataFrame:
    """Return pairs near the money, with their `implied` forward and their spreads' `noise`."""
    keys = ["underlying", "day", "term", "strike"]
    quoted = options.filter(pl.col("bid") > 0).with_columns(
        mid=(pl.col("bid") + pl.col("ask")) / 2,
        half=(pl.col("ask") - pl.col("bid")) / 2,
        day=pl.col("date").floor(),
        term=(pl.col("expiry") * 365).round(1),
    )
    calls, puts = (
        quoted.filter(pl.col("is_call") == x).unique(keys, keep="first") for x in (True, False)
    )
    both = calls.join(puts.select(*keys, "mid", "half"), keys, nulls_equal=True, suffix="_put")
    gap = pl.col("mid") - pl.col("mid_put")
    return both.filter(gap.abs().rank("ordinal").over(keys[:3]) <= _NEAREST).with_columns(
        implied=pl.col("strike") + gap / pl.col("discount"),
        noise=(pl.col("half") + pl.col("half_put")) / 2 + 0.01,
    )


def implied_spot_ratio(pairs: pl.DataFrame) -> float | None:
    """Return the implied spot over the given one, if short-dated pairs agree that it is far off."""
    short = pairs.filter(pl.col("expiry") <= _SHORT)
    implied, forward, noise = (short[x].to_numpy() for x in ("implied", "forward", "noise"))
    if len(short) < _FEWEST:
        return None
    ratio = float(np.median(implied / forward))
    off = abs(implied - forward) > _WRONG_SPOT * forward + 2 * noise
    agreeing = abs(implied / forward / ratio - 1) < _WRONG_SPOT / 2 if ratio > 0 else False
    return ratio if np.mean(off & agreeing) >= 0.75 else None


def lacks_carry(pairs: pl.DataFrame) -> bool:
    """Whether the forwards stay at the spot, as a future's do, where a stock's would have grown."""
    carry = pl.col("forward") - pl.col("spot")
    telling = pairs.filter(
        carry.abs() > pl.max_horizontal(2 * pl.col("noise"), 1e-3 * pl.col("spot"))
    )
    grown = telling.select((pl.col("implied") - pl.col("spot")) / carry).to_series()
    return len(grown) >= _FEWEST and bool(np.mean(abs(grown.to_numpy()) < 0.35) >= 0.75)
