"""Results keep their inputs' sharding, and no rows pass between devices."""

import json
import os
import subprocess
import sys

import pytest

from . import meshes

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def outcomes():
    """The number of devices is fixed when JAX starts, hence a process."""
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "4"}
    command = [sys.executable, meshes.__file__]
    return json.loads(subprocess.check_output(command, env=environment))


@pytest.mark.parametrize("kind", [kind.name for kind in meshes.KINDS])
@pytest.mark.parametrize("idiom", [idiom.__name__ for idiom in meshes.IDIOMS])
def test_idiom(outcomes, idiom, kind):
    assert outcomes[f"{idiom} {kind}"] == "ok", outcomes[f"{idiom} {kind}"]
