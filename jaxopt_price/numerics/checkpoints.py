"""The adjoint of a loop of unknown length, in bounded memory.

The loop advances in chunks, called pages, and a tape records what one page computed. The pages are
then transposed in reverse order, and each is first recomputed from the latest checkpoint before it
(Griewank, 1992).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .loops import element, with_element


class Pages(NamedTuple):
    """A loop, and its transpose."""

    advance: Callable[[Any, Any], tuple[Any, Any]]  # state and tape, to the next state and tape
    unfinished: Callable[[Any], Array]
    seed: Callable[[Any], Any]  # the last state, to the slopes there
    retreat: Callable[[Any, Any], Any]  # a page's tape and the slopes after it, to those before


def room_for_checkpoints(state: Any, count: int = 32) -> Any:
    """Room for `count` recent pages, and for as many multiples of that number.

    A loop of one page is then computed once, up to `count` pages twice, and up to its square three
    times. Longer loops are slower, but still correct.
    """
    return jax.tree.map(lambda x: jnp.zeros((2 * count + 1, *x.shape), x.dtype), state)


def forward_and_adjoint(pages: Pages, start: Any, tape: Any, saved: Any) -> tuple[Any, Any, Any]:
    """The slopes at the `start`. The tape and the checkpoint buffers are returned for reuse."""
    count = len(jax.tree.leaves(saved)[0]) // 2

    def slot_of(page: Array) -> Array:
        slot = jnp.where(page % count > 0, page % count, count + 1 + (page // count) % count)
        return jnp.where(page == 0, 0, slot)

    def one_page_back(loop: Any) -> Any:
        target, numbers, slopes, tape, saved = loop
        slot = jnp.argmax(jnp.where(numbers <= target, numbers, -1))
        state = jax.tree.map(lambda x: element(x, slot), saved)

        def forward(run: Any) -> Any:
            page, state, numbers, tape, saved = run
            saved = jax.tree.map(lambda x, y: with_element(x, slot_of(page), y), saved, state)
            state, tape = pages.advance(state, tape)
            return page + 1, state, with_element(numbers, slot_of(page), page), tape, saved

        def short_of_target(run: Any) -> Array:
            return (run[0] <= target) & ((run[0] == 0) | pages.unfinished(run[1]))

        run = element(numbers, slot), state, numbers, tape, saved
        page, state, numbers, tape, saved = lax.while_loop(short_of_target, forward, run)
        slopes = lax.cond(target == unknown, lambda: pages.seed(state), lambda: slopes)
        return page - 2, numbers, pages.retreat(tape, slopes), tape, saved

    unknown = np.int32(np.iinfo(np.int32).max)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(pages.seed, start))
    saved = jax.tree.map(lambda x, y: with_element(x, 0, y), saved, start)
    loop = unknown, np.zeros(2 * count + 1, np.int32), blank, tape, saved
    return lax.while_loop(lambda loop: loop[0] >= 0, one_page_back, loop)[2:]


def turns_and_adjoint(
    forward: Callable[[Array, Any], tuple[Any, Any]],
    backward: Callable[[Array, Any, Any], Any],
    state: Any,
    adjoint: Any,
    turns: Array,
    page: int,
) -> tuple[Any, Any]:
    """The last state of a loop of `turns`, and the `adjoint` taken back through it.

    `forward` goes from a turn's index and the state to the next state and that turn's tape, and
    `backward` from the index, the tape and the adjoint after it to the adjoint before it. The tapes
    of a `page` of turns are held at once.
    """
    forward, zero = jax.jit(forward), jnp.zeros_like(turns)  # traced once, for shapes and loop

    def record(index: Array, both: Any) -> Any:
        state, tape = forward(index, both[0])
        return state, jax.tree.map(lambda x, y: with_element(x, index % page, y), both[1], tape)

    def advance(at: Any, tape: Any) -> Any:
        end = jnp.minimum(turns, at[0] + page)
        state, tapes = lax.fori_loop(at[0], end, record, (at[1], tape[2]))
        return (end, state), (at[0], end, tapes)

    def retreat(tape: Any, both: Any) -> Any:
        def replay(done: Array, adjoint: Any) -> Any:
            index = tape[1] - 1 - done
            return backward(
                index, jax.tree.map(lambda x: element(x, index % page), tape[2]), adjoint
            )

        return both[0], lax.fori_loop(zero, tape[1] - tape[0], replay, both[1])

    shapes = jax.eval_shape(forward, zero, state)[1]
    tape = zero, zero, jax.tree.map(lambda x: jnp.zeros((page, *x.shape), x.dtype), shapes)
    pages = Pages(advance, lambda at: at[0] < turns, lambda at: (at[1], adjoint), retreat)
    return forward_and_adjoint(pages, (zero, state), tape, room_for_checkpoints((zero, state), 4))[
        0
    ]
