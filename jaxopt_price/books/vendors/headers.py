"""The names of columns, in order of preference.

Each is written as its words, and kept as `vocabulary.key` spells it. Other orders of those words
and their abbreviations need no entry: see `parsing.headings`.
"""

# The words of every name.
PHRASES: dict[str, list[str]] = {}


def _keys(phrases: str) -> list[str]:
    found = {phrase.replace("_", ""): phrase.split("_") for phrase in phrases.split()}
    PHRASES.update(found | PHRASES)
    return list(found)


def _names(**fields: str) -> dict[str, list[str]]:
    return {field: _keys(f"{field} {phrases}") for field, phrases in fields.items()}


_SPOT = """spot_price underlying_price stock_price underlying_last underlying_spot underlying_mid
    underlying_close active_underlying_price underlying_value share_price asset_price index_level
    adjusted_stock_close_price s s0 underlying_mark underlying_stock_price current_stock_price
    stock_last stock_close uprc base_last_price regular_market_price index_price index_value
    forward_price"""
LAST_TRADES = (
    "last",
    "lastprice",
    "lastsale",
    "ltp",
    "lasttradeprice",
    "lasttradedprice",
    "latest",
    "lasttrade",
)
# A broker's own valuation, which comes before the middle of its quotes.
MARKS = ("mark", "markprice", "mktprice", "mrk")
# Amounts with the sign of the cash that the trade would move.
SIGNED_QUOTES = ("bidsell", "askbuy")
# A time of day as a count since midnight.
MILLISECONDS = "msofday"
# A row of an hour's prices, which has these columns, holds the quotes at the end of that hour.
HOUR, MINUTE, BAR = "hour", "minute", {"open", "high", "low", "close"}
# The long side of a position, where the short side has a column of its own.
LONG_QUANTITIES = ("longquantity", "longposition")
# These give the direction only if all cells do, and the quantities have no sign.
VAGUE_DIRECTIONS = ("positiontype", "type")
# A name that may be the quantity's, though it is too vague to be taken for it.
QUANTITY_LIKE = r"(?!.*(?:bid|ask|buy|sell|last)).*(?:quantity|qty).*|size|units|amount|held"

