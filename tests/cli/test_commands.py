"""The commands, run in this process."""

import io
import sys
from pathlib import Path

import polars as pl
import pytest

from jaxopt_price import cli

from ..formulas import black_scholes

BOOK = """id,type,spot,strike,expiry,vol,exercise,status
007,put,100,105.0,0.75,0.3,european,open
008,put,100,oops,0.75,0.3,european,closed
"""
PRICE = black_scholes("put", 100, 105, 0.75, 0.05, 0.3)
RATE = ("--rate", "5%")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in a folder with book.csv, and give its exit code, output and messages."""
    monkeypatch.chdir(tmp_path)
    Path("book.csv").write_text(BOOK)
    return lambda *arguments: (cli.run(arguments), *capsys.readouterr())


def test_a_pipe_gets_every_cell_as_it_was(run):
    code, out, err = run("price", "book.csv", *RATE)
    assert code == 0
    for written, given in zip(out.splitlines()[1:], BOOK.splitlines()[1:], strict=True):
        assert written.startswith(given + ",")
    priced = pl.read_csv(out.encode())
    assert priced["model_price"].to_list() == [pytest.approx(PRICE), None]
    assert priced.select("input_status", "status").row(1) == ("closed", "strike is not a number")
    assert "strike = 'strike'" in err
    assert err.endswith("2 rows: 1 ok, 1 failed\n        1  strike is not a number\n")


def test_strict_fails_but_still_writes(run):
    assert run("price", "book.csv", *RATE, "--strict", "-o", "out.csv")[:2] == (1, "")
    assert len(pl.read_csv("out.csv")) == 2


@pytest.mark.parametrize(
    ("name", "read"), [("a.parquet", pl.read_parquet), ("a.xlsx", pl.read_excel)]
)
def test_typed_files_get_numbers_and_can_be_priced_again(run, name, read):
    assert run("price", "book.csv", *RATE, "-o", name)[0] == 0
    assert read(name).select("id", "spot", "vol").row(0) == ("007", 100, 0.3)
    again = pl.read_csv(run("price", name, *RATE)[1].encode())
    assert again["model_price"][0] == pytest.approx(again["input_model_price"][0])


def test_standard_input_and_a_chosen_column(run, monkeypatch):
    text = BOOK.replace("vol", "my guess")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    out = run("price", "-", *RATE, "--column", "vol=my guess")[1]
    assert pl.read_csv(out.encode())["model_price"][0] == pytest.approx(PRICE)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["price", "book.csv"], "--rate"),
        (["price", "absent.csv"], "No such file"),
        (["price", "."], "cannot read"),
        (["price", "book.csv", *RATE, "-o", "./book.csv"], "is an input"),
        (["price", "book.csv", *RATE, "-o", "no/out.csv"], "folder does not exist"),
        (["price", "book.csv", *RATE, "-o", "out.doc"], "end it in .csv"),
        (["price", "book.csv", *RATE, "--column", "vol"], "FIELD=NAME"),
        (["price", "book.csv", *RATE, "--method", "magic"], "black-scholes"),
        (["price", "book.csv", *RATE, "--devices", "99"], "--devices"),
        (["price", "book.csv", *RATE, "--curve", "book.csv"], "not both"),
        (["iv", "book.csv", *RATE], "no price"),
        (["risk", "book.csv", *RATE, "--spot-shocks", "ten"], "--spot-shocks"),
    ],
)
def test_unusable_input_exits_2_with_one_line(run, arguments, cause):
    code, out, err = run(*arguments)
    (line,) = (line for line in err.splitlines() if line.startswith("error: "))
    assert (code, out, err.splitlines()[-1]) == (2, "", line)
    assert cause in line
    assert [path.name for path in Path().iterdir()] == ["book.csv"]
    assert Path("book.csv").read_text() == BOOK


@pytest.mark.parametrize("command", ["price", "risk"])
def test_a_terminal_gets_a_table_in_which_text_stays_text(run, monkeypatch, command):
    name = "[B]X[/B] :SMILE: \x1b[31M"
    Path("book.csv").write_text(BOOK.replace("id", "ticker").replace("007", name))
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "dumb")
    out = run(command, "book.csv", *RATE)[1]
    assert "[B]X[/B] :SMILE: \\x1b[31M" in out
    assert "\x1b" not in out
    assert f"{PRICE:.{4 if command == 'price' else 2}f}" in out


def test_risk_as_one_table(run):
    shocks = ("--spot-shocks", "-10%,20%", "--vol-shocks", "0", "--multiplier", "100")
    code, out, err = run("risk", "book.csv", *RATE, *shocks)
    total = pl.read_csv(out.encode()).filter(underlying="(partial total)")
    moved = [black_scholes("put", spot, 105, 0.75, 0.05, 0.3) for spot in (90, 100, 120)]
    assert total["pnl"].to_list() == pytest.approx([100 * (x - PRICE) for x in moved])
    assert total["value"].to_list() == [None, pytest.approx(100 * PRICE), None]
    assert total["failed"].to_list() == [1] * 3
    assert (code, "sums with failed rows are blank" in err) == (1, True)


@pytest.mark.parametrize("command", ["price", "risk"])
def test_a_book_with_no_rows(run, command):
    Path("book.csv").write_text(BOOK.splitlines()[0] + ",dividend_times,dividend_amounts")
    code, out, err = run(command, "book.csv", *RATE)
    assert (code, len(out.splitlines())) == (1, 1)
    assert "0 rows" in err


ONE = ("--type", "put", "--spot", "100", "--strike", "100", "--expiry", "1", *RATE)


def test_one_contract_needs_no_file(run):
    code, out, _ = run("price", *ONE, "--vol", "20%")
    assert (code, pl.read_csv(out.encode())["model_price"][0]) == (0, pytest.approx(6.09037, 1e-6))
    quote = str(black_scholes("put", 100 - 2 / 1.025315120524429, 100, 1, 0.05, 0.3))
    more = ("--exercise", "european", "--dividend", "0.5:2", "--dividend-model", "escrowed")
    out = run("iv", *ONE, *more, "--price", quote, "--add", "inputs")[1]
    assert pl.read_csv(out.encode())["model_vol"][0] == pytest.approx(0.3)
    assert run("iv", *ONE, *more, "--price", "200")[0] == 1
    for when, warned in (("0.5:2", 0), ("14:2", 1)):
        said = run("price", *ONE, *more[:2], *more[4:], "--vol", "20%", "--dividend", when)[2]
        assert said.count("outside the contract's life") == warned


def test_a_negative_future_on_a_terminal(run, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    oil = "--type put --spot -37.63 --strike -30 --expiry 0.25 --rate 2% --vol 40 --asset future"
    more = ("--vol-model", "normal", "--exercise", "european", "--add", "inputs")
    lines = [line.split() for line in run("price", *oil.split(), *more)[1].splitlines()]
    shown = dict(line for line in lines if len(line) == 2)
    assert (float(shown["price"]), shown["forward"]) == (pytest.approx(12.306, 1e-4), "-37.6300")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["price", *ONE], "one contract also needs --vol"),
        (["iv", *ONE[2:]], "needs --type, --price"),
        (["price", *ONE, "--vol", "20%", "--type", "straddle"], "call or put"),
        (["price", *ONE, "--vol", "20%", "--dividend", "2"], "WHEN:AMOUNT"),
        (["price", "book.csv", *RATE, "--strike", "5"], "leave out BOOK"),
        (["risk", "book.csv", *RATE, "--add", "higher"], "exercise and smile"),
    ],
)
def test_flags_that_do_not_go_together(run, arguments, cause):
    code, _, err = run(*arguments)
    assert code == 2 and cause in err.splitlines()[-1]


def test_risk_names_a_likely_assignment(run):
    Path("book.csv").write_text("ticker,type,spot,strike,expiry,vol,qty\nX,put,70,100,1,0.2,-2\n")
    assert "row 1, short X 100 put: likely to be assigned now" in run("risk", "book.csv", *RATE)[2]


@pytest.mark.parametrize(
    ("name", "read"), [("a.parquet", pl.read_parquet), ("a.xlsx", pl.read_excel)]
)
def test_columns_that_only_pass_through_keep_their_text(run, name, read):
    Path("ids.csv").write_text("cusip,fee,underlying,type,strike\n68389E10,1.50,7203,put,105\n")
    flags = "--spot", "100", "--vol", "0.3", "--expiry", "0.75", "--exercise", "european"
    assert run("price", "ids.csv", *flags, *RATE, "-o", name)[0] == 0
    assert read(name).row(0)[:5] == ("68389E10", "1.50", "7203", "put", 105)


def test_a_piped_book_is_not_replaced_by_its_results(run, monkeypatch):
    with open("book.csv") as piped:
        monkeypatch.setattr(sys, "stdin", piped)
        code, _, err = run("risk", "-", *RATE, "-o", "book.csv")
    assert (code, Path("book.csv").read_text()) == (2, BOOK) and "is an input" in err


@pytest.mark.parametrize("command", ["price", "risk", "calibrate"])
def test_a_read_only_output_is_refused_before_the_book_is_read(run, command):
    (kept := Path("kept.parquet")).write_text("mine")
    kept.chmod(0o444)
    code, _, err = run(command, "absent.csv", *RATE, "-o", "kept.parquet")
    assert (code, err, kept.read_text()) == (
        2,
        "error: cannot write kept.parquet: it is read-only\n",
        "mine",
    )
