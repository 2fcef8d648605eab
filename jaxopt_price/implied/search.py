"""The search for the vol at which a method's price meets a quote."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..contracts import Option
from ..engine import by_row, map_method, mask_rows, price_rows
from ..market import Market
from ..market.state import with_flat_vol
from ..methods.adaptive.method import AdaptiveGrid
from ..methods.base import Method
from ..numerics.multisection import WIDEST_SPREAD, find_roots_side_by_side
from ..numerics.secant import Search, begin, find_roots, find_roots_on_host, namespace
from ..runtime.tiling import Kernel
from ..runtime.transforms import map_batch
from .guess import MAX_TOTAL_STD, MIN_TOTAL_STD
from .problem import Found, Problem

Contracts = tuple[Method, Option, Market]

# A price that may not be monotonic in the vol (see `may_dip`) is first evaluated at these σ√T.
_PROBES = np.append(MIN_TOTAL_STD, np.geomspace(0.02, MAX_TOTAL_STD, 23))
# A second vol that fits the quote makes it ambiguous, unless that vol is above this one.
_PLAUSIBLE_VOL = 2.0
# Only rows that fail to converge use this many steps, so it bounds the time and not the accuracy.
_MAX_STEPS, _ROUGH_STEPS = 48, 5
# The usual error of `Method._rough` as a share of the price scale, and the largest error allowed in
# a draft as a share of its vol.
_ROUGH_ERROR, _DRAFT_ERROR = 5e-6, 1e-3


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
    market, xp = with_flat_vol(market, vol), namespace(vol)
    if xp is np:
        excess = map_method(price_rows, (method, option, market), scalar=True) - lower
    else:
        if len(vol) > 1:  # a grid has no steps to take for a contract that has expired
            option = replace(option, expiry=jnp.where(busy, option.expiry, 0))
        excess = method.price(option, market) - lower
        for limit in method.limits(option, market):  # a new vol can break only these limits
            excess = mask_rows(by_row(limit.broken), excess)
    # The time value is quadratic in vol where exercise stops being optimal, so its root is nearly
    # linear there as well as at the money.
    return direction * (xp.sign(excess) * xp.sqrt(abs(excess) / target) - 1)


def _bracket_from_probes(
    start: _Start, dips: Array, vols: Array, residuals: Array
) -> tuple[_Start, Array, Array]:
    """Bracket the first root from the `residuals` at the probe `vols` (probe, row).

    Also return which quotes are below the price at every vol, and which are ambiguous.
    """
    xp = namespace(dips)
    crosses = (residuals[:-1] > 0) != (residuals[1:] > 0)
    first, some = xp.argmax(crosses, axis=0)[None], crosses.any(axis=0)
    low, high, at_low, at_high = (
        xp.take_along_axis(x, first, axis=0)[0]
        for x in (vols[:-1], vols[1:], residuals[:-1], residuals[1:])
    )
    slope = (at_high - at_low) / (high - low)
    guess = low - at_low / slope, abs(slope)
    inside = start._replace(guess=guess, bracket=(low, high), direction=xp.sign(slope), wanted=some)
    start = jax.tree.map(lambda a, b: xp.where(dips, a, b), inside, start)
    # The lowest point of the dip may lie between two probes.
    clear = (residuals[1:-1] > abs(xp.diff(residuals, 2, axis=0)) / 4).all(axis=0) & (
        residuals[0] > 0
    )
    roots = vols[:-1] + xp.diff(vols, axis=0) * residuals[:-1] / (residuals[:-1] - residuals[1:])
    again = xp.sum(crosses & (roots < _PLAUSIBLE_VOL), axis=0) > 1
    missed = dips & ~some
    return start, missed & clear, (dips & again) | (missed & ~clear & (residuals[0] > 0))


def _roots(rows: Any, start: Search, fan: Callable[[], Any], max_steps: Any) -> Search:
    """Run the root search that suits where it runs."""
    if namespace(start.x) is np:
        return find_roots_on_host(_residual, rows, start, max_steps)
    tile, is_grid = rows[0][0].tile(), isinstance(rows[0][0], AdaptiveGrid)
    if len(start.x) < tile and not is_grid:
        return find_roots(_residual, rows, start, tile, max_steps)
    # As a kernel, the method is traced once for both platforms.
    treedef: Any = jax.tree.structure((rows, start.x, start.busy))
    kernel = Kernel(lambda *leaves: _residual(*treedef.unflatten(leaves)), tile)

    def residual(*args: Any) -> Array:
        return map_batch(kernel, jax.tree.leaves(args))

    def side_by_side() -> Search:
        if not is_grid:
            return find_roots_side_by_side(residual, rows, start, fan(), max_steps)
        # Each round of this grid takes thousands of launches, so the rough search gets two. A vol
        # is still good to about 1e-6 of itself, which is far inside the grid's own error.
        looser = start._replace(tolerance=jnp.maximum(start.tolerance, 5e-5))
        steps = jnp.where(max_steps < _MAX_STEPS, jnp.minimum(max_steps, 2), max_steps)
        return find_roots_side_by_side(residual, rows, looser, fan(), steps)

    return lax.platform_dependent(
        cpu=lambda: find_roots(residual, rows, start, tile, max_steps), default=side_by_side
    )


def _loop_on_host(first: Any, end: int, body: Callable[[Any, Any], Any], state: Any) -> Any:
    for k in range(int(first), end):
        state = body(np.int32(k), state)
    return state


def _choose(condition: Any, yes: Callable[[], Any], no: Any) -> Any:
    if isinstance(condition, np.bool_):
        return yes() if condition else no
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes(), no)


def needs_own_program(rough: Method | None, method: Method) -> bool:
    return len({jax.tree.structure(x) for x in (rough, method)}) > 1


def find_vols(contracts: Contracts, problem: Problem, rough: Method | None) -> Found:
    """Search with the `rough` method first, if there is one, and then with the method itself.

    The arrays may all be NumPy's. Each price is then a call of the compiled program.
    """
    (method, option, market), root_t, xp = contracts, problem.root_t, namespace(problem.vol)
    no = xp.zeros_like(problem.wanted)
    # Relative to the vol. The last secant step is still taken, so the final error is smaller.
    tolerance = max(2e-6, 500 * float(jnp.finfo(root_t.dtype).eps))
    bracket = MIN_TOTAL_STD * problem.unit / root_t, MAX_TOTAL_STD * problem.unit / root_t
    guess = problem.vol, problem.vega / (2 * problem.target)
    start = _Start(guess, bracket, xp.ones_like(root_t), problem.wanted, no, no)

    def rough_error(vol: Array, slope: Array) -> Array:
        """The relative error of a vol that the rough method gives."""
        return _ROUGH_ERROR * problem.size / (2 * problem.target * slope * vol)

    def search(stage: Method, start: _Start, last: Any, max_steps: Any, probe: Any = no) -> Search:
        rows = (stage, option, market), problem.lower, problem.target, start.direction
        wanted = start.wanted & xp.where(last, ~start.accept_draft, ~problem.close)
        # A rough or a short search stops early, since its last step is still taken.
        fine = xp.where(problem.short, 1e-3, tolerance)
        enough = xp.where(last, fine, xp.where(problem.draft, 5e-3, 1e-2))
        state = begin(start.guess, start.bracket, wanted, enough.astype(root_t.dtype))

        def fan() -> tuple[Array, Array]:
            # A European vol is seldom too low, and may be far too high.
            wide = ~(start.from_rough | problem.close | probe)
            spread = jnp.clip(4 * rough_error(*start.guess), 2e-4, 0.2)
            spread = jnp.where(probe, 0, jnp.where(problem.close, 5e-3, spread))
            return jnp.where(wide, 2 / 3 * state.x, state.x), jnp.where(wide, WIDEST_SPREAD, spread)

        root = _roots(rows, state, fan, max_steps)
        return root._replace(found=root.found | start.accept_draft)

    def after_rough(start: _Start, root: Search, moved: Any) -> _Start:
        moved &= (root.x == root.x) & (root.steps > 0)
        vol, slope = start.guess
        guess = xp.where(moved, root.x, vol), xp.where(moved, root.slope, slope)
        good = problem.draft & root.found & (rough_error(root.x, root.slope) < _DRAFT_ERROR)
        return start._replace(guess=guess, from_rough=moved, accept_draft=moved & good)

    def result_of(root: Search, below: Array, ambiguous: Array) -> Found:
        below = below | (root.found & (root.x < 1.01 * bracket[0]))
        ambiguous = ambiguous | (root.found & (root.x > 0.99 * bracket[1]))
        vega, found = root.slope * 2 * problem.target, root.found | ~problem.wanted
        return Found(root.x, vega, found, below, ambiguous)

    if rough is not None and needs_own_program(rough, method):
        start, rough = after_rough(start, search(rough, start, False, _ROUGH_STEPS), True), None
    if rough is None and problem.dips is None:
        return result_of(search(method, start, True, _MAX_STEPS), no, no)

    # The probes, the rough search and the fine one are rounds of one loop, so that a trace holds
    # the method once.
    probes = 0 if problem.dips is None else len(_PROBES)
    final = probes + (rough is not None)
    dips = no if problem.dips is None else problem.dips & problem.wanted
    vols = _PROBES[:, None].astype(root_t.dtype) / root_t[None]
    numbers = np.arange(len(_PROBES))[:, None]

    def one_round(k: Array, state: Any) -> Any:
        start, residuals, (below, ambiguous), _ = state
        now, probing, stage = start, k < probes, method
        if probes:
            start, below, ambiguous = _choose(
                (k == probes) & dips.any(),
                lambda: _bracket_from_probes(state[0], dips, vols, state[1]),
                (start, below, ambiguous),
            )
            now = _choose(
                probing, lambda: start._replace(guess=(vols[k], guess[1]), wanted=dips), start
            )
        if rough is not None:
            stage = _choose(~probing & (k < final), lambda: rough, method)
        max_steps = xp.where(probing, 1, xp.where(k < final, _ROUGH_STEPS, _MAX_STEPS))
        root = search(stage, now, k == final, max_steps, no | probing)
        residuals = _choose(
            probing, lambda: xp.where(numbers == k, root.last_f[None], state[1]), residuals
        )
        return after_rough(start, root, ~probing), residuals, (below, ambiguous), root

    state = start, xp.ones_like(vols), (no, no), begin(guess, bracket, no, root_t)
    loop = _loop_on_host if xp is np else lax.fori_loop
    *_, verdict, root = loop(xp.where(dips.any(), 0, probes), final + 1, one_round, state)
    return result_of(root, *verdict)
