"""Write a report as one page of HTML, with no script and nothing to fetch."""

import dataclasses
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import polars as pl

from ..books.settings import flag_for
from ..tables.writing import saving
from .flags import Input
from .section import Section
from .terminal import printable

MOST_ROWS = 2_000
_BINS = 41


def _text(value: Any) -> str:
    if isinstance(value, int | float):
        return format(value, "z,.2f" if isinstance(value, float) else ",")
    return printable("" if value is None else str(value))


def _heat(table: pl.DataFrame) -> list[list[float]]:
    """Each cell's shade, from -1 for the worst loss to 1 for as large a profit."""
    numbers = table.select(pl.lit(x if x.dtype.is_float() else 0.0).alias(x.name) for x in table)
    cells = np.broadcast_to(numbers.fill_null(0).to_numpy(), table.shape)
    return (cells / (abs(cells).max() or 1)).tolist()


def _waterfall(table: pl.DataFrame) -> list[dict[str, Any]]:
    """Bars that follow on from each other, for one row of parts, and a last one for their sum."""
    parts = np.nan_to_num(table.to_numpy()[0])
    ends = np.cumsum(parts)
    starts, ends = np.append(ends - parts, 0), np.append(ends, ends[-1])
    low, span = min(ends.min(), 0), np.ptp([*ends, 0]) or 1
    return [
        {
            "name": name,
            "value": b - a,
            "left": (min(a, b) - low) / span,
            "width": abs(b - a) / span,
            "zero": -low / span,
        }
        for name, a, b in zip([*table.columns, "pnl"], starts, ends, strict=True)
    ]


def _histogram(section: Section) -> dict[str, Any]:
    values = section.table.to_series().drop_nulls().to_numpy()
    counts, edges = np.histogram(values, min(_BINS, max(len(values) // 2, 1)))
    bars = zip(counts / max(counts.max(), 1), counts.tolist(), edges, edges[1:], strict=False)
    mark = ((section.mark or 0) - edges[0]) / np.ptp(edges)
    return {"bars": [*bars], "ticks": np.linspace(edges[0], edges[-1], 3), "mark": mark}


def _flags(given: Input) -> list[str]:
    """The flags that were given. A file goes by its name alone, as the page may be sent on."""
    usual, found = type(given.settings)(), []
    for field in dataclasses.fields(usual):
        if (value := getattr(given.settings, field.name)) == getattr(usual, field.name):
            continue
        if field.name == "columns":
            found += [f"--column {x}={y}" for x, y in value.items()]
        else:
            value = Path(value).name if value in given.files else value
            found.append(
                f"{flag_for(field.name)} {','.join(value) if isinstance(value, list) else value}"
            )
    return found


def write_page(
    path: Path,
    title: str,
    given: Input,
    totals: pl.DataFrame,
    sections: list[Section],
    notes: list[str],
) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"text": _text, "percent": lambda x: f"{100 * x:.2f}%"}
    for source in (Path(x) for x in given.files if x is not None):
        notes = [note.replace(str(source), source.name) for note in notes]
    page = environment.get_template("page.html").render(
        title=title,
        files=[x.name for x in (given.path, *given.others)],
        flags=_flags(given),
        totals=totals,
        sections=sections,
        notes=notes,
        most=MOST_ROWS,
        version=version("jaxopt-price"),
        heat=_heat,
        waterfall=_waterfall,
        histogram=_histogram,
    )
    with saving(path) as file:
        file.write(page.encode(errors="replace"))
