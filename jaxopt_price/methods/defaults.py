"""Choose a default method, or refuse a given one, from what the methods declare in `takes`."""

from typing import Any

from ..contracts import Option
from ..limits import UnsupportedError
from ..market import Market
from ..models.interfaces import offers
from ..runtime.memo import cached
from .adaptive.method import AdaptiveGrid
from .analytic.black_scholes import BlackScholes
from .base import Method
from .fourier import Fourier
from .heston.adi import HestonADI
from .heston.fourier import HestonFourier
from .integral.method import IntegralEquation
from .integral.on_curves import CurveIntegral
from .pde.finite_difference import FiniteDifference
from .takes import Needs, Takes, needs_of

# The default is the first of these that takes the inputs. Each is accurate for all that it takes,
# and faster than those after it.
DEFAULTS: tuple[type[Method], ...] = (
    BlackScholes,
    HestonFourier,
    Fourier,
    IntegralEquation,
    CurveIntegral,
    AdaptiveGrid,
    FiniteDifference,
    HestonADI,
)


def stand_in(kind: type[Method]) -> Any:
    """The class that prices barriers and payoffs for this one, if another does."""
    from .exotic import STAND_INS

    return STAND_INS.get(kind)


@cached
def _lack(kind: type[Method], takes: Takes, needs: Needs) -> str | None:
    if (needs.barrier or needs.payoff) and (other := stand_in(kind)):
        lack = other.takes._lacks(needs)
        return lack and f"{lack} for this kind of option"
    return takes._lacks(needs)


@cached
def _suitable(needs: Needs) -> tuple[type[Method], ...]:
    return tuple(x for x in DEFAULTS if _lack(x, x.takes, needs) is None)


def _advice(needs: Needs) -> str:
    """Advice for an error message, which names the methods that do take these inputs."""
    if suitable := _suitable(needs):
        return "use " + " or ".join(dict.fromkeys(x.__name__ for x in (suitable[0], suitable[-1])))
    # Monte Carlo needs a random key, so it is never a default, and is imported only when needed.
    from .montecarlo.method import LeastSquaresMC

    if LeastSquaresMC.takes._lacks(needs) is None:
        return "use LeastSquaresMC(key)"
    for method in reversed(DEFAULTS):
        if any(offers(needs.vol, x) for x in method.takes.vols):
            lack = _lack(method, method.takes, needs)
            return f"{method.__name__} takes the vol, but cannot price {lack}"
    return "the model must define the methods of an interface, such as CharacteristicModel"


def default_method(option: Option, market: Market) -> Method:
    """The fastest method that is accurate for this kind of contract and market."""
    needs = needs_of(option, market)
    if suitable := _suitable(needs):
        return suitable[0]()
    raise UnsupportedError(f"no default method prices these inputs: {_advice(needs)}")


def check_declared(method: Method, option: Option, market: Market) -> None:
    """Refuse inputs that the method does not declare."""
    needs = needs_of(option, market)
    if not hasattr(method, "takes"):
        raise TypeError(f"{type(method).__name__} must declare what it prices: takes = Takes(...)")
    if (lack := _lack(type(method), method.takes, needs)) is not None:
        raise UnsupportedError(f"{type(method).__name__} cannot price {lack}: {_advice(needs)}")
