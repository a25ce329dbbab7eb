"""Reading the left side of a formula."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._checks.missing_codes import warn_of_codes, warn_of_labels
from .._errors import DataError, OptionError, show, some, warn_of
from .._inputs.data.conditions import column_name, evaluate, is_condition
from .._inputs.data.dates import holds_dates
from .._inputs.data.frames import get_column
from .._inputs.data.values import clean, truth
from .._inputs.formula.expression import Node
from .arithmetic import without_noise
from .columns import holds_numbers, is_numeral, meant_as_numbers, present, read_levels
from .cuts import with_cuts
from .experiment import Experiment

MAX_LEVELS = 8


@dataclass(frozen=True)
class Outcome:
    """One outcome, by row.

    Attributes
    ----------
    name
        As it was typed.
    values
        Floats, NaN where missing: the numbers themselves, or else places in `levels`.
    levels
        The labels of a categorical outcome, in order if it has one. None for numbers and yes/no.
    ordered
        Whether the values have an order.
    cuts
        The `values` to split above, if the user fixed them.
    notes
        What the summary must say about how it was read.
    """

    name: str
    values: Array
    levels: tuple[str, ...] | None = None
    ordered: bool = True
    cuts: tuple[float, ...] | None = None
    notes: tuple[str, ...] = ()

    def check_direction(self, direction: str) -> None:
        """Refuse a fixed direction if the values have no order."""
        if not self.ordered and direction != "either":
            raise OptionError(
                f"direction has no meaning for {show(self.name)}, whose values have no order. "
                "Leave it out; or make the column an ordered categorical, or write "
                "I(column == 'value')."
            )


def read_outcomes(experiment: Experiment, cuts: Any = None) -> tuple[Outcome, ...]:
    """The outcomes that the formula names, with the cuts that the user fixed."""
    outcomes = tuple(_outcome(node, experiment) for node in experiment.formula.outcomes)
    for outcome in outcomes:
        _check_subset(outcome, experiment.subset)
    return with_cuts(outcomes, cuts, experiment.subset, experiment)


def _outcome(node: Node, experiment: Experiment) -> Outcome:
    table, typed = experiment.table, node.span.text
    node = node.parts[0] if node.kind == "call" else node
    if node.kind == "name":
        return _column(typed, column_name(node, table), experiment)
    columns = dict.fromkeys(column_name(part, table) for part in node.walk() if part.kind == "name")
    if not columns:
        raise node.span.error("An outcome must use a column of the data.")
    if is_condition(node):
        holds = evaluate(node, table)
        return Outcome(typed, np.where(holds < 0, np.nan, holds))
    values = _finite(typed, without_noise(node, table), experiment)
    for name in columns:
        if holds_numbers(table, name):
            warn_of_codes(experiment, name, table.numbers(name))
    return Outcome(typed, values)


def _column(typed: str, name: str, experiment: Experiment) -> Outcome:
    table = experiment.table
    dtype = (column := get_column(table.frame, name)).dtype
    if dtype.kind in "mc" or holds_dates(column):
        raise DataError(
            f"The outcome {show(name)} holds {'complex numbers' if dtype.kind == 'c' else 'times'}"
            ". Turn them into real numbers first, as .dt.days does for a difference of dates."
        )
    numeric = holds_numbers(table, name)
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        found = set(present(table, name))
        levels = list(dict.fromkeys(map(clean, dtype.categories)))
        used = [level for level in levels if level in found]
        yes_or_no = all(truth(level) is not None for level in found)
        if not (yes_or_no or (numeric and _ascending(used))):
            return _ordered(typed, name, levels, experiment)
    if not numeric:
        return _unordered(typed, name, experiment)
    values = _finite(typed, table.numbers(name), experiment)
    warn_of_codes(experiment, name, values)
    return Outcome(typed, values)


def _ascending(numerals: list[Any]) -> bool:
    sizes = [float(value if truth(value) is None else truth(value) or 0) for value in numerals]
    return sizes == sorted(sizes)


def _finite(typed: str, values: Array, experiment: Experiment) -> Array:
    if (infinite := np.isinf(values) & experiment.subset).any():
        raise DataError(
            f"The outcome {show(typed)} is infinite for {experiment.table.who(infinite)}, as after "
            "a division by zero or the log of zero. The bound uses only the order of the values, "
            "so any finite value beyond the rest will do. If they are missing, recode them as NaN."
        )
    return np.where(np.isinf(values), np.nan, values)


def _ordered(typed: str, name: str, levels: list[Any], experiment: Experiment) -> Outcome:
    codes, cells = experiment.table.cells(name)
    levels = [level for level in levels if level is not None]
    place = {level: float(number) for number, level in enumerate(levels)}
    values = np.array([place.get(cell, np.nan) for cell in cells])[codes]
    labels = [str(level) for level in levels]
    warn_of_labels(experiment, name, values, labels)
    note = f"The levels of {typed}, from the lowest, are {some(labels, 12)}."
    return Outcome(typed, values, tuple(labels), notes=(note,))


def _unordered(typed: str, name: str, experiment: Experiment) -> Outcome:
    table = experiment.table
    codes, cells = table.cells(name)
    found = [cells[code] for code in np.unique(codes[experiment.subset]) if cells[code] is not None]
    words = [cell for cell in found if not is_numeral(cell)]
    if words and meant_as_numbers(found):
        table.numbers(name)
    if len(found) > MAX_LEVELS:
        raise DataError(
            f"The outcome {show(name)} is text with {len(found):,} levels ({some(found)}), and at "
            f"most {MAX_LEVELS} without an order can be compared. Convert it to numbers, merge "
            "levels, give them an order with pandas.Categorical(..., ordered=True), or pick one, "
            f"as in I({typed} == {show(min(words, key=str))})."
        )
    places, levels = read_levels(table, name, experiment.subset)
    values, labels = np.where(places < 0, np.nan, places), [str(level) for level in levels]
    if not warn_of_labels(experiment, name, values, labels) and len(found) - len(words) > 1:
        warn_of(
            show(name),
            f"The outcome {show(name)} has {some(words)} beside numbers or yes and no, so its "
            f"values are read as {len(found)} levels without an order.",
            "If that is not meant, recode them, with missing values as NaN.",
        )
    note = f"The levels of {typed} ({some(labels, MAX_LEVELS)}) are taken to have no order."
    return Outcome(typed, values, tuple(labels), ordered=False, notes=(note,))


def _check_subset(outcome: Outcome, chosen: Array) -> None:
    """Catch a subset, given as a mask, that was made from the outcome."""
    known = ~np.isnan(outcome.values)
    inside, outside = outcome.values[known & chosen], outcome.values[known & ~chosen]
    if chosen.all() or not len(inside):
        return
    if np.array_equal(chosen, outcome.values == inside[0]):
        raise DataError(
            "subset picks exactly the units with one value of the outcome, which would "
            "bias the bound. To compare only untreated units, write '... | X == 0'."
        )
    if not outcome.ordered or not len(outside):
        return
    apart = inside.min() > outside.max() or inside.max() < outside.min()
    if apart and math.comb(len(inside) + len(outside), min(len(inside), len(outside), 20)) > 1e6:
        warn_of(
            show(outcome.name),
            f"subset holds exactly the units on one side of a value of {show(outcome.name)}.",
            "If it was chosen by the outcome, the bound is not valid.",
        )
