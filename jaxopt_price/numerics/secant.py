"""Roots of many increasing functions that are costly to evaluate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A function of (rows, x, busy) that gives a relative error, which is zero at the root. Its value is
# ignored for a row that is not busy.
Residual = Callable[[Any, Array, Array], Array]
# Below this relative error the underlying function is nearly zero, and may be flat.
FLAT = -0.999


class Search(NamedTuple):
    """The state of each row. `x` is the next point to try, or in the end the root."""

    x: Array
    slope: Array
    low: Array
    high: Array
    last_x: Array
    last_f: Array
    tolerance: Array
    steps: Array
    busy: Array
    found: Array


def namespace(x: Any) -> Any:
    """NumPy for a search on the host, and `jax.numpy` for one that is traced."""
    return np if isinstance(x, np.ndarray) else jnp


def advance(state: Search, f: Array, max_steps: Array | int) -> Search:
    """A secant step if it stays inside the bracket, else geometric bisection."""
    x, tolerance, xp = state.x, state.tolerance, namespace(f)
    low, high = xp.where(f < 0, x, state.low), xp.where(f > 0, x, state.high)
    secant = (f - state.last_f) / (x - state.last_x)
    # The guessed slope is the one at the root. The functions behave like square roots, so it is
    # scaled down above the root.
    slope = xp.where(state.steps > 0, secant, state.slope / xp.maximum(1 + f, 1))
    proposal = x - f / slope
    # After eight steps every other one bisects, which bounds the count if a function has jumps or
    # flat parts.
    patient = (state.steps < 8) | (state.steps % 2 == 0)
    usable = (slope > 0) & (f > FLAT) & (proposal >= low) & (proposal <= high)
    target = xp.where(usable & patient, proposal, xp.sqrt(low * high))
    # A short step proves nothing if its slope is a guess or comes from far away.
    near = ((state.steps == 0) | (abs(x - state.last_x) < 0.02 * x)) & (abs(f) < 0.01)
    step, before = abs(proposal - x) / x, abs(x - state.last_x) / x
    # The secant's next error is about the product of its last two.
    converging = (state.steps > 0) & (step < before / 20) & (step * before <= tolerance / 200)
    settled = usable & near & ((step <= tolerance) | converging)
    found = settled | (f == 0) | ((high - low <= 0.01 * tolerance * x) & (f == f))
    target = xp.where(settled, proposal, xp.where(found, x, xp.clip(target, x / 3, 3 * x)))
    busy = ~found & (f == f) & (state.steps + 1 < max_steps)
    slope = xp.where(slope > 0, slope, state.slope)
    kept = (f < FLAT) & (state.steps > 0)
    slope = xp.where(kept, state.slope, slope)
    x, f = xp.where(kept, state.last_x, x), xp.where(kept, state.last_f, f)
    return Search(target, slope, low, high, x, f, tolerance, state.steps + 1, busy, found)


def begin(
    guess: tuple[Array, Array], bracket: tuple[Array, Array], wanted: Array, tolerance: Array
) -> Search:
    """A search of the `wanted` rows from a `guess` of x and slope.

    A row ends once a step is below `tolerance` relative to x, or the steps shrink so fast that the
    next would be far below it. The last step is still taken.
    """
    xp = namespace(wanted)
    steps, zero = xp.zeros(len(wanted), xp.int32), xp.zeros_like(guess[0])
    return Search(*guess, *bracket, zero, zero, tolerance, steps, wanted, xp.zeros_like(wanted))


def on_busy_rows(
    turn: Callable[[Any, Any], Any], state: Any, busy: Array, rows: Any, width: int
) -> Any:
    """Update the first `width` busy rows of `state` by `turn(state, rows)`."""
    size = len(busy)
    if size <= width:
        return jax.tree.map(lambda a, b: jnp.where(busy, a, b), turn(state, rows), state)
    # This avoids `nonzero`: JAX 0.12 lowers its `cumsum` for CUDA to code that cannot be checked on
    # a CPU.
    places = lax.associative_scan(jnp.add, busy.astype(jnp.int32)) - 1
    places, index = jnp.where(busy, places, width), np.arange(size, dtype=np.int32)
    chosen = jnp.full(width, size, jnp.int32).at[places].set(index, mode="drop")
    # Spare places repeat a chosen row, which brings no new kind of work with it.
    source = jnp.where(chosen < size, chosen, chosen[0])
    new = turn(*jax.tree.map(lambda a: a[source], (state, rows)))
    return jax.tree.map(lambda a, b: a.at[chosen].set(b, mode="drop"), state, new)


def find_roots(
    fn: Residual, rows: Any, start: Search, width: int, max_steps: Array | int, leave: int = 0
) -> Search:
    """Solve `fn = 0` for positive x, until at most `leave` rows are unfinished.

    `fn` gets `width` unfinished rows at a time, so the work follows the average row, not the worst.
    """

    def turn(state: Search, some: Any) -> Search:
        return advance(state, fn(some, state.x, state.busy), max_steps)

    return lax.while_loop(
        lambda state: state.busy.sum() > leave,
        lambda state: on_busy_rows(turn, state, state.busy, rows, width),
        start,
    )


def find_roots_on_host(fn: Residual, rows: Any, start: Search, max_steps: Any) -> Search:
    """Like `find_roots`, on NumPy arrays. `fn` gets all the unfinished rows at once."""
    whole, places, part = jax.tree.map(np.array, start), np.arange(len(start.x)), start
    while part.busy.any():
        if not part.busy.all():
            busy = np.flatnonzero(part.busy)
            places, rows, part = jax.tree.map(lambda x, i=busy: x[i], (places, rows, part))
        part = advance(part, fn(rows, part.x, part.busy), max_steps)
        done = np.flatnonzero(~part.busy)
        for results, values in zip(whole, part, strict=True):
            results[places[done]] = values[done]
    return whole
