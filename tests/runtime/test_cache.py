"""Saved programs are reused when nothing has changed, and only then; trouble costs only time."""

import errno
import functools
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxopt_price as jp
from jaxopt_price import cli
from jaxopt_price.numerics import safe
from jaxopt_price.runtime import activity, cache, effort, keys, programs, threads
from jaxopt_price.runtime.programs import program

posix = pytest.mark.skipif(os.name != "posix", reason="needs owners and modes")
SQUARES = np.array([4.0, 9.0])


class Counter(activity.Watcher):
    count = 0

    def compiling(self):
        self.count += 1


def compiles(squares=SQUARES):
    """Whether a new process would have to compile. Either way its numbers must be right."""
    programs.held.cache_clear()
    with activity.watched_by(counter := Counter()):
        np.testing.assert_allclose(program(safe.sqrt)(squares), np.sqrt(squares), rtol=1e-6)
    return bool(counter.count)


def test_a_program_is_compiled_once_and_kept_private(folder):
    assert [compiles(), compiles()] == [True, False]
    if os.name == "posix":
        assert [x.stat().st_mode & 0o777 for x in (folder, *folder.iterdir())] == [0o700, 0o600]


def test_shapes_types_and_settings_have_their_own_programs(folder, monkeypatch):
    assert compiles() and compiles(np.ones(3)) and compiles(SQUARES.astype(np.float32))
    with jax.enable_x64(False):
        assert compiles()
    with jax.default_matmul_precision("bfloat16"):
        assert compiles()
    with jax.log_compiles():
        assert not compiles()
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    assert compiles()


@pytest.mark.parametrize(
    ("owner", "name", "other"),
    [(jax, "__version__", "9.9"), (keys, "_processor", lambda: "another processor")],
    ids=["jax", "processor"],
)
def test_another_installation_has_its_own_programs(folder, monkeypatch, owner, name, other):
    monkeypatch.setattr(keys, "_installation", keys._installation.__wrapped__)
    assert [compiles(), compiles()] == [True, False]
    monkeypatch.setattr(owner, name, other)
    assert compiles()


def test_a_small_job_takes_a_faster_program_and_never_the_reverse(folder, monkeypatch):
    monkeypatch.setattr(effort, "rows", 1)
    assert effort.level() == 0  # in a library
    monkeypatch.setattr(effort, "is_one_job", True)
    assert compiles()
    effort.rows = 1_000_000
    assert compiles() and compiles(np.ones(3))
    effort.rows = 1
    assert not compiles(np.ones(3))


def test_nothing_of_a_user_is_saved(folder):
    @functools.wraps(safe.sqrt)
    def impostor(x):
        return -x

    class Mine(jp.BlackScholes):
        pass

    np.testing.assert_array_equal(program(impostor)(SQUARES), -SQUARES)
    assert not folder.exists()
    local = jp.Market(spot=1.0, rate=0.0, vol=jp.LocalVol(lambda _, spot, time: 0.2))
    for foreign in (jax.tree.structure(local), Mine, functools.partial(safe.at_least, SQUARES)):
        assert keys.describe(foreign) is None


def test_static_fields_tell_programs_apart():
    methods = jp.Binomial(64), jp.Binomial(65), jp.Trinomial(64), jp.FiniteDifference()
    assert len({keys.describe(jax.tree.structure(x)) for x in methods}) == len(methods)


@pytest.mark.parametrize(
    "damage",
    [lambda x: b"", lambda x: x[:-9], lambda x: x[:900] + bytes([x[900] ^ 1]) + x[901:]],
    ids=["emptied", "cut short", "one bit"],
)
def test_damage_is_mended(folder, damage):
    compiles()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_one_program_cannot_stand_in_for_another(folder):
    compiles()
    (root,) = folder.iterdir()
    program(safe.is_positive)(SQUARES)
    (other,) = set(folder.iterdir()) - {root}
    other.replace(root)
    assert compiles()


@posix
@pytest.mark.parametrize("opened", ["folder", "file"])
def test_what_others_can_write_is_not_loaded(folder, opened):
    compiles()
    (folder if opened == "folder" else next(folder.iterdir())).chmod(0o777)
    assert compiles()


@posix
def test_an_open_folder_is_refused_aloud(folder, caplog):
    folder.mkdir()
    folder.chmod(0o770)
    assert jp.enable_cache(folder) is None and "other users can write" in caplog.text
    assert compiles() and not list(folder.iterdir())


@pytest.mark.skipif(os.name != "posix" or os.geteuid(), reason="only root can give a folder away")
def test_another_users_folder_is_not_loaded_from(folder):
    compiles()
    os.chown(folder, 12345, -1)
    assert compiles()


@posix
def test_a_full_disk_leaves_nothing_behind(folder):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        assert compiles()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert cache.unsaved and not list(folder.iterdir())


def test_a_read_only_folder_is_still_read(folder, monkeypatch):
    def refuse(*args, **kwargs):  # modes would not stop root
        raise OSError(errno.EROFS, "Read-only file system")

    compiles()
    for name in ("mkdir", "utime", "open"):
        monkeypatch.setattr(os, name, refuse)
    assert not compiles() and compiles(np.ones(3))
    assert len(list(folder.iterdir())) == 1


