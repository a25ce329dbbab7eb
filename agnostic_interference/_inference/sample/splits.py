"""An outcome as yes/no splits (ours).

A unit whose outcome is unaffected has every function of it unaffected, so each split gives a bound.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._arrays import Array
from ..._study.outcomes import Outcome
from .arms import Arms

SEARCH_MULTIPLICITY = 30
"""The splits that are paid for when the cuts come from the data.

Affected units can steer such a cut to where the others' chance contrast peaks, so the price is that
of a search over every threshold: z is then about the sup-Wald critical value of Andrews (1993).
"""
QUANTILES = np.arange(1, 20) / 20


@dataclass(frozen=True)
class Splits:
    """The splits of one outcome, over the analysed units.

    Attributes
    ----------
    name, values, levels
        As in `Outcome`.
    cuts
        For an ordered outcome, the values to split above.
    sides
        For an unordered one, which levels count as 1 in each split. Ranks have neither.
    multiplicity
        S: each split is analysed at level alpha / S.
    binary
        Whether the outcome has two values, and no cuts from the user.
    """

    name: str
    values: Array
    levels: tuple[str, ...] | None
    cuts: Array | None
    sides: Array | None
    multiplicity: int
    binary: bool

    def __len__(self) -> int:
        return self.ranked + sum(len(part) for part in (self.cuts, self.sides) if part is not None)

    @property
    def ranked(self) -> bool:
        """Whether its ranks are compared. They count as its one split."""
        return self.cuts is None and self.sides is None

    @property
    def measured(self) -> str:
        """The outcome's name, without any ``rank(...)`` round it."""
        return self.name[self.name.index("(") + 1 : -1].strip() if self.ranked else self.name

    @cached_property
    def plain(self) -> bool:
        """Whether the outcome is itself the one split, as 0 and 1."""
        values = self.values
        is_number = self.binary and self.levels is None and self.cuts is not None
        return is_number and bool(((values == 0) | (values == 1) | np.isnan(values)).all())

    def only(self, split: int) -> Splits:
        """One of the splits, at the same multiplicity."""
        cuts, sides = (None if v is None else v[[split]] for v in (self.cuts, self.sides))
        return replace(self, cuts=cuts, sides=sides)

    def outcomes(self) -> Array:
        """Units by splits: 1, 0, or -1 where the outcome is missing."""
        missing = np.isnan(self.values)
        if self.sides is None:
            ones = self.values[:, None] > self.cuts
        else:
            ones = self.sides.T[np.where(missing, 0, self.values).astype(np.int64)]
        return np.where(missing[:, None], np.int8(-1), ones.astype(np.int8))

    def show(self, value: float) -> str:
        """One value, as the user knows it. Numbers keep enough digits to tell it from others."""
        if self.levels is not None:
            return repr(self.levels[int(value)])
        for digits in range(6, 18):
            text = f"{value:.{digits}g}"
            if np.array_equal(self.values > float(text), self.values > value):
                break
        return text

    def describe(self, split: int) -> str:
        """What counts as 1 in a split, as in "score > 50"."""
        if self.ranked:
            return self.name
        if self.sides is not None:
            ones = [self.show(level) for level in np.flatnonzero(self.sides[split]).tolist()]
            relation = f"== {ones[0]}" if len(ones) == 1 else f"in [{', '.join(ones)}]"
            return f"{self.name} {relation}"
        assert self.cuts is not None
        above = self.values[self.values > self.cuts[split]]
        if self.binary and len(above):
            return f"{self.name} == {self.show(above[0])}"
        return f"{self.name} > {self.show(self.cuts[split])}"


def is_binary(outcome: Outcome, among: Array) -> bool:
    """Whether the outcome has at most two values in these rows, and no cuts from the user."""
    values = outcome.values[among & ~np.isnan(outcome.values)]
    extreme = (values == values.min(initial=np.inf)) | (values == values.max(initial=-np.inf))
    return outcome.cuts is None and not outcome.ranked and bool(extreme.all())


def split_outcome(outcome: Outcome, arms: Arms, among: Array) -> Splits:
    """The splits to try. `among` marks the rows that show whether the outcome is binary."""
    values, binary = outcome.values[arms.rows], is_binary(outcome, among)
    cuts = sides = None
    if outcome.ranked:
        multiplicity = 1
    elif not outcome.ordered:
        assert outcome.levels is not None
        shown = outcome.values[among] if binary else values
        sides = _partitions(np.unique(shown[~np.isnan(shown)]), len(outcome.levels))
        multiplicity = len(sides)
    elif outcome.cuts is not None:
        cuts, multiplicity = np.array(outcome.cuts, dtype=float), len(outcome.cuts)
    elif binary:
        low = np.nanmin(outcome.values[among])
        all_ones = low == 1 == np.nanmax(outcome.values[among]) and outcome.levels is None
        cuts, multiplicity = np.array([0.0 if all_ones else low]), 1
    else:
        cuts, multiplicity = _cuts(values, arms)
    return Splits(outcome.name, values, outcome.levels, cuts, sides, multiplicity, binary)


def _partitions(present: Array, n_levels: int) -> Array:
    """Every way to part the levels present in two. The first always counts as 0."""
    others = present[1:].astype(np.int64)
    masks = np.arange(1, max(2 ** len(others), 2))
    sides = np.zeros((len(masks), n_levels), dtype=bool)
    sides[:, others] = masks[:, None] >> np.arange(len(others)) & 1
    return sides


def _cuts(values: Array, arms: Arms) -> tuple[Array, int]:
    """Every gap if there are few; else the values nearest to each twentieth of the distribution."""
    known = ~np.isnan(values)
    distinct, rank = np.unique(values[known], return_inverse=True)
    if len(distinct) <= SEARCH_MULTIPLICITY + 1:
        cuts = distinct[:-1] if len(distinct) > 1 else np.append(distinct, 0.0)[:1]
        return cuts, len(cuts)
    average = distributions(rank, len(distinct), arms.arm[known], arms.weight[known]).mean(axis=0)
    # Rounded, so that a tie is a tie however the sums were ordered; argmin takes the lower.
    nearest = [np.abs(average[:-1] - quantile).round(10).argmin() for quantile in QUANTILES]
    return distinct[np.unique(nearest)], SEARCH_MULTIPLICITY


def distributions(rank: Array, size: int, arm: Array, weight: Array) -> Array:
    """Each arm's weighted distribution function over `size` ranks."""
    mass = np.array([np.bincount(rank, weight * (arm == a), size) for a in (0, 1)]).cumsum(axis=1)
    return mass / np.maximum(mass[:, -1:], 1e-300)
