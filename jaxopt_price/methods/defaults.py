"""Choose a default method, or refuse a given one, from what the methods declare in `takes`."""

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


_lack = cached(Takes._lacks)


@cached
def _suitable(needs: Needs) -> tuple[type[Method], ...]:
    return tuple(x for x in DEFAULTS if x.takes._lacks(needs) is None)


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
            return f"{method.__name__} takes the vol, but cannot price {method.takes._lacks(needs)}"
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
    if (lack := _lack(method.takes, needs)) is not None:
        raise UnsupportedError(f"{type(method).__name__} cannot price {lack}: {_advice(needs)}")
