"""Notations that a table may leave ambiguous. The command line loads this without polars."""

from typing import Literal

DateOrder = Literal["dmy", "mdy", "ymd"]
DecimalMark = Literal["point", "comma"]
