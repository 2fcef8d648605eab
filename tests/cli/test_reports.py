"""The commands on a book of positions, and their pages and workbooks."""

import re
import sys
from html.parser import HTMLParser
from pathlib import Path

import openpyxl
import polars as pl
import pytest

import jaxopt_price as jp
from jaxopt_price import cli

EXAMPLES = Path(__file__).parents[2] / "examples"
HOSTILE = '</td><script>alert("x")</script>{{7*7}}'
BOOK = pl.DataFrame(
    {"underlying": "ACME", "type": "put", "strike": [100, -1], "desk": [HOSTILE, "=1+1"]}
).with_columns(expiry=pl.lit("2026-06-18"), spot=100, vol=0.2, quantity=-1000)
MARKET = "--rate", "4%", "--exercise", "european"
DATE = "--date", "2026-01-02"
COMMANDS = {
    "risk": ["book.csv", *DATE],
    "explain": ["book.csv", "later.csv", "--from", "2026-01-02", "--to", "2026-01-05"],
    "var": ["book.csv", "--history", EXAMPLES / "history.csv", *DATE],
}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    BOOK.write_csv("book.csv")
    BOOK.with_columns(spot=95).write_csv("later.csv")
    return lambda *arguments: (cli.run([*map(str, arguments), *MARKET]), *capsys.readouterr())


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags |= {tag, *dict(attributes)}

    def handle_data(self, text):
        self.texts.append(text.strip())


@pytest.mark.parametrize(
    ("name", "figure"), [("risk", "value"), ("explain", "pnl"), ("var", "var")]
)
def test_a_page_has_the_tables_figures_and_keeps_text_as_text(run, name, figure):
    command = name, *COMMANDS[name], "--by", "desk"
    code, out, _ = run(*command)
    partial = pl.read_csv(out.encode()).filter(underlying="(partial total)")[figure].drop_nulls()
    assert run(*command, "-o", "page.html")[:2] == (code, "") == (1, "")
    page = Page("page.html")
    assert not page.tags & {"script", "link", "src", "href"}
    assert page.texts.index(f"{partial.item():,.2f}") < page.texts.index(HOSTILE)
    assert {"strike must be positive", "assuming a multiplier of 1 (see --multiplier)"} <= {
        *page.texts
    }
    assert not any(str(EXAMPLES) in x for x in page.texts)


def test_the_workbook_of_risk(run):
    command = "risk", *COMMANDS["risk"], "--by", "desk"
    run(*command, "-o", "risk.xlsx")
    first, positions, failures = openpyxl.load_workbook("risk.xlsx")
    assert ",".join(x.value for x in first[1]) == run(*command)[1].splitlines()[0]
    assert (positions["B3"].value, positions["B3"].data_type) == ("=1+1", "s")
    assert positions["A1"].font.b and "#,##0.00" in positions["E2"].number_format
    assert [x.value for x in failures[2]] == ["ACME", "strike must be positive", 1, 2]


def test_a_hedge_is_read_as_trades_and_a_terminal_shows_the_change(run, monkeypatch):
    BOOK[:1].with_columns(multiplier=100).write_csv("book.csv")
    code, _, err = run(
        "hedge", "book.csv", "--with", EXAMPLES / "chain.csv", *DATE, "-o", "trades.csv"
    )
    assert code == 0
    left = float(re.search(r"ACME vega: .* and (\S+) left", err)[1].replace(",", ""))
    vega = jp.risk_report(
        "book.csv", trade="trades.csv", rate=0.04, exercise="european", date=DATE[1]
    ).positions["vega"][0]
    assert vega == pytest.approx(left, abs=0.01)
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    out = run("risk", "book.csv", "--trade", "trades.csv", *DATE)[1]
    assert re.search(rf"ACME +before .*\n *ACME +after .* {vega:,.2f} .*\n *ACME +change ", out)


def test_no_output_replaces_a_commands_own_input(run):
    code, _, err = run("explain", *COMMANDS["explain"], "-o", "later.csv")
    assert code == 2 and "is an input" in err
