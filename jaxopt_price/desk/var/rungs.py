"""A few of each underlying's moves at which to price, and the weights that give the others."""

from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

RUNGS = 64


class Rungs(NamedTuple):
    """Arrays whose first axis is the underlying."""

    moves: np.ndarray  # the chosen ones, in order
    # For each move, four rungs from `first` and their weights, on the last axis.
    first: np.ndarray
    weights: np.ndarray
    # The largest geometric mean of a move's distances to the rungs on its two sides.
    reach: np.ndarray

    @classmethod
    def among(cls, moves: np.ndarray) -> Self:
        """Each rung in turn goes to the move that the others give worst, so the tails are exact."""
        rows = np.arange(len(moves))
        chosen = [moves.min(axis=1), moves.max(axis=1)]
        below, above = moves - chosen[0][:, None], chosen[1][:, None] - moves
        for _ in range(RUNGS - 2):
            chosen.append(moves[rows, np.argmax(below * above, axis=1)])
            offset = moves - chosen[-1][:, None]
            np.minimum(below, offset, out=below, where=offset >= 0)
            np.minimum(above, -offset, out=above, where=offset <= 0)
        rungs = np.sort(np.stack(chosen, axis=1), axis=1)
        place = np.stack([np.searchsorted(*x) for x in zip(rungs, moves, strict=True)])
        first = np.clip(place - 2, 0, RUNGS - 4)
        nodes = [np.take_along_axis(rungs, first + i, 1) for i in range(4)]
        weights, exact = np.ones((4, *moves.shape)), below * above == 0
        for i, weight in enumerate(weights):
            for other in nodes[:i] + nodes[i + 1 :]:
                # Rungs repeat only if there are so few moves that all are exact.
                weight *= (moves - other) / np.where(exact, 1, nodes[i] - other)
            weight[exact] = (first + i == place)[exact]
        return cls(
            rungs,
            first.astype(np.int32),
            np.moveaxis(weights, 0, -1).copy(),
            np.sqrt((below * above).max(axis=1)),
        )

    def at_moves(self, prices: np.ndarray, names: np.ndarray) -> np.ndarray:
        """Interpolate `prices` (term, row, rung) by cubics. `names` are the rows' underlyings."""
        first = self.first[names] + RUNGS * np.arange(len(names), dtype=np.int32)[:, None]
        columns = (first[..., None] + np.arange(4, dtype=np.int32)).ravel()
        starts = np.arange(0, len(columns) + 1, 4, dtype=np.int32)
        matrix = csr_array(
            (self.weights[names].ravel(), columns, starts), (first.size, prices[0].size)
        )
        return np.stack([matrix @ x.ravel() for x in prices]).reshape(-1, *first.shape)
