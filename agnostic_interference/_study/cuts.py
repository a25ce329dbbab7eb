"""The values at which the user chose to split an ordered outcome."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._arrays import Array
from .._errors import OptionError, is_number, nearest, show, some, warn_of
from .._inputs.data.values import clean, folded
from .arithmetic import placed_around
from .experiment import Experiment

if TYPE_CHECKING:
    from .outcomes import Outcome


def with_cuts(
    outcomes: tuple[Outcome, ...], cuts: Any, rows: Array, read_from: Experiment | None = None
) -> tuple[Outcome, ...]:
    """Attach `cuts`. A plain list serves every outcome that can be cut in more than one place.

    Outcomes that were `read_from` an experiment's formula may be arithmetic, cut as on paper.
    """
    if cuts is None:
        return outcomes
    if isinstance(cuts, Mapping):
        names = {_spelling(outcome.name): outcome.name for outcome in outcomes}
        if unknown := [key for key in cuts if _spelling(key) not in names]:
            raise OptionError(
                f"cuts names {show(unknown[0])}, which is not an outcome of the formula. "
                f"{nearest(unknown[0], names.values())}"
            )
        given = {names[_spelling(key)]: value for key, value in cuts.items() if value is not None}
    else:
        takers = [y for y in outcomes if y.ordered and len(np.unique(_seen(y, rows))) > 2]
        given = {outcome.name: cuts for outcome in takers or outcomes}
    attached = list(outcomes)
    for place, y in enumerate(outcomes):
        if y.name in given:
            typed, values = _read(y, given[y.name]), y.values
            if read_from is not None:
                node = read_from.formula.outcomes[place]
                values = placed_around(sorted(typed), values, node, read_from.table)
            attached[place] = replace(y, values=values, cuts=tuple(sorted(typed)))
            _check_range(attached[place], typed, rows)
    return tuple(attached)


def _spelling(name: Any) -> str:
    return re.sub(r"[\s`]", "", str(name))


def _seen(outcome: Outcome, rows: Array) -> Array:
    return outcome.values[rows & ~np.isnan(outcome.values)]


def _read(outcome: Outcome, given: Any) -> dict[float, Any]:
    """Each cut on the scale of the values, with what was typed for it."""
    name, levels = show(outcome.name), outcome.levels
    if not outcome.ordered:
        raise OptionError(
            f"cuts needs an ordered outcome, and the levels of {name} have no order. Give them "
            "one with pandas.Categorical(..., categories=[...], ordered=True), or leave cuts out."
        )
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not listed:
        raise OptionError(f"cuts for {name} is empty. Give a value, or leave cuts out.")
    return {_place(cut, levels, name) if levels else _number(cut, name): cut for cut in listed}


def _check_range(outcome: Outcome, cuts: dict[float, Any], rows: Array) -> None:
    name, levels = show(outcome.name), outcome.levels
    if not len(seen := _seen(outcome, rows)):
        return
    low, high = seen.min(), seen.max()
    if idle := [typed for cut, typed in cuts.items() if not low <= cut < high]:
        ends = [show(levels[int(end)]) if levels else f"{end:g}" for end in (low, high)]
        problem = (
            f"A cut parts the values above it from the rest, and {name} runs from {ends[0]} to "
            f"{ends[1]}, so cutting at {some(idle)} leaves every unit on one side."
        )
        if len(idle) == len(cuts):
            raise OptionError(f"{problem} Check the scale of cuts.")
        warn_of(name, problem, "It still counts among the cuts tried.")


def _number(cut: Any, name: str) -> float:
    if not (is_number(cut) and math.isfinite(cut)):
        raise OptionError(f"cuts for {name} must be finite numbers, not {show(cut)}.")
    return float(clean(cut))


def _place(cut: Any, levels: tuple[str, ...], name: str) -> float:
    places = {folded(level): place for place, level in enumerate(levels)}
    if not np.ndim(cut) and str(clean(cut)) in levels:
        return float(levels.index(str(clean(cut))))
    if np.ndim(cut) or (label := folded(str(clean(cut)))) not in places:
        raise OptionError(
            f"cuts for {name} must be among its labels, and {show(cut)} is not. "
            f"{nearest(cut, levels)}"
        )
    return float(places[label])
