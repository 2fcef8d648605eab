"""The names and words that books use, in order of preference."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

from ..tables.table import HeaderScore


def _names(**fields: str) -> dict[str, list[str]]:
    return {field: [field.replace("_", ""), *names.split()] for field, names in fields.items()}


BOOK_NAMES = _names(
    type="""optiontype callput putcall cpflag cp pc right optionright callorput putorcall opttype
        contracttype optiontyp kind flag side""",
    is_call="call",
    spot="""spotprice underlyingprice stockprice underlyinglast underlyinglastprice underlyingspot
        underlyingmid underlyingclose stockpriceclose activeunderlyingprice underlyingvalue
        undprice undlprice ulprice stkpx underlyingpx shareprice assetprice indexlevel
        adjustedstockcloseprice s s0 underlying stock""",
    strike="strikeprice exerciseprice strikepx strikes optionstrike k",
    expiry="""expiration expirationdate expirydate expiredate optionexpiration optionexpiry expdate
        expirdate expirydt expires exp maturitydate maturity expirationdatetime expirydatetime
        expiryyears maturityyears timetoexpiry timetoexpiration timetomaturity yearstoexpiry
        yearstomaturity timetoexpiryyears timetomaturityyears tyears years ttm tte yte tau t
        exdate""",
    days="""dte daystoexpiry daystoexpiration daystomaturity expirydays maturitydays tdays
        timetoexpirydays timetomaturitydays""",
    date="""valuationdate valuationtime pricingdate asofdate asof quotedatetime quotereadtime
        quotedate datadate snapshotdate snapshottime datetime timestamp quotetime tradedate""",
    time="quotetime valuationtime",
    expiry_time="expirationtime",
    rate="riskfreerate interestrate riskfree rfrate rfr rf irate intrate domesticrate r",
    dividend_yield="divyield dividendrate divrate yield foreignrate q",
    vol="""volatility impliedvolatility impliedvol implvolatility implvol impvol iv ivol ivmid midiv
        markiv sigma modeliv""",
    exercise="exercisestyle exercisetype optionstyle style amereuro",
    underlying="""underlyingsymbol underlyingticker ticker underlier stocksymbol actsymbol symbol
        root stock asset""",
    symbol="optionsymbol contractsymbol occsymbol occ osi contract optionroot",
    quantity="qty position positionsize netposition netquantity contracts lots pos",
    direction="side buysell longshort bs action position",
    multiplier="contractmultiplier contractsize lotsize mult",
    bid="bidprice bestbid bidpx bideod",
    ask="askprice bestask bestoffer offer askpx askeod",
    price="optionprice marketprice premium quote",
    last="mid midprice mark markprice meanprice lastprice lastsale ltp close settle settlement",
    dividend_times="dividenddates divtimes divdates exdividenddates exdividenddate dividenddate",
    dividend_amounts="divamounts dividendamount divamount",
)
DIVIDEND_NAMES = _names(
    underlying="underlyingsymbol ticker symbol stock root",
    ex_date="exdividenddate exdivdate exdividend exeffdate exdt date time years",
    amount="cashamount dividendamount dividend dividends cash div value",
)
CURVE_NAMES = _names(
    time="tenor maturity term years t expiry maturityyears timeyears pillar maturitydate date",
    days="tenordays maturitydays",
    rate="zerorate zero spotrate interestrate yield r",
    discount="discountfactor df",
)

SIDES = {
    **dict.fromkeys(("call", "calls", "c", "ce", "calloption"), True),
    **dict.fromkeys(("put", "puts", "p", "pe", "putoption"), False),
}
TRUTHS = {
    **dict.fromkeys(("true", "t", "yes", "y", "1", "1.0"), True),
    **dict.fromkeys(("false", "f", "no", "n", "0", "0.0"), False),
}
EUROPEAN = {
    **dict.fromkeys(("european", "euro", "eur", "eu", "e"), True),
    **dict.fromkeys(("american", "amer", "am", "a"), False),
}
DIRECTIONS = {
    **dict.fromkeys(("buy", "bought", "long", "b", "l"), 1.0),
    **dict.fromkeys(("sell", "sold", "short", "written", "s"), -1.0),
}
CONTRACT_SIZES = {"regular": 100.0, "mini": 10.0}

_UNIT_WORDS = {"pct", "percent", "usd", "eur", "gbp", "decimal", "annual", "annualized", "in"}


def words(name: str) -> list[str]:
    """`[C_BID]` and `cBid` are both ["c", "bid"]."""
    spaced = re.sub(
        r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", name)
    )
    return re.findall(r"[^\W_]+", spaced.casefold())


def key(name: str) -> str:
    """A name without its case, punctuation and unit."""
    return "".join(word for word in words(name) if word not in _UNIT_WORDS)


def plain(text: str) -> str:
    """A cell as the tables of words above spell it."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", text).casefold()).rstrip(".")


def ticker(text: str) -> str:
    return unicodedata.normalize("NFKC", text).upper().rstrip(". ")


def split_side(name: str) -> tuple[bool | None, str]:
    """Whether a name is marked as the calls' or the puts', and the rest of it."""
    parts = words(name)
    for at in (0, len(parts) - 1):
        if parts and parts[at] in SIDES:
            rest = "_".join(parts[:at] + parts[at + 1 :])
            return SIDES[parts[at]], rest + "_pct" * ("%" in name)
    return None, name


def header_score(names: Mapping[str, Sequence[str]], extra: Iterable[str] = ()) -> HeaderScore:
    """Counts the distinct known names in a row."""
    known = {name for options in names.values() for name in options} | set(map(key, extra))
    known -= {"", *SIDES}  # these are as likely to be data

    def score(row: Sequence[str]) -> int:
        cells = [cell for cell in row if len(cell) < 80]
        return len(known & {*map(key, cells), *(key(split_side(cell)[1]) for cell in cells)})

    return score
