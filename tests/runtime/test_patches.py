"""No program is saved, loaded or kept that is of other code than is running."""

import contextlib
import importlib
import os
import pkgutil
import shutil
from pathlib import Path
from unittest import mock

import jax
import pytest

import jaxopt_price as jp
from jaxopt_price.numerics import safe
from jaxopt_price.runtime import own_code, programs
from jaxopt_price.runtime.programs import program

from .test_cache import SQUARES, compiles, posix, printed, python

CALL = jp.Option(strike=100.0, expiry=1.0, is_call=True, exercise=jp.European())
MARKET = jp.Market(spot=100.0, rate=0.05, vol=0.2)
TRUE = pytest.approx(10.450583572185565, abs=1e-9)  # Hull's example


def price():
    return float(jp.price(CALL, MARKET))


def in_a_new_process():
    programs.held.cache_clear()
    return price()


@contextlib.contextmanager
def _other_code():
    """As a debugger or an automatic reload does: the function stays, and its code is swapped."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jp.Method.price, "__code__", (lambda self, o, market: market.spot).__code__)
        yield


PATCHES = {
    "method": lambda: mock.patch.object(jp.BlackScholes, "price", lambda self, o, m: m.spot),
    "base class": lambda: mock.patch.object(jp.Method, "price", lambda self, o, m: m.spot),
    "a mock": lambda: mock.patch.object(jp.BlackScholes, "price", side_effect=lambda o, m: m.spot),
    "code": _other_code,
}


@pytest.fixture(autouse=True)
def nothing_in_memory():
    programs.held.cache_clear()


def test_the_package_as_imported_and_used_is_not_patched():
    """Otherwise nothing would ever be saved."""
    for module in pkgutil.walk_packages(jp.__path__, "jaxopt_price."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
    assert price() == TRUE
    assert not own_code.patches()


@pytest.mark.parametrize("patch", PATCHES)
@pytest.mark.parametrize("saved_already", [False, True])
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


def test_a_patched_model_is_followed_with_what_it_reads(folder):
    market, level = jp.Market(spot=100.0, rate=0.05, vol=jp.VolCurve([1.0], [0.2])), [0.0]
    assert jp.price(CALL, market) == TRUE
    with mock.patch.object(jp.VolCurve, "totals", lambda self: level[0] ** 2 * self.times):
        for level[0] in (0.0, 0.2):
            flat = jp.Market(spot=100.0, rate=0.05, vol=level[0])
            assert jp.price(CALL, market) == pytest.approx(float(jp.price(CALL, flat)))
        level[0] = 0.5
    assert jp.price(CALL, market) == TRUE


@pytest.mark.parametrize(
    "patch",
    [
        _other_code,
        lambda: mock.patch.object(jp.Binomial, "solve", jp.BlackScholes.solve),
        lambda: mock.patch.object(jp.Heston, "moved"),
    ],
    ids=["code", "another of our own", "a model"],
)
def test_under_any_patch_the_saved_program_is_neither_read_nor_replaced(folder, patch):
    assert compiles()
    (path,) = folder.iterdir()
    before = path.read_bytes()
    with patch():
        programs.held.cache_clear()
        with mock.patch("jaxopt_price.runtime.programs.serialize_executable") as reader:
            assert program(safe.sqrt)(SQUARES)[0] == 2
        assert not reader.deserialize_and_load.called and not reader.serialize.called
    assert path.read_bytes() == before and not compiles()


START = """
import importlib, os, pathlib, sys, jaxopt_price as jp
from unittest import mock
from jaxopt_price.numerics import safe
from jaxopt_price.runtime import programs
jp.enable_cache(sys.argv[1])
"""
END = "\nprint(programs.program(safe.sqrt)(0.0))"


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
def test_an_edit_that_is_reloaded_and_undone_is_never_saved(tmp_path):
    _release(tmp_path, 0)
    middle = """
path = pathlib.Path(safe.__file__); text = path.read_text()
path.write_text(text.replace("zero, 0,", "zero, 77,")); importlib.reload(safe)
path.write_text(text); importlib.reload(jp.runtime.sources); importlib.reload(jp)"""
    assert printed(python(START + middle + END, "cache", cwd=tmp_path)) == ["77.0"]
    assert not (tmp_path / "cache").exists()


@posix
@pytest.mark.slow
def test_jax_keeps_nothing_in_an_open_folder_either(tmp_path):
    tmp_path.chmod(0o777)
    env = {**os.environ, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    env["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path)
    code = START.replace("sys.argv[1]", "") + END
    assert printed(python(code, env=env)) == ["0.0"] and not list(tmp_path.iterdir())
