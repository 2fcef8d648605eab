"""The tree methods."""

from abc import abstractmethod
from collections.abc import Iterator
from numbers import Integral
from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
from jax import Array

from ...contracts import American, Bermudan, European, Option, payoff, sign
from ...limits import Limit
from ...market.state import Market, escrow
from ...numerics import safe
from ...numerics.pytrees import pytree, static
from ...numerics.surrogate import slopes_only
from ..base import Evaluation, Method
from ..schedule import may_exercise_now
from ..takes import Takes
from . import branching
from .dated_rollback import roll_back_through_events
from .lattice import Lattice, log_range, read, tree_root
from .rollback import roll_back


@pytree(kw_only=True)
class TreeEvaluation(Evaluation):
    """A tree's price, and where the tree centred on the forward was used instead."""

    mended: Array

    @property
    def used_fallback(self) -> Array:
        """The same as `mended`, which released programs may use."""
        return self.mended


class Tree(Method):
    """What all trees share: everything but the way a step branches."""

    steps: int
    smoothing: bool
    richardson: bool

    takes: ClassVar[Takes] = Takes(dividends=("spot", "escrowed"))

    def __post_init__(self) -> None:
        least = 2 if self.richardson else 1
        if not isinstance(self.steps, Integral) or self.steps < least:
            raise ValueError(f"steps must be a whole number, at least {least}: got {self.steps!r}")

    @abstractmethod
    def _rules(self) -> tuple[branching.Rule, branching.Rule]:
        """The branching, and the one that replaces it where its probabilities are not valid."""

    def _sizes(self, option: Option) -> tuple[int, int, int]:
        """The steps of the tree and of Richardson's coarse one, and the order of the error."""
        return int(self.steps), int(self.steps) // 2, 1

    def limits(self, option: Option, market: Market) -> Iterator[Limit]:
        total_std = market.vol * abs(option.expiry) ** 0.5
        drift = abs(market.rate - market.dividend_yield) * option.expiry
        # The nodes that matter lie within five deviations of the mean, which the variance shifts.
        reach = total_std * (total_std + 5) + 2 * drift
        rule = "is too long for a tree at this vol and carry: its nodes would overflow"
        yield Limit("expiry", option.expiry, reach > log_range(reach.dtype), rule)

    def tile(self) -> int:
        return 32

    def _on_tree(
        self, option: Option, market: Market, steps: int, smoothing: bool
    ) -> tuple[Array, Array]:
        dt = option.expiry / steps
        rate, dividend_yield = market.rate * dt, market.dividend_yield * dt
        variance = market.vol**2 * dt
        owed = escrow(market, option.expiry, jnp.zeros_like(dt))
        escrowed = market.dividends is not None and market.dividends.model == "escrowed"
        spot = (market.spot - owed if escrowed else market.spot) / option.strike
        root = tree_root(spot, 2 * safe.sqrt(variance))

        moneyness = jax.lax.stop_gradient(safe.at_least(market.spot - owed, 0) / option.strike)
        step = branching.Step(rate - dividend_yield, variance, moneyness, steps)
        shape, used_fallback = branching.with_fallback(*self._rules(), step)
        lattice = Lattice(shape, sign(option), rate, dividend_yield, variance)
        lattice = jax.tree.map(lambda x: x[None], lattice)
        if market.dividends is None and not isinstance(option.exercise, Bermudan):
            american = isinstance(option.exercise, American)
            values = roll_back(lattice, root[None], steps - smoothing, smoothing, american)
        else:
            values = roll_back_through_events(lattice, root[None], steps, smoothing, option, market)
        return option.strike * read(values, root, shape.spacing, spot), used_fallback

    def _value(self, option: Option, market: Market, smoothing: bool) -> tuple[Array, Array]:
        fine, coarse, order = self._sizes(option)
        value, used_fallback = self._on_tree(option, market, fine, smoothing)
        if not self.richardson:
            return value, used_fallback
        rough, coarse_used_fallback = self._on_tree(option, market, coarse, smoothing)
        value += (value - rough) / ((fine / coarse) ** order - 1)
        return safe.floor_value_only(
            value, jnp.zeros_like(value)
        ), used_fallback | coarse_used_fallback

    def solve(self, option: Option, market: Market) -> TreeEvaluation:
        value, used_fallback = self._value(option, market, True)
        if not self.smoothing:
            textbook, used_fallback = self._value(*jax.lax.stop_gradient((option, market)), False)
            value = textbook + slopes_only(value)
        # The parabola would blur the Greeks of an option that is exercised at once.
        now = payoff(option, market.spot)
        rounding = 2 * float(jnp.finfo(now.dtype).eps) * (market.spot + option.strike)
        exercised = may_exercise_now(option) & (now > 0) & (value <= now + rounding)
        return TreeEvaluation(price=jnp.where(exercised, now, value), mended=used_fallback)


