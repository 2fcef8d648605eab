"""Solve one contract from expiry back to today, stage by stage. This is the CPU's version."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics.checkpoints import Pages, forward_and_adjoint, room_for_checkpoints
from ...numerics.loops import element, with_element
from .coefficients import ContractKind
from .grid import CAPACITY, WIDTH, Slots, Tape, buffer
from .nodes import OwnNodes
from .stage_pass import Problem, Seed, Slopes, StagePass
from .stages import Progress, Stage, at_expiry, next_stage, unfinished
from .timeline import Timeline

# The adjoint records the solve in pages. A page holds this many nodes, for even steps and again for
# odd ones, in this many stages. That covers the whole life of 99 in 100 listed options, and it fits
# in a core's cache.
_PAGE_NODES, _PAGE_STAGES = 24_576, 64


def _pass(problem: Problem, stage: Stage, old: Stage) -> StagePass:
    line = problem.line
    return StagePass(problem.terms, line.date(stage.row), line.date(stage.row - 1), stage, old)


def march(kind: ContractKind, problem: Problem) -> tuple[Stage, Array]:
    """Today's stage, and the excess on its nodes."""
    line = problem.line

    def one_stage(state: Any) -> Any:
        at, old, tape = state
        stage, then = next_stage(problem.plan, line, kind.american, at)
        nodes = OwnNodes(stage.size)
        return then, *_pass(problem, stage, old).run(kind, nodes, (tape.even, 0), tape, Slots())

    start = *at_expiry(line), Tape(*[buffer(line.dates.dtype)] * 3)
    _, stage, tape = lax.while_loop(lambda state: unfinished(line, state[0]), one_stage, start)
    return stage, tape.even


class _Position(NamedTuple):
    at: Progress
    done: Array  # pairs of steps of the next stage
    old: Array  # the last stage, as numbers
    excess: Any


class _Page(NamedTuple):
    """One page of the record. Its tape and its stages begin with the state that it starts from."""

    tape: Tape
    stages: Array
    length: Array  # the number of stages
    last: Array  # where the last stage's excess lies


def _start(line: Timeline) -> _Position:
    at, stage = at_expiry(line)
    return _Position(at, np.int32(0), stage.as_numbers(), buffer(line.dates.dtype))  # type: ignore[arg-type]


def workspace(dtype: Any) -> tuple[_Page, Any]:
    """Memory for `march_with_adjoint`, which is reused for each contract without being cleared."""
    none, nodes = jnp.zeros((), jnp.int32), buffer(dtype, _PAGE_NODES + CAPACITY)
    start = _start(Timeline(nodes, nodes, none, None))  # type: ignore[arg-type]
    stages = jnp.zeros((_PAGE_STAGES + 1, len(start.old)), dtype)
    return _Page(Tape(nodes, nodes, buffer(dtype)), stages, none, none), room_for_checkpoints(start)


def _advance(
    kind: ContractKind, problem: Problem, start: _Position, page: _Page
) -> tuple[_Position, _Page]:
    def one_stage(state: tuple[_Position, _Page]) -> tuple[_Position, _Page]:
        (at, done, old, _), page = state
        whole, then = next_stage(problem.plan, problem.line, kind.american, at)
        before = Stage.from_numbers(old)
        slots = Slots(page.last + before.size, whole.size)
        stage = whole.part(done, (_PAGE_NODES - slots.first) // whole.size - 1)
        source = page.tape.even, page.last
        stage, tape = _pass(problem, stage, before).run(
            kind, OwnNodes(stage.size), source, page.tape, slots
        )
        ended, numbers = done + stage.pairs == whole.pairs, stage.as_numbers()
        at = jax.tree.map(lambda a, b: jnp.where(ended, a, b), then, at)
        stages = with_element(page.stages, page.length + 1, numbers)
        position = _Position(at, jnp.where(ended, 0, done + stage.pairs), numbers, None)
        return position, _Page(tape, stages, page.length + 1, slots.at(stage.pairs))

    def has_room(state: tuple[_Position, _Page]) -> Array:
        position, page = state
        fits = (page.length < _PAGE_STAGES) & (page.last <= _PAGE_NODES - 3 * CAPACITY)
        return fits & unfinished(problem.line, position.at)

    tape = page.tape._replace(even=lax.dynamic_update_slice(page.tape.even, start.excess, (0,)))
    page = _Page(tape, with_element(page.stages, 0, start.old), *[jnp.zeros_like(page.length)] * 2)
    end, page = lax.while_loop(has_room, one_stage, (start._replace(excess=None), page))
    return end._replace(excess=lax.dynamic_slice(page.tape.even, (page.last,), (WIDTH,))), page


def _adjoint_of_page(kind: ContractKind, problem: Problem, page: _Page, slopes: Slopes) -> Slopes:
    def one_stage(done: Array, state: tuple[Array, Slopes]) -> tuple[Array, Slopes]:
        last, slopes = state
        stage, old = (
            Stage.from_numbers(element(page.stages, page.length - done - k)) for k in (0, 1)
        )
        slots = Slots(last - stage.pairs * stage.size, stage.size)
        source, into = (page.tape.even, slots.first - old.size), (jnp.zeros_like(slopes.density), 0)
        density, (late, early, strike, paid) = _pass(problem, stage, old).transpose(
            kind, OwnNodes(stage.size), source, page.tape, slots, slopes.density, into
        )
        both, corner = jnp.stack([early, late]), (jnp.uint32(stage.row - 1), jnp.uint32(0))
        both += lax.dynamic_slice(slopes.dates, corner, both.shape)
        dates = lax.dynamic_update_slice(slopes.dates, both, corner)
        sums = slopes.strike + strike, slopes.paid + paid
        return source[1], Slopes(density, dates, *sums, slopes.carried)

    return lax.fori_loop(np.int32(0), page.length, one_stage, (page.last, slopes))[1]


def march_with_adjoint(
    kind: ContractKind, problem: Problem, seed: Seed, room: Any
) -> tuple[Slopes, Any]:
    """The price's slopes, and the `workspace` for the next contract."""
    pages = Pages(
        advance=lambda position, page: _advance(kind, problem, position, page),
        unfinished=lambda position: unfinished(problem.line, position.at),
        seed=lambda position: seed(Stage.from_numbers(position.old), position.excess),
        retreat=lambda page, slopes: _adjoint_of_page(kind, problem, page, slopes),
    )
    slopes, *room = forward_and_adjoint(pages, _start(problem.line), *room)
    return slopes, tuple(room)