# A column goes to the first field that can use it.
BOOK_NAMES = _names(
    type="""option_type call_put put_call cp_flag cp pc right option_right call_or_put put_or_call
        contract_type kind flag side calls_puts""",
    # In the FIX protocol, PutCall is 1 for a call.
    is_call="call put_call put_or_call",
    spot=f"{_SPOT} underlying stock",
    spot_bid="underlying_bid stock_bid",
    spot_ask="underlying_ask stock_ask",
    strike="strike_price exercise_price strikes k",
    expiry="""expiration expiration_date expiry_date expires exp maturity_date maturity
        expiry_date_time expiry_years maturity_years time_to_expiry time_to_maturity years_to_expiry
        years_to_maturity time_to_expiry_years time_to_maturity_years t_years years ttm tte yte tau
        t ex_date expiry_timestamp""",
    days="""dte days_to_expiry days_to_maturity expiry_days maturity_days t_days time_to_expiry_days
        time_to_maturity_days days_left""",
    date="""valuation_date valuation_time pricing_date as_of_date as_of quote_date_time
        quote_read_time quote_date data_date snapshot_date snapshot_time date_time timestamp
        quote_time quote_updated trade_date report_date position_date business_date cob_date
        evaluation_date price_date observation_date quote_timestamp quote_unix_time
        snapshot_timestamp snap_date download_date fetch_date scrape_date collection_date
        current_date creation_timestamp underlying_time time""",
    time=f"quote_time valuation_time {MILLISECONDS} {HOUR}",
    expiry_time="expiration_time",
    rate="risk_free_rate interest_rate risk_free rf_rate rfr rf irate domestic_rate r",
    dividend_yield="dividend_rate yield foreign_rate q divylddividendyield",
    vol="""volatility implied_volatility implied_vol iv ivol iv_mid mark_iv sigma model_iv iv_mean
        mid_vol mark_vol smv_vol""",
    exercise="exercise_style exercise_type option_style style amereuro",
    asset="underlying_asset underlying_type underlying_security_type",
    instrument="""asset_class asset_category asset_type security_type instrument_type product_type
        type kind category""",
    underlying="""underlying_symbol underlying_ticker ticker underlier stock_symbol act_symbol
        symbol root stock asset ticker_symbol symbol_cusip underlying_asset_symbol chain_symbol""",
    symbol="""option_symbol contract_symbol occ_symbol occ osi contract option_root option_code
        instrument_name instrument financial_instrument local_symbol contract_name ticker
        symbol_cusip inst_id osi_key contract_description identifier""",
    description="""security_description contract_description security security_name investment_name
        name instrument product""",
    root="root_symbol option_root trading_class",
    deliverable="""deliverable_shares deliverable_units deliverable_note deliverables
        option_deliverables_list""",
    deliverable_cash="cash_in_lieu",
    barrier_type="knock_type",
    barrier="barrier_level barrier_price",
    lower_barrier="barrier_low barrier_lower",
    upper_barrier="barrier_high barrier_upper",
    rebate="barrier_rebate",
    payoff="payoff_type",
    cash="cash_payoff payout",
    adjusted="non_standard is_adjusted",
    quantity="""position position_size net_position net_quantity contracts lots pos qty_quantity
        shares long_quantity long_position""",
    short_quantity="short_position",
    direction=f"""side buy_sell long_short bs action position quantity_direction position_side
        {" ".join(VAGUE_DIRECTIONS)}""",
    multiplier="""contract_multiplier contract_size lot_size mult shares_per_contract
        trade_value_multiplier""",
    bid="bid_price bid_sell buy_price_1",
    ask="ask_price offer ask_buy sell_price_1",
    price="option_price market_price premium quote",
    last="""mid mid_price mark mark_price mean_price last_price last_sale ltp close settle
        settlement midpoint mktprice mrk close_price current_price latest last_trade_price
        last_trade""",
    value="""market_value current_value position_value mark_value mktvalmarketvalue close_value
        net_liq total_value ending_value""",
    currency="currency_primary",
    detail="level_of_detail data_discriminator",
    dividend_times="dividend_dates ex_dividend_dates ex_dividend_date dividend_date",
    dividend_amounts="dividend_amount",
    cost="""cost_price average_cost avg_cost average_cost_basis average_price avg_price unit_cost
        cost_per_share cost_share cost_basis_price trade_price entry_price purchase_price price_paid
        cost_basis cost_basis_total total_cost""",
)
# These give the valuation only if they hold whole dates.
LAST_DATE_NAMES = ("quoteupdated", "underlyingtime", "time")
# The file's own figures, for the cross-checks. `Vol` is left out, since it may be the volume.
REFERENCE_NAMES = {
    "vol": BOOK_NAMES["vol"][1:],
    "delta": ["deltabs", "delta", "optiondelta", "modeldelta"],
    "mark": [*MARKS, "mid", "midprice", "midpoint", "theo", "theoreticaloptionvalue"],
}
SPOT_FIELDS = ("spot", "spot_bid", "spot_ask")
# Under these names, exchanges of coins give the forward to each expiry.
COIN_FORWARDS = ("underlyingprice", "forwardprice")
QUOTE_FIELDS = ("bid", "ask", "price", "last")
# Names that say something by their punctuation alone: Barchart's tilde marks the underlying.
PUNCTUATED = {"price~": "underlyingprice", "last~": "underlyinglast"}
# In a chain, these are the underlying's if they do not vary with the strike.
EITHER_PRICE = ("price", "currentprice", "marketprice", "close", "closeprice", "adjclose")
# The last word of a name, where one row holds several snapshots.
SNAPSHOT = r"eod|(?:0[89]|1\d)[0-5]\d"

