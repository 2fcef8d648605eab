"""The keywords of the functions that take a book."""

import dataclasses
import re

import pytest

import jaxopt_price as jp
from jaxopt_price.books.settings import Settings

FUNCTIONS = ["price_book", "implied_vol_book", "risk_report", "fit_chain", "fit_market"]


def test_the_typed_keywords_are_the_settings():
    assert jp.BookSettings.__annotations__ == {x.name: x.type for x in dataclasses.fields(Settings)}
    assert not jp.BookSettings.__required_keys__


def test_each_keyword_is_documented_once():
    attributes = jp.BookSettings.__doc__.partition("Attributes:")[2]
    indent = re.match(r"\n( +)", attributes)[1]
    documented = re.findall(rf"^{indent}(\w+):", attributes, re.MULTILINE)
    assert documented == list(jp.BookSettings.__annotations__)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_misspelt_keyword_names_the_nearest(name):
    message = rf"^{name}\(\) got an unexpected keyword argument 'div_yield': did you mean "
    with pytest.raises(TypeError, match=message + r"'dividend_yield'\?$"):
        getattr(jp, name)("absent.csv", rate=0.04, div_yield=0.01)


@pytest.mark.parametrize(
    ("keyword", "hint"),
    [
        ("spot_shock", "did you mean 'spot_shocks'"),
        ("RATE", "did you mean 'rate'"),
        ("xyz", "BookSettings lists the keywords"),
    ],
)
def test_the_hint_covers_a_functions_own_keywords_any_case_and_no_match(keyword, hint):
    with pytest.raises(TypeError, match=hint):
        jp.risk_report("absent.csv", **{keyword: 1})
