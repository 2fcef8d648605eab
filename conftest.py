"""Tests and docstring examples run in float64, with JAX's implicit rank promotion forbidden."""

import atexit
import os
import shutil
import tempfile
from importlib.metadata import version

import pytest

# Through the environment, so that the pricer's worker threads and child processes follow suit.
os.environ["JAX_ENABLE_X64"] = "1"
os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"
os.environ["MPLBACKEND"] = "Agg"

# Compiling is most of the time, so the processes of one run share their programs.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder = tempfile.mkdtemp(prefix="jaxopt-price-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.3"

# For the same reason machine code is left unoptimised, and on JAX 0.10 comes from XLA's older and
# quicker generator. `make test OPTIMISED=1` compiles everything as users do, in twice the time.
QUICK = not os.environ.get("OPTIMISED")
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(QUICK)
if QUICK and version("jaxlib").startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )


@pytest.fixture(autouse=True)
def optimisation(request):
    import jax

    wanted = not QUICK or request.node.get_closest_marker("optimised")
    jax.config.update("jax_disable_most_optimizations", not wanted)
