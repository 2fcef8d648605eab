"""The trading clock that a surface was fitted on."""

import datetime
from typing import Any

from ..market.clock import ClockVol
from ..numerics.pytrees import Numbers, pytree, static


@pytree(kw_only=True)
class SurfaceClock:
    """The trading years `elapsed`, and the variance `added` by events, up to each of `times`.

    The table ends at the last expiry, and calendar time is used beyond it. The other fields record
    how it was made. Each of the `events` is a date, a move, and whether it comes after the close.
    """

    times: Numbers
    elapsed: Numbers
    added: Numbers
    calendar: str | None = static(default=None)
    closed_weight: float = static(default=0.0)
    events: tuple[tuple[datetime.date, float, bool], ...] = static(default=())
    night_weight: float = static(default=0.0)

    def readings(self, expiry: Any, xp: Any) -> tuple[Any, Any]:
        """Return the trading years and the events' variance to each expiry.

        `xp` is `numpy` or `jax.numpy`.
        """
        times, elapsed, added = (xp.append(0, x) for x in (self.times, self.elapsed, self.added))
        beyond = expiry - xp.clip(expiry, 0, times[-1])
        return xp.interp(expiry, times, elapsed) + beyond, xp.interp(expiry, times, added)

    def vol(self, vol: Numbers, xp: Any) -> ClockVol:
        """Return a flat vol on this clock."""
        return ClockVol(vol, *ClockVol.padded(self.times, self.elapsed, self.added, xp))  # type: ignore[call-arg]


def smile_time(trading_years: Any, expiry: Any) -> Any:
    """Return the time in which smiles are interpolated.

    It is trading time plus a tiny share of calendar time, so that it increases even over a weekend.
    """
    return trading_years + 1e-9 * expiry
