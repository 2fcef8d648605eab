"""The examples of the manual and the notebooks run, and the reference leaves nothing out."""

import ast
import json
import re
import runpy
import shlex
import sys
from pathlib import Path
from types import SimpleNamespace

import nbclient
import nbformat
import pandas as pd
import pytest

import jaxopt_price as jp
from jaxopt_price import cli
from jaxopt_price.books.book import Book
from jaxopt_price.books.settings import Settings
from jaxopt_price.books.vendors.headers import BOOK_NAMES
from jaxopt_price.calibration.ranges import RANGES
from jaxopt_price.calibration.summary import DELTAS, EVENT_FIGURES, FIGURES
from jaxopt_price.comparison import Comparison
from jaxopt_price.desk.pnl import report as pnl
from jaxopt_price.desk.risk import report as risk
from jaxopt_price.desk.risk import scenarios
from jaxopt_price.desk.values import additions, valuation
from jaxopt_price.desk.var import report as var
from jaxopt_price.methods.catalogue import named_methods
from jaxopt_price.methods.defaults import DEFAULTS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"
REFERENCE = ROOT / "docs" / "reference"
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
# These compile little that other tests have not.
QUICK = {"README", "books", "reading-files", "risk", "conventions", "jax", "quantlib", "heston"}
QUICK |= {"book"}  # a notebook


def cases(paths):
    return [
        pytest.param(x, id=x.name, marks=() if x.stem in QUICK else pytest.mark.slow) for x in paths
    ]


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


