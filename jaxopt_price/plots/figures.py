"""The layout that all the pictures share."""

import math
from typing import Any

try:
    from matplotlib import pyplot
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError("pictures need Matplotlib: pip install matplotlib") from error


def new_figure(
    title: str, count: int = 1, columns: int = 1, **axes: Any
) -> tuple[Figure, list[Any]]:
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    size = (7.5, 4.8) if count == 1 else (3.6 * columns, 2.7 * rows + 0.7)
    figure = pyplot.figure(figsize=size, layout="constrained")
    # A title may hold a user's text, in which a dollar sign is not mathematics.
    figure.suptitle(title, parse_math=False)
    panels = [figure.add_subplot(rows, columns, i + 1, **axes) for i in range(count)]
    for panel in panels:
        panel.grid(alpha=0.25)
    return figure, panels
