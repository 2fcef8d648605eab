"""The trading clock that a surface was fitted on."""

import datetime
from typing import Any

from ..market.clock import ClockVol
from ..numerics.pytrees import Numbers, pytree, static


@pytree(kw_only=True)
class SurfaceClock:
    """Trading years `elapsed`, and the variance that events have `added`, by each of `times`.

    These run to the last expiry, and calendar time carries on from there. The rest says what they
    were made from: each of the `events` is a date, a move, and whether it comes after the close.
    """

    times: Numbers
    elapsed: Numbers
    added: Numbers
    calendar: str | None = static(default=None)
    closed_weight: float = static(default=0.0)
    events: tuple[tuple[datetime.date, float, bool], ...] = static(default=())
    night_weight: float = static(default=0.0)

    def readings(self, expiry: Any, xp: Any) -> tuple[Any, Any]:
        """The trading time and the events' variance to each expiry; `xp` is NumPy or JAX's."""
        times, elapsed, added = (xp.append(0, x) for x in (self.times, self.elapsed, self.added))
        beyond = expiry - xp.clip(expiry, 0, times[-1])
        return xp.interp(expiry, times, elapsed) + beyond, xp.interp(expiry, times, added)

    def vol(self, vol: Numbers, xp: Any) -> ClockVol:
        """A flat vol on this clock."""
        return ClockVol(vol, *ClockVol.padded(self.times, self.elapsed, self.added, xp))  # type: ignore[call-arg]


def smile_time(trading_years: Any, expiry: Any) -> Any:
    """What smiles are interpolated in. It rises even over a weekend, if by next to nothing."""
    return trading_years + 1e-9 * expiry
