"""The treatment column: which arms are compared, which are pooled, and which are held.

Units outside the two compared arms are *held* at their assignment. Given who they are, the design
randomizes the rest between the two, and that is the design which the analysis uses.

Spellings are sorted into arms here too. 0 and "N" may both mean no, or be control and nitrogen;
"a" and "A" may be a slip, or two arms. Merging two arms credits one with the other's effect, so in
doubt they stay apart.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._errors import (
    DataError,
    DataWarning,
    DesignError,
    OptionError,
    count_of,
    is_number,
    nearest,
    show,
    some,
    warn,
)
from .._inputs.data.conditions import check_labelled
from .._inputs.data.frames import get_column, shifted_columns
from .._inputs.data.labels import in_words, near_labels, read_as_one
from .._inputs.data.table import Table
from .._inputs.data.values import clean, distinct, folded, truth

_USUAL_CONTROLS = (0, "control", "c", "none", "placebo", "comparison")
_MOST_COMPARED = 50
"""Beyond this many labels, their spellings are not compared with each other."""

_SHORTEST_WORD = 4
"""In anything shorter, letter case may be part of a code."""
_OPPOSITE = {0: 1, "n": "y", "no": "yes", "false": "true"}
_OPPOSITE |= {yes: no for no, yes in _OPPOSITE.items()}
_LETTERS = ("n", "y")


def as_labels(given: Any) -> list[Any]:
    """One label or several, as a list."""
    if isinstance(given, set | frozenset):
        return sorted(given, key=str)
    several = list | tuple | range | np.ndarray | pd.Index | pd.Series
    return list(given) if isinstance(given, several) and np.ndim(given) else [given]


@dataclass(frozen=True)
class ComparedArms:
    """The labels of the compared arms and of the held ones, as the data spells them."""

    treated: tuple[Any, ...]
    control: tuple[Any, ...]
    held: tuple[Any, ...] = ()

    def side(self, label: Any) -> int | None:
        """1 for a treated label, 0 for a control one, and None for any other."""
        arm = self._find(label)
        return 0 if arm in self.control else 1 if arm in self.treated else None

    def _find(self, label: Any) -> Any:
        return find_arm(label, (*self.treated, *self.held, *self.control))

    def level(self, labels: list[Any]) -> int | None:
        """The arm that these labels, written after the bar, make up. Part of a pool is none."""
        named = set(map(self._find, labels))
        for side, own in enumerate((self.control, self.treated)):
            if named == set(own):
                return side
        # Where no arm is called 0 or 1, these stand for the two sides.
        if len(labels) == 1 and named == {None} and self._find(0) is self._find(1) is None:
            return truth(clean(labels[0]))
        return None

    @property
    def several(self) -> bool:
        """Whether there are more than two arms."""
        return len(self.treated) + len(self.control) + len(self.held) > 2


@dataclass(frozen=True)
class Treatment:
    """The observed assignment, by row.

    Attributes
    ----------
    values
        1, 0, or -1 if missing. Rows that are held or not eligible have 0.
    label, labels
        Each row's place in the labels; -1 if it has none or is not eligible.
    """

    column: str
    values: Array
    arms: ComparedArms
    eligible: Array
    held: Array
    label: Array
    labels: tuple[Any, ...]

    @property
    def free(self) -> Array:
        """The rows that the design randomizes between the two compared arms."""
        return self.eligible & ~self.held

    def in_arm(self, label: Any) -> Array:
        """The eligible rows with this label."""
        arm = find_arm(label, self.labels)
        same = [own == arm for own in self.labels]
        return np.array([*same, False])[self.label]

    def notes(self) -> list[str]:
        """What the summary must say about the arms."""
        arms, notes = self.arms, []
        if arms.held:
            notes.append(
                f"Column {show(self.column)}: {some(arms.treated)} is compared with "
                f"{some(arms.control)}. The {count_of(int(self.held.sum()), 'unit')} in "
                f"{some(arms.held)} are held as assigned: they are not analysed, and count as "
                "neighbours who are never treated."
            )
        for name, pool in (("treated", arms.treated), ("control", arms.control)):
            if len(pool) > 1:
                notes.append(
                    f"The arms {some(pool)} are pooled as {name}. The arm within the pool is not "
                    "held fixed, so a unit that responds to which of them was given, to itself "
                    "too, may count as affected."
                )
        return notes


def read_treatment(
    table: Table, column: str, treated: Any, control: Any, eligible: Array, listed: list[Any]
) -> Treatment:
    """The treatment column. Its treated label is `treated`, unless that is plain.

    `listed` are the labels that the design names. Like those compared, they never mean "missing".
    """
    named = [*listed, *(k for side in (treated, control) for k in as_labels(side))]
    lists = [*([label] for label in listed), as_labels(treated), as_labels(control)]
    lists = [[label for label in names if pd.api.types.is_scalar(label)] for names in lists]
    if (treated is None) != (control is None):  # of two labels, the other is the other arm
        raw = distinct(get_column(table.frame, column), f"Column {show(column)}")[1]
        named += raw if len(set(map(arm_key, raw[:20])) - {None}) == 2 else []
    codes, values = table.cells(column, [k for k in named if pd.api.types.is_scalar(k)])
    if values == [None]:
        why = shifted_columns(table.frame)
        raise DataError(f"The treatment {show(column)} is missing in every row. {why}".rstrip())
    table.refuse_separators(column, codes, values)
    counts = np.bincount(codes[eligible], minlength=len(values))
    found = list(dict.fromkeys(v for v, n in zip(values, counts) if n and v is not None))
    stands_for = sort_spellings(
        found, lists, len(listed) <= 2 and (treated is None or control is None)
    )
    for doubt in spelling_doubts(stands_for, (label for names in lists for label in names)):
        warn(f"Column {show(column)} {doubt}", DataWarning)
    labels = tuple(dict.fromkeys(stands_for.values()))
    values = [stands_for.get(value, value) for value in values]
    if treated is None and control is None and len(labels) <= 2:
        ways = " or ".join(f"treated={show(label)}" for label in labels)
        remedy = f"Say which label is the treated one: {ways}."
        if any(truth(label) is None for label in labels):
            table.binary(column, "The treatment", remedy)
        if len(set(map(truth, labels))) < len(labels):
            raise DataError(f"The treatment {show(column)} has the arms {some(labels)}. {remedy}")
        arms = ComparedArms((1,), (0,))
    else:
        for given in named[len(listed) :]:
            if is_number(given):
                check_labelled(table, column, given)
        stray = _strays(table, column, codes, values, counts) if len(labels) > 2 else ""
        # An arm that the design lists may happen to have no units.
        with_units = [find_arm(label, listed) for label in labels]
        extra = tuple(label for label in listed if label not in with_units)
        possible = extra if len(listed) - len(extra) == len(labels) else ()
        arms = choose_arms(column, labels, treated, control, stray, possible)
    barred = ~eligible
    if barred.any() and (barred := barred & _sides(arms, values)[codes].astype(bool)).any():
        raise DesignError(
            f"The design could not have produced column {show(column)}: {table.who(barred)} are "
            "treated but not eligible. If the column is the cluster's assignment, make the "
            "treatment a column that is also 0 wherever a unit is not eligible."
        )
    place = {key: number for number, key in enumerate(labels)}
    label = np.array([place.get(value, -1) for value in values])[codes]
    return labelled(column, np.where(eligible, label, -1), labels, arms, eligible)


def _strays(table: Table, column: str, codes: Array, values: list[Any], counts: Array) -> str:
    """Warn of labels that nearly match. Returns a sentence on those, or on a rare label."""
    (used,) = np.nonzero(counts[:-1])
    if len(used) > _MOST_COMPARED:
        return ""
    # Those that differ only by case or wording have a warning of their own.
    spelt = {arm_key(values[code]): values[code] for code in used}
    rows = [sum(counts[code] for code in used if arm_key(values[code]) == key) for key in spelt]
    if near := near_labels(list(spelt.values()), rows):
        warn(f"Column {show(column)} {near}", DataWarning)
        return f" It {near}"
    rarest = used[counts[used].argmin()]
    if 20 * counts[rarest] >= len(table):
        return ""
    return f" {show(values[rarest])} is the value of {table.who(codes == rarest)}."


def labelled(
    column: str, label: Array, labels: tuple[Any, ...], arms: ComparedArms, eligible: Array
) -> Treatment:
    """The treatment in which each row has this place in `labels`."""
    values = np.append(_sides(arms, labels), np.int8(-1))[label] * eligible
    held = np.array([*(arms.side(own) is None for own in labels), False])[label]
    return Treatment(column, values, arms, eligible, held, label, labels)


def _sides(arms: ComparedArms, labels: Any) -> Array:
    return np.array([arms.side(label) == 1 for label in labels], dtype=np.int8)


def choose_arms(
    column: str,
    labels: tuple[Any, ...],
    treated: Any,
    control: Any,
    stray: str = "",
    possible: tuple[Any, ...] = (),
) -> ComparedArms:
    """Sort the labels into the two compared arms and the held ones.

    `stray` adds to a refusal. The `possible` labels may be named too, though no row has them.
    """
    ones = _find("treated", treated, column, labels + possible)
    zeros = _find("control", control, column, labels + possible)
    if both := [label for label in ones if label in zeros]:
        raise OptionError(f"treated= and control= both name {some(both)}. An arm is on one side.")
    rest = tuple(label for label in labels if label not in (*ones, *zeros))
    if ones and zeros:
        return ComparedArms(ones, zeros, rest)
    if len(labels) > 2:
        raise DataError(
            f"The treatment {show(column)} must have two arms, but has {len(labels):,} values: "
            f"{some(labels)}.{stray} Say which two to compare, as in "
            f"{example_call(ones, zeros, rest)}. Either may be a list of arms to pool, and all "
            "other arms are held as assigned. Missing-value codes must be NaN, and a baseline "
            "column goes in covariates=."
        )
    if len(ones + zeros) > 1:
        raise OptionError(
            f"{'treated' if ones else 'control'}= names every label of column {show(column)}, "
            "which leaves nothing to compare with."
        )
    return ComparedArms(ones or rest, zeros or rest)


def _find(argument: str, given: Any, column: str, labels: tuple[Any, ...]) -> tuple[Any, ...]:
    if given is None:
        return ()
    if not (wanted := as_labels(given)):
        raise OptionError(f"{argument} needs at least one label. {nearest('', labels)}")
    for label in wanted:
        if not pd.api.types.is_scalar(label) or find_arm(label, labels) is None:
            raise DataError(
                f"{argument}={show(label)} is not a label of column {show(column)}. "
                f"{nearest(label, labels)}"
            )
    return tuple(dict.fromkeys(find_arm(label, labels) for label in wanted))


def example_call(ones: tuple[Any, ...], zeros: tuple[Any, ...], rest: tuple[Any, ...]) -> str:
    """The arguments that compare two arms, with a side that is not given taken from the rest."""
    usual = [arm for key in _USUAL_CONTROLS if (arm := find_arm(key, rest)) is not None]
    zeros = zeros or tuple(usual[:1]) or rest[-1:] or ones[-1:]
    ones = tuple(label for label in ones or rest if label not in zeros)[: len(ones) or 1]
    sides = (list(side) if len(side) != 1 else side[0] for side in (ones, zeros))
    return "treated={!r}, control={!r}".format(*sides)


def arm_key(label: Any) -> Any:
    """The loosest form of a label, with every spelling of yes as 1 and of no as 0."""
    key = clean(label)
    return folded(key) if truth(key) is None else truth(key)


def find_arm(label: Any, arms: Iterable[Any]) -> Any:
    """The one of `arms` that is spelt most like the label. None if there is none, or a tie."""
    known, wanted = {clean(arm): arm for arm in arms}, clean(label)
    if wanted in known:
        return known[wanted]
    found = [key for key in known if folded(key) == folded(wanted)]
    if not found:
        found = [key for key in known if arm_key(key) == arm_key(wanted)]
        # Beside an arm such as "P", a letter is no longer short for yes or no.
        if any(truth(key) is None for key in known):
            found = [key for key in found if not {folded(key), folded(wanted)} & {*_LETTERS}]
    return known[found[0]] if len(found) == 1 else None


def sort_spellings(
    labels: Sequence[Any], named_apart: Sequence[Sequence[Any]], two_arms: bool
) -> dict[Any, Any]:
    """For each distinct clean label, the spelling that stands for its arm.

    Labels in different lists of `named_apart` stay apart. `two_arms` says that the call leaves one
    side unnamed, which it may only with two arms.
    """
    alike = _by(arm_key, labels)
    words = set(map(folded, labels))
    # Both answers in each wording, as after joining a file of 0/1 to one of yes/no.
    paired = len(alike) == 2 and all(_OPPOSITE.get(word) in words for word in words)
    two_arms = two_arms and len(alike) == 2
    lists = [set(map(clean, names)) for names in named_apart]

    def is_one(spellings: list[Any]) -> bool:
        named = [own for names in lists if (own := names.intersection(spellings))]
        if len(named) > 1 and len(set().union(*named)) > 1:
            return False
        first, *others = forms = set(map(folded, spellings))
        if not others:
            is_word = len(str(first)) >= _SHORTEST_WORD or first in ("no", "yes")
            return is_word or paired or two_arms
        digit_and_letter = forms in ({0, "n"}, {1, "y"})
        return paired or (two_arms and not digit_and_letter)

    stands_for = {label: label for label in labels}
    for spellings in alike:
        for part in [spellings] if is_one(spellings) else filter(is_one, _by(folded, spellings)):
            stands_for |= dict.fromkeys(part, part[-1])
    return stands_for


def _by(key: Callable[[Any], Any], labels: Iterable[Any]) -> list[list[Any]]:
    sets: dict[Any, list[Any]] = {}
    for label in labels:
        sets.setdefault(key(label), []).append(label)
    return list(sets.values())


def spelling_doubts(stands_for: dict[Any, Any], named: Iterable[Any]) -> list[str]:
    """The rest of each warning: about spellings that were merged, and those kept apart."""
    typed, doubts = set(map(clean, named)), []
    merged = [found for found in read_as_one(stands_for, stands_for.get) if not typed >= {*found}]
    if merged:
        doubts.append(
            f"{in_words(merged, 'arm')} If they are different arms, rename them, or the bound can "
            "be far too high; if not, spell them alike."
        )
    apart = [
        found
        for found in _by(arm_key, dict.fromkeys(stands_for.values()))
        if len(found) > 1
        and not typed >= {*found}
        and set(map(folded, found)) not in ({0, "n"}, {1, "y"})
    ]
    if apart:
        doubts.append(
            f"has labels that may mean the same: {'; '.join(map(some, apart[:3]))}. They count as "
            "different arms. If they are one, spell them alike or pool them in a list."
        )
    return doubts
