"""Solve many contracts at once. This is the accelerator's version.

Contracts differ tenfold in their numbers of nodes and steps, so in lockstep most of the work would
be padding. Instead, every stage is planned first, and the solve goes in rounds of a fixed number of
steps. Each round packs the contracts' next stages, or what is left of them, end to end into one
array until it is full. The contracts that need the most rounds go first, so that all finish at
about the same time.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics.checkpoints import Pages, forward_and_adjoint, room_for_checkpoints
from ...numerics.loops import with_element
from ...numerics.sums import running_total
from .coefficients import ContractKind
from .grid import BLOCK, CAPACITY, MARGIN, WIDTH, Block, Slots, Tape, buffer
from .nodes import PackedNodes
from .stage_pass import Problem, Seed, Slopes, StagePass
from .stages import Stage, at_expiry, max_stages, next_stage, unfinished
from .timeline import Date
from .transfer import uses_lines

# Pairs of steps in a round. On listed options, this many make 30% of the steps padding. Fewer
# would pad less, but each round also costs the launches of a transfer.
_PAIRS = 12
# The size of the array, in blocks for each contract. At this size, a batch of a few hundred listed
# options takes about as many rounds as its longest contract needs anyway.
_BLOCKS_PER_CONTRACT = 1.25
_MAX_BLOCKS = CAPACITY // BLOCK


class _Schedule(NamedTuple):
    """Every contract's stages, and the order in which the contracts get a place in a round."""

    stages: Array  # (stage, contract, field); the first stands before expiry, and the last is empty
    order: Array  # each one's place in the batch
    counts: Array  # the number of stages of each


class _Position(NamedTuple):
    next_stage: Array
    done: Array  # pairs of steps of that stage
    excess: Array  # a buffer for each contract, end to end, in the batch's order
    lines: Array  # (contract, 2): the level and the tilt that go with each buffer


class _Round(NamedTuple):
    """Each block of the array, with its contract's numbers as columns."""

    stage_pass: StagePass
    nodes: PackedNodes
    contract: Array  # past the last for a block that is not in use
    buffer_index: Array  # the block's place among all the contracts' buffers
    then: tuple[Array, Array]  # the next stage and the pairs done, after the round


def _schedule(kind: ContractKind, problem: Problem) -> _Schedule:
    def next_one(problem: Problem, at: Any) -> Any:
        stage, then = next_stage(problem.plan, problem.line, kind.american, at)
        live = unfinished(problem.line, at)
        # After a bump of the variance the cells stretch, so that the steps keep their order.
        line, rows = problem.line, (stage.row, stage.row - 1)
        bumped, planned = (
            jnp.subtract(*(x(k).variance for k in rows)) for x in (line.date, line.event_info)
        )
        stretch = jnp.where(abs(bumped - planned) < planned / 4, jnp.sqrt(bumped / planned), 1)
        stage = stage._replace(
            pairs=jnp.where(live, stage.pairs, 0), cell=stage.cell * lax.stop_gradient(stretch)
        )
        return stage.as_numbers(), then._replace(row=jnp.where(live, then.row, 0))

    def plan_next(state: Any) -> Any:
        count, at, stages = state
        numbers, at = jax.vmap(next_one)(problem, at)
        return count + 1, at, with_element(stages, count + 1, numbers)

    at, before = jax.vmap(at_expiry)(problem.line)
    numbers = before.as_numbers().T
    room = jnp.zeros((max_stages(problem.line.dates.shape[1]) + 2, *numbers.shape), numbers.dtype)
    start = np.int32(0), at, with_element(room, 0, numbers)
    stages = lax.while_loop(lambda state: (state[1].row > 0).any(), plan_next, start)[2]
    pairs = stages[..., Stage._fields.index("pairs")]
    order = jnp.argsort(-jnp.ceil(pairs / _PAIRS).sum(axis=0)).astype(jnp.int32)
    return _Schedule(stages, order, jnp.sum(pairs > 0, axis=0, dtype=jnp.int32)[order])


def _blocks(contracts: int) -> int:
    return min(_MAX_BLOCKS * contracts, 2 * _MAX_BLOCKS + int(_BLOCKS_PER_CONTRACT * contracts))


def _stage(schedule: _Schedule, number: Array, contract: Array) -> Stage:
    numbers = schedule.stages.at[number, contract].get(mode="clip")
    return Stage.from_numbers(jnp.moveaxis(numbers, -1, 0))


def _with_line(stage: Stage, lines: Array) -> Stage:
    return stage._replace(level=lines[..., 0], tilt=lines[..., 1])


