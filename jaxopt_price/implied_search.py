"""The search for the vol at which a method's price meets a quote."""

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
from .numerics.secant import Search, begin, find_roots

Contracts = tuple[Method, Option, Market]

# The range of σ√T that is searched, and the points of it at which a price that may dip is probed.
LEAST_DEVIATION, MOST_DEVIATION = 1e-6, 30.0
_PROBES = np.append(LEAST_DEVIATION, np.geomspace(0.02, MOST_DEVIATION, 23))
# A second vol that fits the quote makes it ambiguous, unless it is above this.
_PLAUSIBLE_VOL = 2.0
_MOST_STEPS = 48


class Quest(NamedTuple):
    """For each row."""

    wanted: Array
    lower: Array  # a price that no vol goes below
    target: Array  # the quote, less that
    vol: Array  # a guess
    vega: Array
    close: Array  # whether the guess is so good that one step will do
    dips: Array | None  # whether the price may fall as vol rises; None if it never does
    unit: Array | float  # of the range of vols: 1, or for a normal vol the size of the prices


class Finding(NamedTuple):
    vol: Array
    vega: Array  # its size
    found: Array
    below: Array  # whether every vol gives more than the quote
    ambiguous: Array


class _Start(NamedTuple):
    guess: tuple[Array, Array]
    bracket: tuple[Array, Array]
    direction: Array  # 1 if the price rises through the quote, or -1
    wanted: Array


def _gap(rows: Any, vol: Array) -> Array:
    (method, option, market), lower, target, direction = rows
    market = with_flat_vol(market, vol)
    excess = method.price(option, market) - lower
    for limit in method.limits(option, market):  # the only ones that another vol can break
        excess = mask_rows(by_row(limit.broken), excess)
    # The time value is quadratic in vol where exercise stops being optimal, so its root is nearly
    # linear there as well as at the money.
    return direction * (jnp.sign(excess) * jnp.sqrt(abs(excess) / target) - 1)


def _survey(start: _Start, dips: Array, vols: Array, gaps: Array) -> tuple[_Start, Array, Array]:
    """From the `gaps` at `vols` (probe, row): a start at the first root; below; ambiguous."""
    crosses = (gaps[:-1] > 0) != (gaps[1:] > 0)
    first, some = jnp.argmax(crosses, axis=0)[None], crosses.any(axis=0)
    low, high, at_low, at_high = (
        jnp.take_along_axis(x, first, axis=0)[0] for x in (vols[:-1], vols[1:], gaps[:-1], gaps[1:])
    )
    slope = (at_high - at_low) / (high - low)
    inside = _Start((low - at_low / slope, abs(slope)), (low, high), jnp.sign(slope), some)
    start = jax.tree.map(lambda a, b: jnp.where(dips, a, b), inside, start)
    # The lowest point of the dip may lie between two probes.
    clear = (gaps[1:-1] > abs(jnp.diff(gaps, 2, axis=0)) / 4).all(axis=0) & (gaps[0] > 0)
    roots = vols[:-1] + jnp.diff(vols, axis=0) * gaps[:-1] / (gaps[:-1] - gaps[1:])
    again = jnp.sum(crosses & (roots < _PLAUSIBLE_VOL), axis=0) > 1
    missed = dips & ~some
    return start, missed & clear, (dips & again) | (missed & ~clear & (gaps[0] > 0))


def find_vols(contracts: Contracts, quest: Quest) -> Finding:
    """With the method's rough version first, if it has one."""
    method, option, market = contracts
    root_t, no = jnp.sqrt(option.expiry), jnp.zeros_like(quest.wanted)
    tolerance = max(2e-6, 500 * float(jnp.finfo(root_t.dtype).eps))
    bracket = LEAST_DEVIATION * quest.unit / root_t, MOST_DEVIATION * quest.unit / root_t
    guess = quest.vol, quest.vega / (2 * quest.target)
    start = _Start(guess, bracket, jnp.ones_like(root_t), quest.wanted)

    def search(stage: Method, start: _Start, last: Any, most_steps: Any = _MOST_STEPS) -> Search:
        rows = (stage, option, market), quest.lower, quest.target, start.direction
        wanted = start.wanted & (last | ~quest.close)
        enough = jnp.where(last, jnp.where(quest.close, 1e-3, tolerance), 1e-2)
        state = begin(start.guess, start.bracket, wanted, enough.astype(root_t.dtype))
        return find_roots(_gap, rows, state, stage.tile(), most_steps)

    def finding(root: Search, below: Array, ambiguous: Array) -> Finding:
        below |= root.found & (root.x < 1.01 * bracket[0])
        ambiguous |= root.found & (root.x > 0.99 * bracket[1])
        return Finding(root.x, root.slope * 2 * quest.target, root.found, below, ambiguous)

    rough = method.rough()
    if rough is not None and len({jax.tree.structure(x) for x in (rough, method)}) > 1:
        root = search(rough, start, False)
        start, rough = start._replace(guess=(root.x, root.slope)), None
    if rough is None and quest.dips is None:
        return finding(search(method, start, True), no, no)

    # The probes, the rough search and the fine one are rounds of one loop, so that the method is
    # compiled once.
    probes = 0 if quest.dips is None else len(_PROBES)
    final = probes + (rough is not None)
    dips = no if quest.dips is None else quest.dips & quest.wanted
    vols = _PROBES[:, None].astype(root_t.dtype) / root_t[None]

    numbers = np.arange(len(_PROBES))[:, None]

    def one_round(k: Array, state: Any) -> Any:
        start, gaps, verdict, _ = state
        now, probing, stage = start, k < probes, method
        if probes:
            surveyed = _survey(start, dips, vols, gaps)
            start, *verdict = jax.tree.map(
                lambda a, b: jnp.where(k == probes, a, b), surveyed, (start, *verdict)
            )
            probe = start._replace(guess=(vols[k], guess[1]), wanted=dips)
            now = jax.tree.map(lambda a, b: jnp.where(probing, a, b), probe, start)
        if rough is not None:
            is_rough = ~probing & (k < final)
            stage = jax.tree.map(lambda a, b: jnp.where(is_rough, a, b), rough, method)
        root = search(
            stage, now, k == final, jnp.where(probing, 1, jnp.where(k < final, 4, _MOST_STEPS))
        )
        better = ~probing & (root.x == root.x)
        moved = (jnp.where(better, *x) for x in zip((root.x, root.slope), start.guess, strict=True))
        return (
            start._replace(guess=tuple(moved)),
            jnp.where(numbers == k, root.last_f[None], gaps),
            verdict,
            root,
        )

    blank = begin(guess, bracket, no, root_t)
    state = start, jnp.ones_like(vols), [no, no], blank
    *_, verdict, root = lax.fori_loop(jnp.where(dips.any(), 0, probes), final + 1, one_round, state)
    return finding(root, *verdict)
