"""The result of a search for implied vols."""

import enum

from jax import Array

from ..numerics.pytrees import pytree


class ImpliedVolStatus(enum.IntEnum):
    """The outcome of the search for an implied vol, as held in `ImpliedVol.status`.

    Attributes:
        OK: the vol was found.
        BELOW_BOUND: the quote is below the price at every vol.
        ABOVE_BOUND: the quote is at or above the no-arbitrage upper bound.
        NOT_IDENTIFIABLE: the quote does not determine a vol, because it is at intrinsic value, or
            vega is too small, or two vols fit.
        BAD_INPUT: the quote or another input is NaN, or an input is out of range.
        NOT_CONVERGED: the search ended without finding a vol.
    """

    OK = 0
    BELOW_BOUND = 1
    ABOVE_BOUND = 2
    NOT_IDENTIFIABLE = 3
    BAD_INPUT = 4
    NOT_CONVERGED = 5

    @property
    def message(self) -> str:
        """The status in words, as the `status` column of a book shows it."""
        return (
            "ok",
            "below the no-arbitrage bound: check the rate, the dividends and the quote's age",
            "above the no-arbitrage bound: check the spot, the strike and the units",
            "not identifiable: the quote is at intrinsic value, or vega is nil, or two vols fit",
            "bad input",
            "not converged: try a finer method",
        )[self]


@pytree(kw_only=True)
class ImpliedVol:
    """The result of `implied_vol`. Both arrays have the broadcast shape of the inputs.

    Attributes:
        vol: the annual vol as a decimal, or in units of price for a normal vol. It is NaN unless
            the status is 0, `ImpliedVolStatus.OK`.
        status: the `ImpliedVolStatus` of each quote, as integers.
    """

    vol: Array
    status: Array
