"""One small chain, as different exports lay it out."""
# ruff: noqa: E501

import io

import pandas as pd
import pytest

from jaxopt_price import BookError

# (is_call, strike, days to expiry, bid, ask, vol), at a spot of 52.1 on 14 September 2023.
CHAIN = [
    (True, 50, 8, 2.4, 2.5, 0.31),
    (False, 50, 8, 0.2, 0.3, 0.32),
    (True, 52.5, 36, 1.8, 1.9, 0.29),
    (False, 52.5, 36, 2.1, 2.2, 0.3),
]
LAYOUTS = {
    "a row a contract, with a stale time to expiry": """\
contractSymbol,lastTradeDate,strike,lastPrice,bid,ask,impliedVolatility,type,expiration,stockPrice,date,T_years
ACME230922C00050000,2023-09-01 14:36:26+00:00,50.0,9,2.4,2.5,0.31,call,2023-09-22,52.1,2023-09-14,0.01
ACME230922P00050000,2023-09-01 14:36:26+00:00,50.0,9,0.2,0.3,0.32,put,2023-09-22,52.1,2023-09-14,0.01
ACME231020C00052500,2023-09-01 14:36:26+00:00,52.5,9,1.8,1.9,0.29,call,2023-10-20,52.1,2023-09-14,0.09
ACME231020P00052500,2023-09-01 14:36:26+00:00,52.5,9,2.1,2.2,0.3,put,2023-10-20,52.1,2023-09-14,0.09
""",
    "repeated names under a quote line": """\
ACME (Acme Inc.),52.1,-0.82
Sep 14 2023,Bid,52,Ask,52.2,Size,2x1,Vol,4688
Expiration Date,Calls,Bid,Ask,Vol,IV,Strike,Puts,Bid,Ask,Vol,IV
09/22/2023,ACME230922C00050000,2.4,2.5,19,0.31,50.000,ACME230922P00050000,0.2,0.3,20,0.32
10/20/2023,ACME231020C00052500,1.8,1.9,0,0.29,52.500,ACME231020P00052500,2.1,2.2,1,0.3
""",
    "contracts described with a letter for the month": """\
ACME (Acme Inc.),52.1,+0.82,
Sep 14 2023,Bid,52,Ask,52.2,
Calls,Bid,Ask,IV,Puts,Bid,Ask,IV,
23 Sep 50.00 (ACME2322I50),2.4,2.5,0.31,23 Sep 50.00 (ACME2322U50),0.2,0.3,0.32,
23 Oct 52.50 (ACME2320J52.5-E),1.8,1.9,0.29,23 Oct 52.50 (ACME2320V52.5-E),2.1,2.2,0.3,
""",
    "labelled titles and weekdays": """\

Acme Inc,Last: 52.1,Change:  0.53
"Date: September 14, 2023",Bid: 52,Ask: 52.2,Size: 1*2,"Volume: 60,895"
Expiration Date,Calls,Bid,Ask,Volume,IV,Strike,Puts,Bid,Ask,Volume,IV
Fri Sep 22 2023,ACME230922C00050000,2.4,2.5,19,0.31,50,ACME230922P00050000,0.2,0.3,20,0.32
Fri Oct 20 2023,ACME231020C00052500,1.8,1.9,0,0.29,52.5,ACME231020P00052500,2.1,2.2,1,0.3
""",
    "bracketed prefixes": """\
[QUOTE_DATE], [UNDERLYING_LAST], [EXPIRE_DATE], [DTE], [C_IV], [C_BID], [C_ASK], [STRIKE], [P_BID], [P_ASK], [P_IV]
 2023-09-14, 52.1, 2023-09-22, 8, 0.31, 2.4, 2.5, 50, 0.2, 0.3, 0.32
 2023-09-14, 52.1, 2023-10-20, 36, 0.29, 1.8, 1.9, 52.5, 2.1, 2.2, 0.3
""",
    "expiries in dividers, and puts first": """\
Underlying price: 52.10
Printed 15 Sep 2023
As of 14 Sep 2023
Expires September 22, 2023
Puts,,,,Calls,,
Bid,Ask,IV,Strike,Bid,Ask,IV
0.2,0.3,32%,50,2.4,2.5,31%
-------
"October 20, 2023 (36 days)",,,,,,
Puts,,,,Calls,,
Bid,Ask,IV,Strike,Bid,Ask,IV
2.1,2.2,30%,52.5,1.8,1.9,29%
""",
    "puts first, as only the prices show": """\
date,spot,expiry,Bid,Ask,IV,Strike,Bid,Ask,IV
2023-09-14,52.1,2023-09-22,0.2,0.3,0.32,50,2.4,2.5,0.31
2023-09-14,52.1,2023-10-20,2.1,2.2,0.3,52.5,1.8,1.9,0.29
""",
    "symbols alone": """\
symbol,bid,ask,Vol (%),underlying price,as of
ACME  230922C00050000,2.4,2.5,31,52.1,45183
O:ACME230922P00050000,0.2,0.3,32,52.1,45183
.ACME231020C52.5,1.8,1.9,29,52.1,45183
acme231020p00052500,2.1,2.2,30,52.1,45183
""",
    "strikes in thousandths": """\
date,symbol,exdate,cp_flag,strike_price,best_bid,best_offer,impl_volatility,spot
20230914,ACME 230922C50000,20230922,C,50000,2.4,2.5,0.31,52.1
20230914,ACME 230922P50000,20230922,P,50000,0.2,0.3,0.32,52.1
20230914,ACME 231020C52500,20231020,C,52500,1.8,1.9,0.29,52.1
20230914,ACME 231020P52500,20231020,P,52500,2.1,2.2,0.3,52.1
""",
    "days, ask first, and a type that is the style": """\
Type,Right,Ask,Bid,K,DTE,S,sigma
American,C,2.5,2.4,50,8,52.1,0.31
American,P,0.3,0.2,50,8,52.1,0.32
American,C,1.9,1.8,52.5,36,52.1,0.29
American,P,2.2,2.1,52.5,36,52.1,0.3
""",
}


