"""The guard for forgotten clusters or a panel: a column whose repeated values share a treatment.

Two rows with one value and different treatments clear a column for good. So all columns are first
tried on a few rows, then on about the square root of their number, which is enough for some rows
of a group to meet. Only what is left is read in full.
"""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array, firsts, number_distinct
from .._design.base import Design
from .._design.lottery import Lottery
from .._errors import show, some
from .guard import Evidence, Finding

FEWEST_GROUPS, FEWEST_IN_ARM = 10, 2
"""Fewer groups than these may be a recoding of the treatment, such as an arm or a dose."""
CHANCE = 1e-4
"""The most that chance may explain, over all columns together."""

_FIRST_LOOK = 32
_ROOTS, _ROOTS_FOR_IDS = 6, 24
"""Among k sqrt(n) of n rows that all come in pairs, k^2 / 2 pairs are expected to meet."""
_ID_LIKE = re.compile(r"(?i)^id|id$|_id_|code|key|name|number|_no$|_num$")


@dataclass(frozen=True)
class Repeats:
    """A column, or the index if `name` is None, with `groups` repeated values in `rows` rows."""

    name: Any
    groups: int
    rows: int
    log_chance: float


def forgotten_clusters(evidence: Evidence) -> Iterator[Finding]:
    """Warn if rows that the design randomizes apart share a treatment."""
    experiment = evidence.experiment
    design, law, lottery = experiment.design, experiment.law, experiment.stages[0].lottery
    if lottery is None:  # the chance of the repeats cannot be had from draws
        return
    rows = np.flatnonzero(lottery.random)
    if law.treats_clusters:
        rows = firsts(lottery.member)[rows]
    found = _find_repeats(experiment.table.frame, rows, lottery, experiment.randomized)
    if not found:
        return
    first, others = found[0], [other.name for other in found[1:] if other.name is not None]
    where = "the data's index" if first.name is None else f"column {show(first.name)}"
    noun = "clusters" if law.treats_clusters else "rows"
    call = _clustered(design, "unit" if first.name is None else first.name)
    if first.name is None:
        call += " on data.reset_index(names='unit')"
    instead = "keep one row for each" if law.assigns_saturations else f"use {call}"
    yield Finding(
        "warning",
        f"Treatment {show(evidence.treatment.column)} never varies within {where}: "
        f"{first.groups:,} values are repeated, over {first.rows:,} {noun}, and each has one "
        f"treatment. {design!r} would do that with a chance near "
        f"1e{first.log_chance / math.log(10):.0f}. "
        + (f"The same holds for {some(others, 3)}. " if others else "")
        + f"If these are clusters that were randomized as a whole, {instead}. If the data is a "
        "panel, with a unit's rows repeated, keep one row a unit (with an outcome such as "
        "I(after - before)), or treat its rows as a cluster in the same way. As it stands, the "
        "bound can be far too high. If that column was made from the treatment, drop it.",
    )


def _clustered(design: Design, column: Any) -> str:
    """The design as it would be written had it treated the column's groups."""
    given = ((name, getattr(design, name, None)) for name in ("p", "strata", "eligible"))
    shown = [
        f"{name}={'...' if isinstance(value, np.ndarray | pd.Series) else repr(value)}"
        for name, value in given
        if value is not None
    ]
    return f"Clustered({', '.join([show(column), *shown])})"


def _find_repeats(
    frame: pd.DataFrame, rows: Array, lottery: Lottery, skipped: Collection[Any]
) -> list[Repeats]:
    """The suspects, the coarsest first. `rows` has one row for each member that was randomized."""
    if len(rows) < 2 * FEWEST_GROUPS:
        return []
    found = []
    for name, values in _candidates(frame, rows, lottery):
        if name is not None and name in skipped:
            continue
        repeats = _judge(name, values.take(rows), lottery, lottery.member[rows])
        if repeats and repeats.log_chance < math.log(CHANCE / (frame.shape[1] + 1)):
            found.append(repeats)
    return sorted(found, key=lambda repeats: repeats.groups - repeats.rows)


def _candidates(frame: pd.DataFrame, rows: Array, lottery: Lottery) -> Iterator[tuple[Any, Any]]:
    """The columns and index levels that a sample of the rows does not clear."""
    root = math.isqrt(len(rows)) + 1
    drawn = rows[
        np.random.default_rng(0).choice(len(rows), min(_ROOTS_FOR_IDS * root, len(rows)), False)
    ]
    first, usual, for_ids = (
        _Look(taken, lottery.won[lottery.member[taken]], least)
        for taken, least in (
            (_first_run(rows, lottery), 0),
            (np.sort(drawn[: _ROOTS * root]), 2),
            (drawn, 1),
        )
    )
    names, kept = np.asarray(frame.columns), []
    for places, block in _blocks(frame):
        if block.ndim == 1:
            if first.passes(block) and (for_ids if _like_id(names[places[0]]) else usual).passes(
                block
            ):
                kept.append(places[0])
        elif len(left := first.passing(block, np.arange(len(block)))):
            like_id = np.array([_like_id(name) for name in names[places[left]]])
            kept += [*places[for_ids.passing(block, left[like_id])]]
            kept += [*places[usual.passing(block, left[~like_id])]]
    for place in sorted(kept):
        yield frame.columns[place], frame.iloc[:, place]
    index = frame.index
    if not isinstance(index, pd.RangeIndex):
        levels = [index.get_level_values(level) for level in range(index.nlevels)]
        yield from (
            (v.name, v) for v in levels + [index] * (index.nlevels > 1) if for_ids.passes(v)
        )


