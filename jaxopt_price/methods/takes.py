"""What a method declares that it can price, and what a call asks for."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from ..contracts import American, Bermudan, European, Option
from ..market import Market, RateCurve
from ..market.dividends import has_fractions
from ..market.model import Model
from ..models.interfaces import Jumps, offers
from .schedule import is_escrowed

Dividends = Literal["spot", "escrowed", "proportional"]
Watch = Literal["continuous", "discrete"]
EVERY_DIVIDEND: tuple[Dividends, ...] = ("spot", "escrowed", "proportional")


class Needs(NamedTuple):
    """The kinds of a call's inputs, without their numbers."""

    exercise: type
    vol: type  # `float` for a flat one
    jumps: type | None
    rate_curves: bool
    dividends: tuple[Dividends, ...]
    barrier: Watch | None
    payoff: type | None


def needs_of(option: Option, market: Market) -> Needs:
    dividends: tuple[Dividends, ...] = ()
    if market.dividends is not None:
        dividends = ("escrowed" if is_escrowed(market) else "spot",)
        dividends += ("proportional",) if has_fractions(market.dividends) else ()
    watch: Watch | None = None
    if option.barrier is not None:
        watch = "continuous" if option.barrier.times is None else "discrete"
    return Needs(
        type(option.exercise),
        type(market.vol) if isinstance(market.vol, Model) else float,
        None if market.jumps is None else type(market.jumps),
        isinstance(market.rate, RateCurve) or isinstance(market.dividend_yield, RateCurve),
        dividends,
        watch,
        None if option.payoff is None else type(option.payoff),
    )


@dataclass(frozen=True, kw_only=True)
class Takes:
    """What a method can price. Anything else is refused, with the name of a method that can.

    Attributes:
        exercise: the classes of exercise.
        vols: the classes or interfaces of `Market.vol`; `float` stands for a flat vol.
        jumps_on: those of the `vols` on top of which it prices `Market.jumps`.
        rate_curves: whether the rate and the yield may be a `RateCurve`.
        dividends: cash dividends in the "spot" or the "escrowed" model, and "proportional" ones.
        barriers: knock-outs and knock-ins whose watch is "continuous", or "discrete" on dates.
        payoffs: the classes of `Option.payoff`.
    """

    exercise: tuple[type, ...] = (European, American, Bermudan)
    vols: tuple[type, ...] = (float,)
    jumps_on: tuple[type, ...] = ()
    rate_curves: bool = False
    dividends: tuple[Dividends, ...] = ()
    barriers: tuple[Watch, ...] = ()
    payoffs: tuple[type, ...] = ()

    def _lacks(self, needs: Needs) -> str | None:
        """The first of the `needs` that is not covered, in words; or None."""
        if needs.barrier and needs.barrier not in self.barriers:
            return f"a {needs.barrier} barrier" if self.barriers else "a barrier"
        if needs.payoff and needs.payoff not in self.payoffs:
            return f"the payoff {needs.payoff.__name__}"
        vol = "a flat vol" if needs.vol is float else needs.vol.__name__
        if not any(offers(needs.vol, x) for x in self.vols):
            return f"under {vol}"
        if needs.jumps and not any(offers(needs.vol, x) for x in self.jumps_on):
            return f"jumps on top of {vol}" if self.jumps_on else "jumps"
        if needs.jumps and not offers(needs.jumps, Jumps):
            return f"{needs.jumps.__name__}, which must define every method of Jumps"
        if not issubclass(needs.exercise, self.exercise):
            style = "early" if self.exercise == (European,) else needs.exercise.__name__
            return f"{style} exercise"
        if needs.rate_curves and not self.rate_curves:
            return "on a curve of rates or yields"
        if "spot" in needs.dividends and "spot" not in self.dividends:
            return "spot-model dividends" + ", only escrowed ones" * ("escrowed" in self.dividends)
        others = (x for x in needs.dividends if x not in self.dividends)
        return next((f"{x} dividends" for x in others), None)
