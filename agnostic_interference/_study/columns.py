"""A column as numbers or as levels, whichever it holds."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._inputs.data.frames import get_column
from .._inputs.data.table import Table, separators
from .._inputs.data.values import clean, truth

_AMOUNT = re.compile(r"[$\u00a3\u20ac] ?-?[\d.,]+|-?[\d.,]+( ?[%$\u00a3\u20ac]| [a-z]{1,6})")


def is_numeral(value: Any) -> bool:
    """Whether a clean value is a number, a number kept as text, or yes or no."""
    try:
        return truth(value) is not None or float(value) is not None
    except (TypeError, ValueError, OverflowError):
        return False


def meant_as_numbers(cells: list[Any]) -> bool:
    """Whether distinct values are numbers spoilt by separators, units or stray words.

    `Table.numbers` then refuses them with the cause, which is better than taking them for levels.
    """
    cells = cells[:1000]
    numerals = [is_numeral(cell) or separators([cell]) is not None for cell in cells]
    if all(numerals):
        return True
    amounts = sum(is_one or bool(_AMOUNT.fullmatch(str(c))) for is_one, c in zip(numerals, cells))
    return amounts > max(8, 0.8 * len(cells))


def present(table: Table, name: Any) -> list[Any]:
    """A column's distinct clean values, the missing one aside."""
    return [value for value in table.cells(name)[1] if value is not None]


def holds_numbers(table: Table, name: Any) -> bool:
    """Whether every cell that is not missing can be read as a number."""
    return get_column(table.frame, name).dtype.kind in "iufb" or all(
        map(is_numeral, present(table, name))
    )


def in_order(table: Table, name: Any, labels: list[Any]) -> list[int]:
    """The places of a column's labels, in category order if there is one and else sorted."""
    dtype = get_column(table.frame, name).dtype
    categories = dtype.categories if isinstance(dtype, pd.CategoricalDtype) else ()
    rank = {clean(category): place for place, category in enumerate(categories)}

    def key(place: int) -> tuple[Any, ...]:
        label = labels[place]
        size = label if isinstance(label, int | float) else np.inf
        return rank.get(label, len(rank)), size, str(label).casefold(), str(label)

    return sorted(range(len(labels)), key=key)


def read_levels(table: Table, name: Any, rows: Array) -> tuple[Array, list[Any]]:
    """The labels found in some rows, in order, and each row's place among them (else -1)."""
    labels = table.labels(name)
    used = np.unique(labels.codes[rows & (labels.codes >= 0)])
    used = used[in_order(table, name, [labels.names[code] for code in used])]
    place = np.full(len(labels.names) + 1, -1)
    place[used] = np.arange(len(used))
    return place[labels.codes], [labels.names[code] for code in used]
