"""A file as people save it reads like a clean one."""

import gzip

import polars as pl
import pytest

from jaxopt_price import BookError
from jaxopt_price.tables import delimited

CLEAN = """underlying,type,spot,strike,expiry,rate,vol,quantity
CAFÉ,call,1100.5,1000,0.5,0.04,0.251,1200
BOLT,put,50.25,55,1.25,-0.005,0.35,-3
"""
EXPECTED = [
    ("CAFÉ", True, 1100.5, 1000, 0.5, 0.04, 0.251, 1200, None),
    ("BOLT", False, 50.25, 55, 1.25, -0.005, 0.35, -3, None),
]
FIELDS = ["underlying", "is_call", "spot", "strike", "expiry", "rate", "vol", "position", "status"]
HEADER, CALL, PUT = CLEAN.splitlines()
CONTINENTAL = CLEAN.replace(",", ";").replace(".", ",")
SPELLINGS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "no last line end": CLEAN.strip(),
    "decomposed accent": CLEAN.replace("É", "E\u0301"),
    "capitals": CLEAN.upper(),
    "padded": CLEAN.replace(",", " , "),
    "quoted": "".join('"' + x.replace(",", '","') + '"\n' for x in CLEAN.splitlines()),
    "quoted after spaces": CLEAN.replace(",1100.5,", ', "1,100.5", '),
    "names that look like patterns": f"*,^a$,,{HEADER}\na,b,c,{CALL}\n,,,{PUT}\n",
    "pipes": CLEAN.replace(",", "|"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "empty rows": f"\n{HEADER}\n\n{CALL}\n  \n,,,,,,,\n{PUT}\n\n",
    "repeated header": f"{HEADER}\n{CALL}\n{HEADER}\n{PUT}\n",
    "titles": f"sep=,\nMy book\nRows,2\n\n{CLEAN}",
    "fenced": f"```csv\n{CLEAN}```\n",
    "decimal commas": CONTINENTAL,
    "thousands points": CONTINENTAL.replace("1100", "1.100").replace("1000", "1.000"),
    "thousands spaces": CONTINENTAL.replace("1100", "1\u202f100").replace("1200", "1\xa0200"),
    "thousands commas": CLEAN.replace("1100.5", '"$1,100.50"').replace("1200", '"1,200"'),
    "percent signs": CLEAN.replace("0.251", "25.1%").replace("0.04", "4 %"),
    "minus signs": CLEAN.replace("-3", "(3)").replace("-0.005", "−5e-3"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_contracts(read, spelling):
    assert read(SPELLINGS[spelling], ("vol", "positions")).select(FIELDS).rows() == EXPECTED


def test_a_code_page_can_be_named(read, caplog):
    text = CLEAN.replace("CAFÉ", "СБЕР").encode("cp1251")
    assert read(text, encoding="cp1251")["underlying"][0] == "СБЕР"
    read(text)
    assert "--encoding" in caplog.text


@pytest.mark.parametrize("name", ['5" nail', '"unclosed', '"a"b', '"two\nlines"', '"a ""b"", c"'])
def test_odd_quotes_harm_no_other_row(read, name):
    contracts = read(f"{HEADER}\n{CALL}\n{CALL.replace('CAFÉ', name)}\n{PUT}\n{PUT}\n")
    assert contracts["strike"].gather([0, 2, 3]).to_list() == [1000, 55, 55]


def test_a_row_shifted_by_a_comma_is_not_priced(read):
    contracts = read(CLEAN.replace("1100.5", "1,100.5"))
    assert contracts["status"].to_list() == ["row has more cells than the header", None]


def test_blocks_end_between_records(read, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 70)
    rows = (f'"line\n{i}",call,100,{i},1,0.04,0.2,1\n' for i in range(1, 30))
    contracts = read(f"title\n{HEADER}\n{''.join(rows)}")
    assert contracts["strike"].to_list() == list(range(1, 30))


def test_a_mark_that_reads_both_ways_is_refused(read):
    text = "type;spot;strike;expiry\ncall;1,250;1,300;1\n"
    with pytest.raises(BookError, match=r"'1,250'.*--decimal"):
        read(text, rate=0, vol=0.2)
    assert read(text, rate=0, vol=0.2, decimal="comma")["spot"][0] == 1.25
    assert read(text, rate=0, vol=0.2, decimal="point")["spot"][0] == 1250


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (bytes(range(256)) * 9, "not CSV"),
        (b"PAR1 and no more", "as Parquet"),
        (b"PK\x03\x04 and no more", "as a workbook"),
        (gzip.compress(CLEAN.encode())[:-12], "damaged"),
        (CLEAN + "x" * 300_000, "line 4 .* longer than the limit"),
        (CLEAN + HEADER.replace("spot,strike", "strike,spot"), "second header"),
        (HEADER + ",x" * 1000, "1,008 columns"),
    ],
    ids=lambda x: x if isinstance(x, str) and len(x) < 40 else "",
)
def test_unusable_files_name_the_cause(read, content, cause):
    with pytest.raises(BookError, match=cause):
        read(content)


def test_parquet_reads_like_text(read, tmp_path):
    pl.read_csv(CLEAN.encode()).write_parquet(path := tmp_path / "[a] book.parquet")
    assert read(path, ("vol", "positions")).select(FIELDS).rows() == EXPECTED


def test_a_workbook_with_titles_dates_and_other_sheets(read, tmp_path):
    import datetime

    import openpyxl

    workbook = openpyxl.Workbook()
    workbook.active.append(["Read me"])
    sheet = workbook.create_sheet("Options")
    expiry = datetime.date(2026, 3, 29)
    for row in (
        [],
        [None, "As of", datetime.date(2026, 1, 15)],
        [None, "Spot", 101.5],
        [None, "Type", "Strike", "Expiry", "Vol"],
        [None, "Call", 100, expiry, 0.123456789012345],
        [],
        [None, "Put", "n/a", expiry, 0.3],
    ):
        sheet.append(row)
    workbook.save(path := tmp_path / "book.xlsx")
    contracts = read(path, rate=0.04).select("spot", "strike", "expiry", "vol", "status")
    assert contracts.rows() == [
        (101.5, 100, 0.2, 0.123456789012345, None),
        (101.5, None, 0.2, 0.3, "strike is missing"),
    ]
    with pytest.raises(BookError, match="no sheet 'Puts'"):
        read(path, sheet="Puts")
