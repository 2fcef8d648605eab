"""`jaxopt-price calibrate`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..tables.messages import BookError, NoResultError, quoted
from .flags import Cluster, Input, book_command
from .terminal import progress, say, show_table

if TYPE_CHECKING:
    from ..calibration.report import SurfaceFit
    from ..desk.fits.market import Chains, MarketFit

_Surface = typer.Option(
    "--output", "-o", metavar="FILE", help="Save one surface as .json, or many as .parquet."
)
_Summary = typer.Option(
    "--summary",
    help="Report by underlying and date, not by expiry.  [default: for several chains]",
)
_Strict = typer.Option(
    "--strict", help="Print the summary, and exit with code 1 unless every chain is ok."
)
_Deltas = typer.Option("--deltas", help="Report the vols by delta and term, in place of the fit.")
_Model = typer.Option(
    metavar="mixture|svi|heston|bates",
    help="mixture is free of arbitrage; svi fits each expiry on its own; heston has five "
    "parameters, and bates adds three for jumps.",
)
_Given = typer.Option("--given-forwards", help="Keep the given yield instead of implying one.")
_Underlying = typer.Option(
    metavar="NAME", help="The underlying to fit, or a name for it if the file gives none."
)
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


def read(given: Input, model: str, given_forwards: bool, underlying: str | None) -> "Chains":
    from .output import open_book

    if model not in ("mixture", "svi", "heston", "bates"):
        raise BookError(f"--model takes mixture, svi, heston or bates, not {quoted(model)}")
    book = open_book(given, ["quotes", "smile"], None)
    from ..desk.fits.market import read_chains

    with progress("reading"):
        return read_chains(book, model, given_forwards, underlying)


def fitted(chains: "Chains") -> "tuple[SurfaceFit, str]":
    from ..desk.fits.market import fit_one

    with progress("fitting"):
        return fit_one(chains)


def all_fitted(chains: "Chains", cluster: str | None = None) -> "MarketFit":
    from ..desk.fits.market import fit_all

    with progress("fitting") as advance:
        return fit_all(chains, cluster, advance)


def _save(fitted: Any, output: Path) -> None:
    try:
        fitted.save(output)
    except OSError as error:
        raise BookError(f"cannot write {output}: {error.strerror}") from None
    except ValueError as error:
        raise BookError(str(error)) from None


def _written(model: object) -> str:
    numbers = ", ".join(f"{name}={value:.6g}" for name, value in vars(model).items())
    return f"{type(model).__name__}({numbers})"


def _conclude(fit: "SurfaceFit") -> None:
    from ..calibration.dynamics import Dynamics

    inside = "" if math.isnan(fit.inside) else f"{fit.inside:.1%} inside bid-ask, "
    if fit.quotes:
        say(
            f"{fit.quotes:,} out-of-the-money quotes with a bid: {inside}"
            f"vol error {fit.vol_error:.2f} points (root mean square)"
        )
    if not math.isnan(fit.inside_all):
        say(f"with the quotes in the money too: {fit.inside_all:.1%} inside bid-ask")
    points, butterfly, calendar = fit.arbitrage
    if dynamics := Dynamics.of(fit.surface):
        vol = dynamics.vol
        ratio = 2 * vol.kappa * vol.theta / vol.sigma**2
        models = " with ".join(_written(x) for x in dynamics if x is not None)
        say(f"{models}; 2 kappa theta / sigma^2 is {ratio:.2g}")
    elif fit.arbitrage.free:
        say(f"no butterfly or calendar arbitrage on a grid of {points:,} points")
    else:
        say(
            f"warning: of {points:,} grid points, {butterfly:,} show butterfly arbitrage and "
            f"{calendar:,} calendar arbitrage"
        )


def _by_expiry(fit: "SurfaceFit", status: str, output: Path | None) -> None:
    import polars as pl

    from .output import deliver, on_terminal

    if output is not None and status == "ok":
        _save(fit.surface, output)
    report = pl.DataFrame(fit.report).fill_nan(None)
    if on_terminal(None):
        show_table(report.columns, report.with_columns(pl.col("fitted").cast(pl.String)).rows())
    else:
        deliver([report], None)
    _conclude(fit)
    if status != "ok":
        raise NoResultError(status + f", so {output} is not written" * bool(output))
    if output is None:
        say("the surface is not saved: -o surface.json does that")


def _summarise(fit: "MarketFit", output: Path | None, strict: bool, deltas: bool) -> None:
    from ..desk.fits.market import by_delta
    from .output import TERMINAL_ROWS, conclude, deliver, on_terminal

    report, surfaces = fit.report, fit.surfaces
    if output is not None and surfaces:
        _save(surfaces if _is_parquet(output) else next(iter(surfaces.values())), output)
    table = by_delta(surfaces) if deltas and surfaces else report
    if on_terminal(None):
        shown = table.select(x.name for x in table if x.count()).head(TERMINAL_ROWS)
        show_table(shown.columns, shown.rows())
        if len(table) > TERMINAL_ROWS:
            say(f"the first {TERMINAL_ROWS} rows are shown: a pipe gets them all")
    else:
        deliver([table], None)
    if not surfaces:
        say("error: no chain could be fitted" + f", so {output} is not written" * bool(output))
    conclude(dict(report["status"].value_counts().sort("status").rows()), strict)
    if output is None:
        say("the surfaces are not saved: -o surfaces.parquet does that")


def _is_parquet(output: Path | None) -> bool:
    return output is not None and output.suffix.lower() == ".parquet"


@book_command(*UNUSED_FLAGS)
def command(
    given: Input,
    output: Annotated[Path | None, _Surface] = None,
    model: Model = "mixture",
    given_forwards: GivenForwards = False,
    underlying: Underlying = None,
    summary: Annotated[bool, _Summary] = False,
    deltas: Annotated[bool, _Deltas] = False,
    strict: Annotated[bool, _Strict] = False,
    cluster: Cluster = None,
) -> None:
    """Fit forwards and a vol surface to each underlying and date in a file of quotes."""
    from ..tables.writing import check_target

    if output is not None:
        check_target(output, given.files)
        if output.suffix.lower() in (".csv", ".tsv", ".xlsx", ".gz"):
            raise BookError(
                f"a surface is saved as JSON, and many as Parquet: write -o "
                f"{output.with_suffix('.json')} or .parquet; the report goes to standard output"
            )
    chains = read(given, model, given_forwards, underlying)
    from ..desk.fits.market import why_several

    several = why_several(chains.rows)
    if several and output is not None and not _is_parquet(output):
        raise BookError(f"{several}, or save them all with -o {output.with_suffix('.parquet')}")
    if several or summary or deltas or strict or cluster or _is_parquet(output):
        _summarise(all_fitted(chains, cluster), output, strict, deltas)
    else:
        _by_expiry(*fitted(chains), output)