def _like_id(name: Any) -> bool:
    return bool(_ID_LIKE.search(str(name)))


@dataclass(frozen=True)
class _Look:
    """Some rows. A column passes if `least` of its values repeat, and none meets both results."""

    rows: Array
    won: Array
    least: int

    @cached_property
    def _run(self) -> tuple[slice, Array] | None:
        """If the rows lie close together: the slice that covers them, which is quicker to read."""
        start, stop = self.rows.min(), self.rows.max() + 1
        return (
            (slice(start, stop), self.rows - start) if stop - start <= 2 * len(self.rows) else None
        )

    def passes(self, column: Any) -> bool:
        """For one column, usually of text, where sets are quicker than sorting."""
        if self._run is None:
            seen = np.asarray(column.take(self.rows), dtype=object)
        else:
            seen = np.asarray(column[self._run[0]], dtype=object)[self._run[1]]
        try:
            ones, zeros = set(seen[self.won].tolist()), set(seen[~self.won].tolist())
        except TypeError:  # lists and the like
            return False
        repeats = len(seen) - len(ones) - len(zeros)
        return repeats >= self.least and not any(map(_is_label, ones & zeros))

    def passing(self, block: Array, columns: Array) -> Array:
        """Those that pass of these columns of a matrix, columns by rows."""
        if block.dtype.kind not in "iufbMm":
            return columns[np.array([self.passes(block[k]) for k in columns], dtype=bool)]
        if 2 * len(columns) > len(block):
            values = block[:, self.rows][columns]
        else:
            values = block[columns[:, None], self.rows]
        if values.dtype.kind == "f":
            whole = ((np.rint(values) == values) | np.isnan(values)).all(axis=1)
            columns, values = columns[whole], values[whole]
        repeats = _repeats(values)
        enough = repeats >= self.least
        columns, values = columns[enough], values[enough]
        # A value that meets both results repeats once more in all than in the two apart.
        apart = _repeats(values[:, self.won]) + _repeats(values[:, ~self.won])
        return columns[repeats[enough] == apart]


def _repeats(values: Array) -> Array:
    """For each row of a matrix, how many entries equal an earlier one. NaN equals nothing."""
    values = np.sort(values, axis=1)
    return np.count_nonzero(values[:, 1:] == values[:, :-1], axis=1)


def _first_run(rows: Array, lottery: Lottery) -> Array:
    """A short run of the rows that has both results."""
    won = lottery.won[lottery.member[rows]]
    start = max(int(np.argmax(won != won[0])) - _FIRST_LOOK // 2, 0)
    return rows[start : start + _FIRST_LOOK]


def _blocks(frame: pd.DataFrame) -> list[tuple[Array, Any]]:
    """Columns' places with their values: a matrix, columns by rows, or one column's own array.

    pandas keeps them so, and going through its columns one by one would cost more than the whole
    search. That store is not public, so the slow way remains.
    """
    try:
        stored = [(block.mgr_locs.as_array, block.values) for block in frame._mgr.blocks]
    except AttributeError:
        return [(np.array([k]), column.array) for k, (_, column) in enumerate(frame.items())]
    return [(at, values if values.ndim == 1 else np.asarray(values)) for at, values in stored]


def _is_label(value: Any) -> bool:
    """Whether this is no blank, and no fraction: a weight, say, may well depend on the arm."""
    if isinstance(value, str):
        return bool(value.strip())
    if isinstance(value, float | np.floating):
        return float(value).is_integer()
    return not (value is None or value is pd.NA or value is pd.NaT)


def _codes(values: Any) -> Array:
    """A number for each value. A blank, and whatever is no label, has -1."""
    try:
        codes, distinct = pd.factorize(values)
    except (TypeError, NotImplementedError):
        return np.full(len(values), -1)
    if distinct.dtype.kind not in "iubM":
        codes = np.where(np.array([*map(_is_label, distinct.tolist()), False])[codes], codes, -1)
    return codes


def _judge(name: Any, values: Any, lottery: Lottery, members: Array) -> Repeats | None:
    """The evidence against one column, given one value for each of these members."""
    codes = _codes(values)
    repeated = (codes >= 0) & (np.bincount(codes + 1)[codes + 1] > 1)
    group, members = number_distinct(codes[repeated]), members[repeated]
    size, won = np.bincount(group), lottery.won[members]
    ones = np.bincount(group, won)
    fewer = min(np.count_nonzero(ones), np.count_nonzero(ones == 0))
    if len(size) < FEWEST_GROUPS or fewer < FEWEST_IN_ARM or ((ones > 0) & (ones < size)).any():
        return None
    if lottery.counted.any() and _is_rank(values[repeated], group, lottery.pool[members], won):
        return None
    rate = lottery.rate[members]
    alike = np.logaddexp(np.bincount(group, np.log(rate)), np.bincount(group, np.log1p(-rate)))
    # Coins overstate the surprise where counts are fixed: one of a pair decides the other.
    log_chance = float(alike @ (np.bincount(group, lottery.freedom[members]) / size))
    return Repeats(name, len(size), len(members), log_chance)


def _is_rank(values: Any, group: Array, pool: Array, won: Array) -> bool:
    """Whether this is a lottery number: none twice in a stratum, and the winners all at one end."""
    if values.dtype.kind not in "iuf" or number_distinct(group, pool).max() + 1 < len(group):
        return False
    numbers = np.asarray(values, dtype=float)
    return bool(
        numbers[won].max() < numbers[~won].min() or numbers[~won].max() < numbers[won].min()
    )
