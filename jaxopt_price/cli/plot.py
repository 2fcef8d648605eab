"""`jaxopt-price plot`."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from ..books.settings import SPOT_SHOCKS, VOL_SHOCKS, Settings, flag_for
from ..tables.messages import BookError, NoResultError, listed, quoted
from . import calibrate, risk
from .compare import Methods, compared
from .contract import contract_command
from .flags import Input, book_command
from .terminal import say

Picture = Annotated[
    Path, typer.Option("--output", "-o", metavar="FILE", help="Write .png, .svg or .pdf.")
]
OneUnderlying = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The underlying to draw.  [default: the whole book]"),
]
OneMethod = Annotated[str | None, typer.Option("--method", metavar="M", help="Pricing method.")]


@contextlib.contextmanager
def _drawing(output: Path, inputs: Iterable[Any] = ()) -> Iterator[Any]:
    """Yield the `plots` module, and then save the figure that was drawn to `output`."""
    from ..files import whole_file
    from ..tables.writing import check_target

    check_target(output, inputs)
    kind = output.suffix.lower().removeprefix(".")
    if kind not in ("png", "svg", "pdf"):
        raise BookError(f"cannot write {output}: a picture ends in .png, .svg or .pdf")
    try:
        from .. import plots
        from ..plots.figures import pyplot
    except ImportError as error:
        raise BookError(str(error)) from None
    pyplot.switch_backend("agg")
    try:
        yield plots
        with whole_file(output) as file:
            pyplot.gcf().savefig(file, format=kind, dpi=130)
    except OSError as error:
        raise BookError(f"cannot write {output}: {error.strerror}") from None
    except BookError:
        raise
    except ValueError as error:
        raise BookError(str(error)) from None
    finally:
        pyplot.close()
    say(f"wrote {output}")


def _of_contract(name: str, summary: str) -> Callable[..., None]:
    def draw(option: Any, market: Any, output: Picture, method: OneMethod = None) -> None:
        from ..methods.catalogue import method_named

        with _drawing(output) as plots:
            getattr(plots, name)(option, market, method and method_named(method))

    draw.__doc__ = summary
    return contract_command(draw)


@contract_command
def _methods(option: Any, market: Any, output: Picture, method: Methods = None) -> None:
    """Draw each method's error against its time, for one contract."""
    with _drawing(output) as plots:
        plots.methods(compared(option, market, method))


@book_command(*calibrate.UNUSED_FLAGS)
def _smiles(
    given: Input,
    output: Picture,
    model: calibrate.Model = "mixture",
    given_forwards: calibrate.GivenForwards = False,
    underlying: calibrate.Underlying = None,
) -> None:
    """Fit a chain, and draw its smiles with bid-ask bars."""
    with _drawing(output, given.files) as plots:
        fit, status = calibrate.fitted(calibrate.read(given, model, given_forwards, underlying))
        plots.smiles(fit)
    if status != "ok":  # the picture shows why
        raise typer.Exit(1)


def _saved(given: Input, underlying: str | None) -> Any:
    """Return one underlying's `Surfaces` if the file holds surfaces, or None if it holds quotes."""
    from ..books.parsing.vocabulary import ticker
    from ..calibration.surfaces import Surfaces, day_of, is_surface_file

    if not is_surface_file(given.path):
        return None
    flags = (name for name, x in vars(given.settings).items() if x != getattr(Settings(), name))
    if unused := [name for name in flags if name != "on"]:
        raise BookError(f"the file holds fitted surfaces, which take no {flag_for(unused[0])}")
    surfaces, day = Surfaces.load(given.path), day_of(given.settings.on)
    names = dict.fromkeys(name for name, _ in surfaces)
    if underlying is None and len(names) > 1:
        raise BookError(f"the file has {listed(names, 4)}: choose with --underlying")
    name = ticker(underlying) if underlying else next(iter(names))
    chosen = Surfaces(x for key, x in surfaces.items() if key[0] == name and day in (None, key[1]))
    if not chosen:
        raise BookError(f"the file has no surface of {quoted(name)}" + f" on {day}" * bool(day))
    return chosen


def _one_surface(given: Input, model: str, given_forwards: bool, underlying: str | None) -> Any:
    if (saved := _saved(given, underlying)) is None:
        fit, status = calibrate.fitted(calibrate.read(given, model, given_forwards, underlying))
        if status != "ok":
            raise NoResultError(status)
        return fit.surface
    if len(saved) > 1:
        raise BookError(f"the file has {listed((x for _, x in saved), 4)}: choose with --on")
    return next(iter(saved.values()))


