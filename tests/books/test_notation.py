"""A book in any mix of notations reads back the same, or is refused."""

import csv
import datetime as dt
import io

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jaxopt_price import BookError

TODAY = dt.date(2026, 1, 5)
DATES = [
    *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%m/%d/%y"),
    *("%b %d, %Y", "%B %d, %Y", "%a, %d %b %Y", "%d-%b-%y", "%d %b %y", "%b. %d, %Y"),
]
# The decimal mark, and the separator of thousands.
NUMBERS = [(".", ""), (".", ","), (".", "'"), (".", " "), (",", ""), (",", "."), (",", "\xa0")]
ROWS = st.tuples(
    st.sampled_from([90, 97.5, 1000, 1250, 1102.5]),
    st.integers(1, 700),
    st.sampled_from([1, -20, 1500, -2000, 1_250_000]),
)


@pytest.mark.slow
@settings(
    max_examples=40,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    st.lists(ROWS, min_size=1, max_size=4),
    st.sampled_from(DATES),
    st.sampled_from(NUMBERS),
    st.sampled_from(",;\t|"),
)
def test_any_mix_of_notations(read, rows, dates, numbers, separator):
    # Between commas, or with no decimal comma in sight, 1.500 is one and a half by convention.
    decimals = "{:,.2f}" if numbers[1] == "." and separator != ";" else "{:,}"
    marks = str.maketrans({".": numbers[0], ",": numbers[1]})
    writer = csv.writer(text := io.StringIO(), delimiter=separator)
    writer.writerow(["type", "strike", "expiry", "quantity"])
    for strike, days, quantity in rows:
        expiry = (TODAY + dt.timedelta(days)).strftime(dates)
        cells = decimals.format(strike).translate(marks), f"{quantity:,}".translate(marks)
        writer.writerow(["put", cells[0], expiry, cells[1]])
    try:
        contracts = read(text.getvalue(), ["positions"], spot=500, rate=0, date=TODAY)
    except BookError as error:
        assert "--decimal" in str(error) or "--date-order" in str(error)
        return
    expected = [(strike, days / 365, quantity, None) for strike, days, quantity in rows]
    assert contracts.select("strike", "expiry", "position", "status").rows() == expected


@pytest.mark.parametrize("odd", ['"Feb 20, 2026",7', '1,"see note 3, below"', '1,"2,5 lots"'])
def test_only_numbers_are_evidence_about_numbers(read, odd):
    text = f'type,strike,expiry,quantity\nput,90,1,"1,500"\nput,90,{odd}\n'
    assert read(text, ["positions"], spot=100, rate=0, date=TODAY)["position"][0] == 1500


def test_zeros_are_no_evidence_that_vols_are_decimals(read):
    text = "type,strike,expiry,iv\n" + "".join(f"put,90,1,{x}\n" for x in (0, 0, 0, 8.5))
    with pytest.raises(BookError, match="--vol-unit"):
        read(text, spot=100, rate=0)
