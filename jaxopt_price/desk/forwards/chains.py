"""Decide what a chain's gaps mean: nothing, a spot from another moment, a yield, or futures."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import polars as pl

from ...books.vendors.listings import ON_FUTURES
from ...calibration.batching import Groups
from ...calibration.forwards import filled_yields
from ...timekeeping.trading_clock import TradingClock
from ..batches.pricer import Pricer
from .dividends import has_unknown, with_implied_dividends
from .events import implied_events
from .gaps import Chains, Gaps
from .pairs import LINE

NO_PAIR = "no call and put on one strike imply the spot: give it with --spot or --spots"
NO_FUTURE = (
    "no call and put on one strike imply this expiry's future: give each expiry's own as its "
    "spot, with --asset future"
)
FAR_OFF = (
    "the options imply a spot too far from the given one for a matter of timing: pass --spot "
    "implied, or --dividend-yield implied to keep the given one"
)

# The expiries with pairs from which a spot is found.
_NEAREST = 4
# A spot that is off by more than this share is wrong, and not from another moment.
_TIMING = 0.05
# One expiry cannot tell a spot from a yield. Its gap is a yield if that lies between the first two
# of these. A gap that the last two and timing cannot explain is refused.
_YIELDS, _USUAL_YIELDS = (-0.1, 1.0), (-0.05, 0.2)
# An American option on a stock is never offered this share of the spot below its intrinsic value.
_BELOW_INTRINSIC = 0.01


class Policy(NamedTuple):
    """What the user has said of the forwards."""

    typed_spots: bool
    typed_yields: bool
    imply_spots: bool  # every spot is to be implied
    imply_yields: bool  # every yield is to be implied, even where the spreads allow the given one
    spots_are_futures: bool  # a spot of VIX is the price of a future
    spots_only: bool = False  # a fit implies the yields by itself
    keeps_forwards: bool = False  # only dividends and events are implied


class _Common(NamedTuple):
    """A chain's `gap` at a time of zero, and whether it is `shown` rather than extrapolated.

    `time` is that of the first of the so many `expiries` that have gaps.
    """

    gap: np.ndarray
    width: np.ndarray
    shown: np.ndarray
    time: np.ndarray
    expiries: np.ndarray


def _common_gaps(chains: Groups, times: np.ndarray, gaps: Gaps) -> _Common:
    """Return for each expiry what all the expiries of its chain have in common.

    A yield makes the gaps grow with time, and a dividend makes a step. The median slope between
    expiries takes out the first, and the expiries after a step are left out. A chain with one
    expiry has a slope of zero.
    """
    known = np.flatnonzero(~np.isnan(gaps.gap))
    known = known[Groups(chains.ids[known], chains.count).places < _NEAREST]
    near = Groups(chains.ids[known], chains.count)
    gap, width, time = (near.table(x[known], _NEAREST) for x in (gaps.gap, gaps.width, times))
    slopes = (np.diff(gap) / np.diff(time)).ravel()
    slope = Groups(np.arange(len(slopes)) // (_NEAREST - 1), chains.count).median(slopes)
    at_zero = gap - np.nan_to_num(slope)[:, None] * time
    alike = abs(at_zero - at_zero[:, :1]) <= np.minimum(width, width[:, :1])
    weights = np.where(alike, 1 / np.minimum(width, 1) ** 2, 0)
    with np.errstate(invalid="ignore"):
        common = np.where(alike, weights * at_zero, 0).sum(axis=1) / weights.sum(axis=1)
    least = np.where(alike, width, np.inf).min(axis=1)
    # Yields that differ by expiry also extrapolate to a gap. So the first expiry must show nearly
    # all of it, or else three expiries must lie on one line.
    first, in_line = gap[:, 0] * np.sign(common), alike.sum(axis=1) >= 3
    low, high = (np.where(in_line, *x) * abs(common) for x in ((1 / 2, 2 / 3), (4, 4 / 3)))
    shown = (low < first) & (first < high)
    return _Common(*(x[chains.ids] for x in (common, least, shown, time[:, 0], near.sizes)))


def _with_rough_spots(rows: pl.DataFrame) -> pl.DataFrame:
    """Give each chain the forward of its first pair as a spot to start from, or else null."""
    mid, strike = (pl.col("bid") + pl.col("ask")) / 2, ("chain", "end", "strike")
    calls, puts = (
        pl.when((pl.col("is_call") == x) & (pl.col("bid") > 0)).then(mid).min().over(strike)
        for x in (True, False)
    )
    rows = rows.with_columns(apart=calls - puts)
    forward = (pl.col("strike") + pl.col("apart")).sort_by("end", pl.col("apart").abs())
    rows = rows.with_columns(spot=forward.drop_nulls().first().over("chain"))
    return rows.with_columns(spot=pl.when(pl.col("spot") > 0).then("spot"))


class _Judge:
    """Holds the trial spots, and what has been decided for each expiry."""

    def __init__(self, pricer: Pricer, policy: Policy, rows: pl.DataFrame) -> None:
        self._pricer, self._policy, self.rows = pricer, policy, rows
        self._trial = Chains(pricer, rows)
        self.expiries, self._times = self._trial.expiries, self._trial.listed.expiry
        self._listed = listed = rows[self.expiries.starts]
        self._chains = Groups.of_runs(self._trial.listed.chain)
        self._on_index = listed["underlying"].is_in(ON_FUTURES).fill_null(False).to_numpy()
        self._on_index = self._on_index & (not policy.typed_yields)
        self._open = listed["open_yield"].to_numpy() | self._on_index
        self.future = listed["future"].to_numpy() | self._on_index
        self.moved, self.extra = np.zeros(len(listed)), np.full(len(listed), np.nan)
        self.status = np.full(len(listed), "", object)
        self.paired = self._trial.pairs.expiries.sizes > 0
        if self._on_index.any():
            self._move(0)

    def _each(self, values: np.ndarray) -> np.ndarray:
        return values[self._chains.ids]

    def _any(self, values: np.ndarray) -> np.ndarray:
        return self._each(self._chains.any(values))

    def _move(self, gaps: np.ndarray | float) -> None:
        """Lower the log of each expiry's spot by its gap."""
        self.moved = self.moved - gaps
        self._trial = Chains(self._pricer, self._at_trial_spots())

    def _at_trial_spots(self) -> pl.DataFrame:
        ids = self.expiries.ids
        future = pl.Series(self.future[ids])
        return self.rows.with_columns(
            pl.col("spot") * np.exp(self.moved)[ids],
            pl.col("dividend_yield") * (~future).cast(pl.Float64),
            future=future,
        )

    def _find_futures(self, gaps: Gaps, common: np.ndarray) -> None:
        """Mark the chains whose options are cheaper than they could be on a stock."""
        listed, spot = self._listed, self._listed["spot"].to_numpy()
        ceiling, floor = (listed[x].to_numpy() / spot for x in ("ceiling", "floor"))

        def cheap(level: np.ndarray) -> np.ndarray:
            return np.fmax(level - ceiling, floor - level) > _BELOW_INTRINSIC * level

        on_stock = cheap(np.exp(-common)) & cheap(np.ones(len(spot))) & gaps.excluded
        # On a future a call and a put near the money gain alike from early exercise.
        gap = self._trial.parity.mean(self._trial.pairs, self._trial.european_gaps)
        own = np.exp(self._trial.listed.rate * self._times - gap)
        possible = self._open & ~listed["listed"].to_numpy() & (not self._policy.imply_yields)
        if "dividend_times" in listed:
            possible &= ~self._any(listed["dividend_times"].is_not_null().to_numpy())
        later = self._chains.places > 0
        found = possible & self._any(on_stock & later) & ~self._any(cheap(own)) & ~self.future
        if found.any():
            self.future |= found
            self._move(0)

    def settle_spots(self) -> None:
        """Correct or refuse each stock's spot."""
        policy, nothing = self._policy, np.zeros(len(self._times), bool)
        rough = self._trial.measured(nothing)
        common, _, _, time, count = _common_gaps(self._chains, self._times, rough)
        self._find_futures(rough, np.where(count > 1, common, 0))
        stock = ~self.future
        # Before the first expiry, a dividend that is yet to be implied looks like a spot's error.
        first = has_unknown(self._listed).to_numpy()[self._chains.starts]
        stock &= ~self._each(first) | policy.imply_spots
        if not policy.imply_spots:
            low, high = (np.where(count == 1, x * time, 0) for x in _USUAL_YIELDS)
            margin = _TIMING + self._each(self._chains.min(rough.width))
            far = stock & ((common < low - margin) | (common > high + margin))
            far &= not policy.imply_yields and (self._open | (not policy.typed_spots))
            self.status[far], self.moved[far] = FAR_OFF, -common[far]
            stock &= ~far & self._open & (not policy.typed_spots and not policy.imply_yields)
        near = stock & self._is_near()
        # The premiums are removed at the trial spot, so a second round refines the first.
        for again in (False, True):
            if not near.any():
                return
            gaps = self._trial.measured(near)
            common, width, shown, time, count = _common_gaps(self._chains, self._times, gaps)
            if not (again or policy.imply_spots):
                width = width / (1 + self._any(gaps.excluded & gaps.clear & near))
                as_yield = (common > _YIELDS[0] * time) & (common < _YIELDS[1] * time)
                stock &= (abs(common) > width) & shown
                stock &= (count > 1) | ~as_yield
            near &= (stock := stock & (count > 0))
            if stock.any():
                self._move(np.where(stock, common, 0))

    def settle_dividends(self) -> None:
        if has_unknown(self._listed).any():
            free = self._open & (not self._policy.keeps_forwards)
            found = with_implied_dividends(self._pricer, self._at_trial_spots(), free)
            self.rows = self.rows.with_columns(
                found.select("dividend_amounts", "dividend_yield", "dividend_width")
            )
            self._move(0)

    def events(self, clock: TradingClock) -> pl.DataFrame:
        # Total variances at the money hardly depend on the clock, and are far cheaper without it.
        rows = self._at_trial_spots().drop("trading_years", strict=False)
        trial = Chains(replace(self._pricer, clock=None), rows)
        free = self._open & ~self.future & (not self._policy.keeps_forwards)
        return implied_events(clock, trial, self._listed, free)[self.expiries.ids]

    def _is_near(self) -> np.ndarray:
        before: np.ndarray = np.cumsum(self.paired) - self.paired
        return before - self._each(before[self._chains.starts]) < _NEAREST

    def _yields(self, wanted: np.ndarray) -> np.ndarray:
        pairs = self._trial.pairs
        return self._trial.parity.implied_yields(pairs.only(wanted[pairs.expiries.ids]))

    def settle_yields(self) -> None:
        """Imply a stock's yields where its pairs rule out the given ones."""
        free = self._open & ~self.future & (self.status == "")
        if not free.any():
            return
        wanted, known = free & self.paired, np.full(len(free), np.nan)
        if not self._policy.imply_yields:
            gap, _, excluded, clear = self._trial.measured(free)
            # Wide spreads may allow the given yield, where other expiries show it to be wrong.
            shown = np.where(excluded & free, gap / self._times, np.nan)
            expected = filled_yields(self._chains, self._times, shown)[0] * self._times
            wanted &= excluded | (abs(gap - expected) < abs(gap)) | (clear & self._any(excluded))
            known[self.paired & ~wanted] = 0
        implied = self._yields(wanted)
        if not self._policy.imply_yields:
            # A gap that did not close is a last resort, since its premiums are at the given yield.
            implied = np.where(wanted & ~self._any(~np.isnan(implied)), gap / self._times, implied)
        extra = filled_yields(self._chains, self._times, np.where(wanted, implied, known))[0]
        changed = (extra != 0) | wanted | self._policy.imply_yields
        self.extra = np.where(free & changed, extra, np.nan)

    def settle_futures(self) -> None:
        """Give each expiry the future that its pairs imply, where they rule out the given one."""
        policy, listed = self._policy, self._listed
        own = listed["own_spots"].to_numpy() & (not policy.imply_spots)
        single = self._each(self._chains.sizes == 1)
        said = own | policy.spots_are_futures | (policy.typed_spots & single)
        unknown = (self._on_index & ~said) | policy.imply_spots
        free = self.future & (self._open | policy.imply_spots)
        if policy.typed_spots:  # one typed price can be that of one future only
            free &= (self._chains.places > 0) | (self._on_index & ~listed["future"].to_numpy())
        if not free.any():
            return
        gap, _, excluded, _ = self._trial.measured(free)
        wanted = free & ~np.isnan(gap) & (excluded | unknown | policy.imply_yields)
        if wanted.any():
            self._move(np.where(wanted, gap, 0))
            self._move(np.nan_to_num(self._yields(wanted)) * self._times)
        # If one spot stands for futures that differ by more than timing, it is none of the others'.
        moved = np.where(np.isnan(gap), np.nan, self.moved)
        level = self._each(self._chains.median(moved))
        differ = self._any(abs(moved - level) > _BELOW_INTRINSIC / 4) & ~own
        lacking = free & np.isnan(gap)
        self.status[lacking & (differ | (unknown & (self._on_index | np.isnan(level))))] = NO_FUTURE
        self.moved = np.where(lacking & ~own, np.nan_to_num(level), self.moved)


