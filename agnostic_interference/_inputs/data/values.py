"""What a single cell means, whatever type it arrived in.

That includes missing values that were kept as text, told from labels that only look like them.
"""

from __future__ import annotations

import math
import numbers
import re
import unicodedata
from collections.abc import Collection
from decimal import Decimal
from itertools import islice
from string import ascii_lowercase
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._errors import DataError, count_of, show, some, warn_of

_WHOLE = re.compile(r"([-+]?(?:0|[1-9][0-9]{0,200}))(?:\.0*)?")
_FRACTION = re.compile(r"-?[0-9]+\.[0-9]+")
# Invisible characters go; full-width ones and the typographic minus become ASCII.
_PLAIN = (
    dict.fromkeys([0xAD, 0x200B, 0x200E, 0x200F, *range(0x202A, 0x202F), 0x2060, 0xFEFF])
    | {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}
    | {0x2212: ord("-")}
)
_PADDED = re.compile(r"0[0-9]{1,200}")
_DECIMAL_COMMA = re.compile(r"[-+]?[0-9]*(?:[. ][0-9]{3})*,[0-9]+")
_EXACT = {float: 2**53, np.float64: 2**53, np.float32: 2**24, np.float16: 2**11}
_TRUTH = {"yes": 1, "y": 1, "true": 1, "no": 0, "n": 0, "false": 0}


def clean(value: Any) -> Any:
    """One form for each value: 10, 10.0 and " 10" become 10, and a blank becomes None."""
    if type(value) is int:
        return value
    if type(value) is float:
        return int(value) if value.is_integer() else None if math.isnan(value) else value
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str):
        text = plain_text(value)
        if text[:1] not in "+-0123456789":
            return text
        if whole := _WHOLE.fullmatch(text):
            return int(whole.group(1))
        # "1.1" is the number, but "1.10" may be another id than that.
        return (
            float(text) if _FRACTION.fullmatch(text) and repr(float(text)) == text else text or None
        )
    if isinstance(value, tuple):
        parts = tuple(clean(part) for part in value)
        return None if None in parts else parts
    if pd.isna(value):
        return None
    if isinstance(value, numbers.Integral | np.bool_):
        return int(value)
    if isinstance(value, np.float32 | np.float16):
        value = float(str(value))  # the decimal that was typed, not its float32 neighbour
    if isinstance(value, float | Decimal) and math.isfinite(value):
        return int(value) if value == int(value) else float(value)
    return value


def plain_text(text: str) -> str:
    """Text without stray spaces and invisible characters, in one Unicode form."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_PLAIN)
    return " ".join(text.replace("\x00", "").split())


def folded(value: Any) -> Any:
    """A clean value without its letter case."""
    return value.casefold() if isinstance(value, str) else value


def unpadded(value: Any) -> Any:
    """A clean value without leading zeros: "007" as 7."""
    return int(value) if isinstance(value, str) and _PADDED.fullmatch(value) else value


def truth(value: Any) -> int | None:
    """A clean value as 0 or 1, if that is plainly what it says."""
    if isinstance(value, str):
        return _TRUTH.get(value.casefold())
    return int(value) if value in (0, 1) else None


def as_number(value: Any) -> float | None:
    """A clean value as a number, with yes as 1: NaN if it is missing, None if it is no number."""
    if value is None:
        return math.nan
    try:
        return float(value if (level := truth(value)) is None else level)
    except (TypeError, ValueError, OverflowError):
        return None


def has_decimal_comma(value: Any) -> bool:
    """Whether this is a number such as "0,5" that was left as text."""
    return isinstance(value, str) and bool(_DECIMAL_COMMA.fullmatch(value))


def distinct(values: Any, what: str) -> tuple[Array, list[Any]]:
    """Each entry's code (-1 if missing) and the distinct raw values, floats at their own width."""
    column = values if isinstance(values, pd.Series | pd.Index) else series(values)
    try:
        codes, uniques = pd.factorize(column)
    except (TypeError, NotImplementedError):
        from pandas.io.stata import StataMissingValue

        coded = [isinstance(value, StataMissingValue) for value in column]
        if any(coded):
            return distinct([None if gone else v for v, gone in zip(column, coded)], what)
        raise DataError(
            f"{what} holds lists or other objects. It needs one plain value a row."
        ) from None
    dtype = uniques.dtype.categories.dtype if uniques.dtype == "category" else uniques.dtype
    dtype = getattr(dtype, "numpy_dtype", dtype)
    if dtype in (np.float32, np.float16):
        return codes, list(np.asarray(uniques, dtype=dtype))
    return codes, uniques.tolist()


