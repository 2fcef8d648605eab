"""Tests and docstring examples run in float64, with JAX's implicit promotions forbidden."""

import os

# Through the environment, so that the pricer's worker threads and child processes follow suit.
os.environ["JAX_ENABLE_X64"] = "1"
os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"
os.environ["MPLBACKEND"] = "Agg"
