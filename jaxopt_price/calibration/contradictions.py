"""Find the quotes that contradict the rest of their expiry, such as those from before a split.

A call is worth less at a higher strike, and a put at a lower one. The spot says which end to trust.
"""

import numpy as np

from .batching import Groups

CONTRADICTS = "contradicts the other quotes of its expiry"
# A quote this share of the spot beyond its bounds is for another stock than the one at the spot.
_GROSS = 0.25
# A bid contradicts two asks that should be above it, if it is over this many times each plus this
# share of the spot.
_FACTOR, _MARGIN = 1.5, 0.001
# Rows form a chain if this many lie within this share of the spot, and at most this share of those
# contradict each other. Otherwise they may be unrelated contracts, each with a vol of its own.
_FEWEST, _NEAR, _DISORDER = 5, 0.2, 0.15
_LONGEST_LOG = 1e3


def _running_least(groups: Groups, logs: np.ndarray) -> np.ndarray:
    """The least of the values before each one in its group."""
    steps = 4 * _LONGEST_LOG * groups.ids
    least = np.minimum.accumulate(logs - steps) + steps
    return np.where(groups.places > 0, np.roll(least, 1), _LONGEST_LOG)


def contradicted(
    chain: np.ndarray,
    expiry: np.ndarray,
    is_call: np.ndarray,
    strike: np.ndarray,
    bid: np.ndarray,
    ask: np.ndarray,
) -> np.ndarray:
    """Return a mask of valid quotes, whose amounts are in units of the spot.

    `chain` and `expiry` are keys, and the rows may come in any order.
    """
    side = np.where(is_call, 1, -1).astype(np.int8)
    order = np.lexsort((strike, expiry, chain))
    lines = Groups.of_runs(chain[order], expiry[order])
    line, contract = np.empty((2, len(order)), np.int32)
    line[order], contract[order] = lines.ids, Groups.of_runs(lines.ids, strike[order]).ids
    count, is_cheap = lines.count, ask < side * (1 - strike) - _GROSS
    gross = np.bincount(contract, is_cheap | (is_call & (bid > 1 + _GROSS)))[contract] > 0

    order = np.lexsort((-ask, side * strike, is_call, line))
    sides = Groups.of_runs(line[order], is_call[order])
    logs = np.where(gross, _LONGEST_LOG, np.log(_FACTOR * ask + _MARGIN, dtype=float))[order]
    second = _running_least(sides, np.maximum(logs, _running_least(sides, logs)))
    hit, past = np.empty((2, len(order)), bool)
    with np.errstate(divide="ignore"):
        hit[order] = np.log(bid[order]) > second
    past[order] = _running_least(sides, -1.0 * hit[order]) < -0.5

    def share(of: np.ndarray, among: np.ndarray) -> np.ndarray:
        return np.bincount(line, of & among, count) / np.maximum(np.bincount(line, among, count), 1)

    near, every = abs(strike - 1) < _NEAR, np.ones(len(line), bool)
    orderly = (np.bincount(line, near, count) >= _FEWEST) & (share(hit, near) <= _DISORDER)
    # A chain lists a contract once or twice. A list of cases repeats it, at any vol.
    repeats = np.bincount(2 * contract + is_call)[2 * contract + is_call] > 2
    orderly &= share(repeats, near) < 0.5
    stale = share(gross, every)
    found = hit & (orderly | (stale > 0))[line]
    # The other option on a stale strike is stale too, and so is a whole expiry of such strikes.
    found |= gross & (np.bincount(contract, found | past)[contract] > 0)
    chains = Groups.of_runs(chain[np.argsort(line, kind="stable")[lines.starts]])
    return found | ((stale == 1) & (2 * chains.sum(stale < 1) > chains.sizes)[chains.ids])[line]
