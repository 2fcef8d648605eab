from dataclasses import replace

import numpy as np
import pytest

import jaxopt_price as jp


def _curve(kind, level, pillars, power):
    """As a curve of so many pillars, the added ones being far away and changing nothing."""
    if not isinstance(level, kind):
        level = kind([1.0], np.asarray(level, float)[..., None])
    times, levels = np.broadcast_arrays(level.times, level.rates if power == 1 else level.vols)
    totals = np.concatenate([0 * times[..., :1], levels**power * times], axis=-1)
    forward = np.diff(totals)[..., -1:] / np.diff(times, prepend=0)[..., -1:]
    later = 100.0 * np.arange(1, pillars - times.shape[-1] + 1)
    added = ((totals[..., -1:] + forward * later) / (times[..., -1:] + later)) ** (1 / power)
    return kind(
        np.concatenate([times, times[..., -1:] + later], -1), np.concatenate([levels, added], -1)
    )


@pytest.fixture(scope="session")
def widened():
    """Gives any spot-model market the shapes of `stock_book`, so that tests share its programs."""

    def widen(market):
        dividends = market.dividends or jp.CashDividends([0.0], [0.0])
        lists = np.broadcast_arrays(dividends.times, dividends.amounts)
        room = [(0, 0)] * (lists[0].ndim - 1) + [(0, 36 - lists[0].shape[-1])]
        return replace(
            market,
            rate=_curve(jp.RateCurve, market.rate, 6, 1),
            vol=_curve(jp.VolCurve, market.vol, 3, 2),
            dividends=jp.CashDividends(*(np.pad(x, room) for x in lists)),
        )

    return widen
