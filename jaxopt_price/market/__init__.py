"""The state of the world that a contract is priced in."""

from .curves import RateCurve, VolCurve
from .dividends import CashDividends
from .state import Market

__all__ = ["CashDividends", "Market", "RateCurve", "VolCurve"]