def test_the_least_recently_used_go_first_and_other_files_never(tmp_path):
    store = cache.Cache(tmp_path, limit=2500)
    (tmp_path / "notes.txt").write_bytes(bytes(5000))
    for age, name in enumerate("ab"):
        store.write(name, bytes(1000))
        os.utime(tmp_path / f"{name}.program", (age, age))
    store.read("a")
    store.write("c", bytes(1000))
    assert {x.stem for x in tmp_path.iterdir()} == {"a", "c", "notes"}
    store.clear()
    assert [x.name for x in tmp_path.iterdir()] == ["notes.txt"]


def test_the_environment_moves_limits_and_turns_off_the_cache(folder, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(folder / "moved"))
    monkeypatch.setenv("JAX_COMPILATION_CACHE_MAX_SIZE", "100")
    assert jp.enable_cache() == folder / "moved"
    assert compiles() and compiles()
    monkeypatch.delenv("JAX_COMPILATION_CACHE_MAX_SIZE")
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "600")
    assert jp.enable_cache() and compiles() and compiles()
    monkeypatch.setenv("JAX_ENABLE_COMPILATION_CACHE", "false")
    assert jp.enable_cache(folder) is None


def test_the_command_shows_and_clears(folder, capsys):
    compiles()
    assert cli.run(["cache"]) == 0
    assert f"{folder}\nprograms  1\n" in capsys.readouterr().out
    assert cli.run(["cache", "clear"]) == 0 and not list(folder.iterdir())


def test_filling_saves_what_its_jobs_compile(folder, monkeypatch, capsys):
    """The real jobs take minutes."""
    monkeypatch.setattr("jaxopt_price.desk.precompile.usual_jobs", lambda: [compiles])
    assert cli.run(["cache", "fill"]) == 0
    assert "programs  1" in capsys.readouterr().out and not compiles()


def test_filling_fails_aloud_if_nothing_can_be_saved(folder, capsys):
    folder.write_text("a file where the folder should be")
    assert cli.run(["cache", "fill"]) == 2
    assert "cannot keep programs" in capsys.readouterr().err


# Prints a result, and whether it was compiled. The second line has LAPACK in its program.
SCRIPT = """
import pathlib, sys, numpy as np, jaxopt_price as jp
from jaxopt_price.numerics import least_squares, safe
from jaxopt_price.runtime import activity, programs
class Say(activity.Watcher):
    def compiling(self): print("compiled")
activity.watchers.append(Say())
jp.enable_cache(sys.argv[1])
if len(sys.argv) > 2:
    path = pathlib.Path(safe.__file__)
    path.write_text(path.read_text().replace("zero, 0,", "zero, 7,"))
print(programs.program(safe.sqrt)(0.0))
"""
LAPACK = "print(programs.program(least_squares.regress)([np.ones(4)], np.ones(4), True).round(3))"


def python(code, *arguments, **more):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    more.setdefault("env", {**os.environ, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"})
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **more)


def printed(process):
    words = process.communicate()[0].split()
    assert process.returncode == 0
    return words


@pytest.mark.slow
def test_two_processes_at_once_and_then_a_third(tmp_path):
    # JAX's own cache is on too, and this fills it.
    printed(python(SCRIPT + LAPACK, tmp_path / "elsewhere"))
    for process in [python(SCRIPT + LAPACK, tmp_path) for _ in range(2)]:
        assert [x for x in printed(process) if x != "compiled"] == ["0.0", "[1.]"]
    assert printed(python(SCRIPT + LAPACK, tmp_path)) == ["0.0", "[1.]"]


@pytest.mark.slow
def test_edited_source_is_never_served_an_old_program(tmp_path):
    shutil.copytree(Path(jp.__file__).parent, tmp_path / "jaxopt_price")
    run = functools.partial(python, SCRIPT, tmp_path / "cache", cwd=tmp_path)
    assert printed(run()) == ["compiled", "0.0"]
    # This process edits the source after importing it, so must not save under the new name.
    assert printed(run("edit")) == ["compiled", "0.0"]
    assert printed(run()) == ["compiled", "7.0"]


def test_importing_and_pricing_change_no_setting_and_write_no_file(tmp_path):
    code = """
import os, jax, polars
before = dict(os.environ), dict(jax.config.values)
from jaxopt_price import *
option = Option(strike=1.0, expiry=1.0, is_call=True, exercise=European())
price(option, Market(spot=1.0, rate=0.0, vol=0.2))
# JAX registers further settings as it loads its own modules.
assert before == (dict(os.environ), {name: jax.config.values[name] for name in before[1]})
"""
    kept = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    printed(python(code, env={**kept, "HOME": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}))
    assert not list(tmp_path.iterdir())


def test_a_program_compiled_ahead_is_compiled_once(folder, monkeypatch):
    done, squares = threading.Event(), np.ones(77)
    monkeypatch.setattr(threads, "core_count", lambda: 2)
    with activity.watched_by(counter := Counter()):
        threads.ahead(lambda: 1 / 0, lambda: (program(safe.sqrt)(squares), done.set()))
        program(safe.sqrt)(squares)
        assert done.wait(60)
    assert counter.count == 1


def test_the_package_is_a_guest_in_the_process():
    code = "import sys; old = [*sys.meta_path]; import jaxopt_price; print(old == sys.meta_path)"
    assert printed(python(code)) == ["True"]
    source = (x.read_text() for x in Path(jp.__file__).parent.rglob("*.py"))
    assert not any("clear_caches()\n" in x or "clear_caches()  #" in x for x in source)
