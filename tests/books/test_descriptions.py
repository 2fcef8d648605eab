"""Contracts written as text."""

import datetime as dt
import itertools

import polars as pl
import pytest

from jaxopt_price import BookError

MARKET = {"spot": 100, "rate": 0, "vol": 0.2, "date": "2026-01-05"}
TERMS = ("underlying", "is_call", "strike", "expiry", "status")


def book(*texts, column="Symbol"):
    return pl.DataFrame({column: texts})


def misread(read, texts, expected):
    rows = read(book(*texts), **MARKET).select(TERMS).rows()
    return {text: row for text, row in zip(texts, rows, strict=True) if row != expected}


def test_brokers_spellings(read):
    texts = [
        *(" -ACME260220C110", ".ACME260220C110", "ACME_022026C110", "ACME 260220C110"),
        *("US.ACME260220C110000", "ACME 02/20/2026 110.00 C", "ACME 20FEB26 110 C"),
        *("ACME FEB 20 2026 $110 CALL", "CALL (ACME) ACME CORP FEB 20 26 $110 (100 SHS)"),
        *("ACME Feb 20 '26 $110 Call", "ACME Feb20'26 110 CALL @AMEX", "ACME|20260220|110.00C"),
        *("ACME US 02/20/26 C110 Equity", "ACME20Feb26C110.00", "ACME 260220 C 110.00"),
        *("CALL ACME 00110.000 EXP 02-20-26", "ACME 100 (Weeklys) 20 FEB 26 110 CALL"),
        *("ACME February 20th, 2026 110 Calls", "ACME Feb 2026 110 C", "ACME-20FEB26-110-C"),
    ]
    assert misread(read, texts, ("ACME", True, 110, 46 / 365, None)) == {}


@pytest.mark.parametrize(("root", "strike"), [("ACME", 97.5), ("C", 70), ("RUTH", 2000)])
def test_parts_in_any_order(read, root, strike):
    texts = [
        " ".join((root, *rest))
        for date in ("2026-02-20", "20FEB26", "Feb 20, 2026", "20 Feb 2026", "2/20/26")
        for side in ("P", "Put")
        for rest in itertools.permutations((date, str(strike), side))
    ]
    texts += [f"PUT {root} {strike} 2026-02-20", f"2026-02-20 {strike} Put {root}"]
    assert misread(read, texts, (root, False, strike, 46 / 365, None)) == {}


def test_what_is_no_whole_contract_is_not_completed(read):
    texts = [
        "ACME FEB 27 110 CALL",
        "ACME 2/20 110 C",
        "ACME 20FEB26 110/115 C",
        "ACME 30FEB26 9 C",
    ]
    statuses = read(book("ACME 20FEB26 110 C", *texts), **MARKET)["status"]
    assert statuses.to_list() == [None, *["symbol is not an option symbol"] * 4]


def test_a_description_serves_only_where_columns_do_not(read):
    text = "CALL ACME CORP $110 EXP 03/06/26"
    frame = book(text, column="Description").with_columns(Ticker=pl.lit("ACME"))
    days = (dt.date(2026, 3, 6) - dt.date(2026, 1, 5)).days
    assert read(frame, **MARKET).select(TERMS).row(0) == ("ACME", True, 110, days / 365, None)
    remark = frame.with_columns(type=pl.lit("put"), strike=90, expiry=1)
    assert read(remark, **MARKET).select(TERMS).row(0) == ("ACME", False, 90, 1, None)


def test_the_order_of_a_date_within_a_contract(read):
    with pytest.raises(BookError, match="--date-order"):
        read(book("ACME 03/06/2026 110 C"), **MARKET)
    both = read(book("ACME 03/06/2026 110 C", "ACME 20/02/2026 110 C"), **MARKET)
    assert (both["expiry"] * 365).round().to_list() == [149, 46]
