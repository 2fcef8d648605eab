"""`jaxopt-price hedge`."""

import math
from pathlib import Path
from typing import Annotated

import typer

from .flags import Input, Output, book_command
from .terminal import say, show_table

Chain = Annotated[
    Path,
    typer.Option(
        "--with",
        metavar="CHAIN",
        show_default=False,
        help="The options on offer, with bids and asks.",
    ),
]
Flatten = Annotated[str, typer.Option(metavar="LIST", help="Any of delta,gamma,vega,theta,rho.")]
Tolerance = Annotated[
    str, typer.Option(metavar="T", help="The share of each Greek that may be left.")
]
MaxLegs = Annotated[int, typer.Option(metavar="N", help="The most options for one underlying.")]
ShareSpread = Annotated[str, typer.Option(metavar="X", help="A share's ask less its bid.")]
NoShares = Annotated[bool, typer.Option("--no-shares", help="Trade only options.")]


@book_command("add")
def command(
    given: Input,
    chain: Chain,
    output: Output = None,
    flatten: Flatten = "delta,vega",
    tolerance: Tolerance = "2%",
    max_legs: MaxLegs = 4,
    share_spread: ShareSpread = "0.01",
    no_shares: NoShares = False,
) -> None:
    """Find a few whole contracts and shares that flatten a book's Greeks at the least cost."""
    from .output import deliver, on_terminal, open_book

    book = open_book(given, ["vol", "positions"], output, math.inf)
    from ..desk.hedging.hedge import Wanted, hedged

    found = hedged(book, chain, Wanted(flatten, tolerance, max_legs, share_spread, not no_shares))
    trades, greeks = found
    if on_terminal(output):
        shown = trades[:, : trades.columns.index("spread_cost") + 1]
        show_table(shown.columns, shown.rows(), ",.2f", "Trades")
        show_table(greeks.columns, greeks.rows(), ",.2f", "What is left")
    else:
        deliver([trades], output)
        for name, greek, before, after, _ in greeks.drop_nulls().rows():
            say(f"{name} {greek}: {before:z,.2f} before, and {after:z,.2f} left")
    cost = trades["spread_cost"].sum()
    say(f"{len(trades)} trade{'s' * (len(trades) != 1)}, at a cost in spreads of {cost:,.2f}")
    if not found.is_flat:
        raise typer.Exit(1)
