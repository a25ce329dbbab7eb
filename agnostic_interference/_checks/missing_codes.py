"""Values that stand for "missing" in survey files, and would be read as outcomes."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np

from .._arrays import Array
from .._errors import show, some
from .._study.columns import holds_numbers, is_numeral, present
from .attrition import uneven_rates
from .guard import Evidence, Finding

_CODE = re.compile(r"-?(9*[789]|9+[56]|6{2,}|7{2,}|8{2,}|9+\.9+)|-[1-6]")
_WORDS = re.compile(
    r"(do ?n.?t|does ?n.?t|do not|does not) know|dk|refus(ed|al)( to answer)?|missing|unknown"
    r"|no (answer|response|data)|not (applicable|asked|answered|available|reported|stated)"
    r"|prefer not to (say|answer)|n\.?/?a\.?|nan|null|[-.?]+",
    re.IGNORECASE,
)
_CHANCE, _CHANCE_IF_UNEVEN = 1e-3, 0.02


def numbers_that_mean_missing(evidence: Evidence) -> Iterator[Finding]:
    """Warn of numbers such as -99 or 999 that stand apart from the rest of an outcome's column."""
    table = evidence.experiment.table
    for outcome in evidence.outcomes:
        for name in outcome.columns if outcome.levels is None else ():
            if holds_numbers(table, name):
                yield from _codes_in(evidence, name, table.numbers(name))


def _codes_in(evidence: Evidence, name: str, values: Array) -> Iterator[Finding]:
    subset = evidence.experiment.subset
    levels, counts = np.unique(values[subset & np.isfinite(values)], return_counts=True)
    plain = np.flatnonzero((np.abs(levels) < 1e12) & (np.round(levels, 4) == levels))
    is_code = np.zeros(len(levels), dtype=bool)
    is_code[plain] = [bool(_CODE.fullmatch(f"{x:.15g}")) for x in levels[plain].tolist()]
    if not is_code.any():
        return
    for chance in (_CHANCE_IF_UNEVEN, _CHANCE):
        codes = levels[_suspects(levels, counts, is_code, chance)]
        marked = subset & np.isin(values, codes)
        if marked.any() and (chance == _CHANCE or uneven_rates(evidence, marked)):
            shown = [int(code) if code.is_integer() else code for code in codes.tolist()]
            yield _looks_missing(evidence, name, shown, marked)
            return


def labels_that_mean_missing(evidence: Evidence) -> Iterator[Finding]:
    """Warn of an outcome's levels such as "don't know"."""
    for outcome in evidence.outcomes:
        levels, values = outcome.levels or (), outcome.values
        places = [place for place, level in enumerate(levels) if _WORDS.fullmatch(level)]
        if places and (marked := evidence.experiment.subset & np.isin(values, places)).any():
            used = [levels[place] for place in places if (values[marked] == place).any()]
            yield _looks_missing(evidence, outcome.columns[0], used, marked)


def words_beside_numbers(evidence: Evidence) -> Iterator[Finding]:
    """Warn of an outcome that a stray word has turned from numbers into levels."""
    for outcome in evidence.outcomes:
        if outcome.ordered:
            continue
        (name,) = outcome.columns
        found = present(evidence.experiment.table, name, evidence.experiment.subset)
        words = [cell for cell in found if not is_numeral(cell)]
        if len(found) - len(words) > 1:
            yield Finding(
                "warning",
                f"The outcome {show(name)} has {some(words)} beside numbers or yes and no, so its "
                f"values are read as {len(found)} levels without an order.",
                column=show(name),
                advice="If that is not meant, recode them, with missing values as NaN.",
            )


def _looks_missing(
    evidence: Evidence, name: str, codes: Sequence[object], marked: Array
) -> Finding:
    who, rates = evidence.experiment.table.who(marked), uneven_rates(evidence, marked)
    uneven = f" Its rate differs by arm ({rates}), so it may be what the bound finds."
    return Finding(
        "warning",
        f"The outcome {show(name)} has {some(codes)} for {who}, which looks like a missing-value "
        f"code but is read as an outcome.{uneven if rates else ''}",
        column=show(name) + (" (whose rate differs by arm)" if rates else ""),
        advice="If it means missing, recode it as NaN.",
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
