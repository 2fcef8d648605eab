"""The tables and the chart of a run."""

import platform
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

# (label, start of our rows' names, start of QuantLib's)
FAMILIES = (
    ("integral equation", ("IntegralEquation",), ("QuantLib QdFp",)),
    ("finite differences", ("FiniteDifference ",), ("QuantLib FD",)),
    ("CRR tree", ("Binomial CRR",), ("QuantLib CRR",)),
    ("extrapolated tree", ("Binomial smoothed",), ()),
    ("trinomial tree", ("Trinomial",), ()),
    ("approximations", ("Barone", "Bjerksund"), ("QuantLib Barone", "QuantLib Bjerksund")),
    ("method of lines", ("MethodOfLines",), ()),
    ("Monte Carlo", ("LeastSquaresMC",), ()),
)


def machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    versions = ", ".join(
        f"{name} {version(name)}" for name in ("jax", "QuantLib") if find_spec(name)
    )
    return f"{(names or [platform.processor()])[0]}, Python {platform.python_version()}, {versions}"


def duration(seconds):
    unit, scale = next(
        x
        for x in (("s", 1), ("ms", 1e3), ("µs", 1e6), ("ns", 1e9))
        if seconds * x[1] >= 1 or x[1] == 1e9
    )
    return f"{seconds * scale:.3g} {unit}"


def table(rows):
    """Markdown. A ratio above 1 means faster than the row that is named."""
    lines = [
        "| | Threads | Each | Speed | Error: RMSE / largest | Compile | Contracts | Note |",
        "|---" * 8 + "|",
    ]
    for row in rows:
        others = [x for x in rows if x.name == row.versus]
        speed = ""
        if others:
            ratio = others[0].seconds / row.seconds
            theirs = row.versus.startswith("QuantLib")
            speed = f"{ratio:,.0f} × QuantLib" if theirs else f"{1 / ratio:.1f} prices"
        found = "; ".join(f"{key} {a:.1e} / {b:.1e}" for key, (a, b) in row.errors.items())
        compiling = f"{row.compile_seconds:.1f} s" if row.compile_seconds else ""
        cells = (
            row.name,
            row.threads,
            duration(row.seconds),
            speed,
            found,
            compiling,
            f"{row.contracts:,}",
            row.note,
        )
        lines.append("| " + " | ".join(map(str, cells)) + " |")
    return "\n".join(lines)


def chart(rows, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8.5, 4.8), layout="constrained")
    axes = figure.add_subplot()
    for i, (label, ours, theirs) in enumerate(FAMILIES):
        for starts, style in ((ours, {"label": label}), (theirs, {"markerfacecolor": "white"})):
            points = sorted(
                (1e6 * x.seconds, x.errors["wide"][0])
                for x in rows
                if x.name.startswith(starts) and "wide" in x.errors
            )
            if points:
                line = "" if label == "approximations" else "-" if starts is ours else ":"
                axes.loglog(*zip(*points, strict=True), "o" + line, color=f"C{i}", **style)
    axes.plot([], [], "o:", color="grey", markerfacecolor="white", label="QuantLib, one thread")
    threads = max(x.threads for x in rows)
    axes.set(xlabel="µs per American price", ylabel="RMSE on 1,000 contracts with spot 100")
    axes.set_title(f"jaxopt_price on {threads} cores, beside QuantLib")
    axes.grid(alpha=0.25)
    figure.legend(loc="outside right center")
    figure.savefig(path, dpi=100)
