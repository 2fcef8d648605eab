"""Tests and docstring examples run in float64, with JAX's implicit rank promotion forbidden."""

import atexit
import os
import shutil
import tempfile

# Through the environment, so that the pricer's worker threads and child processes follow suit.
os.environ["JAX_ENABLE_X64"] = "1"
os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"
os.environ["MPLBACKEND"] = "Agg"

# Compiling is most of the time, so the processes of one run share their programs.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder = tempfile.mkdtemp(prefix="jaxopt-price-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.3"
