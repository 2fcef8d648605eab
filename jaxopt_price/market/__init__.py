"""The state of the world that a contract is priced in."""

from .curves import RateCurve, VolCurve
from .dividends import CashDividends
from .state import Market
from .volatility import LocalVol

__all__ = ["CashDividends", "LocalVol", "Market", "RateCurve", "VolCurve"]
