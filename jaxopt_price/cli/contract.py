"""Turn the flags that describe one contract into an `Option` and a `Market`."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from ..books.settings import Settings
from ..tables.messages import BookError, quoted
from . import single_contract
from .flags import flag, reading_flags

_TERMS = ("type", "strike", "dividend")
_SETTINGS = (
    *("spot", "expiry", "rate", "curve", "vol", "dividend_yield", "dividends", "dividend_model"),
    *("asset", "date", "date_order", "expiry_time", "timezone"),
)
_STYLE = "american, european, or Bermudan times such as 0.25,0.5.  [default: american]"


def _bermudan_times(style: str) -> list[float] | None:
    from ..books.parsing.units import typed_number

    if style.lower() in ("american", "european"):
        return None
    if style.isalpha():
        raise BookError(f"--exercise takes american, european or times, not {quoted(style)}")
    return [typed_number("exercise", time) for time in style.split(",")]


def _contract(typed: dict[str, Any], flags: dict[str, Any], style: str) -> tuple[Any, Any]:
    from ..desk.opening import open_book

    times = _bermudan_times(style)
    flags = {"dividend_yield": "0"} | flags
    settings = Settings(**flags, exercise=None if times else style.lower())  # type: ignore[arg-type]
    frame = single_contract.as_book(typed, _TERMS, settings, "the contract needs")
    frame, settings = single_contract.with_extremes(frame, settings)
    book = open_book(frame, settings, ["vol"])
    row = book.contracts().row(0, named=True)
    if row["status"]:
        raise BookError(row["status"])

    from ..contracts import American, Bermudan, European, Option
    from ..market import CashDividends, Market, RateCurve

    exercise = Bermudan(times) if times else European() if row["european"] else American()
    dividends = None
    if paid := row.get("dividend_times"):
        amounts, fractions = row["dividend_amounts"], row.get("dividend_fractions")
        dividends = CashDividends(paid, amounts, settings.dividend_model, fractions)
    option = Option(
        strike=row["strike"], expiry=row["expiry"], is_call=row["is_call"], exercise=exercise
    )
    return option, Market(
        spot=row["spot"],
        rate=RateCurve(*book.curve) if book.curve else row["rate"],
        dividend_yield=row["dividend_yield"],
        vol=row["vol"],
        dividends=dividends,
        is_future=row["future"],
    )


def contract_command(command: Callable[..., None]) -> Callable[..., None]:
    """Add the flags of one contract to a command, and run it in float64.

    The command receives the `Option` and the `Market` as its first two arguments.
    """

    @functools.wraps(command)
    def wrapped(**given: Any) -> None:
        import jax

        typed = {name: x for name in _TERMS if (x := given.pop(name))}
        flags = {name: x for name in _SETTINGS if (x := given.pop(name)) is not None}
        try:
            with jax.enable_x64(True):
                command(*_contract(typed, flags, given.pop("exercise") or "american"), **given)
        except ValueError as error:
            raise BookError(str(error)) from None

    own = list(inspect.signature(command).parameters.values())[2:]
    parameters = [
        *(flag(name, *single_contract.FLAGS[name]) for name in _TERMS),
        *reading_flags(_SETTINGS),
        flag("exercise", str, "STYLE", _STYLE),
        *(p.replace(kind=p.KEYWORD_ONLY) for p in own),
    ]
    wrapped.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapped.__annotations__ = {p.name: p.annotation for p in parameters}
    return wrapped
