"""How hard the compiler works. This does not import JAX.

A command that runs one small job ends sooner with less. In a library, a program may go on to serve
any number of calls, and always gets the full effort.
"""

import math
from importlib.metadata import version
from typing import Any

# Whether the process ends with its job, and if so the rows that the job prices.
is_one_job, rows = False, math.inf


def level() -> int:
    """0 for the full effort, 1 for a third less, and 2 for code that runs six times as slowly."""
    return (rows <= 10_000) + (rows <= 32) if is_one_job else 0


def options(level: int) -> dict[str, Any]:
    # XLA's older code generator, which later releases do not have.
    older = level and version("jaxlib").startswith("0.10.")
    quicker = {"xla_cpu_use_fusion_emitters": False} if older else {}
    return quicker | ({"xla_backend_optimization_level": 0} if level == 2 else {})
