"""`jaxopt-price calibrate`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..tables.messages import BookError, quoted
from .flags import Input, book_command
from .terminal import progress, say, show_table

if TYPE_CHECKING:
    from ..calibration.report import SurfaceFit

_Surface = typer.Option("--output", "-o", metavar="FILE", help="Save the surface, as .json.")
_Model = typer.Option(
    metavar="mixture|svi|heston",
    help="mixture is free of arbitrage; svi fits each expiry on its own; heston is five numbers.",
)
_Given = typer.Option("--given-forwards", help="Keep the given yield instead of implying one.")
_Underlying = typer.Option(metavar="NAME", help="The one to fit, or a name for the only one.")
Model = Annotated[str, _Model]
GivenForwards = Annotated[bool, _Given]
Underlying = Annotated[str | None, _Underlying]
UNUSED_FLAGS = (
    "vol",
    "multiplier",
    "method",
    "units",
    "devices",
    "chunk_rows",
    "surface",
    "vol_model",
    "add",
)


def fitted(given: Input, model: str, given_forwards: bool, underlying: str | None) -> "SurfaceFit":
    from .output import open_book

    if model not in ("mixture", "svi", "heston"):
        raise BookError(f"--model takes mixture, svi or heston, not {quoted(model)}")
    book = open_book(given, ["quotes"] + ["forwards"] * (not given_forwards), None)
    from ..desk.fits import fit_book

    with progress("fitting"):
        return fit_book(book, model, given_forwards, underlying)


def _conclude(fit: "SurfaceFit") -> None:
    from ..market.heston import Heston

    inside = "" if math.isnan(fit.inside) else f"{fit.inside:.1%} inside bid-ask, "
    if fit.quotes:
        say(
            f"{fit.quotes:,} out-of-the-money quotes with a bid: {inside}"
            f"vol error {fit.vol_error:.2f} points (root mean square)"
        )
    points, butterfly, calendar = fit.arbitrage
    if isinstance(model := fit.surface.smiles, Heston):
        ratio = 2 * model.kappa * model.theta / model.sigma**2
        numbers = ", ".join(f"{name}={value:.6g}" for name, value in vars(model).items())
        say(f"Heston({numbers}); 2 kappa theta / sigma^2 is {ratio:.2g}")
    elif fit.arbitrage.free:
        say(f"no butterfly or calendar arbitrage on a grid of {points:,} points")
    else:
        say(
            f"warning: of {points:,} grid points, {butterfly:,} show butterfly arbitrage and "
            f"{calendar:,} calendar arbitrage"
        )


@book_command(*UNUSED_FLAGS)
def command(
    given: Input,
    output: Annotated[Path | None, _Surface] = None,
    model: Model = "mixture",
    given_forwards: GivenForwards = False,
    underlying: Underlying = None,
) -> None:
    """Fit forwards and a vol surface to a chain of quotes, and report the fit by expiry."""
    import polars as pl

    from ..tables.writing import check_target
    from .output import deliver, on_terminal

    if output is not None:
        check_target(output, given.files)
        if output.suffix.lower() in (".csv", ".tsv", ".parquet", ".xlsx", ".gz"):
            raise BookError(f"a surface is saved as JSON: write -o {output.with_suffix('.json')}")
    fit = fitted(given, model, given_forwards, underlying)
    if output is not None:
        try:
            fit.surface.save(output)
        except OSError as error:
            raise BookError(f"cannot write {output}: {error.strerror}") from None
        except ValueError as error:
            raise BookError(str(error)) from None
    report = pl.DataFrame(fit.report).fill_nan(None)
    if on_terminal(None):
        show_table(report.columns, report.with_columns(pl.col("fitted").cast(pl.String)).rows())
    else:
        deliver([report], None)
    _conclude(fit)
    if output is None:
        say("the surface is not saved: -o surface.json does that")
