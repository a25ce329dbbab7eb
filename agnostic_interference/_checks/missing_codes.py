"""Values that stand for "missing" in survey files, and would be read as outcomes."""

from __future__ import annotations

import re

import numpy as np

from .._arrays import Array
from .._errors import show, some, warn_of
from .._study.experiment import Experiment
from .attrition import uneven_rates

_CODE = re.compile(r"-?(9*[789]|9+[56]|6{2,}|7{2,}|8{2,}|9+\.9+)|-[1-6]")
_WORDS = re.compile(
    r"(do ?n.?t|does ?n.?t|do not|does not) know|dk|refus(ed|al)( to answer)?|missing|unknown"
    r"|no (answer|response|data)|not (applicable|asked|answered|available|reported|stated)"
    r"|prefer not to (say|answer)|n\.?/?a\.?|nan|null|[-.?]+",
    re.IGNORECASE,
)
_CHANCE, _CHANCE_IF_UNEVEN = 1e-3, 0.02


def warn_of_codes(experiment: Experiment, name: str, values: Array) -> None:
    """Warn of numbers such as -99 or 999 that stand apart from the rest of a column."""
    levels, counts = np.unique(values[experiment.subset & np.isfinite(values)], return_counts=True)
    plain = np.flatnonzero((np.abs(levels) < 1e12) & (np.round(levels, 4) == levels))
    is_code = np.zeros(len(levels), dtype=bool)
    is_code[plain] = [bool(_CODE.fullmatch(f"{x:.15g}")) for x in levels[plain].tolist()]
    if not is_code.any():
        return
    for chance in (_CHANCE_IF_UNEVEN, _CHANCE):
        codes = levels[_suspects(levels, counts, is_code, chance)]
        marked = experiment.subset & np.isin(values, codes)
        if marked.any() and (chance == _CHANCE or uneven_rates(experiment, marked)):
            shown = [int(code) if code.is_integer() else code for code in codes.tolist()]
            _warn(experiment, name, shown, marked)
            return


def warn_of_labels(experiment: Experiment, name: str, values: Array, levels: list[str]) -> bool:
    """Warn of levels such as "don't know", and say whether there were any."""
    places = [place for place, level in enumerate(levels) if _WORDS.fullmatch(level)]
    if (marked := experiment.subset & np.isin(values, places)).any():
        _warn(experiment, name, [levels[p] for p in places if (values[marked] == p).any()], marked)
    return bool(marked.any())


def _warn(experiment: Experiment, name: str, codes: list[object], marked: Array) -> None:
    rates = uneven_rates(experiment, marked)
    uneven = f" Its rate differs by arm ({rates}), so it may be what the bound finds."
    warn_of(
        show(name) + (" (whose rate differs by arm)" if rates else ""),
        f"The outcome {show(name)} has {some(codes)} for {experiment.table.who(marked)}, which "
        f"looks like a missing-value code but is read as an outcome.{uneven if rates else ''}",
        "If it means missing, recode it as NaN.",
    )


def _suspects(levels: Array, counts: Array, is_code: Array, chance: float) -> Array:
    """Which of a column's sorted distinct values look like codes."""
    found = np.zeros(len(levels), dtype=bool)
    # Each end is judged against the values between the runs of codes at both ends.
    honest = np.flatnonzero(~is_code)
    if not len(honest) or np.array_equal(levels, -levels[::-1]):
        return found
    low, high = honest[0], honest[-1] + 1
    found[low:] = _detached(levels[low:], counts[low:], high - low, chance)
    found[:high] |= _detached(-levels[:high][::-1], counts[:high][::-1], high - low, chance)[::-1]
    if low > 0 and levels[low] >= 0 and (negative := levels < 0).any():
        # The only negative values are codes. A change of -1, -2, ... runs on from zero instead.
        runs_on = levels[negative].max() > -7
        found |= negative & (not runs_on or levels[high - 1] > 20 * negative.sum())
    for place in np.flatnonzero(is_code & (np.abs(levels) > 60) & (counts >= 8)).tolist():
        around = np.delete(counts[max(place - 10, 0) : place + 11], min(place, 10))
        found[place] |= len(around) >= 10 and counts[place] > 5 * around.max()
    return found


def _detached(levels: Array, counts: Array, start: int, chance: float) -> Array:
    """Of the values from `start` on, those beyond the first gap too wide to be a tail's."""
    for place in range(start, len(levels)):
        gap, span = levels[place] - levels[place - 1], levels[place - 1] - levels[0]
        if place == 1:
            apart = gap > 5
        else:
            # In a falling tail, the last of g steps holds each unit beyond the rest with
            # probability at most 1 / g.
            steps = gap / np.diff(levels[max(place - 4, 0) : place]).max()
            apart = gap > 2 * span or (steps >= 2 and steps ** -float(counts[place]) < chance)
        if apart:
            return np.arange(len(levels)) >= place
    return np.zeros(len(levels), dtype=bool)
