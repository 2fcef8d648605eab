"""Least-squares Monte Carlo as a pricing method."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import field, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...contracts import (
    American,
    AssetOrNothing,
    CashOrNothing,
    Option,
    Payoff,
    is_exotic,
    payoff,
    sign,
)
from ...limits import Limit
from ...market import Market
from ...market.curves import VarianceCurve
from ...models.interfaces import LocalVarianceModel, SimulatedModel
from ...numerics import safe
from ...numerics.polynomials import Polynomials
from ...numerics.pytrees import pytree, static
from ...numerics.surrogate import slopes_only
from ..base import Evaluation, Method
from ..pde.local_vol import sign_limits
from ..schedule import exercise_dates, is_exercise_date, may_exercise_now, watch_dates
from ..takes import Takes
from . import estimator, noise, stepped
from .claims import Vanilla
from .timeline import Timeline, build_timeline, dividend_model, ex_dates, first_state
from .walk import Walk
from .watched import simulated


@pytree(kw_only=True)
class MonteCarloEvaluation(Evaluation):
    """A simulated price. The upper bound and its error are None unless the method asks for them."""

    standard_error: Array
    upper_bound: Array | None = None
    upper_standard_error: Array | None = None


def _schedule(option: Option, market: Market, steps: int) -> tuple[Timeline, Array, Array]:
    """One contract's timeline, which of its dates allow exercise, and whether today does."""
    expiry, exercise = option.expiry, option.exercise
    dates = jnp.zeros(0, expiry.dtype)
    if (listed := exercise_dates(option)) is not None:
        dates = jnp.where(listed.counts & (listed.times < expiry), listed.times, expiry)
    elif isinstance(exercise, American):
        dates = jnp.arange(1, steps, dtype=expiry.dtype) * (expiry / steps)
        if (paid := ex_dates(market, expiry)) is not None:
            # A date next to an ex-date moves onto it, since a very short step makes theta noisy.
            nearest = paid.times[jnp.argmin(jnp.abs(dates[:, None] - paid.times[None]), axis=1)]
            dates = jnp.where(jnp.abs(dates - nearest) < expiry / (2 * steps), nearest, dates)
    if (watched := watch_dates(option)) is not None:
        dates = jnp.append(dates, jnp.minimum(watched.parked(expiry).times, expiry))
    line = build_timeline(jnp.append(dates, expiry), expiry, market)
    distinct = (jnp.diff(line.times, prepend=0) > 0) | line.pays
    is_open = is_exercise_date(option, line.times) | isinstance(exercise, American)
    return line, distinct & is_open, may_exercise_now(option)


def _is_watched(option: Option, market: Market) -> bool:
    return is_exotic(option) or isinstance(market.vol, LocalVarianceModel)