def check(contracts):
    assert contracts["status"].to_list() == [None] * 4
    assert contracts["spot"].to_list() == [52.1] * 4
    rows = contracts.select("is_call", "strike", contracts["expiry"] * 365, "bid", "ask", "vol")
    assert rows.rows() == [pytest.approx(row) for row in CHAIN]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(read, layout):
    check(read(LAYOUTS[layout], ("vol", "quotes"), rate=0.05))


@pytest.mark.parametrize(
    ("title", "spot"),
    [
        ("Spot: 1 052.5", 1052.5),
        ('"Last: $1,052.50",Change: 2', 1052.5),
        ("Acme Inc,1052.5,-3", 1052.5),
        ("Spot,1,052.5", None),
        ("Close 14 Sep 2023", None),
        ("Last: 2.5%", None),
        ("Rows,25", None),
    ],
)
def test_the_spot_in_a_title(read, title, spot):
    text = f"{title}\ntype,strike,expiry,vol,rate\nput,1000,1,0.2,0\n"
    if spot:
        assert read(text)["spot"][0] == spot
    else:
        with pytest.raises(BookError, match="no spot"):
            read(text)


def test_names_that_pandas_has_numbered(read):
    frame = pd.read_csv(io.StringIO(LAYOUTS["repeated names under a quote line"]), skiprows=2)
    check(read(frame, ("vol", "quotes"), rate=0.05, spot=52.1, date="2023-09-14"))


def test_a_blank_side_is_no_contract(read):
    text = "C_IV,Strike,P_IV\n0.2,50,\n,55,0.3\n"
    contracts = read("expiry," + text.replace("\n", "\n1,")[:-2], rate=0, spot=50)
    assert contracts.select("is_call", "strike").rows() == [(True, 50), (False, 55)]


def test_thousandths_without_a_symbol_are_refused(read):
    text = "type,spot,strike,expiry,vol\nC,52.1,50000,1,0.3\n"
    with pytest.raises(BookError, match="--strike-unit"):
        read(text, rate=0)
    assert read(text, rate=0, strike_unit="thousandths")["strike"][0] == 50


def test_a_symbol_that_disagrees_with_its_row(read):
    rows = ["C,50,2023-09-23", "P,50,2023-09-22", "C,55,2023-09-22", "C,50,2023-10-20"]
    text = "symbol,type,strike,expiry\n" + "".join(f"ACME230922C00050000,{x}\n" for x in rows)
    statuses = read(text, rate=0, spot=50, vol=0.2, date="2023-09-14")["status"]
    fields = ("type", "strike", "expiry")
    assert statuses.to_list() == [None, *(f"{x} disagrees with the symbol" for x in fields)]
