"""A column as numbers or as levels, and arithmetic on columns that comes out as on paper."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._inputs.data.conditions import quantity
from .._inputs.data.frames import get_column
from .._inputs.data.rounding import ARITHMETIC, Quantity, sign
from .._inputs.data.table import Table, separators
from .._inputs.data.values import clean, truth
from .._inputs.formula.expression import Node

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


def present(table: Table, name: Any, rows: Array | None = None) -> list[Any]:
    """A column's distinct clean values, in all rows or the marked ones, the missing one aside."""
    codes, cells = table.cells(name)
    found = cells if rows is None else [cells[code] for code in np.unique(codes[rows])]
    return [value for value in found if value is not None]


def holds_numbers(table: Table, name: Any) -> bool:
    """Whether every cell that is not missing can be read as a number."""
    return get_column(table.frame, name).dtype.kind in "iufb" or all(
        map(is_numeral, present(table, name))
    )


def _in_order(table: Table, name: Any, labels: list[Any]) -> list[int]:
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
    used = used[_in_order(table, name, [labels.names[code] for code in used])]
    place = np.full(len(labels.names) + 1, -1)
    place[used] = np.arange(len(used))
    return place[labels.codes], [labels.names[code] for code in used]


def without_noise(node: Node, table: Table) -> Array:
    """The expression's values, with those that only rounding tells apart made one.

    In floats 0.3 - 0.1 is below 0.2 and 0.8 - 0.6 above it, so a cut there would part a tie.
    """
    # A float32's last digit is too coarse to go by: it would join neighbouring measurements.
    found = quantity(node, table, as_stored=False)
    values, error = found.values.copy(), found.error
    rows = np.flatnonzero(np.isfinite(values))
    if not len(rows):
        return values
    rows = rows[np.argsort(values[rows], kind="stable")]
    ordered, error = values[rows], np.nan_to_num(error[rows], posinf=0)
    # Where cancellation leaves one value uncertain, it must not join two that are not.
    apart = np.diff(ordered) > 4 * np.minimum(error[1:], error[:-1])
    ordered = _short_decimals(ordered, error)
    apart &= np.diff(ordered) != 0
    starts = np.concatenate([[True], apart])
    values[rows] = ordered[starts][np.cumsum(starts) - 1]
    return values


def placed_around(cuts: list[float], values: Array, node: Node, table: Table) -> Array:
    """An outcome's values, each moved to the side of every cut that it is on, on paper."""
    node = node.parts[0] if node.kind == "call" else node
    if node.kind not in ARITHMETIC:
        return values
    found = quantity(node, table)
    for cut in cuts:
        above = sign(found, Quantity.given(np.full(len(values), cut))) > 0
        values = np.where(
            above, np.maximum(values, np.nextafter(cut, np.inf)), np.minimum(values, cut)
        )
    return values


def _short_decimals(values: Array, error: Array) -> Array:
    """Each value as a decimal far coarser than its error, if one lies within that error."""
    digits = np.floor(-np.log10(np.maximum(1000 * error, 1e-22))).clip(0, 22)
    with np.errstate(over="ignore"):
        short = np.round(values * 10**digits) / 10**digits
    return np.where(np.abs(short - values) <= error, short + 0.0, values)
