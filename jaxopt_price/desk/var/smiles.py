"""Past vols at the moneyness and term that each option has now.

A lookup costs half a price, and each option needs one for every date. So an underlying with
many options has its surfaces tabulated once, by term and by moneyness in standard deviations.
"""

from typing import NamedTuple, Self

import jax
import numpy as np
import polars as pl

from ...books.book import Book
from ...calibration.many_surfaces import calendar_vols, rows_by_chain, smile_vols
from ..risk.holdings import UNNAMED
from .history import History

_TERMS, _STRIKES = 64, 20
# The table's strikes are closest within this vol's standard deviation of the forward.
_VOL = 0.3
# In years. No vol matters after this.
SHORTEST = 1e-6
_LOOKUPS = 250_000


def _place(k: np.ndarray, expiry: np.ndarray) -> np.ndarray:
    return np.arcsinh(k / (_VOL * np.sqrt(expiry)))


class Table(NamedTuple):
    terms: np.ndarray
    places: np.ndarray
    vols: np.ndarray  # (term, place, date)

    def at(self, k: np.ndarray, expiry: np.ndarray) -> np.ndarray:
        """Cubic in the strike and linear in the log of the term. Outside the table it is NaN."""
        x = np.interp(_place(k, expiry), self.places, np.arange(_STRIKES), np.nan, np.nan)
        y = np.interp(np.log(expiry), np.log(self.terms), np.arange(len(self.terms)))
        first, term = np.clip(np.nan_to_num(x).astype(int) - 1, 0, _STRIKES - 4), y.astype(int)
        cubic = np.vander(x - first, 4) @ np.linalg.inv(np.vander(np.arange(4)))
        sides = (term, 1 + term - y), (np.minimum(term + 1, len(self.terms) - 1), y - term)
        cells = ((self.vols[j, first + i], w * cubic[:, i]) for j, w in sides for i in range(4))
        return sum(vols * weight[:, None] for vols, weight in cells)  # type: ignore[return-value]


class PastSmiles(NamedTuple):
    history: History
    on_clock: bool
    tables: dict[int, Table]

    @classmethod
    def of(cls, history: History, book: Book) -> Self:
        smiles = cls(history, book.clock is not None, {})
        k = (pl.col("strike") / pl.col("spot")).log()
        terms = (x.contracts.select("underlying", "expiry", k=k) for x in book.chunks(quietly=True))
        points = pl.concat(terms).filter(pl.col("k").is_finite() & (pl.col("expiry") >= 0)).unique()
        for (name,), own in points.partition_by("underlying", as_dict=True).items():
            expiry = np.maximum(own["expiry"].to_numpy(), SHORTEST)
            listed = np.unique(expiry)
            listed = (
                listed if len(listed) <= _TERMS else np.geomspace(listed[0], listed[-1], _TERMS)
            )
            if len(own) > len(listed) * _STRIKES and (name or UNNAMED) in history.names:
                # The margin allows for the forward, which is not known yet.
                places, number = (
                    _place(own["k"].to_numpy(), expiry),
                    history.names.index(name or UNNAMED),
                )
                places = np.linspace(places.min() - 0.4, places.max() + 0.4, _STRIKES)
                strikes = _VOL * np.outer(np.sqrt(listed), np.sinh(places)).ravel()
                vols = smiles._exact(
                    np.full(len(strikes), number), strikes, listed.repeat(_STRIKES)
                )
                smiles.tables[number] = Table(
                    listed, places, vols.reshape(len(listed), _STRIKES, -1).astype(np.float32)
                )
        return smiles

    def _exact(self, names: np.ndarray, k: np.ndarray, expiry: np.ndarray) -> np.ndarray:
        history, read = self.history, smile_vols if self.on_clock else calendar_vols
        assert history.surfaces
        points, back = np.unique(np.stack([names, expiry, k], 1), axis=0, return_inverse=True)
        used, own = np.unique(points[:, 0].astype(int), return_inverse=True)
        vols, dates = (
            np.ones((len(points), len(history.days))),
            np.union1d(history.starts, history.ends),
        )
        for some in np.array_split(
            dates, min(1 + len(dates) * len(points) // _LOOKUPS, len(dates))
        ):
            surfaces = [history.surfaces[name][date] for date in some for name in used]
            chain = own + len(used) * np.arange(len(some))[:, None]
            with jax.enable_x64(True):
                found = read(
                    surfaces, chain.ravel(), *(np.tile(points[:, i], len(some)) for i in (2, 1))
                )
            vols[:, some] = found.reshape(chain.shape).T
        return vols[back.ravel()]

    def vols(self, names: np.ndarray, k: np.ndarray, expiry: np.ndarray) -> np.ndarray:
        """Return the vols (row, date) at each row's log-moneyness `k`, or NaN if it has none."""
        vols, expiry = (
            np.full((len(k), len(self.history.days)), np.nan),
            np.maximum(expiry, SHORTEST),
        )
        for name, rows in rows_by_chain(names):
            if name in self.tables:
                vols[rows] = self.tables[name].at(k[rows], expiry[rows])
        if (rest := np.isnan(vols[:, 0]) & np.isfinite(k)).any():
            vols[rest] = self._exact(names[rest], k[rest], expiry[rest])
        return vols