@book_command(*calibrate.UNUSED_FLAGS)
def _term(
    given: Input,
    output: Picture,
    model: calibrate.Model = "mixture",
    given_forwards: calibrate.GivenForwards = False,
    underlying: calibrate.Underlying = None,
) -> None:
    """Draw a chain's vols and yield by time to expiry, from quotes or saved surfaces."""
    with _drawing(output, given.files) as plots:
        plots.term(_one_surface(given, model, given_forwards, underlying))


@book_command(*calibrate.UNUSED_FLAGS)
def _density(
    given: Input,
    output: Picture,
    days: Annotated[
        str | None,
        typer.Option(metavar="LIST", help="Days ahead.  [default: some of the expiries]"),
    ] = None,
    model: calibrate.Model = "mixture",
    given_forwards: calibrate.GivenForwards = False,
    underlying: calibrate.Underlying = None,
) -> None:
    """Draw the distribution of the stock that a chain implies, from quotes or saved surfaces."""
    from ..books.parsing.units import typed_number

    with _drawing(output, given.files) as plots:
        ahead = [typed_number("days", x) for x in (days or "").replace(",", " ").split()]
        plots.density(_one_surface(given, model, given_forwards, underlying), ahead or None)


@book_command(*calibrate.UNUSED_FLAGS)
def _history(
    given: Input,
    output: Picture,
    model: calibrate.Model = "mixture",
    given_forwards: calibrate.GivenForwards = False,
    underlying: calibrate.Underlying = None,
) -> None:
    """Draw an underlying's vols, skew and yields across dates, from quotes or saved surfaces."""
    with _drawing(output, given.files) as plots:
        if (saved := _saved(given, underlying)) is not None:
            plots.history(saved)
            return
        chains = calibrate.read(given, model, given_forwards, underlying)
        if len(names := chains.rows["underlying"].unique().sort()) > 1:
            raise BookError(
                f"a history is of one underlying, and this has {listed(names, 4)}: "
                "choose with --underlying"
            )
        plots.history(calibrate.all_fitted(chains))


@book_command("add")
def _scenarios(
    given: Input,
    output: Picture,
    spot_shocks: risk.SpotShocks = SPOT_SHOCKS,
    vol_shocks: risk.VolShocks = VOL_SHOCKS,
    rate_shocks: risk.RateShocks = "0",
    days: risk.Days = "0",
    underlying: OneUnderlying = None,
) -> None:
    """Draw a book's profit and loss under shocks, as a heat map."""
    with _drawing(output, given.files) as plots:
        report = risk.revalued(given, (spot_shocks, vol_shocks, rate_shocks, days))
        plots.scenarios(report, underlying)
    risk.conclude_risk(report)


@book_command("add")
def _buckets(given: Input, output: Picture, underlying: OneUnderlying = None) -> None:
    """Draw a book's vega by expiry, rho by pillar and exposure to each dividend, as bars."""
    with _drawing(output, given.files) as plots:
        report = risk.revalued(given, None)
        if report.positions["value"].count():
            plots.buckets(report, underlying)
        else:
            raise NoResultError("no row has a result to draw")
    risk.conclude_risk(report)


CostPer = Annotated[
    str | None,
    typer.Option(
        metavar="unit|contract|position",
        help="What the column of costs is for.  [default: what its heading and size show]",
    ),
]


@book_command("add", "units")
def _payoff(
    given: Input,
    output: Picture,
    underlying: Annotated[
        str | None, typer.Option(metavar="NAME", help="The one to draw, if there are several.")
    ] = None,
    cost_per: CostPer = None,
) -> None:
    """Draw a book's profit by spot, today and at each expiry, with the break-evens."""
    from .output import conclude, open_book

    with _drawing(output, given.files) as plots:
        from ..desk.payoff import payoff_curves

        book = open_book(given, ["vol", "positions", "costs"], None, 10)
        curves = payoff_curves(book, underlying, cost_per)
        plots.risk.draw_payoff(curves)
    for when in curves.profits:
        spots = ", ".join(f"{x:.6g}" for x in curves.break_evens(when))
        say(f"break-evens, {when}: {spots or 'none in the range that is drawn'}")
    conclude(Counter(curves.statuses), strict=True)


command = typer.Typer(help="Draw a picture.", no_args_is_help=True, rich_markup_mode=None)
for _name, _command in {
    "value": _of_contract("value", "Draw value against spot, with the payoff and European price."),
    "surface": _of_contract("surface", "Draw the value over spot and time."),
    "boundary": _of_contract("boundary", "Draw the exercise boundary through time."),
    "greeks": _of_contract("greeks", "Draw the Greeks against spot."),
    "methods": _methods,
    "smiles": _smiles,
    "term": _term,
    "density": _density,
    "history": _history,
    "scenarios": _scenarios,
    "buckets": _buckets,
    "payoff": _payoff,
}.items():
    command.command(_name)(_command)
