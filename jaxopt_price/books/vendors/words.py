"""The words in cells. Keys are spelled as by `vocabulary.plain`; patterns ignore case."""

import itertools

SIDES = {
    **dict.fromkeys(("call", "calls", "c", "ce", "calloption", "calloptions"), True),
    **dict.fromkeys(("put", "puts", "p", "pe", "putoption", "putoptions"), False),
}
TRUTHS = {
    **dict.fromkeys(("true", "t", "yes", "y", "1", "1.0"), True),
    **dict.fromkeys(("false", "f", "no", "n", "0", "0.0"), False),
}
EUROPEAN = {
    **dict.fromkeys(("european", "euro", "eur", "eu", "e"), True),
    **dict.fromkeys(("american", "amer", "am", "a"), False),
}
FUTURES = {
    **dict.fromkeys(("future", "futures", "fut"), True),
    **dict.fromkeys(("stock", "stocks", "stk", "equity", "share", "etf", "index"), False),
}
DIRECTIONS = {
    **dict.fromkeys(("buy", "bought", "long", "b", "l"), 1.0),
    **dict.fromkeys(("sell", "sold", "short", "written", "s"), -1.0),
}
CURRENCY = (
    "^(?i)(?:USD|EUR|GB[PX]|JPY|CHF|CAD|AUD|NZD|HKD|SGD|CN[YH]|INR|KRW|TWD|SEK|NOK|DKK|PLN|BRL|MXN"
    "|ZAR|ILS)$"
)
CONTRACT_SIZES = {"regular": 100.0, "mini": 10.0}

# Letters around a number: a settlement or closing price, a bid or an ask, a side, and days.
QUOTE_LETTERS = r"^\s*[cC]?([\d.,]+)[sSAB]?\s*$"
STRIKE_LETTERS = r"^\s*([\d.,]+) ?([CP])\s*$"
DAY_LETTERS = r"(?i)^\s*(-?[\d.,]+) ?d(?:ays?)?\s*$"
# A cell of the row of units that some sheets have under their header.
UNIT = (
    r"[(\[]?(?:in )?(?:[%$€£#]|pct|percent|usd|eur|gbp|inr|jpy|chf|years?|yrs?|days?|decimal|date"
    r"|contracts|lots|shares|units|points|pts|text|c/p|[ymd]{2,4}[/.-][ymd]{2}[/.-][ymd]{2,4})"
    r"(?: ?(?:p\.?a\.?|/ ?(?:share|year|yr)))?[)\]]?"
)

# What a column of asset classes says. The first pattern that is found in the cell decides.
INSTRUMENTS = {
    "futures option": r"^f?s?fop$|^oof$|^optfut$|fut.*opt|opt.*fut",
    "option": r"^opt|options?\b",
    "cash": r"^cash|money.?market",
    "warrant": r"^war$|warrant|^rights?$",
    "future": r"^fut",
    "bond": r"bonds?$|fixed.?income|bills?$|^cds?$|certificate|treasur",
    "currency position": r"^(?:forex|fx|currenc)",
    "crypto asset": r"crypto",
    "CFD": r"^cfd",
    "share": r"^(?:stk|eq|adr|reit|underlying|spot)$|stock|equit|share|\betf|fund",
}
# What a row that is no contract says in any of its cells, or in its name alone.
TOTAL_CELL = r"^(?:(?:account|positions?|portfolio|overall|grand) |sub-? ?)?totals?:?$"
TOTAL_NAME = r"\b(?:sub)?totals?\b"
STRATEGY = (
    r"\b(?:covered|married|protective|buy.write|spread|vertical|calendar|diagonal|straddle|strangle"
    r"|collar|condor|butterfly|combo|combination|strategy)\b"
)
PENDING_NAME = r"^pending\b|^unsettled\b"
CASH_NAME = r"\*\*$|^[a-z]{3}xx$|\bcash\b|\bsweep\b|^(?:usd|eur|gbp|cad|chf|jpy)$"
CASH_DESCRIPTION = r"money market|\bsweep\b"
TICKER = r"^[\^$.]?(?:[^\W\d_]{1,10}\d?|\d{4,6})(?:[./ -][a-z]{1,3}){0,2}$"
FUTURE = r"^/[a-z0-9]"
# A future's code, such as CLZ26 or CL=F. With one digit for the year it could be an adjusted root
# such as XYZ1, so the product must then be a known one.
_PRODUCTS = "ES|NQ|YM|RTY|MES|MNQ|CL|MCL|BZ|NG|HO|RB|GC|MGC|SI|HG|Z[BCFLMNSTW]|LE|HE|KC|SB|6[ABCEJ]"
FUTURE_CODE = rf"^(?:(?:{_PRODUCTS})[FGHJKMNQUVXZ]\d|\w{{1,3}}[FGHJKMNQUVXZ][0-3]\d)$|=F$| comdty$"
# A name and a month, with no strike: ESTX50 Mar20'26 @DTB, or FESX MAR 26.
FUTURE_TEXT = (
    r"^\w+(?: \(\w+\))? (?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec) ?(?:\d\d?')?(?:20)?\d\d"
    r"(?: @\w+)?$"
)
FUTURES_OPTION = r"^\./[a-z0-9]"
BOND = r"^\d{3}[a-z0-9]{5}\d$|\d%.*\d/\d"  # a CUSIP, or a coupon and a maturity
# Text about an option, whether or not its terms can be read.
OPTION_TEXT = r"\b(?:call|put)\b.*(?:\$|\d[/.-]\d|\bexp)|\d.{0,2}\b(?:call|put|[cp])$"
# When on its day an event is announced.
AFTER_CLOSE = r"^(?:amc|pm)$|after|post"
NOT_AFTER_CLOSE = r"^(?:bmo|am|dmh)$|before|pre|during|open"
# The level of detail: lots repeat what their summary says.
SUMMARY, LOT = "summary", "lot"
# In a column `special` of dividends.
SPECIAL = {**TRUTHS, "special": True, "x": True, "regular": False, "ordinary": False}
# Contract sizes that a value column may confirm.
MULTIPLIERS = (1, 5, 10, 15, 20, 25, 30, 40, 50, 75, 100, 150, 200, 250, 500, 1000, 5000, 10_000)
# Vendors write a vol this small, 0 or 1e-5, where they have none.
PLACEHOLDER_VOL = 1e-4
# Some write a vol this far below zero instead, such as -999 or -99.99.
NO_VOL = -99


def _spellings(*phrases: str) -> list[str]:
    """Each phrase with or without hyphens between its words."""
    parts = ([(word, f"{word}-") for word in x.split()] for x in phrases)
    return ["".join(x).rstrip("-") for each in parts for x in itertools.product(*each)]


# A barrier's side and what it does. The empty text stands for none.
BARRIER_TYPES = dict.fromkeys(("none", "no", "vanilla", "plain", "false", "n", "0", "0.0"), "") | {
    word: f"{side} {knock}"
    for side, letter in (("down", "d"), ("up", "u"), ("double", "dk"))
    for knock in ("out", "in")
    for word in _spellings(
        letter + knock[0], *(f"{side} {x} {knock}" for x in ("", "and", "&", "knock"))
    )
}
PAYOFFS = {
    **dict.fromkeys(("none", "vanilla", "plain", "plainvanilla", "standard", "call", "put"), ""),
    **dict.fromkeys(_spellings("cash or nothing", "cash", "digital", "binary"), "cash"),
    **dict.fromkeys(_spellings("asset or nothing", "asset"), "asset"),
    **dict.fromkeys(_spellings("one touch"), "touch"),
}
