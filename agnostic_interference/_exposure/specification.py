"""The specification of one term, by row position."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._arrays import Array, Sparse, firsts, membership, number_distinct, rows_of, sum_by
from .._design.base import Assignment

NOT_COMPARED = -1


@dataclass(frozen=True)
class GroupSets:
    """For row i, the `counted` rows of every group that ``reach[label[i]]`` marks."""

    label: Array
    reach: Sparse
    counted: Array

    @cached_property
    def of_row(self) -> Sparse:
        """Rows by the groups they look at."""
        return membership(self.label, self.reach.shape[0]) @ self.reach

    @cached_property
    def members(self) -> Sparse:
        """Rows by the group they are counted in."""
        return membership(np.where(self.counted, self.label, -1), self.reach.shape[0])


@dataclass(frozen=True)
class UnitSets:
    """A set of rows for each row: whole `groups`, plus those `listed`, or minus where listed -1."""

    listed: Sparse
    groups: GroupSets | None = None

    @classmethod
    def own(cls, size: int) -> UnitSets:
        """Each row alone."""
        return cls(sp.eye_array(size, dtype=np.int32, format="csr"))

    def total(self, values: Array) -> Array:
        """The sum of the values (a column a draw, if several) over each row's set."""
        total = self.listed @ values
        if self.groups is not None:
            total = total + self.groups.of_row @ (self.groups.members.T @ values)
        return total

    def reached_from(self, rows: Array) -> Array:
        """The rows that lie in the set of any of the marked rows."""
        marked = rows.astype(np.int64)
        times = self.listed.T @ marked
        if self.groups is not None:
            times = times + self.groups.members @ (self.groups.of_row.T @ marked)
        return times > 0


@dataclass(frozen=True)
class Indicator:
    """1 if at least `threshold` of the set are treated, or the own share reaches `saturation`."""

    sets: UnitSets
    threshold: Array
    saturation: float | None = None

    def value(self, assignment: Assignment) -> Array:
        """The indicator under an assignment."""
        if self.saturation is not None:
            assert assignment.saturation is not None
            return reaches(assignment.saturation, self.saturation)
        return (self.threshold <= self.sets.total(assignment.treated.astype(np.int32)).T).T


def reaches(share: Array, level: Array | float) -> Array:
    """Whether shares are at least `level`, forgiving rounding error."""
    return share >= level - 1e-7


@dataclass(frozen=True)
class Specification:
    """What one term compares (Z), where (R), and holding what fixed (T).

    Attributes
    ----------
    contrast
        Exposed if all are 1, unexposed if all are 0.
    required
        Indicators with the value that each must have for the unit to be compared.
    held, pinned
        T: the values of these indicators, and the treatment of each unit in these sets.
    """

    contrast: tuple[Indicator, ...]
    required: tuple[tuple[Indicator, int], ...] = ()
    held: tuple[Indicator, ...] = ()
    pinned: tuple[UnitSets, ...] = ()

    @property
    def indicators(self) -> tuple[Indicator, ...]:
        """The contrast's, the required and the held, in this order."""
        return (*self.contrast, *(indicator for indicator, _ in self.required), *self.held)

    @property
    def conditional(self) -> bool:
        """Whether T varies, so that probabilities depend on the assignment that came up."""
        return bool(self.held or self.pinned)

    @property
    def sets(self) -> tuple[UnitSets, ...]:
        """Every set that T and Z depend on."""
        return (*(indicator.sets for indicator in self.indicators), *self.pinned)

    def neighbourhood_sizes(self, rows: Array) -> Array:
        """For each of the rows, how many units' treatments decide its T and Z."""
        listed = sp.csr_array(sum(sets.listed[rows] for sets in self.sets))
        grouped = [sets.groups for sets in self.sets if sets.groups is not None]
        if not grouped:
            return np.diff(listed.indptr)
        cell = number_distinct(*(np.where(groups.counted, groups.label, -1) for groups in grouped))
        whole = sp.csr_array(sum(g.of_row[rows] @ g.members[firsts(cell)].T for g in grouped))
        sizes, row = (whole > 0) @ np.bincount(cell), rows_of(listed)
        if listed.nnz:
            covered = whole[row, cell[listed.indices]]
            sizes += sum_by(row, (covered + listed.data > 0).astype(int) - (covered > 0), len(rows))
        return sizes

    def arm_of(self, values: list[Array]) -> Array:
        """Z, from the values of the indicators in order."""
        contrast, rest = values[: len(self.contrast)], values[len(self.contrast) :]
        compared = np.ones(contrast[0].shape, dtype=bool)
        for value in contrast[1:]:
            compared &= value == contrast[0]
        for value, (_, wanted) in zip(rest, self.required):
            compared &= value == wanted
        return np.where(compared, contrast[0], np.int8(NOT_COMPARED)).astype(np.int8)

    def arms(self, assignment: Assignment) -> Array:
        """Z under an assignment: 1, 0 or NOT_COMPARED."""
        deciding = self.indicators[: len(self.contrast) + len(self.required)]
        return self.arm_of([indicator.value(assignment) for indicator in deciding])
