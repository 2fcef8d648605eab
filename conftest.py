"""Tests and docstring examples run in float64, with JAX's implicit rank promotion forbidden."""

import atexit
import gc
import os
import shutil
import tempfile
from importlib.metadata import version

import pytest

# Through the environment, so that the pricer's worker threads and child processes follow suit.
os.environ["JAX_ENABLE_X64"] = "1"
os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"
os.environ["MPLBACKEND"] = "Agg"

# Tracing makes millions of lasting objects, which the collector would look over again and again.
gc.set_threshold(500_000, 100)

# Compiling is most of the time, so the processes of one run share their programs.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder = tempfile.mkdtemp(prefix="jaxopt-price-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"

# For the same reason most machine code is left unoptimised, and on JAX 0.10 comes from XLA's older
# and quicker generator. Plain calls of the default methods are compiled as users' are, and with
# `make test OPTIMISED=1` everything is.
QUICK = not os.environ.get("OPTIMISED")
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(QUICK)
AS_FOR_USERS = {
    "xla_backend_optimization_level": 3,
    "xla_llvm_disable_expensive_passes": False,
    "xla_disable_hlo_passes": "none",
}
if QUICK:
    os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
    flags = "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops"
    if version("jaxlib").startswith("0.10."):
        AS_FOR_USERS["xla_cpu_use_fusion_emitters"] = True
        flags += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", flags)


def default_programs():
    """For each default method, the texts that all occur in the description of its programs."""
    import jax

    import jaxopt_price as jp
    from jaxopt_price.engine import prepare
    from jaxopt_price.runtime.keys import describe

    def text(x):
        return describe(jax.tree.structure(x))

    def method(exercise, **more):
        option = jp.Option(strike=1.0, expiry=1.0, is_call=False, exercise=exercise)
        market = jp.Market(**{"spot": 1.0, "rate": 0.1, "vol": 0.2} | more)
        return text(prepare(option, market, None)[0])

    costs = jp.Leland(0.2, 0.01, 0.02)
    heston = jp.Heston(0.04, 1.0, 0.04, 0.5, -0.5)
    return [
        [method(jp.European())],
        [method(jp.American())],
        [method(jp.American(), dividends=jp.CashDividends([0.5], [0.1]))],
        # The general grid has too many variants, and too slow, to take them all.
        [method(jp.American(), rate=-0.01, dividend_yield=-0.02), "'price_rows'"],
        [method(jp.American(), vol=costs), text(costs), "'price_rows'"],
        [method(jp.European(), vol=heston), "'price_rows'"],
        [method(jp.American(), vol=heston), "'price_rows'"],
    ]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.startswith("jaxopt_price/methods/montecarlo/"):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session", autouse=True)
def compiled_programs():
    from jaxopt_price import enable_cache
    from jaxopt_price.runtime import programs

    enable_cache()
    usual, defaults = programs.compiler_options, default_programs()

    def options(lowered, device, description, level):
        is_default = any(all(x in (description or "") for x in texts) for texts in defaults)
        return (AS_FOR_USERS if is_default else {}) | usual(lowered, device, description, level)

    with pytest.MonkeyPatch.context() as patch:
        if QUICK:
            patch.setattr(programs, "compiler_options", options)
        yield


@pytest.fixture(autouse=True)
def optimisation(request):
    import jax

    wanted = not QUICK or request.node.get_closest_marker("optimised")
    jax.config.update("jax_disable_most_optimizations", not wanted)


@pytest.fixture(scope="module", autouse=True)
def room_for_programs():
    """The tests' own `jit`s would use up the memory mappings that Linux allows a process.

    What earlier modules left is frozen, or each full collection would take seconds.
    """
    import jax

    from jaxopt_price.runtime.programs import share_of_mappings

    if share_of_mappings() > 0.5:
        jax.clear_caches()
        gc.unfreeze()
    gc.collect()
    gc.freeze()
