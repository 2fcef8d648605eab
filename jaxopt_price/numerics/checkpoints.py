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

# Checkpoints are kept for this many recent pages, and for as many multiples of this number. A loop
# of one page is then computed once, up to 32 pages twice, and up to 1,024 three times. Longer loops
# are slower, but still correct.
_SAVED = 32


class Pages(NamedTuple):
    """A loop, and its transpose."""

    advance: Callable[[Any, Any], tuple[Any, Any]]  # state and tape, to the next state and tape
    unfinished: Callable[[Any], Array]
    seed: Callable[[Any], Any]  # the last state, to the slopes there
    retreat: Callable[[Any, Any], Any]  # a page's tape and the slopes after it, to those before


def room_for_checkpoints(state: Any) -> Any:
    return jax.tree.map(lambda x: jnp.zeros((2 * _SAVED + 1, *x.shape), x.dtype), state)


def _slot(page: Array) -> Array:
    slot = jnp.where(page % _SAVED > 0, page % _SAVED, _SAVED + 1 + (page // _SAVED) % _SAVED)
    return jnp.where(page == 0, 0, slot)


def forward_and_adjoint(pages: Pages, start: Any, tape: Any, saved: Any) -> tuple[Any, Any, Any]:
    """The slopes at the `start`. The tape and the checkpoint buffers are returned for reuse."""

    def one_page_back(loop: Any) -> Any:
        target, numbers, slopes, tape, saved = loop
        slot = jnp.argmax(jnp.where(numbers <= target, numbers, -1))
        state = jax.tree.map(lambda x: element(x, slot), saved)

        def forward(run: Any) -> Any:
            page, state, numbers, tape, saved = run
            saved = jax.tree.map(lambda x, y: with_element(x, _slot(page), y), saved, state)
            state, tape = pages.advance(state, tape)
            return page + 1, state, with_element(numbers, _slot(page), page), tape, saved

        def short_of_target(run: Any) -> Array:
            return (run[0] <= target) & ((run[0] == 0) | pages.unfinished(run[1]))

        run = element(numbers, slot), state, numbers, tape, saved
        page, state, numbers, tape, saved = lax.while_loop(short_of_target, forward, run)
        slopes = lax.cond(target == unknown, lambda: pages.seed(state), lambda: slopes)
        return page - 2, numbers, pages.retreat(tape, slopes), tape, saved

    unknown = np.int32(np.iinfo(np.int32).max)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(pages.seed, start))
    saved = jax.tree.map(lambda x, y: with_element(x, 0, y), saved, start)
    loop = unknown, np.zeros(2 * _SAVED + 1, np.int32), blank, tape, saved
    return lax.while_loop(lambda loop: loop[0] >= 0, one_page_back, loop)[2:]
