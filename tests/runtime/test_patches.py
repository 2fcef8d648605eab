"""No program is saved, loaded or kept that is of other code than is running."""

import contextlib
import importlib
import os
import pkgutil
import shutil
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_price as jp
from jaxopt_price.methods.integral import scheme
from jaxopt_price.numerics import normal, safe
from jaxopt_price.runtime import executables, libraries, sources
from jaxopt_price.runtime.programs import Program

from .test_cache import SQUARES, compiles, posix, printed, python

CALL = jp.Option(strike=100.0, expiry=1.0, is_call=True, exercise=jp.European())
MARKET = jp.Market(spot=100.0, rate=0.05, vol=0.2)
TRUE = pytest.approx(10.450583572185565, abs=1e-9)  # Hull's example


def price():
    return float(jp.price(CALL, MARKET))


def in_a_new_process():
    executables.held.cache_clear()
    return price()


@contextlib.contextmanager
def _other_code():
    """As a debugger or an automatic reload does: the function stays, and its code is swapped."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jp.Method.price, "__code__", (lambda self, o, market: market.spot).__code__)
        yield


PATCHES = {
    "method": lambda: mock.patch.object(jp.BlackScholes, "price", lambda self, o, m: m.spot),
    "function": lambda: mock.patch(f"{jp.BlackScholes.__module__}.cdf", normal.pdf),
    "jax": lambda: mock.patch("jax.numpy.exp", lambda x: 1 + x),
    "jax by its own": lambda: mock.patch("jax.numpy.exp", jnp.cosh),
}


@pytest.fixture(autouse=True)
def nothing_in_memory():
    executables.held.cache_clear()


def test_the_package_as_imported_and_used_is_not_patched():
    """Otherwise nothing would ever be saved. Modules that are traced must keep no other state."""
    for module in pkgutil.walk_packages(jp.__path__, "jaxopt_price."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
    assert price() == TRUE
    assert not sources.patches() and not libraries.inner_patches()


@pytest.mark.parametrize("patch", PATCHES)
@pytest.mark.parametrize("saved_already", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_patch_is_honoured_and_leaves_nothing_behind(folder, patch, saved_already):
    if saved_already:
        assert price() == TRUE and list(folder.iterdir())
    with PATCHES[patch]():
        assert in_a_new_process() != TRUE
    assert price() == TRUE
    assert in_a_new_process() == TRUE and list(folder.iterdir())


def test_a_patched_method_is_noticed_by_a_process_that_has_its_program():
    assert price() == TRUE
    with PATCHES["method"]():
        assert price() == 100
    assert price() == TRUE


@pytest.mark.slow
def test_a_trace_under_the_users_jit_does_not_outlive_the_patch(folder):
    def delta():
        return jax.grad(lambda s: jp.price(CALL, jp.Market(spot=s, rate=0.05, vol=0.2)))(100.0)

    with PATCHES["method"]():
        assert delta() == 1
    assert delta() == pytest.approx(0.6368306511756191)
    assert in_a_new_process() == TRUE


def test_a_trace_that_we_never_saw_made_is_not_saved(folder):
    """`jnp.sqrt` is jitted, so JAX keeps its trace of the patch after that is undone."""
    jax.clear_caches()
    try:
        with mock.patch("jax._src.lax.lax.sqrt", jax.lax.neg):
            assert jnp.sqrt(SQUARES)[0] == -4
        assert [compiles(), compiles()] == [True, False]
    finally:
        jax.clear_caches()


@pytest.mark.parametrize(
    "patch",
    [
        _other_code,
        lambda: mock.patch.dict(scheme.SCHEMES, fast=scheme.SCHEMES["high"]),
        lambda: mock.patch("jaxopt_price.runtime.tiling.MEMORY_BUDGET", 1),
        lambda: mock.patch.object(safe, "abs", np.negative, create=True),
        lambda: mock.patch("math.pi", 3.0),
        lambda: mock.patch("numpy.sinh"),
    ],
    ids=["code", "table", "constant", "builtin", "a library's constant", "a library's mock"],
)
def test_under_any_patch_the_saved_program_is_neither_read_nor_replaced(folder, patch):
    assert compiles()
    (path,) = folder.iterdir()
    before = path.read_bytes()
    with patch():
        executables.held.cache_clear()
        with mock.patch("jaxopt_price.runtime.programs.serialize_executable") as reader:
            assert Program(safe.sqrt)(SQUARES)[0] == 2
        assert not reader.deserialize_and_load.called
    assert path.read_bytes() == before and not compiles()


def test_nothing_is_saved_under_a_patch_of_jaxs_insides(folder):
    with mock.patch("jax._src.lax.lax.cosh", lambda x: x):
        assert compiles()
    assert not list(folder.iterdir())


START = """
import importlib, os, pathlib, sys, jaxopt_price as jp
from unittest import mock
from jaxopt_price.numerics import safe
from jaxopt_price.runtime import programs
jp.enable_cache(sys.argv[1])
"""
END = "\nprint(programs.Program(safe.sqrt)(0.0))"


def _release(path, root_of_zero):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(jp.__file__).parent, path / "jaxopt_price", ignore=ignored)
    source = path / "jaxopt_price/numerics/safe.py"
    source.write_text(source.read_text().replace("zero, 0,", f"zero, {root_of_zero},"))


@posix
@pytest.mark.slow
def test_a_link_switched_under_a_running_process(tmp_path):
    _release(tmp_path / "old", 0)
    _release(tmp_path / "new", 7)
    (tmp_path / "current").symlink_to("old")
    env = {**os.environ, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    env["PYTHONPATH"] = str(tmp_path / "current")
    switch = "os.remove('current'); os.symlink('new', 'current')"
    for middle, root in ((switch, "0.0"), ("", "7.0")):
        assert printed(python(START + middle + END, "cache", cwd=tmp_path, env=env)) == [root]
    assert len(list((tmp_path / "cache").iterdir())) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "middle",
    [
        "importlib.reload(safe); importlib.reload(jp)",
        "with mock.patch.object(safe, 'at_least'): import jaxopt_price.market",
    ],
    ids=["a reload", "an import under a patch"],
)
def test_what_cannot_be_undone_ends_the_saving(tmp_path, middle):
    assert printed(python(START + middle + END, tmp_path)) == ["0.0"]
    assert not list(tmp_path.iterdir())


@posix
@pytest.mark.slow
def test_jax_keeps_nothing_in_an_open_folder_either(tmp_path):
    tmp_path.chmod(0o777)
    env = {**os.environ, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    env["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path)
    code = START.replace("sys.argv[1]", "") + END
    assert printed(python(code, env=env)) == ["0.0"] and not list(tmp_path.iterdir())