@pytree()
class Binomial(Tree):
    """A recombining binomial tree, for any exercise style and either model of cash dividends.

    It needs a flat rate, yield and vol. `evaluate` adds `.used_fallback`, which is True where a
    probability would have left [0, 1], so that a tree centred on the forward was used instead.

    Attributes:
        steps: the number of time steps. Leisen and Reimer's tree raises an even number by one.
        tree: "crr" (Cox, Ross and Rubinstein, 1979), "moment-matched" (ud = 1 with the exact
            variance), "jarrow-rudd" (1983), "leisen-reimer" (1996) or "tian" (1993).
        smoothing: whether the last step uses the Black-Scholes formula (Broadie and Detemple,
            1996).
        richardson: whether to extrapolate from a tree with half the steps.

    Raises:
        ValueError: for an unknown tree, or too few steps.

    >>> import jaxopt_price as jp
    >>> option = jp.Option(strike=50.0, expiry=5 / 12, is_call=False)
    >>> market = jp.Market(spot=50.0, rate=0.1, vol=0.4)
    >>> print(f"{jp.price(option, market, jp.Binomial(steps=5)):.2f}")
    4.49
    """

    steps: int = static(default=512)
    tree: Literal["crr", "moment-matched", "jarrow-rudd", "leisen-reimer", "tian"] = static(
        default="crr"
    )
    smoothing: bool = static(default=False)
    richardson: bool = static(default=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tree not in branching.BINOMIAL_RULES:
            known = ", ".join(map(repr, branching.BINOMIAL_RULES))
            raise ValueError(f"tree must be one of {known}: got {self.tree!r}")

    @classmethod
    def presets(cls) -> dict[str, Method]:
        return {
            "binomial": cls(),
            "binomial-extrapolated": cls(smoothing=True, richardson=True),
            "moment-matched": cls(tree="moment-matched"),
            "jarrow-rudd": cls(tree="jarrow-rudd"),
            "leisen-reimer": cls(tree="leisen-reimer"),
            "tian": cls(tree="tian"),
        }

    def _rules(self) -> tuple[branching.Rule, branching.Rule]:
        return branching.BINOMIAL_RULES[self.tree], branching.binomial_on_forward

    def _sizes(self, option: Option) -> tuple[int, int, int]:
        fine, coarse, order = super()._sizes(option)
        if self.tree != "leisen-reimer":
            return fine, coarse, order
        second_order = isinstance(option.exercise, European) and not self.smoothing
        return fine | 1, coarse | 1, 2 if second_order else 1


@pytree()
class Trinomial(Tree):
    """Boyle's (1988) trinomial tree, with nodes about σ√(3 dt) apart.

    It takes the same contracts and markets as `Binomial`, and `evaluate` adds `.used_fallback`.

    Attributes:
        steps: the number of time steps.
        smoothing: whether the last step uses the Black-Scholes formula.
        richardson: whether to extrapolate from a tree with half the steps.

    Raises:
        ValueError: for too few steps.

    >>> import jaxopt_price as jp
    >>> option = jp.Option(strike=100.0, expiry=1.0, is_call=False)
    >>> market = jp.Market(spot=100.0, rate=0.05, vol=0.2)
    >>> print(f"{jp.price(option, market, jp.Trinomial(steps=500)):.2f}")
    6.09
    """

    steps: int = static(default=256)
    smoothing: bool = static(default=False)
    richardson: bool = static(default=False)

    @classmethod
    def presets(cls) -> dict[str, Method]:
        return {"trinomial": cls()}

    def _sizes(self, option: Option) -> tuple[int, int, int]:
        # This spacing matches the fourth moment too, which leaves only the payoff's corner.
        second_order = isinstance(option.exercise, European) and self.smoothing
        return *super()._sizes(option)[:2], 2 if second_order else 1

    def _rules(self) -> tuple[branching.Rule, branching.Rule]:
        return branching.boyle, branching.trinomial_on_forward
