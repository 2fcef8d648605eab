"""A damaged file, or one that is mostly empty, gives a result or a `BookError`."""

import contextlib
import gzip
import io
import json
import zipfile

import openpyxl
import polars as pl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jaxopt_price import BookError

BOOK = pl.DataFrame(
    {
        "type": ["put", "call", "put"],
        "strike": [90.0, 100, 110],
        "expiry": "2026-02-20",
        "date": "2026-01-15 15:45",
        "vol": 0.2,
    }
)
CSV, MARKET = BOOK.write_csv().encode(), {"spot": 100, "rate": 0.04}


def zipped(content, method=zipfile.ZIP_DEFLATED, name="book.csv"):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", method) as archive:
        archive.writestr(zipfile.ZipInfo(name), content, method)
    return packed.getvalue()


def workbook(stray=None):
    book = openpyxl.Workbook()
    for row in (BOOK.columns, *BOOK.rows()):
        book.active.append(row)
    if stray:
        book.active[stray] = "x"
    book.save(packed := io.BytesIO())
    return packed.getvalue()


def parquet():
    BOOK.write_parquet(packed := io.BytesIO())
    return packed.getvalue()


def xml():
    rows = ("".join(f' {k}="{x}"' for k, x in row.items()) for row in BOOK.to_dicts())
    return f"<Options>{''.join(f'<Option{x}/>' for x in rows)}</Options>".encode()


FILES = {
    "csv": CSV,
    "utf-16": CSV.decode().encode("utf-16"),
    "gzip": gzip.compress(CSV, mtime=0),
    "json": json.dumps({"options": BOOK.to_dicts()}).encode(),
    "xml": xml(),
    "zip": zipped(CSV, name="bøk.csv"),
    "lzma": zipped(CSV, zipfile.ZIP_LZMA),
    "bzip2": zipped(CSV, zipfile.ZIP_BZIP2),
    "xlsx": workbook(),
    "parquet": parquet(),
}
# Where, as a share of the length; how many bytes go; and what takes their place.
EDITS = st.lists(
    st.tuples(st.integers(0, 999), st.integers(0, 2), st.binary(max_size=2)), min_size=1, max_size=3
)


@pytest.mark.slow
@pytest.mark.parametrize("kind", FILES)
@settings(max_examples=40, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(edits=EDITS, in_place=st.booleans())
def test_a_damaged_file(read, kind, edits, in_place):
    data = FILES[kind]
    for place, count, new in edits:
        at = place * len(data) // 1000
        data = data[:at] + new + data[at + (len(new) if in_place else count) :]
    with contextlib.suppress(BookError):
        assert "status" in read(data, **MARKET)


@pytest.mark.parametrize("kind", FILES)
def test_the_undamaged_files_agree(read, kind):
    assert read(FILES[kind], **MARKET).equals(read(BOOK, **MARKET))


@pytest.mark.parametrize("blank", [b"\n", b",,,,\r\n"])
def test_millions_of_blank_lines_are_skipped(read, blank):
    assert len(read(zipped(CSV + blank * 3_000_000 + CSV.splitlines()[1]), **MARKET)) == 4


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: workbook("XFD1048576"), "column XFD and row 1,048,576"),
        (lambda: zipped(b"[" + b"{}," * 5_000_000 + b"{}]", name="a.json"), "mostly empty"),
        (lambda: b"[{}," + b"null," * 2_000_000 + b"0]", "mostly empty"),
        (lambda: b"<a>" + b"<b/>" * 2_000_000 + b"</a>", "mostly empty"),
        (
            lambda: b",".join([b"type", *[b"x%d" % i for i in range(900)]]) + b"\nx" * 99_999,
            "mostly empty",
        ),
        (
            lambda: json.dumps([{"strike": 1, f"x{i % 900}": 1} for i in range(20_000)]),
            "mostly empty",
        ),
    ],
)
def test_a_file_that_is_mostly_empty_is_refused(read, make, message):
    with pytest.raises(BookError, match=message):
        read(make(), **MARKET)


@pytest.mark.parametrize("end", ["", "\n"])
def test_control_characters_do_not_make_a_file_utf_16(read, end):
    text = "type,spot,strike,expiry,rate,vol,note\nput,100,95,0.5,0.04,0.2,\x1b[32mhedge\x1b[0m"
    assert read(text + end)["strike"].to_list() == [95]
