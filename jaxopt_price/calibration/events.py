"""Imply the variance of earnings days from the term structure of variance at the money.

Without events, the forward variance is taken to be a smooth random curve: a level, and terms that
fade at several speeds. An event adds a step to the total variance of every later expiry, and
generalised least squares tells that step from the curve. Arrays are by (chain, expiry).
"""

from typing import NamedTuple

import numpy as np

from ..tables.dates import DAYS_A_YEAR

# The speeds of the terms, a year, and their standard deviations as shares of the variance.
_SPEEDS = np.array([1e-6, 0.7, 2.5, 8, 25])
_SIZES = np.array([3, 0.6, 0.5, 0.4, 0.15])
# What no smooth curve follows, as a standard deviation: so many days' variance, and this share of
# the total at a year.
_DAYS, _ROUGHNESS = 0.15, 0.02
# The range is this many standard errors either way.
_RANGE = 2
# An event is found if it is this many standard errors, and this many ordinary days' variance.
_SIGNIFICANT, _LEAST_DAYS = 3.5, 2.5
# Before the first expiry, a nervous week looks the same as an event of this many days.
_NERVOUS_DAYS = 6
# Earnings come again after this many days.
_QUARTER = 91
FEWEST_EXPIRIES = 3


class Term(NamedTuple):
    """Padded with NaN. `clocks` are the years to expiry by each way of counting (clock, ...)."""

    days: np.ndarray
    clocks: np.ndarray
    variance: np.ndarray
    width: np.ndarray  # half the spread of the variance


class Moves(NamedTuple):
    """Each chain's move with its range, or NaN. `first` is the expiry that holds a found event."""

    move: np.ndarray
    low: np.ndarray
    high: np.ndarray
    first: np.ndarray


def _level(term: Term, years: np.ndarray) -> np.ndarray:
    """A rough variance a year without events: the lower quartile of the forward variances."""
    with np.errstate(all="ignore"):
        forwards = np.sort(np.diff(term.variance, prepend=0) / np.diff(years, prepend=0), axis=1)
        least = np.fmin.reduce(term.variance / years, axis=1)
    quartile = np.take_along_axis(forwards, np.isfinite(forwards).sum(axis=1)[:, None] // 3, 1)
    return np.nan_to_num(np.fmax(quartile[:, 0], least / 4), nan=1)


def _steps(term: Term, years: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """For the patterns `counts` (chain, pattern, expiry): a step, its error, and the misfit."""
    known, level = np.isfinite(term.variance), _level(term, years)[:, None]
    years, variance, width = (np.where(known, x, 0) for x in (years, term.variance, term.width))
    terms = -np.expm1(-years[..., None] * _SPEEDS) / _SPEEDS * _SIZES * level[..., None]
    rough = level * np.hypot(_DAYS / DAYS_A_YEAR, _ROUGHNESS * years**1.5)
    noise = np.where(known, rough**2 + width**2 / 4, 1)
    covariance = terms @ terms.mT + noise[..., None] * np.eye(years.shape[1])
    inverse, counts = np.linalg.inv(covariance), counts * known[:, None]
    weighted = counts @ inverse
    with np.errstate(all="ignore"):
        precision = (weighted * counts).sum(axis=-1)
        step = np.matmul(weighted, variance[..., None])[..., 0] / precision
        base = np.einsum("ci,cij,cj->c", variance, inverse, variance)
        misfit = (base + np.linalg.slogdet(covariance)[1])[:, None] - step * abs(step) * precision
        return np.stack([step, precision**-0.5, misfit, step / level * DAYS_A_YEAR])


def _stands_out(term: Term, step: np.ndarray, pattern: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Whether the event's period has half of the step more than its neighbours. A hump has not."""
    rows, spans = np.arange(len(first)), np.diff(term.clocks[0], prepend=0)
    forwards = np.diff(term.variance - step[:, None] * pattern, prepend=0) / spans
    around = np.pad(forwards, ((0, 0), (1, 1)), constant_values=np.nan)
    before, after = around[rows, first], around[rows, first + 2]
    beside = (np.fmax(before, after) + np.fmin(before, after)) / 2
    return (beside - forwards[rows, first]) * spans[rows, first] < step / 2


def _moves(term: Term, counts: np.ndarray) -> tuple[Moves, np.ndarray]:
    """The best pattern's move, on the clocks that fit, and whether it is surely there."""
    found = np.stack([_steps(term, years, counts) for years in term.clocks], axis=1)
    best = np.nan_to_num(found[2], nan=np.inf).min(axis=0).argmin(axis=1)
    step, error, misfit, days = np.take_along_axis(found, best[None, None, :, None], 3)[..., 0]
    weights = np.exp((misfit.min(axis=0) - misfit) / 2)
    step, error, days = (
        (weights * x).sum(axis=0) / weights.sum(axis=0) for x in (step, error, days)
    )
    enough = np.isfinite(term.variance).sum(axis=1) >= FEWEST_EXPIRIES
    ends = (
        np.where(enough, np.sqrt(np.maximum(step + x * error, 0)), np.nan)
        for x in (0, -_RANGE, _RANGE)
    )
    pattern = counts[np.arange(len(best)), best]
    first = (pattern > 0).argmax(axis=1)
    sure = (step > _SIGNIFICANT * error) & (days > np.where(first > 0, _LEAST_DAYS, _NERVOUS_DAYS))
    return Moves._make([*ends, first]), sure & _stands_out(term, step, pattern, first)


def implied_moves(term: Term, counts: np.ndarray) -> Moves:
    """The one move that the events share, given how many of them each expiry holds."""
    return _moves(term, counts[:, None])[0]


def found_events(term: Term) -> Moves:
    """The next event within a quarter, alone or with one in each quarter after it."""
    since = np.nan_to_num(term.days, nan=-1)[:, None] - np.arange(1, _QUARTER + 1)[:, None] + 1e-6
    counts = np.maximum(since // _QUARTER + 1, 0)
    moves, sure = _moves(term, np.hstack([counts, np.minimum(counts, 1)]))
    return Moves._make([*(np.where(sure, x, np.nan) for x in moves[:3]), moves.first])
