"""The search for the vol at which a method's price meets a quote."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .contracts import Option
from .engine import by_row, mask_rows
from .market import Market
from .market.state import with_flat_vol
from .methods.base import Method
from .numerics.multisection import WIDEST_SPREAD, find_roots_side_by_side
from .numerics.secant import Search, begin, find_roots
from .runtime.memo import cached
from .runtime.tiling import Kernel
from .runtime.transforms import map_batch

Contracts = tuple[Method, Option, Market]

# The range of σ√T that is searched. A price that may not be monotonic in the vol (see `may_dip`) is
# first evaluated at each of the probes.
MIN_TOTAL_STD, MAX_TOTAL_STD = 1e-6, 30.0
_PROBES = np.append(MIN_TOTAL_STD, np.geomspace(0.02, MAX_TOTAL_STD, 23))
# A second vol that fits the quote makes it ambiguous, unless that vol is above this one.
_PLAUSIBLE_VOL = 2.0
# Only rows that fail to converge use this many steps, so it bounds the time and not the accuracy.
_MAX_STEPS = 48
# The usual error of `Method.rough` as a share of the price scale, and the largest error allowed in
# a draft as a share of its vol.
_ROUGH_ERROR, _DRAFT_ERROR = 5e-6, 1e-3


class ImpliedVolProblem(NamedTuple):
    """What the search needs to know, with one entry for each row."""

    wanted: Array
    lower: Array  # a price that no vol goes below
    target: Array  # the quote, less that
    vol: Array  # the first guess
    vega: Array
    close: Array  # whether the guess is so good that it needs no rough search
    hasty: Array  # whether one short step on the method may end the search
    draft: Array  # whether the caller will take the last step
    dips: Array | None  # whether the price may fall to the quote as vol rises; None if never
    size: Array  # the scale of the prices
    unit: Array | float  # the scale of the vol: 1, or for a normal vol that of the prices


class SearchResult(NamedTuple):
    vol: Array
    vega: Array  # in absolute value
    found: Array
    below: Array  # whether every vol gives more than the quote
    ambiguous: Array


class _Start(NamedTuple):
    guess: tuple[Array, Array]
    bracket: tuple[Array, Array]
    direction: Array  # 1 if the price rises through the quote, or -1
    wanted: Array
    from_rough: Array  # whether the guess is the rough method's
    accept_draft: Array  # whether the rough method's vol is accurate enough for a draft


def _residual(rows: Any, vol: Array, busy: Array) -> Array:
    """The relative error of the root of the time value at `vol`, signed to rise with the vol."""
    (method, option, market), lower, target, direction = rows
    if len(vol) > 1:  # a grid has no steps to take for a contract that has expired
        option = replace(option, expiry=jnp.where(busy, option.expiry, 0))
    market = with_flat_vol(market, vol)
    excess = method.price(option, market) - lower
    for limit in method.limits(option, market):  # a new vol can break only these limits
        excess = mask_rows(by_row(limit.broken), excess)
    # The time value is quadratic in vol where exercise stops being optimal, so its root is nearly
    # linear there as well as at the money.
    return direction * (jnp.sign(excess) * jnp.sqrt(abs(excess) / target) - 1)


def _bracket_from_probes(
    start: _Start, dips: Array, vols: Array, residuals: Array
) -> tuple[_Start, Array, Array]:
    """Bracket the first root from the `residuals` at the probe `vols` (probe, row).

    Also return which quotes are below the price at every vol, and which are ambiguous.
    """
    crosses = (residuals[:-1] > 0) != (residuals[1:] > 0)
    first, some = jnp.argmax(crosses, axis=0)[None], crosses.any(axis=0)
    low, high, at_low, at_high = (
        jnp.take_along_axis(x, first, axis=0)[0]
        for x in (vols[:-1], vols[1:], residuals[:-1], residuals[1:])
    )
    slope = (at_high - at_low) / (high - low)
    guess = low - at_low / slope, abs(slope)
    inside = start._replace(
        guess=guess, bracket=(low, high), direction=jnp.sign(slope), wanted=some
    )
    start = jax.tree.map(lambda a, b: jnp.where(dips, a, b), inside, start)
    # The lowest point of the dip may lie between two probes.
    clear = (residuals[1:-1] > abs(jnp.diff(residuals, 2, axis=0)) / 4).all(axis=0) & (
        residuals[0] > 0
    )
    roots = vols[:-1] + jnp.diff(vols, axis=0) * residuals[:-1] / (residuals[:-1] - residuals[1:])
    again = jnp.sum(crosses & (roots < _PLAUSIBLE_VOL), axis=0) > 1
    missed = dips & ~some
    return start, missed & clear, (dips & again) | (missed & ~clear & (residuals[0] > 0))


@cached
def _residual_kernel(treedef: Any, tile: int) -> Kernel:
    return Kernel(lambda *leaves: _residual(*treedef.unflatten(leaves)), tile)


def _roots(
    rows: Any, start: Search, fan: tuple[Array, Array], max_steps: Any, side_by_side: bool | None
) -> Search:
    """Run the root search. If `side_by_side` is None, the platform decides which one."""
    tile = rows[0][0].tile()
    if side_by_side:
        return find_roots_side_by_side(_residual, rows, start, fan, max_steps)
    if side_by_side is not None or len(start.x) < tile:
        return find_roots(_residual, rows, start, tile, max_steps)

    # As a kernel, the method is traced once for both platforms.
    def residual(*args: Any) -> Array:
        leaves, treedef = jax.tree.flatten(args)
        return map_batch(_residual_kernel(treedef, tile), leaves)

    return lax.platform_dependent(
        cpu=lambda: find_roots(residual, rows, start, tile, max_steps),
        default=lambda: find_roots_side_by_side(residual, rows, start, fan, max_steps),
    )


def find_vols(
    contracts: Contracts, problem: ImpliedVolProblem, side_by_side: bool | None
) -> SearchResult:
    """Search with the method's `rough` version first, if it has one, and then with the method."""
    method, option, market = contracts
    root_t, no = jnp.sqrt(option.expiry), jnp.zeros_like(problem.wanted)
    # Relative to the vol. The last secant step is still taken, so the final error is smaller.
    tolerance = max(2e-6, 500 * float(jnp.finfo(root_t.dtype).eps))
    if side_by_side:
        # Each round of a grid takes thousands of launches. With this a vol is good to about 1e-6
        # of itself, which is still far inside the grid's own error.
        tolerance = max(tolerance, 5e-5)
    bracket = MIN_TOTAL_STD * problem.unit / root_t, MAX_TOTAL_STD * problem.unit / root_t
    guess = problem.vol, problem.vega / (2 * problem.target)
    start = _Start(guess, bracket, jnp.ones_like(root_t), problem.wanted, no, no)

    def rough_error(vol: Array, slope: Array) -> Array:
        """The relative error of a vol that the rough method gives."""
        return _ROUGH_ERROR * problem.size / (2 * problem.target * slope * vol)

    def search(stage: Method, start: _Start, last: Any, max_steps: Any, probe: Any = no) -> Search:
        rows = (stage, option, market), problem.lower, problem.target, start.direction
        wanted = start.wanted & jnp.where(last, ~start.accept_draft, ~problem.close)
        # A rough or a hasty search stops early, since its last step is still taken.
        fine = jnp.where(problem.hasty, 1e-3, tolerance)
        enough = jnp.where(last, fine, jnp.where(problem.draft, 5e-3, 1e-2))
        state = begin(start.guess, start.bracket, wanted, enough.astype(root_t.dtype))
        # A European vol is seldom too low, and may be far too high.
        wide = ~(start.from_rough | problem.close | probe)
        spread = jnp.where(problem.close, 5e-3, jnp.clip(4 * rough_error(*start.guess), 2e-4, 0.2))
        spread = jnp.where(wide, WIDEST_SPREAD, jnp.where(probe, 0, spread))
        fan = jnp.where(wide, 2 / 3 * state.x, state.x), spread
        root = _roots(rows, state, fan, max_steps, side_by_side)
        return root._replace(found=root.found | start.accept_draft)

    def after_rough(start: _Start, root: Search, moved: Any) -> _Start:
        moved &= (root.x == root.x) & (root.steps > 0)
        vol, slope = start.guess
        guess = jnp.where(moved, root.x, vol), jnp.where(moved, root.slope, slope)
        good = problem.draft & root.found & (rough_error(root.x, root.slope) < _DRAFT_ERROR)
        return start._replace(guess=guess, from_rough=moved, accept_draft=moved & good)

    def result_of(root: Search, below: Array, ambiguous: Array) -> SearchResult:
        below |= root.found & (root.x < 1.01 * bracket[0])
        ambiguous |= root.found & (root.x > 0.99 * bracket[1])
        return SearchResult(root.x, root.slope * 2 * problem.target, root.found, below, ambiguous)

    rough = method.rough()
    if rough is not None and len({jax.tree.structure(x) for x in (rough, method)}) > 1:
        start, rough = after_rough(start, search(rough, start, False, _MAX_STEPS), True), None
    if rough is None and problem.dips is None:
        return result_of(search(method, start, True, _MAX_STEPS), no, no)

    # The probes, the rough search and the fine one are rounds of one loop, so that the method is
    # compiled once.
    probes = 0 if problem.dips is None else len(_PROBES)
    final = probes + (rough is not None)
    dips = no if problem.dips is None else problem.dips & problem.wanted
    vols = _PROBES[:, None].astype(root_t.dtype) / root_t[None]

    numbers = np.arange(len(_PROBES))[:, None]

    def one_round(k: Array, state: Any) -> Any:
        start, residuals, verdict, _ = state
        now, probing, stage = start, k < probes, method
        if probes:
            bracketed = _bracket_from_probes(start, dips, vols, residuals)
            start, *verdict = jax.tree.map(
                lambda a, b: jnp.where(k == probes, a, b), bracketed, (start, *verdict)
            )
            probe = start._replace(guess=(vols[k], guess[1]), wanted=dips)
            now = jax.tree.map(lambda a, b: jnp.where(probing, a, b), probe, start)
        if rough is not None:
            is_rough = ~probing & (k < final)
            stage = jax.tree.map(lambda a, b: jnp.where(is_rough, a, b), rough, method)
        max_steps = jnp.where(k < final, 2 if side_by_side else 5, _MAX_STEPS)
        root = search(stage, now, k == final, jnp.where(probing, 1, max_steps), no | probing)
        residuals = jnp.where(numbers == k, root.last_f[None], residuals)
        return after_rough(start, root, ~probing), residuals, verdict, root

    blank = begin(guess, bracket, no, root_t)
    state = start, jnp.ones_like(vols), [no, no], blank
    *_, verdict, root = lax.fori_loop(jnp.where(dips.any(), 0, probes), final + 1, one_round, state)
    return result_of(root, *verdict)
