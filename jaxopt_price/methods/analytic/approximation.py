"""What the closed-form approximations of an American option share."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from ...contracts import American, Option
from ...limits import Limit
from ...market.state import Market
from ...numerics import safe
from ...numerics.pytrees import pytree
from ..base import Evaluation, Method
from ..integral import put as puts
from ..integral.put import Put
from ..takes import Takes


@pytree(kw_only=True)
class CriticalEvaluation(Evaluation):
    """`critical_spot` is where exercise begins: if nowhere, 0 for a put and infinity for a call."""

    critical_spot: Array


class Approximation(Method):
    """A formula for one exercise boundary in a flat market. Degenerate cases are priced exactly."""

    takes: ClassVar[Takes] = Takes(exercise=(American,))

    def limits(self, option: Option, market: Market) -> Iterator[Limit]:
        two = puts.has_two_boundaries(puts.as_put(option, market))
        rule = "and dividend_yield give two exercise boundaries, which need IntegralEquation"
        yield Limit("rate", market.rate, two, rule)

    @abstractmethod
    def _held(self, put: Put, is_call: Array, depth: Array) -> tuple[Array, Array]:
        """The value of holding, and the depth of the exercise boundary.

        `put` is the contract, or for a call the put that is equivalent by put-call symmetry. A
        depth is log(strike / spot) for that put, which is how far it is in the money.
        """

    def solve(self, option: Option, market: Market) -> CriticalEvaluation:
        put = puts.as_put(option, market)
        eps = float(jnp.finfo(put.s.dtype).eps)
        # A smaller vol would be lost in the rounding of the formulas' exponents.
        early = puts.has_one_boundary(put) & (put.s > 10 * eps**0.5 * jnp.abs(put.r - put.q))
        sized = (put.spot > eps**2 * put.strike) & (put.strike > eps**2 * put.spot)
        tame = Put(
            *(jnp.where(sized, x, 1) for x in (put.spot, put.strike)),
            *(jnp.where(early, x, y) for x, y in ((put.r, 0.05), (put.q, 0), (put.s, 0.2))),
        )
        depth = jnp.log(tame.strike / tame.spot)
        held, edge = self._held(tame, option.is_call, depth)
        floor = puts.fixed_date_value(put, puts.european(put))
        price = jnp.where(early & sized & ~(depth >= edge), safe.at_least(held, floor), floor)

        # With no vol or no time left, exercise pays once the interest outweighs the yield.
        rises = (put.r > 0) & (put.q > put.r)
        limit = jnp.log(jnp.where(rises, put.q, 1) / jnp.where(rises, put.r, 1))
        edge = jnp.where(early, edge, limit)
        ever = (put.r > 0) | (put.q < put.r) | (option.expiry == 0)
        critical = option.strike * jnp.exp(jnp.where(option.is_call, edge, -edge))
        never = jnp.where(option.is_call, jnp.inf, 0).astype(critical.dtype)
        return CriticalEvaluation(price=price, critical_spot=jnp.where(ever, critical, never))


def larger_root(variance: Array, drift: Array, level: Array) -> Array:
    """The larger x with variance x² / 2 + drift x = level, without cancellation."""
    root = safe.sqrt(safe.at_least(drift * drift + 2 * variance * level, 0))
    rising = drift > 0
    return jnp.where(rising, 2 * level, root - drift) / jnp.where(rising, root + drift, variance)