def _pack(problem: Problem, schedule: _Schedule, position: _Position) -> _Round:
    number, done, _, lines = position
    size, room = len(number), _blocks(len(number))
    waiting = _stage(schedule, number, schedule.order)
    blocks = jnp.where(waiting.pairs > 0, waiting.size // BLOCK, 0)
    ends = running_total(blocks)
    placed = (blocks > 0) & (ends <= room)
    ended = placed & (done + _PAIRS >= waiting.pairs)
    then = number + ended, jnp.where(ended, 0, done + jnp.where(placed, _PAIRS, 0))

    labels = np.arange(size * _MAX_BLOCKS, dtype=np.int32).reshape(size, _MAX_BLOCKS)
    own = labels[:1]
    places = jnp.where(
        placed[:, None] & (own < blocks[:, None]), (ends - blocks)[:, None] + own, room
    )
    label = jnp.full(room, labels.size, jnp.int32).at[places].set(labels, mode="drop")[:, None]
    rank, block = lax.div(label, np.int32(_MAX_BLOCKS)), lax.rem(label, np.int32(_MAX_BLOCKS))
    each = jnp.stack([schedule.order, number, done], axis=1).at[rank].get(mode="clip")
    contract, number, done = jnp.unstack(each, axis=-1)

    stage = _stage(schedule, number, contract).part(done, _PAIRS)
    old = _stage(schedule, number - (done == 0), contract)
    old = _with_line(old, lines.at[contract].get(mode="clip"))
    late, early = (
        Date(*jnp.unstack(problem.line.dates.at[contract, row].get(mode="clip"), axis=-1))
        for row in (stage.row, stage.row - 1)
    )
    terms = jax.tree.map(lambda x: x.at[contract].get(mode="clip"), problem.terms)
    nodes = PackedNodes(BLOCK * block + np.arange(BLOCK, dtype=np.int32)[None], _PAIRS)
    contract = jnp.where(rank < size, contract, size)
    buffer_index = contract * (WIDTH // BLOCK) + MARGIN // BLOCK + block
    return _Round(
        StagePass(terms, late, early, stage, old), nodes, contract, buffer_index[:, 0], then
    )


def _source(now: _Round, buffers: Array) -> tuple[Array, Array]:
    return buffers, jnp.minimum(now.contract * WIDTH, len(buffers) - WIDTH)


def _write_back(now: _Round, buffers: Array, blocks: Any) -> Array:
    return buffers.reshape(-1, BLOCK).at[now.buffer_index].set(blocks, mode="drop").ravel()


def _advance(
    kind: ContractKind, now: _Round, at: _Position, tape: Tape, slots: Slots
) -> tuple[Any, Tape]:
    stage, tape = now.stage_pass.run(kind, now.nodes, _source(now, at.excess), tape, slots)
    new = Block(0, now.nodes.indices).read(tape.even, slots.at(_PAIRS))
    lines = at.lines
    if uses_lines(lines.dtype):
        both = jnp.concatenate([stage.level, stage.tilt], axis=1)
        first = jnp.where(now.nodes.indices[:, 0] == 0, now.contract[:, 0], len(lines))
        lines = lines.at[first].set(both, mode="drop")
    return _Position(*now.then, _write_back(now, at.excess, new), lines), tape


def _start(problem: Problem, slots: int) -> tuple[_Position, Tape]:
    size, dtype = len(problem.terms.strike), problem.terms.strike.dtype
    none, nodes = jnp.zeros(size, jnp.int32), BLOCK * _blocks(size)
    steps = buffer(dtype, slots * nodes)
    tape = Tape(steps, steps, buffer(dtype, nodes))
    blank = jnp.zeros(size * WIDTH, dtype), jnp.zeros((size, 2), dtype)
    return _Position(none + 1, none, *blank), tape


def _unfinished(schedule: _Schedule, position: _Position) -> Array:
    return (position.next_stage <= schedule.counts).any()


def _today(schedule: _Schedule, position: _Position) -> tuple[Stage, Array]:
    counts = jnp.zeros_like(schedule.counts).at[schedule.order].set(schedule.counts)
    stage = _stage(schedule, counts, np.arange(len(counts), dtype=np.int32))  # type: ignore[arg-type]
    return _with_line(stage, position.lines), position.excess.reshape(-1, WIDTH)


def march(kind: ContractKind, problem: Problem) -> tuple[Stage, Array]:
    """Each contract's stage of today, and the excess on its nodes."""
    schedule = _schedule(kind, problem)

    def one_round(state: tuple[_Position, Tape]) -> tuple[_Position, Tape]:
        position, tape = state
        return _advance(kind, _pack(problem, schedule, position), position, tape, Slots())

    end = lax.while_loop(lambda x: _unfinished(schedule, x[0]), one_round, _start(problem, 1))
    return _today(schedule, end[0])


def march_with_adjoint(kind: ContractKind, problem: Problem, seed: Seed) -> Slopes:
    """Each contract's slopes. Each round is one page, which also records its starting state."""
    schedule, (start, tape) = _schedule(kind, problem), _start(problem, _PAIRS + 1)
    slots = Slots(0, BLOCK * _blocks(len(schedule.order)))

    def advance(position: _Position, page: Any) -> Any:
        now = _pack(problem, schedule, position)
        then, tape = _advance(kind, now, position, page[1], slots)
        return then, (position, tape)

    def retreat(page: Any, slopes: Slopes) -> Slopes:
        (position, tape), buffers = page, slopes.density.ravel()
        now = _pack(problem, schedule, position)
        blocks = buffers.reshape(-1, BLOCK).at[now.buffer_index].get(mode="clip")
        density = Block(0, now.nodes.indices).write(jnp.zeros_like(tape.stock), blocks)
        into = _write_back(now, buffers, 0), now.contract * WIDTH
        buffers, (late, early, strike, paid) = now.stage_pass.transpose(
            kind, now.nodes, _source(now, position.excess), tape, slots, density, into
        )
        rows = jnp.concatenate([now.stage_pass.stage.row, now.stage_pass.stage.row - 1], axis=1)
        both = jnp.concatenate([late, early], axis=1)
        return Slopes(
            buffers.reshape(-1, WIDTH),
            slopes.dates.at[now.contract, rows].add(both, mode="drop"),
            slopes.strike.at[now.contract].add(strike, mode="drop"),
            slopes.paid.at[now.contract].add(paid, mode="drop"),
            slopes.carried,
        )

    pages = Pages(
        advance,
        lambda position: _unfinished(schedule, position),
        lambda position: seed(*_today(schedule, position)),
        retreat,
    )
    return forward_and_adjoint(pages, start, (start, tape), room_for_checkpoints(start))[0]
