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
