"""Missing values that were kept as text, told from labels that only look like them."""

from __future__ import annotations

import re
from collections.abc import Collection
from itertools import islice
from string import ascii_lowercase
from typing import Any, Literal

import numpy as np

from ..._arrays import Array
from ..._errors import count_of, some, warn_of
from .values import as_number, folded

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