@pytest.fixture(autouse=True)
def beside_the_examples(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def run_python(code, page, names, capsys):
    """A comment `# -> text` gives a part of what the code prints."""
    exec(compile(code, str(page), "exec"), names)
    printed = capsys.readouterr().out
    for expected in re.findall(r"# -> (.*)", code):
        assert expected in printed


def commands_in(script):
    lines = (line for line in script.splitlines() if line.startswith("jaxopt-"))
    return [shlex.split(line, comments=True)[1:] for line in lines]


def decimals_by_line(text):
    lines = (re.findall(r"-?\d+\.\d+", line.replace(",", "")) for line in text.splitlines())
    return [[float(x) for x in line] for line in lines if line]


@pytest.mark.parametrize("page", cases(p for p in PAGES if blocks(p, "python") and p != TUTORIAL))
def test_python_examples(page, capsys):
    run_python("\n".join(blocks(page, "python")), page, {"__name__": __name__}, capsys)


def test_the_tutorial_prints_what_it_shows(capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    names, printed = {"__name__": __name__}, []
    # The last part needs a network, so it has a test of its own.
    offline, _ = TUTORIAL.read_text("utf-8").split("## Try a real chain")
    steps = re.findall(r"^```(\w+)\n(.*?)^```", offline, re.S | re.M)
    for language, text in steps:
        if language == "python":
            # The tests have turned the cache on already, in a folder of their own.
            run_python(text.replace("jp.enable_cache()", ""), TUTORIAL, names, capsys)
        elif language == "sh":
            for command in commands_in(text):
                assert cli.run(command) == 0, command
            printed = decimals_by_line(capsys.readouterr().out)
        else:
            for shown in decimals_by_line(text):
                assert pytest.approx(shown, rel=2e-3, abs=2e-3) in printed


def test_the_tutorials_download_can_be_read(monkeypatch):
    """A stand-in for yfinance gives made-up quotes, with the columns that yfinance gives."""
    response = json.loads((ROOT / "tests/books/exports/yahoo_options.json").read_text("utf-8"))
    (result,) = response["optionChain"]["result"]
    sides = {
        side: pd.DataFrame(result["options"][0][side])
        .drop(columns="expiration")
        .assign(lastTradeDate=lambda x: pd.to_datetime(x["lastTradeDate"], unit="s", utc=True))
        for side in ("calls", "puts")
    }
    chain = SimpleNamespace(**sides, underlying=result["quote"])
    stock = SimpleNamespace(options=["2026-02-20"], option_chain=lambda _: chain)
    monkeypatch.setitem(sys.modules, "yfinance", SimpleNamespace(Ticker=lambda _: stock))
    (download,) = blocks(TUTORIAL, "py")
    exec(download, {})

    name, path, _, rate, *_ = commands_in(blocks(TUTORIAL, "sh")[-1])[0]
    assert name == "iv"
    settings = Settings(rate=rate)
    contracts = Book(path, settings, ["quotes"]).contracts()
    assert (len(contracts), contracts["is_call"].sum(), contracts["status"].count()) == (10, 5, 0)
    assert contracts.select("spot", "expiry").unique().rows() == [(100, pytest.approx(36 / 365))]


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("path", cases(NOTEBOOKS))
def test_notebooks_run_in_a_kernel(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbclient.execute(nbformat.read(path, as_version=4))
    assert any("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.name)
def test_notebooks_are_saved_with_small_and_clean_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert not any("traceback" in x or x.get("name") == "stderr" for x in outputs(notebook))
    assert path.stat().st_size < 400_000


def test_the_readmes_commands():
    commands, tutorials = (
        commands_in("".join(blocks(page, "sh"))) for page in (ROOT / "README.md", TUTORIAL)
    )
    assert commands
    for command in commands:
        assert command in tutorials or cli.run(command) == 0, command


@pytest.mark.slow
@pytest.mark.parametrize("page", ["morning.md", "implied-market.md"])
def test_the_commands_of_a_guide(page):
    for command in commands_in("".join(blocks(ROOT / "docs" / page, "sh"))):
        assert cli.run(command) == 0, command


def test_the_table_of_methods_says_what_they_declare():
    vols = {"flat": float, "curve": jp.VolCurve, "local": jp.LocalVol, "nonlinear": jp.Leland}
    vols |= {"normal": jp.NormalVol, "Heston": jp.Heston}
    text, listed = (ROOT / "docs" / "methods.md").read_text("utf-8"), []
    for line in text[text.index("| Method | Exercise") :].split("\n\n")[0].splitlines()[2:]:
        names, *cells, _ = (x.strip() for x in line.strip("|").split("|"))
        for name in re.findall(r"`(\w+)`", names):
            listed.append(getattr(jp, name))
            takes = listed[-1].takes
            taken = {
                k: issubclass(x, takes.jumps_on)
                for k, x in vols.items()
                if issubclass(x, takes.vols)
            }
            assert cells == [
                "all" if len(takes.exercise) == 3 else takes.exercise[0].__name__,
                ", ".join(f"**{k}**" if jumps else k for k, jumps in taken.items()),
                "yes" * takes.rate_curves,
                "all" if len(takes.dividends) == 3 else ", ".join(takes.dividends),
            ], name
    assert set(listed) == {type(x) for x in named_methods().values()}
    assert tuple(listed[:8]) == DEFAULTS


def quoted_in(page):
    return set(re.findall(r"`([^`\n]+)`", page.read_text("utf-8")))


def test_the_manual_gives_every_name_of_a_method():
    assert set(named_methods()) <= quoted_in(ROOT / "docs" / "methods.md")


def test_the_reference_has_every_public_name_once():
    text = "".join(page.read_text("utf-8") for page in REFERENCE.glob("*.md"))
    listed = re.findall(r"^::: jaxopt_price\.(\w+)$", text, re.M)
    assert sorted(listed) == sorted({*jp.__all__, "plots"})


def test_the_reference_has_every_command_and_flag(capsys):
    hooks = runpy.run_path(str(ROOT / "docs" / "hooks.py"))
    assert hooks["MARKER"] in (REFERENCE / "commands.md").read_text("utf-8")
    _, *parts = re.split(r"^## (.*)$", hooks["command_reference"](), flags=re.M)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    shared = sections.pop("Shared flags")
    assert {*cli.COMMANDS, "plot smiles", "cache fill"} <= sections.keys()
    for name, section in sections.items():
        assert cli.run([*name.split(), "--help"]) == 0
        for flag in re.findall(r"^  (?:-\w, )?(--[\w-]+)", capsys.readouterr().out, re.M):
            row = rf"^\| `(-\w, )?{flag}[ `]"
            is_shared = f"`{flag}`" in section and re.search(row, shared, re.M)
            assert flag == "--help" or is_shared or re.search(row, section, re.M), (name, flag)


def test_the_reference_has_every_column():
    assert set(BOOK_NAMES) <= quoted_in(REFERENCE / "input-columns.md")
    results = ["price", *valuation.GREEKS, *(x for xs in additions._COLUMNS.values() for x in xs)]
    columns = {f"model_{name}" for name in results}
    columns |= {*pnl.SUMS, *var.LOSSES, *risk.SMILE_SUMS, *EVENT_FIGURES, *RANGES, *DELTAS}
    columns |= {*risk.SUMS, *scenarios.SHOCKS, *FIGURES, *Comparison._fields}
    assert columns <= quoted_in(REFERENCE / "output-columns.md")


def statuses_in_the_source():
    """The phrases that are given to `fault(...)` or to polars's `lit(...)`."""
    package = ROOT / "jaxopt_price"
    for path in [*package.glob("books/**/*.py"), *package.glob("desk/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Call) and getattr(node.func, "attr", "") in ("fault", "lit"):
                texts = (x.value for x in node.args if isinstance(x, ast.Constant))
                yield from (x for x in texts if isinstance(x, str) and " " in x)


def test_the_reference_has_every_status():
    listed = quoted_in(REFERENCE / "statuses.md")
    statuses = {*statuses_in_the_source(), *(x.message for x in jp.ImpliedVolStatus)}
    assert {"crossed quote", "row has more cells than the header"} <= statuses
    # One of these is internal, one is advice, and the others name models.
    statuses -= {"has a vol", "likely to be assigned", "implied vol", "local vol"}
    assert {x.split(":")[0] for x in statuses} - listed == set()
    assert {x.name for x in jp.ImpliedVolStatus} <= listed
