"""The package keeps to the layers in .importlinter."""

import subprocess
import sys
from pathlib import Path


def test_imports_point_down():
    # In a process of its own, because the linter reconfigures logging.
    code = "from importlinter.cli import lint_imports; exit(lint_imports(no_cache=True))"
    run = subprocess.run(
        [sys.executable, "-c", code], cwd=Path(__file__).parents[1], capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout + run.stderr
