"""Vol on a trading clock, with events."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

from jax import Array

from ..limits import Limit, not_negative
from ..numerics.pytrees import Numbers, pytree, series
from .curves import VarianceCurve, accumulate

# Each length of table is compiled separately, so tables are padded to a multiple of this. With two
# pillars a week it covers more than two years.
PILLARS = 256


@pytree()
class ClockVol(VarianceCurve):
    """A vol on a trading clock, whose total variance at `times` is vol² `elapsed` + `added`.

    `elapsed` is trading time in years, and `added` is the variance of events such as earnings. The
    total variance is linear between the times. Vega and implied vols refer to `vol` alone.
    """

    vol: Numbers
    times: Numbers = series()
    elapsed: Numbers = series()
    added: Numbers = series()
    start: Numbers = 0.0

    @staticmethod
    def padded(times: Any, elapsed: Any, added: Any, xp: Any, width: int = 0) -> tuple[Any, ...]:
        """Extend a table in calendar time to `width`, by default a multiple of `PILLARS`."""
        width = width or (len(times) // PILLARS + 1) * PILLARS
        later = xp.arange(1, width - len(times) + 1)
        pairs = (times, later), (elapsed, later), (added, 0 * later)
        return tuple(xp.append(x, x[-1] + more) for x, more in pairs)

    def totals(self) -> Array:
        return (self.vol * self.vol)[..., None] * self.elapsed + self.added

    def moved(self, level: Array, years: Array) -> Self:
        return replace(self, vol=self.vol + level, start=self.start + years)

    def limits(self, field: str) -> Iterator[Limit]:
        yield from not_negative(field, self.vol)

    def _at_flat_vol(self, vol: Any) -> Self:
        return replace(self, vol=vol)

    def _least_shift(self) -> Any:
        return -self.vol


def is_on_clock(vol: Any) -> bool:
    return isinstance(vol, ClockVol)


def clock_readings(clock: ClockVol, t: Array) -> tuple[Array, Array]:
    """The trading time and the events' variance from now to `t`."""
    elapsed, added = (
        accumulate(clock.times, x, clock.start, t) for x in (clock.elapsed, clock.added)
    )
    return elapsed, added
