"""Dask workers, as real processes on loopback, give the numbers of a run in this process."""

import os
import signal

import numpy as np
import polars as pl
import pytest
from distributed import Client, LocalCluster
from polars.testing import assert_frame_equal

import jaxopt_price as jp
from jaxopt_price import cli
from jaxopt_price.books.book import Book
from jaxopt_price.books.settings import Settings
from jaxopt_price.desk import jobs

BOOK = pl.DataFrame({"strike": np.linspace(-5, 150, 300)}).with_columns(
    type=pl.lit("put"), exercise=pl.lit("european"), spot=100, expiry=1, rate=0.04, vol=0.2
)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


def test_the_command_line_and_risk(client, tmp_path):
    BOOK.write_parquet(path := tmp_path / "book.parquet")
    flags = ["--cluster", client.scheduler.address, "--chunk-rows", "40"]
    assert cli.run(["price", str(path), "-o", str(tmp_path / "out.parquet"), *flags]) == 0
    assert_frame_equal(
        pl.read_parquet(tmp_path / "out.parquet"), jp.price_book(BOOK), check_exact=True
    )
    there = jp.risk_report(BOOK, client=client, chunk_rows=200)
    for theirs, ours in zip(there, jp.risk_report(BOOK), strict=True):
        assert_frame_equal(theirs, ours)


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