@pytree()
class LeastSquaresMC(Method):
    """Longstaff and Schwartz (2001): an exercise rule by regression, valued on fresh paths.

    An American option may be exercised today, on evenly spaced dates, and just before and after
    each ex-date. A Bermudan uses its own dates. There are no Greeks under jumps, a local vol or a
    `SimulatedModel` such as `Heston`, nor with a barrier or a payoff. Local vols, barriers and
    payoffs have no control variate and no upper bound either.
    `evaluate` adds `.standard_error`.

    Attributes:
        key: a JAX random key, or an array of keys that broadcasts with the contracts. Contracts
            that share a key share their draws.
        paths: the number of paths on which the rule is valued, at least 4.
        steps: the number of an American option's exercise dates. Under jumps or a `SimulatedModel`,
            paths take at least this many steps for any exercise style.
        basis: the name of a family of `Polynomials` to regress on, or a `Polynomials`.
        degree: the highest degree, if `basis` is a name.
        training_paths: the number of paths on which the rule is fitted. By default it is a quarter
            of `paths`, but at least 4,096.
        antithetic: whether paths come in mirrored pairs.
        control_variate: whether to reduce the noise with the European option's value.
        upper_bound: whether `evaluate` adds Andersen and Broadie's (2004) `.upper_bound`, with its
            `.upper_standard_error`.
        outer_paths: the number of outer paths for the upper bound, at least 2.
        inner_paths: the number of paths nested at each date of each outer path.

    Raises:
        ValueError: if a count is too small or not a whole number, or the basis is unknown.

    >>> import jaxopt_price as jp
    >>> option = jp.Option(strike=40.0, expiry=1.0, is_call=False)
    >>> market = jp.Market(spot=36.0, rate=0.06, vol=0.2)
    >>> method = jp.LeastSquaresMC(jax.random.key(0), paths=100_000, steps=50)
    >>> print(f"{jp.price(option, market, method):.2f}")
    4.48
    """

    key: Any = field(metadata={"own_axes": 1, "dtype": np.uint32})
    paths: int = static(default=100_000)
    steps: int = static(default=50)
    basis: str | Polynomials = static(default="chebyshev")
    degree: int = static(default=4)
    training_paths: int | None = static(default=None)
    antithetic: bool = static(default=True)
    control_variate: bool = static(default=True)
    upper_bound: bool = static(default=False)
    outer_paths: int = static(default=256)
    inner_paths: int = static(default=128)

    takes: ClassVar[Takes] = Takes(
        vols=(float, VarianceCurve, LocalVarianceModel, SimulatedModel),
        jumps_on=(float, VarianceCurve, LocalVarianceModel, SimulatedModel),
        rate_curves=True,
        dividends=("spot", "escrowed"),
        barriers=("continuous", "discrete"),
        payoffs=(CashOrNothing, AssetOrNothing, Payoff),
    )

    def __post_init__(self) -> None:
        object.__setattr__(self, "key", noise.key_words(self.key))
        for name, least in (("paths", 4), ("steps", 1), ("outer_paths", 2), ("inner_paths", 1)):
            noise.check_count(name, getattr(self, name), least)
        if self.training_paths is not None:
            noise.check_count("training_paths", self.training_paths, 1)
        self._polynomials()

    def _polynomials(self) -> Polynomials:
        given = self.basis
        return given if isinstance(given, Polynomials) else Polynomials(given, self.degree)

    _most_padded: ClassVar[float] = 0  # every listed dividend costs a step

    @classmethod
    def presets(cls) -> dict[str, Method]:
        return {"monte-carlo": cls(np.zeros(2, np.uint32))}

    def check(self, option: Option, market: Market) -> None:
        super().check(option, market)
        noise.check_key(self.key)
        if self.upper_bound and _is_watched(option, market):
            self.refuse(
                "give an upper bound with a local vol, a barrier or a payoff", "the default"
            )

    def limits(self, option: Option, market: Market) -> Iterator[Limit]:
        if isinstance(market.vol, LocalVarianceModel):
            yield from sign_limits(option, market)
        if stepped.is_needed(market):
            steps = stepped.steps_a_year(market) * option.expiry
            rule = "is too long for this model: a path would need {:.0f} steps"
            yield Limit("expiry", option.expiry, steps > stepped.MAX_STEPS, rule, steps)

    def tile(self) -> int:
        return 1

    def solve(self, option: Option, market: Market) -> MonteCarloEvaluation:
        def one(row: tuple[LeastSquaresMC, Option, Market]) -> MonteCarloEvaluation:
            method, option, market = row
            if _is_watched(option, market):
                return method._watched(*stepped.without_derivatives((option, market)))
            kind: Callable[..., Vanilla] = Vanilla
            if stepped.is_needed(market):
                option, market = stepped.without_derivatives((option, market))
                kind = functools.partial(stepped.Stepped, market=market, steps=self.steps)
                if isinstance(market.vol, SimulatedModel):
                    market = replace(market, vol=jnp.zeros_like(market.spot))
            return method.estimate(option, jax.tree.map(lambda x: x[None], market), None, kind)

        # One contract at a time, on any device: its paths are work enough, and memory stays flat.
        return lax.map(one, (self, option, market))

    def _samples(self) -> tuple[tuple[int, int], tuple[int, int]]:
        """The shapes of the sample that fits the exercise policy, and of the one that values it."""
        # An error in the policy costs only its square in the price, so training can use fewer paths
        # than pricing. The quarter and the floor are heuristic.
        training = self.training_paths or max(self.paths // 4, 4096)
        return noise.sample_shape(training, self.antithetic), noise.sample_shape(
            self.paths, self.antithetic
        )

    def _watched(self, option: Option, market: Market) -> MonteCarloEvaluation:
        rows = jax.tree.map(lambda x: x[None], market)
        line, open_dates, open_now = _schedule(option, rows, self.steps)
        # The bridge holds the variance still, so where it moves a step must be shorter.
        steps = self.steps * (5 if isinstance(market.vol, SimulatedModel) else 1)
        walk, key = Walk(line, rows, steps), noise.as_key(self.key)
        values, today = simulated(
            option, walk, open_dates, self._polynomials(), key, self._samples()
        )
        (held, error), now = noise.mean_and_error(values), payoff(option, market.spot)
        price = jnp.where(open_now & today.started, jnp.maximum(held, now), held)
        return MonteCarloEvaluation(
            price=jnp.where(today.ended, today.cash, price), standard_error=error
        )

    def estimate(
        self, option: Option, market: Market, lower: Array | None, kind: Callable[..., Vanilla]
    ) -> MonteCarloEvaluation:
        """Price one contract on one or several assets. Use `price` or `evaluate` instead.

        Args:
            option: one contract, with scalar fields.
            market: the market, with a row for each asset.
            lower: the Cholesky factor of the assets' correlation, or None if they are independent.
            kind: the constructor of the claim that is simulated.

        Returns:
            The scalar price and its standard error, and the upper bound if it was asked for.
        """
        # Per unit of strike, so that the strike inherits the spot's second derivatives.
        unit = jnp.where(option.strike > 0, option.strike, 1)
        strike = (option.strike > 0).astype(unit.dtype) + jnp.where(
            option.strike > 0, 0, option.strike
        )
        spot, model = market.spot / unit, dividend_model(market)
        line, open_dates, open_now = _schedule(option, market, self.steps)
        line = line._replace(drop=line.drop / unit, owed=line.owed / unit)
        claim = kind(line, model, open_dates, sign(option), strike, self._polynomials())
        start = claim.start(first_state(line, model, spot))
        still = lax.stop_gradient(start)

        training_key, key, dual_key = jax.random.split(noise.as_key(self.key), 3)
        training, fresh = (estimator.fan_out(still, x) for x in self._samples())
        simulation, policy = estimator.train(
            estimator.Simulation(claim, lower), training_key, training
        )
        net, gross = estimator.follow(simulation, policy, key, fresh)
        held, error = noise.mean_and_error(net)
        held += simulation.claim.control(None, start)
        if not isinstance(claim, stepped.Stepped):
            held += estimator.spot_terms(simulation, policy, key, start, net)
        if not self.control_variate:
            plain, error = noise.mean_and_error(lax.stop_gradient(gross))
            held = plain + slopes_only(held)

        now = claim.payoff(spot)

        def settled(value: Array) -> Array:
            return unit * jnp.where(
                open_now & (value <= now) & (now > 0), now, safe.floor_value_only(value, 0 * now)
            )

        result = MonteCarloEvaluation(price=settled(held), standard_error=unit * error)
        if not self.upper_bound:
            return result
        inner = noise.sample_shape(self.inner_paths, self.antithetic)
        gaps = estimator.duality_gaps(simulation, policy, dual_key, still, self.outer_paths, inner)
        gap, gap_error = lax.stop_gradient(noise.mean_and_error(gaps))
        return replace(
            result,
            upper_bound=settled(held + gap),
            upper_standard_error=unit * lax.stop_gradient(jnp.hypot(error, gap_error)),
        )
