"""Rows that the user picks by a condition or a mask, which must not depend on the randomization."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._errors import DataError, DataWarning, OptionError, show, some, warn
from ..formula.expression import Node, parse_condition
from .conditions import evaluate
from .table import Table
from .values import clean, distinct, truth


def fixed_in_advance(node: Node, randomized: Collection[Any], what: str) -> Node:
    """Refuse a choice of units that depends on the randomization or on its results."""
    for part in node.walk():
        if part.kind == "name" and part.value in randomized:
            raise part.span.error(
                f"{what} must not depend on treatment or outcome, as {show(part.value)} does: "
                "choosing units that way would bias the bound. To compare only untreated units, "
                "write the condition after the bar, as in '... | X == 0'. To compare two of "
                "several arms, name them with treated= and control=."
            )
    return node


def holds(node: Node, table: Table, what: str) -> Array:
    """The rows that meet a condition. Where a missing value leaves it open, they do not."""
    met = evaluate(node, table)
    if (met < 0).any():
        warn(
            f"{what} ({node.span.text}) cannot be decided for {table.who(met < 0)}, because of "
            "missing values. They count as not meeting it.",
            DataWarning,
        )
    return met == 1


def check_selection(what: str, given: Any) -> None:
    """Refuse what is neither a condition nor a mask."""
    if not isinstance(given, str) and (not hasattr(given, "__len__") or np.ndim(given) != 1):
        raise OptionError(f"{what} must be a condition such as 'round == 2', or a boolean mask.")


def read_selection(given: Any, table: Table, randomized: Collection[Any], what: str) -> Array:
    """The rows that the argument `what` picks: all, if it is None."""
    if given is None:
        return np.ones(len(table), dtype=bool)
    check_selection(what, given)
    if isinstance(given, str):
        return holds(fixed_in_advance(parse_condition(given), randomized, what), table, what)
    mask = table.aligned(given, f"The {what} mask")
    codes, raw = distinct(mask, f"The {what} mask")
    levels = np.array([*(truth(clean(value)) for value in raw), None])[codes]
    if (bad := pd.isna(levels)).any():
        raise DataError(
            f"The {what} mask must be True or False, but has {some(mask[bad])} "
            f"for {table.who(bad)}. Use mask.fillna(False) for missing values."
        )
    return levels == 1
