"""One chain in the shapes in which APIs answer, and what is refused."""

import datetime as dt
import gzip
import io
import json
import zipfile

import numpy as np
import polars as pl
import pytest

import jaxopt_price as jp
from jaxopt_price.books.book import Book
from jaxopt_price.books.settings import Settings
from jaxopt_price.tables import archives, documents

from .chains import made_chain

CHAIN = made_chain()
ROWS = CHAIN.to_dicts()
CALLS, PUTS = ROWS[::2], ROWS[1::2]
PAIRS = list(zip(CALLS, PUTS, strict=True))
DAY, EXPIRY, CLOSE = "2026-01-15", "2026-02-20", 1768510800
TOP = {"spot": 100, "date": DAY}
FLAT = CHAIN.with_columns(spot=100, date=pl.lit(DAY))


def only(row, *names, **renamed):
    return {name: row[name] for name in names} | {new: row[old] for new, old in renamed.items()}


def quote(row):
    return only(row, "bid", "ask")


def by_side(make, calls="calls", puts="puts"):
    return {calls: make(CALLS), puts: make(PUTS)}


def struck(rows):
    return [only(x, "strike", "bid", "ask") for x in rows]


def pandas(orient):
    return json.loads(FLAT.to_pandas().to_json(orient=orient))


SHAPES = {
    "a list": FLAT.to_dicts(),
    **{f"pandas {x}": pandas(x) for x in ("columns", "index", "split", "table")},
    "rows under a header": [FLAT.columns, *map(list, FLAT.rows())],
    "a header beside its rows": {
        "header": {"format": FLAT.columns, "latency": 3},
        "response": list(map(list, FLAT.rows())),
    },
    "parallel arrays": {
        "s": "ok",
        "optionSymbol": CHAIN["symbol"].to_list(),
        "side": CHAIN["type"].to_list(),
        "updated": [CLOSE] * 10,
        "underlyingPrice": [100] * 10,
        **CHAIN.select("strike", "bid", "ask").to_dict(as_series=False),
    },
    "arrays for each side": TOP
    | {"expiry": EXPIRY, "strike": [x["strike"] for x in CALLS]}
    | by_side(lambda rows: {k: [x[k] for x in rows] for k in ("bid", "ask")}),
    "arrays side by side": TOP
    | {"expiry": EXPIRY, "strikes": [x["strike"] for x in CALLS]}
    | {f"{r[0]['type']}_{k}": [x[k] for x in r] for r in (CALLS, PUTS) for k in ("bid", "ask")},
    "by expiry, then side": TOP | {"chains": {EXPIRY: by_side(struck)}},
    "by side, expiry and strike": TOP
    | by_side(lambda rows: {"20260220": {str(x["strike"]): quote(x) for x in rows}}),
    "by name, date and expiry": {"ACME": {DAY: {"price": 100, EXPIRY: by_side(struck)}}},
    "by the date of the quotes": {
        DAY: [only(x, "symbol", "bid", "ask") | {"spot": 100} for x in ROWS]
    },
    "by symbol": TOP
    | {"chain": {f".ACME260220{x['type'][0].upper()}{x['strike']}": quote(x) for x in ROWS}},
    "by an id": TOP | {f"id-{i}x": only(x, "symbol", "bid", "ask") for i, x in enumerate(ROWS)},
    "by strike, under the spot": {
        "data": {
            "last_price": 100,
            "expiry": EXPIRY,
            "oc": {
                f"{c['strike']:.6f}": {
                    key: only(x, top_bid_price="bid", top_ask_price="ask", last_price="ask")
                    for key, x in (("ce", c), ("pe", p))
                }
                for c, p in PAIRS
            },
        },
        "time": CLOSE * 1000,
    },
    "sides within a strike": {
        "timestamp": f"{DAY}T16:00:00-05:00",
        "data": [
            {"expiry": EXPIRY, "strike_price": c["strike"], "underlying_spot_price": 100}
            | {
                f"{x['type']}_options": {
                    "market_data": only(x, bid_price="bid", ask_price="ask", ltp="ask"),
                    "option_greeks": {"iv": 100 * x["iv"], "delta": x["delta"]},
                }
                for x in (c, p)
            }
            for c, p in PAIRS
        ],
    },
    "pairs": {
        "OptionChainResponse": {
            "underlyingPrice": 100,
            "OptionPair": [
                {
                    x["type"].title(): quote(x)
                    | {"osiKey": x["symbol"].replace("ACME", "ACME--"), "symbol": "ACME"}
                    | {"timeStamp": CLOSE, "OptionGreeks": {"currentValue": True, "iv": x["iv"]}}
                    for x in pair
                }
                for pair in PAIRS
            ],
        }
    },
    "dividers and a sentence": {
        "data": {
            "lastTrade": "LAST TRADE: $100.00 (AS OF JAN 15, 2026)",
            "table": {
                "headers": {"expiryDate": "Exp. Date", "c_Bid": "Bid", "strike": "Strike"},
                "rows": [{"expirygroup": "February 20, 2026", "strike": None, "c_colour": False}]
                + [
                    {"expirygroup": "", "expiryDate": "Feb 20", "strike": f"{c['strike']}.00"}
                    | {
                        f"{x['type'][0]}_{k.title()}": str(x[k])
                        for x in (c, p)
                        for k in ("bid", "ask")
                    }
                    for c, p in PAIRS
                ],
            },
        }
    },
    "stale times, and lists within records": {
        "underlying": {"last": 100, "bid": 99, "ask": 103, "dividendRate": 1.04, "close": 97},
        "options": {
            "option": [
                only(x, "symbol", "strike", "bid", "ask", option_type="type")
                | {
                    "type": "option",
                    "trade_date": 0,
                    "bid_date": 1000 * (CLOSE - 90_000 * (i == 3)),
                }
                | {"deliverables": [{"symbol": "ACME", "quantity": 100, "price": 100}]}
                | {"previous": {"bid": 1, "ask": 2}, "greeks": {"mid_iv": x["iv"]}}
                for i, x in enumerate(ROWS)
            ]
        },
    },
    "numbers with their text": TOP
    | {"rows": [x | {"bid": {"raw": x["bid"], "fmt": "?"}} for x in ROWS]},
    "attributes": {"meta": TOP, "data": [{"type": "eod", "attributes": x} for x in ROWS]},
    "quotes under each contract": [
        {
            "contract": only(x, "strike", right="type") | {"expiration": EXPIRY},
            "data": [quote(x) | TOP],
        }
        for x in ROWS
    ],
    "order books": TOP
    | {
        "options": [
            only(x, "symbol", close="ask")
            | {"bids": [[x["bid"], 5], [0.01, 9]], "askList": [{"price": x["ask"], "volume": 5}]}
            for x in ROWS
        ]
    },
    "a header above each contract's rows": {
        "header": {"format": ["ms_of_day", "bid", "ask", "date", "spot"]},
        "response": [
            {
                "contract": only(x, "strike", right="type") | {"expiration": 20260220},
                "ticks": [[16 * 3_600_000, x["bid"], x["ask"], 20260115, 100]],
            }
            for x in ROWS
        ],
    },
    "nanoseconds as floats": [
        only(x, "symbol") | {"spot": 100, "last_quote": quote(x) | {"last_updated": CLOSE * 1e9}}
        for x in ROWS
    ],
    "two lists and a repeat": TOP | {"near": ROWS[:6], "far": ROWS[6:], "filtered": ROWS[:2]},
    "pages": [TOP | {"results": ROWS[:4]}, TOP | {"results": ROWS[4:]}],
}