DIVIDEND_NAMES = _names(
    underlying="underlying_symbol ticker symbol stock root",
    ex_date="ex_dividend_date ex_dividend ex_eff_date date time years",
    amount="cash_amount dividend_amount dividend dividends cash div value",
    fraction="dividend_fraction proportion proportional",
    special="is_special special_dividend",
)
EVENT_NAMES = _names(
    underlying="underlying_symbol ticker symbol stock root",
    date="event_date earnings_date report_date announcement_date day",
    move="expected_move implied_move earnings_move event_move jump",
    timing="time when session time_of_day earnings_time report_time hour",
)
CURVE_NAMES = _names(
    time="tenor maturity term years t expiry maturity_years time_years pillar maturity_date date",
    days="tenor_days maturity_days",
    rate="zero_rate zero spot_rate interest_rate yield r",
    discount="discount_factor df",
)
SPOT_NAMES = _names(
    underlying="underlying_symbol ticker symbol stock root name instrument",
    spot=f"{_SPOT} price last last_price mark mid close close_price current_price",
    dividend_yield="yield q",
    date="""quote_date valuation_date price_date trade_date as_of_date as_of date_time timestamp
        day""",
)
HISTORY_NAMES = _names(vol="implied_vol implied_volatility iv atm_vol atm_vol_30d volatility") | {
    "underlying": SPOT_NAMES["underlying"],
    "date": SPOT_NAMES["date"],
    "spot": [*_keys("adj_close adjusted_close"), *SPOT_NAMES["spot"]],
}

# Abbreviations that `parsing.headings` could not tell by itself.
ABBREVIATIONS = {
    **{"px": "price", "pr": "price", "dt": "date", "tp": "type", "qty": "quantity"},
    **{"ccy": "currency", "mkt": "market", "biz": "business", "fwd": "forward", "yld": "yield"},
    **dict.fromkeys(("ul", "und", "undl", "undly"), "underlying"),
    **{"stk": "stock", "xpry": "expiry", "exp": "expiry", "val": "value", "opt": "option"},
    **{"div": "dividend", "sym": "symbol", "desc": "description", "sec": "security"},
    **{"imp": "implied", "int": "interest", "amt": "amount", "cls": "close"},
    **{"pric": "price", "trad": "trade", "expir": "expiry"},
}
SYNONYMS = {
    **dict.fromkeys(("expiration", "expire", "expiring"), "expiry"),
    **{"offer": "ask", "underlier": "underlying", "closing": "close", "settlement": "settle"},
    **{"nbb": "bid", "nbo": "ask", "traded": "trade", "trading": "trade", "datetime": "timestamp"},
}
# Beside one of the first words, the others add nothing. A digit is the top level of an order book.
TERMS = {"bid", "ask", "last", "mid", "mark", "close", "settle", "strike", "spot", "expiry"}
FILLERS = {"option", "best", "top", "nbbo", "level", "0", "00", "1", "01"}

# A column with no known name may still be one of these, by its words and its cells. A word from
# the second set shows that it is something else.
_STALE = "previous prev prvs prior high low min max limit open change chg avg average cost"
_NO_QUOTE = "size sz quantity iv vol volatility implied underlying stock time date delta"
HINTS = {
    field: ({*own.split()}, {*others.split()})
    for field, (own, others) in {
        "bid": ("bid", f"{_STALE} {_NO_QUOTE} ask"),
        "ask": ("ask", f"{_STALE} {_NO_QUOTE} bid"),
        "spot": ("underlying stock spot index", f"{_STALE} volume id bid ask"),
        "date": (
            "",
            """last trade event expiry maturity settle open first start end listing listed issue
            purchase acquired dividend ex pay record earnings previous prior delivery""",
        ),
        "time": ("time hhmm hhmmss", "last trade expiry settle open value to days"),
        "currency": ("", ""),
        "quote": ("", f"{_STALE} {_NO_QUOTE} close last mid mark theo value intrinsic"),
    }.items()
}