def series(values: Any) -> pd.Series:
    """Values as a Series, without the detour through floats that would cost long ids digits."""
    if isinstance(values, np.ndarray):
        return pd.Series(values)
    return pd.Series(list(values), dtype=object)


def check_digits(raw: list[Any], what: str) -> None:
    """Refuse identifiers stored as floats too narrow to have kept every digit."""
    for value in raw:
        if type(value) in _EXACT and _EXACT[type(value)] <= abs(float(value)) < math.inf:
            raise DataError(
                f"{what} holds long ids as floating-point numbers, such as {show(value)}, "
                "which have lost their last digits. Read the file again with dtype='Int64' "
                "or dtype=str for that column."
            )


Use = Literal["numbers", "values", "groups"]

WRITTEN = frozenset(
    {"NA", "na", "N/A", "n/a", "N/a", "N.A.", "n.a.", "N.A", "n.a", "<NA>", "NaN", "nan", "NAN"}
    | {"-nan", "-NaN", "NaT", "NULL", "null", "Null", "(null)", "\\N", "(blank)", "(Missing)"}
    | {"#N/A", "#NA", "#N/A N/A", "#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?"}
    | {"1.#IND", "-1.#IND", "1.#QNAN", "-1.#QNAN", ".", "..", "...", "._"}
    | {f".{letter}" for letter in ascii_lowercase + ascii_lowercase.upper()}
)
"""What statistical packages, databases and spreadsheets write for a missing value."""

TYPED = frozenset(
    {"None", "NONE", "Na", "Nan", "missing", "Missing", "MISSING", "?", "??", "-", "--", "---"}
    | {"\u2013", "\u2014"}
)
"""What may stand for a missing value, and may as well be an answer or a name."""

MARKERS = WRITTEN | TYPED

_CODE = {"NA": re.compile("[A-Z]{2,5}"), "na": re.compile("[a-z]{2}")}
_PLACE = re.compile("countr|continent|nation(?:ality)?\\b|iso", re.IGNORECASE)
_CONTINENTS = {"europe", "asia", "africa", "oceania"}


def judge(values: list[Any], use: Use, what: str) -> tuple[set[str], set[str]]:
    """The markers among a column's distinct clean values: those missing, and those in doubt."""
    found = set(MARKERS.intersection(value for value in values if isinstance(value, str)))
    if not found or use == "numbers":
        return found, set()
    real = (value for value in values if value is not None and value not in found)
    others = set(map(folded, islice(real, 1000)))
    numeric = all(as_number(value) is not None for value in others)
    missing = found & WRITTEN
    if numeric and use == "values" and len(others) > 1:
        missing = found
    elif not numeric and len(others) == 1 == len(found) and use == "values":
        missing = set()  # beside a single label, it may be the other one of two
    if not numeric:
        missing = {marker for marker in missing if not _is_code(marker, values[:1000], what)}
    if len(others) == 1 == len(found) and not numeric and found <= TYPED:
        return set(), set()  # "None" or "Cash", "-" or "+"
    return missing, found - missing


def _is_code(marker: str, values: list[Any], what: str) -> bool:
    """Whether NA may be Namibia or North America."""
    if marker not in _CODE:
        return False
    words = [value for value in values if isinstance(value, str) and value not in MARKERS]
    return (
        bool(_PLACE.search(what))
        or any(word.casefold() in _CONTINENTS for word in words)
        or 2 * sum(bool(_CODE[marker].fullmatch(word)) for word in words) >= max(len(words), 1)
    )


def without_markers(
    codes: Array, values: list[Any], use: Use, what: str, named: Collection[Any] = ()
) -> list[Any]:
    """A column's distinct clean values, with None for text that means missing. It says so.

    Labels that the user has `named` are real.
    """
    missing, doubtful = judge(values, use, what)
    real = {folded(label) for label in named}
    missing, doubtful = ({m for m in kind if folded(m) not in real} for kind in (missing, doubtful))

    def has(markers: set[str]) -> str:
        marked = np.array([*(value in markers for value in values), False])
        rows = count_of(int(marked[codes].sum()), "row")
        return f"{what} has the text {some(sorted(markers))} in {rows}"

    if doubtful:
        warn_of(
            what,
            f"{has(doubtful)}, which is kept as a real label.",
            "If it marks a missing value, read the file with na_values= (null_values= in polars); "
            "if not, rename it.",
        )
    if not missing:
        return values
    finding = f"{has(missing)}, which is read as missing."
    warn_of(what, finding, "If it is a real value, recode it.")
    return [None if value in missing else value for value in values]
