"""What a smile is fitted to."""

from typing import NamedTuple

import numpy as np


class Targets(NamedTuple):
    """Bands of σ√T by log-moneyness `k`, as (expiry, quote); padding is not `used`."""

    k: np.ndarray
    low: np.ndarray
    mid: np.ndarray
    high: np.ndarray
    used: np.ndarray

    def _typical(self, rank: np.ndarray) -> np.ndarray:
        """The median of each expiry's first three mids, which one bad quote does not upset."""
        first = np.argsort(np.where(self.used, rank, np.inf), axis=1)[:, :3]
        return np.median(np.take_along_axis(self.mid, first, axis=1), axis=1)

    def at_the_money(self) -> np.ndarray:
        return self._typical(abs(self.k))

    def lowest(self) -> np.ndarray:
        return self._typical(self.mid)
