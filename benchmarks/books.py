"""Random books of distinct contracts, with the same spread of values as the reference tables."""

import numpy as np


def random_book(size, seed=0):
    """Calls and puts, a week to five years, vol 5% to 150%, rates and yields 0 to 12%."""
    rng = np.random.default_rng(seed)
    expiry = np.exp(rng.uniform(np.log(7 / 365), np.log(5), size))
    vol = np.exp(rng.uniform(np.log(0.05), np.log(1.5), size))
    return {
        "type": rng.choice(["call", "put"], size),
        "spot": np.full(size, 100.0),
        "strike": 100 * np.exp(np.clip(rng.normal(size=size) * vol * np.sqrt(expiry), -1.5, 1.5)),
        "expiry": expiry,
        "rate": rng.uniform(0, 0.12, size),
        "dividend_yield": rng.uniform(0, 0.12, size),
        "vol": vol,
    }


def with_dividends(size, seed=0):
    """Options of up to 2.2 years that span one to eight quarterly or half-yearly dividends."""
    rng, book = np.random.default_rng(seed), random_book(size, seed)
    expiry = np.exp(rng.uniform(np.log(0.05), np.log(2.2), size))
    vol, gap = rng.uniform(0.12, 0.7, size), rng.choice([0.25, 0.5], size)
    first = rng.uniform(0.02, 0.98, size) * np.minimum(gap, expiry)
    times = [np.arange(a, b, c)[:8] for a, b, c in zip(first, expiry, gap, strict=True)]
    amounts = rng.uniform(0.2, 3, size)
    return book | {
        "strike": 100 * np.exp(rng.normal(size=size) * vol * np.sqrt(expiry)),
        "expiry": expiry,
        "rate": rng.uniform(0, 0.07, size),
        "dividend_yield": np.zeros(size),
        "vol": vol,
        "dividend_times": np.array([" ".join(map(str, x)) for x in times]),
        "dividend_amounts": np.array(
            [f"{a} " * len(x) for a, x in zip(amounts, times, strict=True)]
        ),
    }
