"""The integral equation beside QuantLib's `QdFpAmericanEngine`."""

import time

import jax
import numpy as np

import jaxopt_price as jp
from tests import quantlib
from tests.data import contracts, errors, select, table

from .books import random_book
from .measure import Row, ours, peer

BOOK_SIZE = 200_000
PEERS = {
    "fast": ("fast", 100_000),
    "standard": ("accurate", 10_000),
    "high": ("highPrecision", 300),
}


def one_contract(name, price):
    option = jp.Option(strike=100.0, expiry=1.0, is_call=False)
    market = jp.Market(spot=100.0, rate=0.05, vol=0.2)

    def calls():
        for _ in range(1000):
            price(option, market).block_until_ready()

    return ours(name, calls, 1000)


def run():
    book, truths = random_book(BOOK_SIZE), {key: table(key) for key in ("put_grid", "wide")}
    inputs = contracts(book)
    for accuracy, (scheme, count) in PEERS.items():
        engine, versus = quantlib.fixed_point(scheme), f"QuantLib QdFp {scheme}"
        found = {}
        if accuracy != "high":  # that scheme made the put_grid prices
            found["put_grid"] = errors(
                quantlib.prices(truths["put_grid"], engine), truths["put_grid"]["price"]
            )
        found["wide"] = errors(quantlib.prices(truths["wide"], engine), truths["wide"]["price"])
        rows = quantlib.each_row(select(book, slice(count)))
        yield peer(versus, (quantlib.instrument(row, engine).NPV for row in rows), found)

        method, name = jp.IntegralEquation(accuracy), f"IntegralEquation {accuracy}"
        repeats = 2 if accuracy == "high" else 9
        timed = ours(
            name, lambda m=method: jp.price(*inputs, m), BOOK_SIZE, versus=versus, repeats=repeats
        )
        for key, rows in truths.items():
            timed.errors[key] = errors(jp.price(*contracts(rows), method), rows["price"])
        yield timed
        if accuracy != "high":
            yield ours(
                f"{name}, with Greeks",
                lambda m=method: jp.greeks(*inputs, m),
                BOOK_SIZE,
                versus=name,
            )

    default, mapped = "IntegralEquation standard", jax.jit(jax.vmap(jp.price))
    option, market = jax.tree.map(jax.numpy.asarray, inputs)
    yield ours("jit(vmap(price))", lambda: mapped(option, market), BOOK_SIZE, versus=default)
    yield one_contract("One contract, plain call", jp.price)

    two = table("two_boundaries")
    timed = ours("Two boundaries", lambda: jp.price(*contracts(two)), len(two["price"]), repeats=2)
    timed.errors["two_boundaries"] = errors(jp.price(*contracts(two)), two["price"])
    yield timed

    sizes = np.random.default_rng(0).integers(2, 20_000, 50)
    books = [contracts(select(book, slice(size))) for size in sizes]
    start = time.perf_counter()
    for some in books:
        jp.price(*some)
    seconds, total = time.perf_counter() - start, int(sizes.sum())
    yield Row("Fifty new batch sizes", seconds / total, total, timed.threads, {}, versus=default)
