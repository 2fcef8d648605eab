"""Control which results of a loop reverse mode stores, and which it recomputes."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.ad_checkpoint import checkpoint_name


def saved_for_backward(x: Array) -> Array:
    """Mark a result that is costly to compute, so that `recomputed` stores it."""
    return checkpoint_name(x, "kept")


def recomputed(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a loop's body, so that reverse mode stores only its arguments and the marked results."""
    policy = jax.checkpoint_policies.save_only_these_names("kept")
    return jax.checkpoint(fn, prevent_cse=False, policy=policy)
