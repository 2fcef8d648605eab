"""The values that people type and random draws miss, in every combination."""

import itertools

import jax
import numpy as np

import jaxopt_price as jp

DAY = 1 / 365
# A rate equal to the yield, a spot equal to the strike, and zeros.
VALUES = {
    "strike": (100.0, 110.0),
    "expiry": (DAY, 73 * DAY),
    "is_call": (False, True),
    "rate": (0.0, 0.05),
    "dividend_yield": (0.0, 0.05),
    "vol": (0.0, 0.25),
}
# The date is that of a dividend, a pillar or an exercise, as a share of the life.
DATED = {"amount": (0.0, 1.0), "date": (0.5, 1.0)}
# A date moves earlier, since a dividend just after expiry does not count.
NEIGHBOURS = {"strike": (1, -1), "expiry": (1,), "rate": (1, -1), "dividend_yield": (1, -1)}
NEIGHBOURS |= {"vol": (1,), "amount": (1,), "date": (-1,)}


def combinations(values):
    rows = zip(*itertools.product(*values.values()), strict=True)
    return {name: np.array(column) for name, column in zip(values, rows, strict=True)}


def plain(x, exercise=None, **fields):
    """The option and the market of such `combinations`; `fields` replace those of the market."""
    terms = {name: x[name] for name in ("strike", "expiry", "is_call")}
    numbers = {name: x[name] for name in ("rate", "dividend_yield", "vol")}
    option = jp.Option(**terms, exercise=exercise or jp.American())
    return option, jp.Market(spot=np.full(len(x["strike"]), 100.0), **numbers | fields)


def dates(x):
    return (x["date"] * x["expiry"])[:, None]


def dividends(x, model="spot"):
    return jp.CashDividends(dates(x), x["amount"][:, None], model)


def curve(kind, x, name):
    """Flat, with a pillar on the date."""
    return kind(np.hstack([dates(x), 1 + dates(x)]), np.repeat(x[name][:, None], 2, axis=1))


def _assert_none(faults, x, what):
    first = {name: column[np.argmax(faults)] for name, column in x.items()}
    assert not np.any(faults), f"{what} in {np.sum(faults)} rows, such as {first}"


def assert_continuous(build, x, tolerance):
    """Each price of `build(x)`, an option and a market, equals those 1e-9 away."""
    prices = np.asarray(jp.price(*build(x)))
    for name, signs in NEIGHBOURS.items():
        for sign in signs if name in x else ():
            near = np.asarray(jp.price(*build(x | {name: x[name] + sign * 1e-9})))
            _assert_none(~(abs(near - prices) <= tolerance), x, f"a jump in {name}")


def assert_finite(results, x):
    """Every leaf of a pytree whose first axis is the rows of `x`."""
    for path, leaf in jax.tree.leaves_with_path(results):
        faults = ~np.isfinite(np.asarray(leaf).reshape(len(leaf), -1)).all(axis=1)
        _assert_none(faults, x, f"{jax.tree_util.keystr(path)} is not finite")


def gradient(option, market):
    """`grad` of the book's value in each contract's own numbers."""
    leaves, treedef = jax.tree.flatten((option, market))
    rows = np.shape(option.strike)
    own = {i: x for i, x in enumerate(leaves) if np.shape(x)[:1] == rows and x.dtype != bool}

    def value(own):
        return jp.price(*treedef.unflatten(own.get(i, x) for i, x in enumerate(leaves))).sum()

    return jax.grad(value)(own)