def assert_is_the_chain(contracts):
    found = contracts.sort("strike", "is_call", descending=[False, True])
    assert (
        found.select("strike", "bid", "ask").rows() == CHAIN.select("strike", "bid", "ask").rows()
    )
    assert found["is_call"].to_list() == [True, False] * 5
    assert set(found.select("spot", "dividend_yield", "status").rows()) == {(100, 0, None)}
    assert (found["expiry"] * 365).to_list() == pytest.approx([36] * 10)


@pytest.mark.parametrize("shape", SHAPES)
def test_shapes(read, caplog, shape):
    assert_is_the_chain(read(json.dumps(SHAPES[shape]), ["quotes"], rate=0.04))
    assert not caplog.text


def zipped(**members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name.replace("_", "."), content)
    return data.getvalue()


TEXT = json.dumps(SHAPES["pages"], indent=1)
SAVED = {
    "lines": FLAT.write_ndjson().replace("\n", "\r\n\r\n"),
    "a byte-order mark": "\ufeff" + TEXT,
    "pasted": f"```json\n// ACME\n{TEXT}\n```\n",
    "UTF-16": TEXT.encode("utf-16"),
    "gzip": gzip.compress(TEXT.encode()),
    "zip": zipped(a_json=TEXT, README_txt="Sample data, for trial use."),
    "a zip of parts": zipped(a_csv=FLAT[:4].write_csv(), b_csv=FLAT[4:].write_csv()),
    "a zip with a lesser table": zipped(a_csv="symbol,close\nACME,100\n", b_csv=FLAT.write_csv()),
}


@pytest.mark.parametrize("form", SAVED)
def test_ways_of_saving(read, form):
    assert_is_the_chain(read(SAVED[form], ["quotes"], rate=0.04))


def test_python_takes_a_parsed_response():
    response = {
        "date": dt.date(2026, 1, 15),
        "spot": np.float64(100),
        dt.date(2026, 2, 20): by_side(struck),
    }
    found = jp.implied_vol_book(response, rate=0.04, exercise="european")
    assert found.sort("strike", "type")["model_iv"].to_list() == pytest.approx(
        CHAIN["iv"], abs=2e-3
    )


def test_a_side_table_may_be_json(read):
    dividends = {
        "results": [{"ticker": "ACME", "ex_dividend_date": "2026-02-02", "cash_amount": 0.5}]
    }
    contracts = read(FLAT, rate=0.04, dividends=dividends)
    assert contracts["dividend_amounts"].to_list() == [[0.5]] * 10


