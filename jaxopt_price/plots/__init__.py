"""Pictures of contracts, fits and risk. Each function returns a Matplotlib figure.

This module needs Matplotlib, which `pip install 'jaxopt-price[plots]'` installs.
"""

from .contract import boundary, greeks, methods, surface, value
from .fits import density, history, smiles, term
from .risk import buckets, payoff, scenarios

__all__ = [
    "boundary",
    "buckets",
    "density",
    "greeks",
    "history",
    "methods",
    "payoff",
    "scenarios",
    "smiles",
    "surface",
    "term",
    "value",
]
