"""The terms of option contracts."""

from .barriers import KnockIn, KnockOut
from .option import (
    American,
    Bermudan,
    European,
    Option,
    aged_option,
    check_option_types,
    is_exotic,
    is_one_touch,
    option_limits,
    payoff,
    sign,
    snapped_to_zero,
    with_snapped_expiry,
)
from .payoffs import AssetOrNothing, CashOrNothing, Payoff

__all__ = [
    "American",
    "AssetOrNothing",
    "Bermudan",
    "CashOrNothing",
    "European",
    "KnockIn",
    "KnockOut",
    "Option",
    "Payoff",
    "aged_option",
    "check_option_types",
    "is_exotic",
    "is_one_touch",
    "option_limits",
    "payoff",
    "sign",
    "snapped_to_zero",
    "with_snapped_expiry",
]
