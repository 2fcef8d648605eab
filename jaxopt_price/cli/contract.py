"""The flags that describe one contract and its market."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from ..tables.messages import BookError, quoted


def _flag(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, show_default=False)


def _contract(
    *,
    kind: Annotated[str, _flag("--type", "call|put", "Call or put.")],
    spot: Annotated[str, _flag("--spot", "S", "Price of the underlying.")],
    strike: Annotated[str, _flag("--strike", "K", "Strike.")],
    expiry: Annotated[str, _flag("--expiry", "YEARS", "Time to expiry.")],
    rate: Annotated[str, _flag("--rate", "R", "Continuously compounded, such as 0.04 or 4%.")],
    vol: Annotated[str, _flag("--vol", "V", "Such as 0.2 or 20%.")],
    dividend_yield: Annotated[str, _flag("--dividend-yield", "Q", "[default: 0]")] = "0",
    exercise: Annotated[
        str,
        _flag(
            "--exercise",
            "STYLE",
            "american, european, or Bermudan times such as 0.25,0.5.  [default: american]",
        ),
    ] = "american",
    dividend: Annotated[
        list[str] | None, _flag("--dividend", "YEARS:AMOUNT", "A cash dividend. May be repeated.")
    ] = None,
    dividend_model: Annotated[
        str, _flag("--dividend-model", "spot|escrowed", "[default: spot]")
    ] = "spot",
    asset: Annotated[str, _flag("--asset", "stock|future", "[default: stock]")] = "stock",
) -> tuple[Any, Any]:
    from ..books.parsing.units import typed_number
    from ..contracts import American, Bermudan, European, Option
    from ..market import CashDividends, Market

    if kind.lower() not in ("call", "c", "put", "p"):
        raise BookError(f"--type takes call or put, not {quoted(kind)}")
    if asset not in ("stock", "future"):
        raise BookError(f"--asset takes stock or future, not {quoted(asset)}")
    styles: dict[str, Any] = {"american": American(), "european": European()}
    style = styles.get(exercise.lower())
    if style is None and exercise.isalpha():
        raise BookError(f"--exercise takes american, european or times, not {quoted(exercise)}")
    style = style or Bermudan([typed_number("exercise", x) for x in exercise.split(",")])
    pairs = [[typed_number("dividend", x) for x in pair.split(":")] for pair in dividend or ()]
    if any(len(pair) != 2 for pair in pairs):
        raise BookError("write --dividend YEARS:AMOUNT, such as 0.25:1.5")
    times, amounts = [x for x, _ in pairs], [x for _, x in pairs]
    option = Option(
        strike=typed_number("strike", strike),
        expiry=typed_number("expiry", expiry),
        is_call=kind.lower().startswith("c"),
        exercise=style,
    )
    return option, Market(
        spot=typed_number("spot", spot),
        rate=typed_number("rate", rate, 0.5),
        dividend_yield=typed_number("dividend_yield", dividend_yield, 0.5),
        vol=typed_number("vol", vol, 10),
        dividends=CashDividends(times, amounts, dividend_model) if pairs else None,  # type: ignore[arg-type]
        is_future=asset == "future",
    )


def contract_command(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command these flags as its first two arguments, and run it in float64."""
    shared = inspect.signature(_contract).parameters

    @functools.wraps(command)
    def wrapped(**given: Any) -> None:
        import jax

        try:
            with jax.enable_x64(True):
                command(*_contract(**{name: given.pop(name) for name in shared}), **given)
        except ValueError as error:
            raise BookError(str(error)) from None

    own = list(inspect.signature(command).parameters.values())[2:]
    parameters = [*shared.values(), *(p.replace(kind=p.KEYWORD_ONLY) for p in own)]
    wrapped.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapped.__annotations__ = {p.name: p.annotation for p in parameters}
    return wrapped
