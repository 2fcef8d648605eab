"""Control which results of a loop reverse mode stores, and which it recomputes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name


def saved_for_backward(x: Array) -> Array:
    """Mark a result that is costly to compute, so that `recomputed` stores it."""
    return checkpoint_name(x, "kept")


def recomputed(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a loop's body, so that reverse mode stores only its arguments and the marked results."""
    policy = jax.checkpoint_policies.save_only_these_names("kept")
    return jax.checkpoint(fn, prevent_cse=False, policy=policy)


def _room(count: int, tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), tree)


def _read(room: Any, index: Array) -> Any:
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, keepdims=False), room)


def _written(room: Any, index: Array, tree: Any) -> Any:
    return jax.tree.map(lambda x, y: lax.dynamic_update_index_in_dim(x, y, index, 0), room, tree)


def forward_and_adjoint(
    forward: Callable[[Array, Any], tuple[Any, Any]],
    backward: Callable[[Array, Any, Any], Any],
    state: Any,
    adjoint: Any,
    count: Array,
    most: int,
    kept: int,
) -> tuple[Any, Any]:
    """The last state of a loop, and the adjoint after the same iterations in reverse order.

    Args:
        forward: from a turn's index and the state to the next state and that turn's tape.
        backward: from a turn's index, its tape and the adjoint after it to the adjoint before it.
        state: before the first turn.
        adjoint: after the last turn.
        count: the number of turns, an int32 from 1 to `most`.
        most: a bound on `count`.
        kept: how many tapes are held at once. Earlier turns are run again from checkpoints.
    """
    forward = jax.jit(forward)  # traced once, for the shapes and for the loop
    last = (count - 1) // kept

    # The chunks are visited in the order 0, ..., last, ..., 0, so that `forward` compiles once.
    def visit(turn: Array, carried: Any) -> Any:
        checkpoints, tapes, final, adjoint = carried
        chunk = last - abs(last - turn)
        end = jnp.minimum(count, (chunk + 1) * kept)

        def record(index: Array, carried: Any) -> Any:
            state, tape = forward(index, carried[0])
            return state, _written(carried[1], index % kept, tape)

        def replay(done: Array, adjoint: Any) -> Any:
            index = end - 1 - done
            return backward(index, _read(tapes, index % kept), adjoint)

        state, tapes = lax.fori_loop(chunk * kept, end, record, (_read(checkpoints, chunk), tapes))
        turns = jnp.where(turn < last, 0, end - chunk * kept)
        adjoint = lax.fori_loop(jnp.zeros_like(turns), turns, replay, adjoint)
        final = jax.tree.map(lambda new, old: jnp.where(turn == last, new, old), state, final)
        return _written(checkpoints, chunk + 1, state), tapes, final, adjoint

    zero = jnp.zeros_like(count)
    checkpoints = _written(_room(-(-most // kept) + 1, state), zero, state)
    tapes = _room(kept, jax.eval_shape(forward, zero, state)[1])
    return lax.fori_loop(zero, 2 * last + 1, visit, (checkpoints, tapes, state, adjoint))[2:]
