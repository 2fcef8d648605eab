"""Options as a simulation sees them: a payoff, a control martingale and the regressors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from ...numerics import safe
from ...numerics.least_squares import combine, regress
from ...numerics.polynomials import Polynomials
from ..analytic.black_scholes import black
from .noise import correlated, normals
from .policy import Observation
from .timeline import Timeline, advance, per_asset, stock


def rescaled(
    polynomials: Polynomials, variables: Sequence[Array], low: Array, high: Array
) -> list[Array]:
    """Map each variable's fitted range to [-1, 1], or [0, 2] for Laguerre, and clip to it."""
    width = high - low
    wide = width > 100 * float(jnp.finfo(width.dtype).eps) * jnp.abs(high)
    slope, shift = jnp.where(wide, 2 / width, 0), "laguerre" not in polynomials.family
    return [jnp.clip((x - low[i]) * slope[i], 0, 2) - int(shift) for i, x in enumerate(variables)]


@dataclass(frozen=True)
class Vanilla:
    """A call or put on one asset. Its control variate is the European with the same terms."""

    line: Timeline
    model: str | None
    open: Array  # (date,): whether it may be exercised
    side: Array
    strike: Array
    polynomials: Polynomials

    def underlying(self, spots: Array) -> Array:
        return spots[0]

    def payoff(self, spots: Array) -> Array:
        return safe.at_least(self.side * (self.underlying(spots) - self.strike), 0)

    def start(self, risky: Array) -> Array:
        """Today's state, given the part of each asset that has a vol."""
        return risky

    def advance(self, key: Array, k: Array, state: Array, lower: Array | None) -> Array:
        """The state at date `k`, from the one before. `lower` is the correlation's factor."""
        draws = correlated(lower, normals(key, k, state.shape, state.dtype))
        return advance(self.line, self.model, k, state, draws)

    def trained(self, last_state: Array) -> Self:
        """The claim, with its control variate fitted to the training paths if it needs that."""
        return self

    def _europeans(self, k: Array | None, state: Array, strikes: Array) -> tuple[Array, Array]:
        """The present value of each asset, and of a European on it, at date `k` (None: today).

        Spot-model dividends still to come are added to the strike, so that both are martingales
        between ex-dates.
        """
        line, now = self.line, 0 if k is None else k

        def on(x: Array, date: Array | int) -> Array:
            return per_asset(x[date], state)

        growth, variance = on(line.growth, -1), on(line.variance, -1)
        strikes = per_asset(strikes, state)
        if self.model == "spot":
            strikes = strikes + on(line.owed / line.growth, now) * growth
        if k is not None:
            growth, variance = growth / on(line.growth, k), variance - on(line.variance, k)
        asset = state * (growth * line.discount[-1])
        return asset, black(self.side, asset, strikes * line.discount[-1], variance)

    def worth(self, k: Array, state: Array) -> Array:
        """The present value of exercising at date `k`, which may differ from path to path."""
        return self.payoff(stock(self.line, self.model, k, state)) * self.line.discount[k]

    def control(self, k: Array | None, state: Array) -> Array:
        return self._europeans(k, state, self.strike[None])[1][0]

    def _eligible(self, k: Array, state: Array, worth: Array, control: Array) -> Array:
        """Where exercise beats the next date's payoff and the European, which bound holding."""
        line, later = self.line, jnp.minimum(k + 1, len(self.open) - 1)
        expected = state * per_asset(line.growth[later] / line.growth[k], state)
        if self.model == "spot":
            expected = jnp.maximum(expected - per_asset(line.drop[later], state), 0)
        next_date = self.payoff(stock(line, self.model, later, expected)) * line.discount[later]
        beats_next = worth > jnp.where(self.open[later], next_date, 0)
        return beats_next if self.model == "spot" else beats_next & (worth > control)

    def _regressors(self, spots: Array) -> tuple[Sequence[Array], Array | float]:
        # This variable is bounded, so that an extreme path cannot dominate the fit. Constants and
        # the spot itself are still in the span of the basis.
        unit = self.strike + spots[0]
        return [spots[0] / unit], unit

    def observe(self, k: Array, state: Array) -> Observation:
        spots, control = stock(self.line, self.model, k, state), self.control(k, state)
        worth = self.worth(k, state)
        eligible = self.open[k] & self._eligible(k, state, worth, control)
        observed = Observation(worth - control, eligible, *self._regressors(spots))
        if self.model != "spot":
            return observed
        pays = jnp.append(self.line.pays, False)
        return observed._replace(
            on_arrival=jnp.where(pays[k], control, 0), on_leaving=jnp.where(pays[k + 1], control, 0)
        )

    def basis(self, variables: Sequence[Array], low: Array, high: Array) -> Sequence[Array]:
        return self.polynomials.columns(rescaled(self.polynomials, variables, low, high))


@dataclass(frozen=True)
class MultiAsset(Vanilla):
    """A call or put on the largest, the smallest or the sum of several weighted assets.

    Its control is the portfolio of the assets, and of Europeans on each, that best replicates
    the payoff at expiry on the training paths.
    """

    kind: str
    weights: Array
    strikes: Array | None = None  # of the Europeans
    holdings: Array | None = None

    def underlying(self, spots: Array) -> Array:
        return self._leaders(spots)[0]

    def _leaders(self, spots: Array) -> list[Array]:
        """The number that the option is written on, and for a maximum or minimum the runner-up."""
        first, *rest = spots * per_asset(self.weights, spots)
        if self.kind not in ("max", "min") or not rest:
            return [sum(rest, first)]
        best, worst = (
            (jnp.maximum, jnp.minimum) if self.kind == "max" else (jnp.minimum, jnp.maximum)
        )
        first, second = best(first, rest[0]), worst(first, rest[0])
        for x in rest[1:]:
            first, second = best(first, x), best(second, worst(first, x))
        return [first, second]

    def _instruments(self, k: Array | None, state: Array, strikes: Array) -> list[Array]:
        assets, europeans = self._europeans(k, state, strikes)
        return [jnp.ones_like(assets[0]), *assets, *europeans]

    def trained(self, last_state: Array) -> Self:
        strikes = last_state.mean(axis=(1, 2))
        if self.kind in ("max", "min"):
            strikes = jnp.where(self.weights > 0, self.strike / self.weights, strikes)
        strikes, last = lax.stop_gradient(strikes), jnp.int32(len(self.open) - 1)
        worth = self.worth(last, last_state)
        columns = self._instruments(last, last_state, strikes)
        holdings = lax.stop_gradient(regress(columns, worth, jnp.ones(worth.shape, bool)))
        return replace(self, strikes=strikes, holdings=holdings)

    def control(self, k: Array | None, state: Array) -> Array:
        assert self.strikes is not None and self.holdings is not None
        return combine(self._instruments(k, state, self.strikes), self.holdings)

    def _eligible(self, k: Array, state: Array, worth: Array, control: Array) -> Array:
        return worth > 0

    def _regressors(self, spots: Array) -> tuple[Sequence[Array], Array | float]:
        return [*self._leaders(spots), *spots], 1.0

    def basis(self, variables: Sequence[Array], low: Array, high: Array) -> Sequence[Array]:
        scaled, count = rescaled(self.polynomials, variables, low, high), len(self.weights)
        # Products of two assets grow as the square of their number: 36 columns for eight.
        each = Polynomials("monomial", 2 if count <= 8 else 1).columns(scaled[-count:])
        return [*self.polynomials.columns(scaled[:-count]), *each[1:]]
