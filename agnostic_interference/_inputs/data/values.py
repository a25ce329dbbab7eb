"""What a single cell means, whatever type it arrived in."""

from __future__ import annotations

import math
import numbers
import re
import unicodedata
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._errors import DataError, show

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
