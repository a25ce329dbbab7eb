"""Why a column that should hold numbers does not, and how to read it so that it does."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd

from .dates import looks_like_date
from .values import has_decimal_comma

_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,.' \u2019])\d{2,3}(?:\1\d{2,3})*(?<=\d{3})(?:[.,]\d+)?")

CODES = (
    "To use the codes behind the labels, read the file with convert_categoricals=False; or "
    "compare with a label in quotes."
)


def separators(values: list[Any]) -> tuple[str, str] | None:
    """The separators that kept these values from being read as numbers, and the fix."""
    texts = [value for value in values if isinstance(value, str)][:1000]
    marks = [match.group(1) for text in texts if (match := _GROUPED.fullmatch(text))]
    commas = [text for text in texts if has_decimal_comma(text)]
    if commas and marks.count(",") < len(texts) and len(commas) >= marks.count(","):
        also = next((f" and thousands={mark!r}" for mark in marks if mark != ","), "")
        return "decimal commas", f"Read the file with decimal=','{also}."
    if not marks:
        return None
    if len(commas) == len(texts):
        return "commas", (
            "Read the file with thousands=',' if they part thousands, or with decimal=',' if they "
            "are decimal commas."
        )
    return "thousands separators", f"Read the file with thousands={marks[0]!r}."


def remedy(column: pd.Series, bad: list[Any]) -> str:
    """What to do about values that are not numbers."""
    if looks_like_date(bad[0]):
        return "Compare a date with one in quotes, as in day >= '2020-01-31'."
    if isinstance(column.dtype, pd.CategoricalDtype):
        return CODES
    if isinstance(bad[0], str) and re.search(r"\d", bad[0]):
        return "Leave the bare number in each cell, without units, words or brackets."
    return "Recode these, or read them as missing with na_values=."
