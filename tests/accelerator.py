"""The programs lowered for CUDA, run on a CPU, and counts of what they do."""

import contextlib
import tempfile
from dataclasses import replace
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_price.methods.adaptive import packed_march, solve
from jaxopt_price.methods.adaptive.coefficients import kind_of
from jaxopt_price.methods.adaptive.timeline import timeline
from jaxopt_price.numerics.layout import lay_out

_CONTROL = ("while", "cond", "call", "end:")


def _cumsum_that_a_cpu_compiles():
    """JAX 0.12's CPU compiler aborts on the GPU's form of `cumsum`, even in a one-line program."""
    if jax.__version_info__ < (0, 11):
        return contextlib.nullcontext()
    return mock.patch("jax._src.lax.control_flow.loops._is_supported_cumred", return_value=False)


def lowered_for_cuda(fn, *args):
    """A function of arrays as it is lowered for CUDA, which can run on the CPU."""
    anywhere = [jax.export.DisabledSafetyCheck.platform()]
    export = jax.export.export(jax.jit(fn), platforms=["cuda"], disabled_checks=anywhere)
    with _cumsum_that_a_cpu_compiles():
        exported = export(*args)
    assert "xla_cpu" not in exported.mlir_module()
    return jax.jit(exported.call)


def for_cuda(fn, *args):
    """A call of `fn(*args)` in that form, which gives the leaves of the result."""
    leaves, treedef = jax.tree.flatten(args)
    program = lowered_for_cuda(lambda *x: jax.tree.leaves(fn(*treedef.unflatten(x))), *leaves)
    leaves = jax.device_put(leaves, jax.devices("cpu")[0])
    return lambda: jax.block_until_ready(program(*leaves))


def launches(call):
    """The kernels that a compiled call runs, as the profiler counts them."""
    call()
    with tempfile.TemporaryDirectory() as folder:
        options = jax.profiler.ProfileOptions()
        options.python_tracer_level = 0
        with jax.profiler.trace(folder, profiler_options=options):
            call()
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    events = (event for plane in profile.planes for line in plane.lines for event in line.events)
    return sum(not x.name.startswith(_CONTROL) and "hlo_op" in dict(x.stats) for x in events)


@jax.jit
def _nodes_stepped(option, market):
    def problem_of(option, market):
        contract = solve.Contract(option, replace(market, spot=None), market.spot[None], 1.0)
        line = timeline(option, contract.market)
        (x,) = solve.states(contract, line)
        return solve.problem_of(contract, line, x, x)

    problem = jax.vmap(problem_of)(option, market)
    schedule = packed_march._schedule(kind_of(option, market), problem)
    stages = packed_march.Stage.from_numbers(jnp.moveaxis(schedule.stages, -1, 0))

    def one_round(state):
        position, nodes = state
        now = packed_march._pack(problem, schedule, position)
        stepped = 2.0 * now.nodes.max_pairs * now.nodes.indices.size
        return packed_march._Position(*now.then, *position[2:]), nodes + stepped

    start = packed_march._start(problem, 1)[0]._replace(excess=None), 0.0
    end = jax.lax.while_loop(lambda x: packed_march._unfinished(schedule, x[0]), one_round, start)
    return end[1] / jnp.sum(2.0 * stages.pairs * stages.size)


def nodes_ratio(option, market):
    """The nodes that `AdaptiveGrid` steps on an accelerator, padding and all, over a CPU's."""
    leaves, layout = lay_out((option, market))
    return float(_nodes_stepped(*layout.treedef.unflatten(layout.rows(leaves, np))))
