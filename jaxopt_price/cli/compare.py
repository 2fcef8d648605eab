"""`jaxopt-price compare`."""

from typing import Annotated, Any

import typer

from .contract import contract_command
from .terminal import progress, say, show_table

Methods = Annotated[
    list[str] | None,
    typer.Option(
        "--method", metavar="M", help="Compare only this method. May be repeated.  [default: all]"
    ),
]


def compared(option: Any, market: Any, names: list[str] | None) -> list[Any]:
    """Return the comparisons, most accurate first, and say which methods were left out."""
    from ..comparison import Comparison, best_method, comparisons
    from ..methods.catalogue import method_named, named_methods

    methods = {name: method_named(name) for name in names} if names else named_methods()
    rows, refusals = [], {}
    with progress("compiling and timing") as advance:
        for done, result in enumerate(comparisons(option, market, methods), 1):
            if isinstance(result, Comparison):
                rows.append(result)
            else:
                refusals[result[0]] = result[1]
            advance(done / len(methods))
    if not rows:
        raise ValueError(next(iter(refusals.values())))
    if refusals:
        say(f"not suited to this contract: {', '.join(refusals)}")
    best = best_method(option, market)
    known = (
        name
        for name, method in named_methods().items()
        if type(method) is type(best) and method == best
    )
    say(f"errors are against {next(known, 'a much finer grid')}; times exclude compilation")
    return sorted(rows, key=lambda row: abs(row.error))


@contract_command
def command(option: Any, market: Any, method: Methods = None) -> None:
    """Price one contract by every method that suits it, with error and time."""
    import polars as pl

    from .output import deliver, on_terminal

    rows = compared(option, market, method)
    if on_terminal(None):
        cells = [(x.method, x.price, f"{x.error:+.1e}", round(1e6 * x.seconds)) for x in rows]
        show_table(["method", "price", "error", "µs"], cells, ",.6f")
    else:
        deliver([pl.DataFrame(rows)], None)
