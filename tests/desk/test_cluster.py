"""Dask workers, as real processes on loopback, give the numbers of a run in this process."""

import contextlib
import functools
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import polars as pl
import pytest
from distributed import Client, LocalCluster
from polars.testing import assert_frame_equal

import jaxopt_price as jp
from jaxopt_price import cli
from jaxopt_price.books.book import Book
from jaxopt_price.books.settings import Settings
from jaxopt_price.desk import cluster, jobs
from tests.data import frames

pytestmark = pytest.mark.slow

BOOK = pl.DataFrame({"strike": np.linspace(-5, 150, 300)}).with_columns(
    type=pl.lit("put"), exercise=pl.lit("european"), spot=100, expiry=1, rate=0.04, vol=0.2
)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    # The last digits depend on the machine code, so the workers too must compile as users do.
    options["env"] = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "False", "XLA_FLAGS": ""}
    with LocalCluster(n_workers=2, **options) as local, Client(local) as client:
        yield client


def test_the_command_line_and_risk(client, tmp_path):
    BOOK.write_parquet(path := tmp_path / "book.parquet")
    flags = ["--cluster", client.scheduler.address, "--chunk-rows", "40"]
    assert cli.run(["price", str(path), "-o", str(tmp_path / "out.parquet"), *flags]) == 0
    assert_frame_equal(
        pl.read_parquet(tmp_path / "out.parquet"), jp.price_book(BOOK), check_exact=True
    )
    there = jp.risk_report(BOOK, client=client, chunk_rows=200, buckets=True)
    here = jp.risk_report(BOOK)
    for theirs, ours in zip(
        (*frames(there), there.buckets), (*frames(here), here.buckets), strict=True
    ):
        assert_frame_equal(theirs, ours)


def test_var_and_explain(client):
    history = pl.read_csv(Path(__file__).parents[2] / "examples" / "history.csv").filter(
        underlying="ACME"
    )
    dates = {"from_": "2026-01-02", "to": "2026-01-02"}
    for call in (
        functools.partial(jp.value_at_risk, BOOK, history),
        functools.partial(jp.explain_pnl, BOOK, BOOK.with_columns(spot=98), **dates),
    ):
        assert_frame_equal(call(client=client, chunk_rows=100), call())


def test_the_devices_of_this_process_are_refused(client):
    with pytest.raises(jp.BookError, match="give the number of its own"):
        jp.price_book(BOOK, client=client, devices=jax.devices())
    assert_frame_equal(jp.price_book(BOOK, client=client, devices=1), jp.price_book(BOOK))


def test_a_worker_killed_in_the_middle(client):
    workers = client.run(os.getpid)
    results = []
    for _, result in jobs.prices(Book(BOOK, Settings(chunk_rows=20), ["vol"]), client):
        results.append(result)
        if len(results) == 3:
            # The one that holds the most results, which are lost with it.
            held = client.has_what()
            victim = max(workers, key=lambda address: len(held[address]))
            os.kill(workers[victim], signal.SIGKILL)
    assert victim not in client.nthreads()
    expected = jp.price_book(BOOK).drop(BOOK.columns)
    assert_frame_equal(pl.concat(results), expected, check_exact=True)


# A scheduler that prints its address, and cannot import the package.
SCHEDULER = """
import asyncio, sys, distributed
sys.modules["jaxopt_price"] = None
async def serve():
    local = "127.0.0.1:0"
    scheduler = await distributed.Scheduler(host="127.0.0.1", port=0, dashboard_address=local)
    print(scheduler.address, flush=True)
    await scheduler.finished()
asyncio.run(serve())
"""


@pytest.fixture
def fails(tmp_path, capsys):
    """Price on a cluster, which must end in exit code 2 and no file. Gives the last line."""

    def run(address):
        BOOK.write_parquet(path := tmp_path / "book.parquet")
        flags = ["--cluster", address, "--chunk-rows", "20", "-o", str(tmp_path / "out.csv")]
        assert cli.run(["price", str(path), *flags]) == 2
        err = capsys.readouterr().err
        assert os.listdir(tmp_path) == [path.name] and "Traceback" not in err
        return err.splitlines()[-1]

    return run


def after_one_result(monkeypatch, trouble):
    result = cluster._Cluster.result

    def first(self, future):
        found = result(self, future)
        monkeypatch.setattr(cluster._Cluster, "result", result)
        trouble()
        return found

    monkeypatch.setattr(cluster._Cluster, "result", first)


@contextlib.contextmanager
def running(*command, **more):
    quiet = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, *command], **quiet, **more) as process:
        try:
            yield process
        finally:
            process.kill()


WORKER = """
import asyncio, sys, distributed
async def work():
    local = "127.0.0.1:0"
    worker = await distributed.Worker(sys.argv[1], host="127.0.0.1", dashboard_address=local)
    print(worker.address, flush=True)
    await worker.finished()
asyncio.run(work())
"""


@pytest.mark.parametrize("release", ["this", "edited", "older"])
def test_a_worker_that_joins_later(release, fails, monkeypatch, tmp_path_factory):
    folder = tmp_path_factory.mktemp("worker")
    package = shutil.copytree(Path(jp.__file__).parent, folder / "jaxopt_price")
    if release == "edited":
        (package / "limits.py").write_text((package / "limits.py").read_text() + "\n")
    if release == "older":
        (package / "__init__.py").write_text("")
        (package / "desk/cluster.py").write_text("")
        (package / "runtime/sources.py").unlink()
    with contextlib.ExitStack() as stack:
        address = stack.enter_context(running("-c", SCHEDULER)).stdout.readline().decode().strip()
        client = stack.enter_context(Client(address, set_as_default=False))
        if release == "this":
            client.register_worker_callbacks(functools.partial(jp.enable_cache, folder / "cache"))
        check, joined = cluster._Cluster.check_workers, []

        def check_and_join(self):
            check(self)
            if not joined:
                worker = stack.enter_context(running("-c", WORKER, address, cwd=folder))
                joined.append(worker.stdout.readline().decode().strip())

        monkeypatch.setattr(cluster._Cluster, "check_workers", check_and_join)
        if release == "this":
            assert_frame_equal(jp.price_book(BOOK, client=client), jp.price_book(BOOK))
            assert client.run(
                lambda: str(sys.modules["jaxopt_price.runtime.cache"].active.folder)
            ) == {joined[0]: str(folder / "cache")}
            return
        # The second time, it is there from the start.
        for _ in range(2):
            line = fails(address)
            assert "run another release" in line and joined[0] in line


def test_every_worker_leaves(client, fails, monkeypatch):
    monkeypatch.setattr(cluster, "WAIT_SECONDS", 3)
    after_one_result(monkeypatch, lambda: client.cluster.scale(0))
    assert "none joined within 3 seconds" in fails(client.scheduler.address)


def test_a_scheduler_that_freezes_and_then_goes_away(fails, monkeypatch):
    command = [sys.executable, "-c", SCHEDULER]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as scheduler:
        try:
            address = scheduler.stdout.readline().decode().strip()
            with monkeypatch.context() as patch:
                patch.setattr(cluster, "WAIT_SECONDS", 2)
                freeze = functools.partial(scheduler.send_signal, signal.SIGSTOP)
                patch.setattr(cluster._Cluster, "check_workers", lambda self: freeze())
                assert "has not answered for 2 seconds" in fails(address)
            scheduler.send_signal(signal.SIGCONT)
            monkeypatch.setattr(cluster._Cluster, "check_workers", lambda self: scheduler.kill())
            assert fails(address).startswith("error: lost the Dask scheduler")
        finally:
            scheduler.kill()
