"""Contracts as options and markets, in the few batches that each compile once."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import polars as pl
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .. import engine
from ..books.book import Book
from ..books.settings import DividendModel, Units, VolModel
from ..books.side_tables.dividends import MAX_DIVIDENDS
from ..contracts import American, European, Option
from ..limits import UnsupportedError
from ..market import CashDividends, Market, RateCurve
from ..market.heston import Heston
from ..market.normal import NormalVol
from ..methods.analytic.black_scholes import BlackScholes, has_closed_form
from ..methods.base import Method
from ..methods.catalogue import method_named, named_methods
from ..tables.messages import BookError

# Lists of dividends and of a curve's pillars are padded up to one of these. Each length compiles
# anew, which costs far more than the padding does.
_WIDTHS = np.array([0, 16, 64, MAX_DIVIDENDS])
# Years. Padding pillars lie beyond any expiry, where they change nothing.
_FAR = 1_000


class Batch(NamedTuple):
    """Contracts of one kind. The arrays may be longer than `rows`: the last row is repeated."""

    rows: np.ndarray
    option: Option
    market: Market
    method: Method | None

    def cut(self, values: Any) -> np.ndarray:
        return np.asarray(values)[: len(self.rows)]


def _method(given: Method | str | None) -> Method | None:
    if given is None or isinstance(given, Method):
        return given
    try:
        return method_named(str(given))
    except ValueError as error:
        raise BookError(str(error)) from None


def _devices(given: Any) -> list[Any]:
    if not isinstance(given, int):
        return list(given or ())
    present = jax.local_devices()
    if not 1 <= given <= len(present):
        raise BookError(
            f"cannot use {given} for --devices: JAX sees {len(present)} "
            "(JAX_NUM_CPU_DEVICES sets their number on a CPU)"
        )
    return present[:given]


def _padded(lists: pl.Series, width: int) -> np.ndarray:
    matrix, lists = np.zeros((len(lists), width)), lists.fill_null([])
    matrix[np.arange(width) < lists.list.len().to_numpy()[:, None]] = (
        lists.explode().drop_nulls().to_numpy()
    )
    return matrix


def _padded_curve(times: np.ndarray, rates: np.ndarray) -> RateCurve:
    """The same curve, with its last forward rate carried on to more pillars."""
    width = next((x for x in _WIDTHS if x >= len(times)), len(times))
    later = times[-1] + _FAR * np.arange(1, width - len(times) + 1)
    totals = times * rates
    forward = (totals[-1] - totals[-2]) / (times[-1] - times[-2])
    carried = (totals[-1] + forward * (later - times[-1])) / later
    return RateCurve(np.append(times, later), np.append(rates, carried))


@dataclass(frozen=True)
class Pricer:
    """What pricing needs besides the contracts. It is small, and travels to cluster workers."""

    method: Method | None = None
    curve: tuple[np.ndarray, np.ndarray] | None = None
    dividend_model: DividendModel = "spot"
    devices: Any = None
    units: Units = "plain"
    heston: Heston | None = None  # in place of the rows' vols
    vol_model: VolModel = "lognormal"

    @classmethod
    def of(cls, book: Book) -> Self:
        given = book.settings
        with jax.enable_x64(True):
            method = _method(given.method)
        model = book.surface.dividend_model if book.surface else given.dividend_model
        heston = book.surface.heston if book.surface else None
        return cls(method, book.curve, model, given.devices, given.units, heston, given.vol_model)

    def batches(self, contracts: pl.DataFrame) -> Iterator[Batch]:
        """The options whose status is null. Call it, and use them, under `jax.enable_x64(True)`."""
        european = contracts["european"].fill_null(False).to_numpy()
        counts = proportional = np.zeros(len(contracts), int)
        if "dividend_times" in contracts:
            counts = contracts["dividend_times"].list.len().fill_null(0).to_numpy()
        if "dividend_fractions" in contracts:
            proportional = contracts["dividend_fractions"].list.sum().fill_null(0).to_numpy() > 0
        if self.method is None and self.curve is not None and np.ptp(self.curve[1]):
            # On a curve, American rows take one method with dividends or without, so one program.
            counts = np.maximum(counts, ~european)
        kinds = european + 2 * proportional + 4 * np.searchsorted(_WIDTHS, counts)
        wanted = contracts["status"].is_null() & ~contracts["share"]
        kinds = np.where(wanted.to_numpy(), kinds, -1)
        for kind in np.flatnonzero(np.bincount(kinds + 1)[1:]):
            rows = np.flatnonzero(kinds == kind)
            yield self._batch(contracts, rows, bool(kind & 1), bool(kind & 2), _WIDTHS[kind // 4])

    def _batch(
        self,
        contracts: pl.DataFrame,
        rows: np.ndarray,
        european: bool,
        proportional: bool,
        width: int,
    ) -> Batch:
        devices = _devices(self.devices)
        # A single contract would be compiled apart, and shards must be equal.
        step = max(len(devices), 1)
        padded = np.pad(rows, (0, -(-max(len(rows), 2) // step) * step - len(rows)), "edge")

        def column(name: str) -> Any:
            return contracts[name].to_numpy()[padded] if name in contracts else None

        def lists(name: str) -> Any:
            if name not in contracts:
                return np.zeros((len(padded), width))
            return _padded(contracts[name].gather(padded), width)

        strike, dividends = column("strike"), None
        if devices:
            sharding = NamedSharding(Mesh(np.array(devices), ("rows",)), PartitionSpec("rows"))
            strike = jax.device_put(strike, sharding)
        if width:
            fractions = lists("dividend_fractions") if proportional else None
            paid = lists("dividend_times"), lists("dividend_amounts")
            dividends = CashDividends(*paid, self.dividend_model, fractions)
        option = Option(
            strike=strike,
            expiry=column("expiry"),
            is_call=contracts["is_call"].fill_null(False).to_numpy()[padded],
            exercise=European() if european else American(),
        )
        market = Market(
            spot=column("spot"),
            rate=self._rate(column("rate")),
            dividend_yield=column("dividend_yield"),
            vol=self.heston or self._vol(column("vol"), len(padded)),
            dividends=dividends,
        )
        return Batch(rows, option, market, self._method_for(option, market))

    def _vol(self, given: np.ndarray | None, rows: int) -> Any:
        if self.vol_model == "lognormal":
            return given
        # Where the vol is being implied, any number serves to name the model.
        return NormalVol(np.ones(rows) if given is None else given)

    def _rate(self, flat: np.ndarray) -> Any:
        if self.curve is None:
            return flat
        times, rates = self.curve
        return _padded_curve(times, rates) if np.ptp(rates) else np.full_like(flat, rates[0])

    def _method_for(self, option: Option, market: Market) -> Method | None:
        if self.method is not None and isinstance(option.exercise, European):
            from ..methods.integral.method import IntegralEquation

            # The integral equation is the closed form plus a premium for early exercise.
            if isinstance(self.method, IntegralEquation) and (
                has_closed_form(market) or self.vol_model == "normal"
            ):
                return BlackScholes()
        return self.method


def refusal(batch: Batch, error: UnsupportedError) -> str:
    """The status of a batch that its method refuses, with the name of one that would not."""
    best = engine.default_method(batch.option, batch.market)
    names = [
        name
        for name, method in named_methods().items()
        if type(method) is type(best) and method == best
    ]
    return f"{error} (--method {names[0]})" if names else str(error)


def causes(batch: Batch, failed: np.ndarray, otherwise: str) -> list[str]:
    """Why the rows at the positions `failed` of a batch have no result."""
    option, market = jax.tree.map(
        lambda x: x if isinstance(x, RateCurve | Heston) else np.asarray(x)[failed],
        (batch.option, batch.market),
        is_leaf=lambda x: isinstance(x, RateCurve | Heston),
    )
    if market.vol is None:
        market = replace(market, vol=0.2)  # it is being implied, so it is not the cause
    return [reason or otherwise for reason in engine.reasons(option, market, batch.method)]
