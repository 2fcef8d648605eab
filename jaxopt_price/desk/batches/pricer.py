"""Group contracts into a few batches, each of which needs one compiled program."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np
import polars as pl
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ...books.book import Book
from ...books.contracts.exotics import are_exotic
from ...books.settings import DividendModel, Units, VolModel
from ...calibration.batching import by_kind
from ...calibration.dynamics import PARAMETERS, Dynamics
from ...contracts import (
    American,
    AssetOrNothing,
    CashOrNothing,
    European,
    KnockIn,
    KnockOut,
    Option,
)
from ...market import CashDividends, Market, RateCurve
from ...market.dividends import LIST_LENGTHS
from ...methods.analytic.black_scholes import BlackScholes
from ...methods.base import Method
from ...methods.catalogue import method_named
from ...methods.takes import needs_of
from ...models.normal import NormalVol
from ...tables.messages import BookError
from ...timekeeping.clock_vols import clock_vols
from ...timekeeping.trading_clock import TradingClock
from .batch import Batch
from .local_markets import LocalMarkets
from .routes import LARGE_BOOK, routed

_LOCAL = "parameter_surface", "parameter_spot"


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


def padded_lists(lists: pl.Series, width: int) -> np.ndarray:
    matrix, lists = np.zeros((len(lists), width)), lists.fill_null([])
    matrix[np.arange(width) < lists.list.len().to_numpy()[:, None]] = (
        lists.explode().drop_nulls().to_numpy()
    )
    return matrix


def _exotic_kinds(contracts: pl.DataFrame) -> np.ndarray:
    """A number for each kind of barrier, payoff and local vol."""
    if not are_exotic(contracts).any():
        return np.zeros(len(contracts), int)
    names = [x for x in ("knock", "payoff", *_LOCAL) if x in contracts]
    return contracts.select(pl.struct(names).rank("dense")).to_series().to_numpy().astype(int)


def _exotic_terms(contracts: pl.DataFrame, rows: np.ndarray) -> dict[str, Any]:
    """The `barrier` and the `payoff` of these rows, which are of one kind."""
    if "knock" not in contracts:
        return {}
    names = "lower_barrier", "upper_barrier", "rebate", "cash"
    *levels, cash = (contracts[x].to_numpy()[rows] for x in names)
    knock, payoff = (contracts[x][int(rows[0])] for x in ("knock", "payoff"))
    return {
        "barrier": {"out": KnockOut(*levels), "in": KnockIn(*levels)}.get(knock),
        "payoff": {"cash": CashOrNothing(cash), "asset": AssetOrNothing()}.get(payoff),
    }


@dataclass(frozen=True)
class Pricer:
    """What pricing needs besides the contracts. It is kept small, to be sent to cluster workers."""

    method: Method | None = None
    curve: tuple[np.ndarray, np.ndarray] | None = None
    dividend_model: DividendModel = "spot"
    devices: Any = None
    units: Units = "plain"
    dynamics: str = ""  # the name of a fitted model, whose parameters the rows carry
    vol_model: VolModel = "lognormal"
    clock: TradingClock | None = None
    horizons: tuple[float, ...] = ()  # the times, in years, by which scenarios move the valuation
    additions: tuple[str, ...] = ()
    # See `LARGE_BOOK`. It is decided once for the book, so that results do not depend on chunks.
    is_large: bool = False
    own_vols: bool = False  # any vols in the book are the user's, and not a vendor's
    local_markets: LocalMarkets | None = None

    @classmethod
    def of(cls, book: Book) -> Self:
        given = book.settings
        with jax.enable_x64(True):
            method = _method(given.method)
        model = book.surface.dividend_model if book.surface else given.dividend_model
        exotic = book.schema.reader.columns.keys() & {"barrier_type", "payoff"}
        return cls(
            method,
            book.curve,
            model,
            given.devices,
            given.units,
            book.surface.dynamics if book.surface else "",
            given.vol_model,
            book.clock,
            additions=given.additions,
            is_large=book.first_rows >= LARGE_BOOK and method is None,
            own_vols=book.schema.has_own_vols,
            local_markets=book.surface.local_markets if book.surface and exotic else None,
        )

    def batches(self, contracts: pl.DataFrame, by_routes: bool = False) -> Iterator[Batch]:
        """Yield the options whose status is null, in batches of one kind.

        Call this, and use the batches, under `jax.enable_x64(True)`. A batch that goes `by_routes`
        serves only prices, Greeks and implied vols.
        """
        european = contracts["european"].fill_null(False).to_numpy()
        counts = proportional = np.zeros(len(contracts), int)
        if "dividend_times" in contracts:
            counts = contracts["dividend_times"].list.len().fill_null(0).to_numpy()
        if "dividend_fractions" in contracts:
            proportional = contracts["dividend_fractions"].list.sum().fill_null(0).to_numpy() > 0
        if self.method is None and (self.clock or (self.curve and np.ptp(self.curve[1]))):
            # American rows then take the same method with or without dividends, so they can share
            # one program.
            counts = np.maximum(counts, ~european)
        future = contracts["future"].fill_null(False).to_numpy()
        wanted = (contracts["status"].is_null() & ~contracts["share"]).to_numpy()
        lengths = np.searchsorted(LIST_LENGTHS, counts)
        kinds = european, proportional > 0, future, lengths, _exotic_kinds(contracts)
        for rows, *traits, length, _ in by_kind(wanted, *kinds):
            batch = self._batch(contracts, rows, LIST_LENGTHS[length], *traits)
            yield routed(batch) if by_routes and self.is_large and not self.devices else batch

    def _batch(
        self,
        contracts: pl.DataFrame,
        rows: np.ndarray,
        width: int,
        european: bool,
        proportional: bool,
        future: bool,
    ) -> Batch:
        devices = _devices(self.devices)
        padded = np.pad(rows, (0, -len(rows) % max(len(devices), 1)), "edge")  # to equal shards

        def column(name: str) -> Any:
            return contracts[name].to_numpy()[padded] if name in contracts else None

        def lists(name: str) -> Any:
            if name not in contracts:
                return np.zeros((len(padded), width))
            return padded_lists(contracts[name].gather(padded), width)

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
            **_exotic_terms(contracts, padded),
        )
        vol = self._vol(column("vol"), len(padded))
        first = {x: contracts[x][int(rows[0])] for x in _LOCAL if x in contracts}
        local = self.local_markets if first.get(_LOCAL[0]) is not None else None
        if self.clock:
            vol = clock_vols(self.clock, contracts[padded], european, self.horizons)
        market = Market(
            spot=column("spot"),
            rate=self._rate(column("rate")),
            dividend_yield=column("dividend_yield"),
            vol=vol,
            dividends=dividends,
            is_future=future,
        )
        if self.dynamics:
            numbers = {name: column(f"parameter_{name}") for name in PARAMETERS[self.dynamics]}
            market = Dynamics.from_parameters(numbers).into(market)
        if local:
            market = local.into(market, option.expiry, int(first[_LOCAL[0]]), first[_LOCAL[1]])
        return Batch(rows, option, market, self._method_for(option, market))

    def _vol(self, given: np.ndarray | None, rows: int) -> Any:
        if self.vol_model == "lognormal":
            return given
        # If the vol is being implied, any number will do to select the normal model.
        return NormalVol(np.ones(rows) if given is None else given)

    def _rate(self, flat: np.ndarray) -> Any:
        if self.curve is None:
            return flat
        times, rates = self.curve
        if not np.ptp(rates):
            return np.full_like(flat, rates[0])
        return RateCurve(times, rates)

    def _method_for(self, option: Option, market: Market) -> Method | None:
        if self.method is not None and isinstance(option.exercise, European):
            from ...methods.integral.method import IntegralEquation

            # The integral equation is the closed form plus a premium for early exercise.
            exact = BlackScholes.takes._lacks(needs_of(option, market)) is None
            if isinstance(self.method, IntegralEquation) and exact:
                return BlackScholes()
        return self.method
