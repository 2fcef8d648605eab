"""What a model can do. A method declares which of these it can use, and knows no model by name.

Unless stated, every argument and every field of the model has one entry for each contract.
"""

import dataclasses
import inspect
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from ..limits import Limit, not_negative
from ..market.model import Model
from ..numerics.pytrees import Numbers, pytree


class LocalVarianceModel(Model):
    """A vol that depends on the stock and the time. The general grids price it."""

    @abstractmethod
    def local_variance(self, spot: Array, time: Array) -> Array:
        """The squared vol, a year, when the stock is at `spot` in `time` years."""

    def _on_nodes(self, risky: Array, owed: Array, time: Array, span: tuple[Array, Array]) -> Array:
        """The variance at `risky` (node, contract) plus an escrow `owed`.

        It stands for the whole time step `span`, of which `time` is one moment.
        """
        return jax.vmap(lambda x: self.local_variance(x + owed, time))(risky)

    def _total_variances(self) -> tuple[Array, Array, Array] | None:
        """If it is tabulated: its times, the total variance at the money, and the time passed."""
        return None


class CharacteristicModel(Model):
    """A law of the stock at expiry that is known by its transform. `Fourier` prices it."""

    @abstractmethod
    def log_characteristic(self, u: Array, expiry: Array) -> Array:
        """log E exp(iuX), where X is the log of the stock at `expiry` over its forward.

        `u` is complex, with an imaginary part between -1 and 0. The result is zero at u = -i.
        """


class SimulatedModel(Model):
    """A stock with a random variance, which can take a step. `LeastSquaresMC` prices it."""

    @abstractmethod
    def initial_variance(self) -> Array:
        """Today's squared vol."""

    @abstractmethod
    def step(self, variance: Array, years: Array, normals: Array, key: Array) -> tuple[Array, ...]:
        """One step of many paths of one contract, so here the fields and `years` are scalars.

        Args:
            variance: that of each path before the step.
            years: the length of the step.
            normals: two independent standard normal draws for each path, on the first axis.
            key: a random key for any other draws.

        Returns:
            The variance after the step, that less its expected value, and the factor by which the
            stock has moved against its forward. The factor must have a mean of 1.
        """

    def expected_variance(self, variance: Array, years: Array) -> Array:
        """The expected total variance over `years`. A rough value only makes prices noisier."""
        return variance * years

    def steps_a_year(self) -> Array | float:
        """The fewest steps that keep `step` accurate."""
        return 0.0


class Jumps(Model):
    """Jumps in the log of the stock, `intensity` times a year, each of an independent size J.

    The drift makes up for their mean, so that they leave the forward as it is.
    """

    intensity: Numbers

    @abstractmethod
    def characteristic(self, u: Array) -> Array:
        """E exp(iuJ), for a complex `u` with an imaginary part between -1 and 0."""

    @abstractmethod
    def partial_moment(self, power: int, size: Array) -> Array:
        """E[exp(power J); J ≤ size], for a `power` of 0, 1 or 2."""

    @abstractmethod
    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Independent draws of J for one contract, so here the fields are scalars."""

    def moved(self, level: Array, years: Array) -> Self:
        return self

    def limits(self, field: str) -> Iterator[Limit]:
        yield from not_negative(f"{field}.intensity", self.intensity)

    def compensator(self) -> Array:
        """What jumps add to the stock's growth in a year: `intensity` times E exp(J) - 1."""
        zero = jnp.zeros_like(self.intensity)
        return self.intensity * (self.characteristic(jax.lax.complex(zero, zero - 1)).real - 1)

    def log_characteristic(self, u: Array, expiry: Array) -> Array:
        """What they add to that of the log of the stock over its forward."""
        return expiry * (
            self.intensity * (self.characteristic(u) - 1) - 1j * u * self.compensator()
        )

    def variance_a_year(self) -> Array:
        """About `intensity` times E J², from the transform near zero. It only sets scales."""
        zero = jnp.zeros_like(self.intensity)
        fall = 1 - self.characteristic(jax.lax.complex(zero + 0.5, zero)).real
        return self.intensity * 8 * abs(fall)


@pytree()
class NonlinearVol(Model):
    """A base `vol` whose square is multiplied by a function of the option's own gamma."""

    vol: Numbers

    @abstractmethod
    def variance(self, cash_gamma: Array, spot: Array, growth: Array) -> Array:
        """The squared vol at S²Γ = `cash_gamma` (node, contract); `growth` is e^(rτ)."""

    def horizon_limits(self, expiry: Array) -> Iterator[Limit]:
        """Rules that involve the contract."""
        yield from ()

    def moved(self, level: Array, years: Array) -> Self:
        return replace(self, vol=self.vol + level)

    def limits(self, field: str) -> Iterator[Limit]:
        yield from not_negative(f"{field}.vol", self.vol)


def _defining_methods(kind: type) -> set[str]:
    """The methods by which the interfaces among `kind` and its parents state a law."""
    names = {name for parent in kind.__mro__ for name in getattr(parent, "__abstractmethods__", ())}
    return names - Model.__abstractmethods__


def _numbers(kind: type) -> set[str]:
    return {x.name for x in dataclasses.fields(kind) if "static" not in x.metadata}


def offers(kind: type, interface: type) -> bool:
    """Whether a class of model can be priced through an interface, or as a model of the package.

    A subclass that adds a number to one of our models, or replaces a part of its law, is another
    model. It offers only what it defines itself, so that it is never priced as its parent.
    """
    if not issubclass(kind, interface):
        return False
    ours = (x for x in kind.__mro__ if x.__module__.startswith(f"{__name__.partition('.')[0]}."))
    parent = next((x for x in ours if dataclasses.is_dataclass(x)), kind)
    if parent is kind or inspect.isabstract(parent):
        return True
    own = {x for x in _defining_methods(parent) if getattr(kind, x) is not getattr(parent, x)}
    if not own and _numbers(kind) == _numbers(parent):
        return True
    return inspect.isabstract(interface) and _defining_methods(interface) <= own
