"""The examples of the README and the docs run, and so do the notebooks."""

import re
import shlex
from pathlib import Path

import nbclient
import nbformat
import pytest

import jaxopt_price as jp
from jaxopt_price import cli
from jaxopt_price.methods.catalogue import named_methods
from jaxopt_price.methods.defaults import DEFAULTS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
# These compile little that other tests have not.
QUICK = {"README", "books", "risk", "conventions", "quantlib", "heston", "book"}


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


@pytest.mark.parametrize("page", cases(p for p in PAGES if blocks(p, "python")))
def test_python_examples(page, capsys):
    """A line `# -> text` gives the start of what the line above it prints."""
    code = "\n".join(blocks(page, "python"))
    exec(compile(code, str(page), "exec"), {"__name__": __name__})
    printed = capsys.readouterr().out
    for expected in re.findall(r"# -> (.*)", code):
        assert expected in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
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
    lines = "".join(blocks(ROOT / "README.md", "sh")).splitlines()
    commands = [shlex.split(line, comments=True) for line in lines if line.startswith("jaxopt-")]
    assert commands
    for command in commands:
        assert cli.run(command[1:]) == 0, command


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