def test_flattened_names_in_a_csv_and_dots_that_are_spaces(read):
    names = {"bid": "last_quote.bid", "ask": "last_quote.ask", "spot": "underlying_asset.price"}
    frame = FLAT.rename(names).with_columns(pl.lit(5).alias("Trade.Price"))
    assert_is_the_chain(read(frame.write_csv(), ["quotes"], rate=0.04))


def test_a_yield_beside_a_rate_in_percent_is_in_percent(read):
    response = TOP | {"interestRate": 4.0, "dividendYield": 0.4, "options": ROWS}
    assert read(response, rate=0.04)["dividend_yield"].to_list() == [0.004] * 10


def test_coins(read):
    tickers = [
        {"symbol": "ETH-20FEB26-1600-P", "bid1Price": "8.5", "ask1Price": "9", "markIv": "0.3"},
        {"symbol": "P-ETH-1600-200226", "bid1Price": "8.5", "ask1Price": "0", "markIv": "0.3"},
    ]
    rows = [x | {"indexPrice": "1640", "underlyingPrice": "1645"} for x in tickers]
    response = {"result": {"category": "option", "list": rows}, "time": 1771545600000}
    found = read(response, ["quotes"], rate=0).with_columns(pl.col("expiry") * 8760)
    expected = [(1645, pytest.approx(8), 9), (1645, pytest.approx(12), None)]
    assert found.select("spot", "expiry", "ask").rows() == expected


def test_positions(read):
    held = [
        {"symbol": "ACME", "asset_class": "us_equity", "qty": "100", "current_price": "100"},
        {
            "symbol": ROWS[4]["symbol"],
            "asset_class": "us_option",
            "qty": "-2",
            "current_price": "4",
        },
    ]
    held = [x | {"market_value": value} for x, value in zip(held, ("10000", "-800"), strict=True)]
    held = [x | {"updated_at": "2026-01-05T15:00:00Z", "__lot__": 1} for x in held]
    with pytest.raises(jp.BookError, match="a valuation date is needed"):
        read(held, ["vol", "positions"], rate=0.04)
    found = read(held, ["vol", "positions"], rate=0.04, date=DAY)
    assert found.select("spot", "position", "status").rows() == [
        (100, 100, None),
        (100, -200, None),
    ]


def test_other_records_are_named_and_can_be_chosen(file, caplog):
    response = TOP | {"full": ROWS, "brief": [only(x, "symbol", "mark") for x in ROWS[:3]]}
    assert len(Book(response, Settings(rate=0.04), ["quotes"]).contracts()) == 10
    assert "and not 'brief': see --sheet" in caplog.text
    assert len(Book(response, Settings(rate=0.04, sheet="brief"), ["quotes"]).contracts()) == 3
    archive = file(zipped(a_json=json.dumps(response), b_csv=FLAT[:2].write_csv()))
    assert len(Book(archive, Settings(rate=0.04, sheet="b.csv"), ["quotes"]).contracts()) == 2


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (TEXT[:500], "not valid JSON: it is cut short at line"),
        ("{'strike': 100}", "not valid JSON: expecting property name .* line 1, column 2"),
        ('{"strike": 1}\n{"strike": oops}\n', "not valid JSON: expecting value at line 2"),
        ('{"a": ' + "9" * 5000 + "}", "a number too long"),
        ("[" * 70 + "]" * 70, "more than 64 levels deep"),
        ('{"a":' * 70 + "1" + "}" * 70, "more than 64 levels deep"),
        ("[" * 200_000, "more than 64 levels deep"),
        ("[]", "has no records"),
        ('{"error": {"text": "Invalid token"}}', "has no records .* it says 'Invalid token'"),
        (zipped(), "holds 0 files"),
        (zipped(a_csv=FLAT.write_csv())[:-30], "cannot read .* zip"),
        (zipped(a_zip=zipped(a_csv="x")), "a zip within a zip"),
        (zipped(a_csv=FLAT.write_csv(), b_json=FLAT.write_json()), "several tables: .* --sheet"),
    ],
    ids=range(13),
)
def test_refusals(read, content, cause):
    with pytest.raises(jp.BookError, match=cause) as refusal:
        read(content, rate=0.04)
    assert "\n" not in str(refusal.value)


def test_limits_on_size(read, monkeypatch):
    monkeypatch.setattr(archives, "MAX_UNZIPPED_BYTES", 1000)
    monkeypatch.setattr(documents, "MAX_JSON_CHARACTERS", 1000)
    with pytest.raises(jp.BookError, match="unzips to 1,001 bytes, and the limit is 1,000"):
        read(zipped(a_csv="0" * 1001), rate=0.04)
    with pytest.raises(jp.BookError, match="limit of 1,000 characters"):
        read(SAVED["gzip"], rate=0.04)


def test_a_response_that_contains_itself(read):
    response = {"options": ROWS}
    response["again"] = [response]
    with pytest.raises(jp.BookError, match="levels deep"):
        read(response, rate=0.04)