def judged(pricer: Pricer, policy: Policy, rows: pl.DataFrame) -> pl.DataFrame:
    """Return a row for each line of whole chains, with what is to change in it.

    That is any `new_spot`, `new_yield` or `new_status`, and whether it is `on_future`. `paired`
    says whether its expiry has a pair. Implied dividends add `new_amounts` and `dividend_width`,
    and implied events add their own columns.
    """
    rows = rows.sort("chain", "end", "strike", "is_call", "bid", "ask", "expiry", "spot")
    lines = rows.select(*LINE, "chain")
    if policy.imply_spots:
        rows = _with_rough_spots(rows)
    clock = pricer.clock
    if clock and clock.implies_events and not clock.calendar:
        pricer = replace(pricer, clock=None)
    spotless = rows["spot"].is_null()
    rows = rows.with_columns(pl.col("spot").fill_null(pl.col("strike")))
    with jax.enable_x64(True):
        judge = _Judge(
            pricer, policy, rows.drop("trading_years") if clock and not pricer.clock else rows
        )
        if policy.imply_spots or not policy.keeps_forwards:
            judge.settle_spots()
            judge.settle_futures()
        judge.settle_dividends()
        if not policy.spots_only:
            judge.settle_yields()
        if clock and clock.implies_events:
            lines = lines.hstack(judge.events(clock))
    ids = judge.expiries.ids
    moved = pl.Series((judge.moved != 0)[ids] | policy.imply_spots) & ~spotless
    status = pl.Series(judge.status[ids].tolist(), dtype=pl.String).replace("", None)
    yields = (judge.rows["dividend_yield"] + judge.extra[ids]).fill_nan(None)
    if "dividend_width" in judge.rows:
        implied, own = judge.rows["dividend_width"].is_not_null(), judge.rows["dividend_yield"]
        yields = yields.fill_null(own.set(~implied | (own == rows["dividend_yield"]), None))
        lines = lines.with_columns(
            judge.rows["dividend_width"],
            new_amounts=pl.when(implied).then(judge.rows["dividend_amounts"]),
        )
    return lines.with_columns(
        new_spot=pl.when(moved).then(rows["spot"] * np.exp(judge.moved)[ids]),
        new_yield=yields,
        new_status=status.set(spotless, NO_PAIR),
        on_future=judge.future[ids],
        paired=judge.paired[ids],
    ).unique(LINE, keep="first", maintain_order=True)
