"""Tell cash dividends from the cost of borrowing, by how the forwards fall from expiry to expiry.

A dividend is a step in the log of the forward, and the borrow is a slope. Arrays are by chain, and
then by expiry or by dividend.
"""

from typing import NamedTuple

import numpy as np

# The standard deviation of a borrow before the quotes are seen. It decides only what they cannot.
_BORROW = 0.1
# The borrow and the rate wander, so a forward is this far off a constant one's at a year.
_WANDER = 0.0007
# Later dividends get an amount of their own if that lowers the χ² by this much, up to so many
# times.
_SIGNIFICANT, _CHANGES = 9, 3
# An amount's range is this many standard errors either way.
_RANGE = 2.5


class Forwards(NamedTuple):
    """`falls` are how far the log forwards lie below those with no unknown dividend or borrow."""

    years: np.ndarray
    falls: np.ndarray  # NaN where no pair shows one
    widths: np.ndarray  # what the spreads allow, either way
    exposures: np.ndarray  # (chain, expiry, dividend): the slope of the fall in each amount
    has_borrow: np.ndarray  # false where the yield is given


class Amounts(NamedTuple):
    amounts: np.ndarray
    widths: np.ndarray
    borrow: np.ndarray


def _fitted(forwards: Forwards, changes: np.ndarray) -> tuple[Amounts, np.ndarray]:
    """The least-squares amounts, which change only where `changes` is true, and their χ²."""
    known, count = np.isfinite(forwards.falls), changes.shape[1]
    years, falls = (np.where(known, x, 0) for x in (forwards.years, forwards.falls))
    scales = np.where(known, np.hypot(forwards.widths / 4, _WANDER * years**2), np.inf)
    shares = np.cumsum(changes, axis=1)[..., None] == np.arange(_CHANGES + 1)
    slopes = (years * forwards.has_borrow[:, None])[..., None]
    design = (
        np.concatenate([np.nan_to_num(forwards.exposures) @ shares, slopes], -1) / scales[..., None]
    )
    prior = np.diag([1e-8] * (_CHANGES + 1) + [_BORROW**-2])
    covariance = np.linalg.inv(design.mT @ design + prior)
    gains = covariance @ design.mT
    found = gains @ (falls / scales)[..., None]
    misfit = ((falls / scales - (design @ found)[..., 0]) ** 2).sum(axis=1) + (
        found[:, -1, 0] / _BORROW
    ) ** 2
    errors = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))[..., None]
    amounts, widths = ((shares @ x[:, :-1]).reshape(-1, count) for x in (found, _RANGE * errors))
    return Amounts(amounts, widths, found[:, -1, 0]), misfit


def implied_amounts(forwards: Forwards) -> Amounts:
    """The unknown dividends share one amount, except where the forwards show that it changes."""
    chains, _, count = forwards.exposures.shape
    changes, places = np.zeros((chains, count), bool), np.eye(count) > 0
    best, misfit = _fitted(forwards, changes)
    for _ in range(_CHANGES if len(places) > 1 else 0):
        trials = [_fitted(forwards, changes | x) for x in places[1:]]
        # An amount that the quotes leave open is no finding, however well it fits.
        gains = np.stack([(misfit - x) * (y.amounts >= 0).all(axis=1) for y, x in trials], 1)
        if not (better := gains.max(axis=1) > _SIGNIFICANT).any():
            break
        changes |= places[1 + gains.argmax(axis=1)] & better[:, None]
        best, misfit = _fitted(forwards, changes)
    # With no dividend at all, the borrow must explain the forwards by itself.
    none = (best.amounts <= 0).all(axis=1)
    alone = _fitted(forwards._replace(exposures=0 * forwards.exposures), changes)[0].borrow
    return Amounts(np.maximum(best.amounts, 0), best.widths, np.where(none, alone, best.borrow))
