"""Barriers and payoffs other than a call's or a put's.

They have programs of their own, so that plain options neither run nor compile any of this.
"""

from typing import Any

from ..analytic.black_scholes import BlackScholes
from ..heston.adi import HestonADI
from ..pde.finite_difference import FiniteDifference
from .closed_form import Images
from .method import ExoticADI, ExoticGrid

# The method that prices them for each public one. A user's subclass has none, and so refuses them.
STAND_INS: dict[type, Any] = {
    BlackScholes: Images,
    FiniteDifference: ExoticGrid,
    HestonADI: ExoticADI,
}
