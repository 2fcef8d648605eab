"""The inputs that a solve is differentiated in, and how far to bump them for second derivatives.

A bump is made to the numbers on the timeline, along the tangent of the input. So it cannot carry an
ex-date past expiry or a date past a pillar, and the stages stay as they were planned.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...contracts import American
from ...market.state import shifted
from ...numerics.loops import larger, smaller
from .plan import min_cell
from .solve import Contract
from .timeline import Date, EventInfo, Timeline, timeline

# A contract's arrays, by their places among its leaves.
Leaves = dict[int, Array]

# A bump changes the standard deviation of the whole life, or moves the stock or the strike, by this
# share of that deviation. A smaller one would pick up noise as the boundary passes between nodes.
BUMP = 0.02
# The adjoint's noise at the boundary is divided by the bump. On cells this much finer, it leaves
# second derivatives within about 3% in nine contracts of ten.
_FINER = 2.5


def with_leaves(contract: Contract, given: Leaves) -> Contract:
    leaves, treedef = jax.tree.flatten(contract)
    return jax.tree.unflatten(treedef, [given.get(i, x) for i, x in enumerate(leaves)])


def plus(contract: Contract, offsets: Leaves) -> Contract:
    leaves = jax.tree.leaves(contract)
    return with_leaves(contract, {i: leaves[i] + x for i, x in offsets.items()})


def with_shifts(contract: Contract, shifts: dict[str, Array]) -> Contract:
    """The contract with the named curves of its market shifted in parallel."""
    market = contract.market
    moved = {k: shifted(getattr(market, k), x, jnp.zeros_like(x)) for k, x in shifts.items()}
    return contract._replace(market=replace(market, **moved))


class Inputs(NamedTuple):
    """Some of a contract's leaves, and parallel shifts of some of its curves."""

    leaves: tuple[int, ...] = ()
    shifts: tuple[str, ...] = ()
    # Whether they include the dividends. If so, a dividend of zero is not treated as padding.
    dividends: bool = False

    def of(self, contract: Contract) -> tuple[Leaves, dict[str, Array]]:
        leaves, zero = jax.tree.leaves(contract), jnp.zeros_like(contract.fineness)
        return {i: leaves[i] for i in self.leaves}, dict.fromkeys(self.shifts, zero)

    def replaced(self, contract: Contract, given: Any) -> Contract:
        return with_shifts(with_leaves(contract, given[0]), given[1])

    def joined(self, other: "Inputs") -> "Inputs":
        leaves = tuple(sorted({*self.leaves, *other.leaves}))
        return Inputs(leaves, self.shifts, self.dividends or other.dividends)


def _along(inputs: Inputs, contract: Contract, direction: Any) -> tuple[Timeline, Any]:
    """The timeline, and the slopes of its dates, the strike and the spot in a `direction`."""

    def numbers(x: Any) -> tuple[Any, Timeline]:
        option, market, spots, _ = inputs.replaced(contract, x)
        line = timeline(option, market, inputs.dividends)
        return (line.dates, option.strike, spots), line

    _, slopes, line = jax.jvp(numbers, (inputs.of(contract),), (direction,), has_aux=True)
    return line, slopes


def bumped(inputs: Inputs, contract: Contract, offsets: Any) -> tuple[Contract, Timeline]:
    """The strike, the spot and the timeline after a bump of the `inputs` by `offsets`."""
    line, (dates, strike, spots) = _along(inputs, contract, offsets)
    moved, old = line._replace(dates=line.dates + dates), line.date(line.last).variance
    # The plan sees every variance scaled alike, so only its cells change, in proportion.
    scale = jnp.where(old > 0, moved.date(line.last).variance / jnp.where(old > 0, old, 1), 1)
    infos, summary = EventInfo(*line.event_infos.T), line.summary
    infos = infos._replace(
        variance=scale * infos.variance,
        paid=Date(*moved.dates.T).paid,
        last_event=scale * infos.last_event,
    )
    summary = summary._replace(first_event=scale * summary.first_event, layer=scale * summary.layer)
    option = replace(contract.option, strike=contract.option.strike + strike)
    fineness = contract.fineness
    if isinstance(option.exercise, American):
        # A bump of the spot alone leaves the boundary where it is.
        noisy = (summary.forgone > 0) & (spots[0] == 0)
        fineness = jnp.where(noisy, smaller(_FINER * fineness, 4), fineness)
    return (
        Contract(option, contract.market, contract.spots + spots, fineness),
        moved._replace(event_infos=jnp.stack(infos, axis=1), summary=summary),
    )


def bump_size(inputs: Inputs, rows: tuple[Contract, Any]) -> tuple[Array, Array]:
    """How far to bump one contract in a direction, and that as a share of the usual bump."""
    contract, direction = rows
    line, (dates, strike, (spot,)) = _along(inputs, contract, direction)
    slopes, end, infos = Date(*dates.T), line.date(line.last), EventInfo(*line.event_infos.T)
    least = min_cell(dates.dtype) ** 2
    variance = larger(end.variance, least)
    std, stock = jnp.sqrt(variance), larger(contract.spots[0], 1e-3 * contract.option.strike)

    def most(*changes: Array) -> Array:
        return jnp.max(jnp.stack([jnp.max(abs(x)) for x in changes]))

    rates = most(slopes.interest, slopes.income, slopes.income_after)
    usual = most(slopes.variance / std / 2, rates, most(slopes.paid, strike, spot) / stock)
    usual /= BUMP * std
    # Every input moves the kink of a near exercise date, which must stay within its own deviation.
    kink = jnp.min(jnp.where(infos.kinked > 0, infos.variance, variance))
    share = jnp.clip(5 * jnp.sqrt(larger(kink, 0)) / std, 3 * min_cell(dates.dtype) ** (1 / 3), 1)
    sizes = []
    if isinstance(contract.option.exercise, American):
        share = jnp.where(line.summary.forgone > 0, larger(share, 0.25), share)
        # Early exercise turns on how the rates and the dividends compare, however small they are.
        sizes.append(rates / larger(0.1 * most(end.interest, end.income), 0.1 * BUMP * std))
        sizes.append(slopes.paid / larger(0.05 * end.paid, 0.02 * BUMP * std * stock))
    # No variance, up to a date or between two, may change by much of itself.
    listed = lax.iota(jnp.int32, len(dates))[1:] <= line.last
    rises, changes = (jnp.diff(x) for x in (infos.variance, slopes.variance))
    sizes.append(jnp.where(listed, 4 * changes / (abs(rises) + 1e-3 * variance), 0))
    sizes.append(10 * slopes.variance / larger(infos.variance, line.summary.first_event + least))
    step = 1 / larger(most(usual / share, *sizes), 1e-3)
    return step, smaller(step * usual + 1e-6, 1)
