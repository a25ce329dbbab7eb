"""The guard for distinct labels that are read as one.

Spaces, invisible characters, the type of a number (1, 1.0 and "1") and the case of yes and no
make no distinct labels, and go unmentioned.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from ..._errors import some
from .values import as_number, clean, folded, plain_text, truth

ADVICE = "If they differ, rename or recode them; if not, spell them alike."


def read_as_one(labels: Iterable[Any], key: Callable[[Any], Any]) -> list[list[Any]]:
    """The sets of two or more distinct labels that share a key."""
    sets: dict[Any, list[Any]] = {}
    for label in dict.fromkeys(labels):
        sets.setdefault(key(label), []).append(label)
    return [found for found in sets.values() if found[1:] and len(set(map(_word, found))) > 1]


def _word(label: Any) -> Any:
    return label if truth(label) is None else folded(label)


def in_words(sets: list[list[Any]], noun: str = "label") -> str:
    """The rest of a sentence about a column with these sets of labels, or "" without any."""
    if not sets:
        return ""
    more = f"; and {len(sets) - 3:,} more such sets" if len(sets) > 3 else ""
    listed = "; ".join(some(sorted(found, key=str)) for found in sets[:3])
    return f"has spellings that are read as one {noun}: {listed}{more}."


def same_numeral(raw: list[Any], cleaned: list[Any]) -> str:
    """Of texts such as "1" and "1.0", which become one whole number. They may be two codes."""
    whole = [(v, key) for v, key in zip(raw, cleaned) if type(key) is int and isinstance(v, str)]
    if len({key for _, key in whole}) == len(whole):
        return ""
    return in_words(read_as_one((plain_text(text) for text, _ in whole), clean))


def same_number(values: list[Any]) -> str:
    """Of clean values that become one number, as "N" and 0 do, or "1.10" and 1.1."""
    if not any(isinstance(value, str) for value in values):
        return ""
    return in_words(read_as_one((v for v in values if v is not None), as_number), "value")


def words_among_numbers(values: list[Any]) -> str:
    """Of yes and no in a column that has other numbers than 0 and 1. N may be "no answer"."""
    words = [value for value in values if isinstance(value, str) and truth(value) is not None]
    if not words or all(value is None or as_number(value) in (0, 1) for value in values):
        return ""
    return f"has {some(words)} among numbers, and yes is read as 1 and no as 0."
