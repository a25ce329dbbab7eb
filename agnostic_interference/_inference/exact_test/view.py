"""One term at the units under test, as a function of the members that were randomized.

Throughout this package an :class:`Assignment` holds treatments by member and shares by pool, with
one column a draw.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..._arrays import Array, Sparse, firsts, membership
from ..._design.base import Assignment, Randomization
from ..._exposure.specification import Indicator, Specification, UnitSets, reaches


@dataclass(frozen=True)
class Counts:
    """Units by members: how many rows of each member a unit counts.

    The matrix is ``listed + reach @ grouped``. It stays in factors, since groups may be large.
    """

    listed: Sparse
    reach: Sparse
    grouped: Sparse

    @classmethod
    def of(cls, sets: UnitSets, rows: Array, members: Sparse) -> Counts:
        """The sets of these rows. `members` marks the member whose treatment each row takes."""
        listed = sets.listed[rows] @ members
        if sets.groups is None:
            reach, grouped = sp.csr_array((len(rows), 0)), sp.csr_array((0, members.shape[1]))
        else:
            reach, grouped = sets.groups.of_row[rows], sets.groups.members.T @ members
        kind = np.int16 if members.shape[0] < 2**15 else np.int32  # no count passes the rows
        return cls(*(sp.csr_array(part).astype(kind) for part in (listed, reach, grouped)))

    def total(self, values: Array) -> Array:
        """For each unit, the sum of the members' values over its set."""
        total = self.listed @ values
        return total + self.reach @ (self.grouped @ values) if self.reach.nnz else total

    def transposed(self, values: Array) -> Array:
        """For each member, the sum of the values of the units that count it."""
        return self.listed.T @ values + self.grouped.T @ (self.reach.T @ values)

    def squared(self) -> Counts:
        """The squared entries. Where a unit is left out of its own group, they are too large."""
        parts = (part.astype(float).power(2) for part in (self.listed, self.reach, self.grouped))
        return Counts(*parts)

    def entries(self, blocks: Sparse) -> int:
        """How many entries the groups would add to :meth:`by_block`."""
        return int((self.reach @ np.diff((self.grouped @ blocks).indptr)).sum())

    def by_block(self, blocks: Sparse) -> Sparse:
        """The matrix itself, summed over the members of each block."""
        return sp.csr_array(self.listed @ blocks + self.reach @ (self.grouped @ blocks))


@dataclass(frozen=True)
class Switch:
    """An indicator at the units: a count reaches `threshold`, or `pool`'s share `saturation`."""

    counts: Counts
    threshold: Array
    saturation: float | None
    pool: Array

    def value(self, drawn: Assignment) -> Array:
        """Units by draws."""
        if self.saturation is not None:
            assert drawn.saturation is not None
            return reaches(drawn.saturation, self.saturation)[self.pool]
        return self.counts.total(drawn.treated) >= self.threshold[:, None]


class View:
    """A specification at the units in `rows`, with the assignment that was `observed`."""

    def __init__(
        self,
        specification: Specification,
        design: Randomization,
        assignment: Assignment,
        rows: Array,
    ) -> None:
        self.rows, self._specification = rows, specification
        treated, share = assignment.treated, None
        if (pools := design.pools) is None:
            follows, pool = np.arange(len(treated)), np.zeros(len(treated), dtype=np.int64)
        else:
            follows, pool = pools.follows, pools.pool[pools.member]
            treated = pools.treated_members(treated)
            if assignment.saturation is not None:
                share = assignment.saturation[firsts(pool), None]
        self.observed = Assignment(treated[:, None] == 1, share)
        members = membership(follows, len(treated))

        def switch(indicator: Indicator) -> Switch:
            counts = Counts.of(indicator.sets, rows, members)
            threshold = np.minimum(indicator.threshold[rows], len(follows) + 1).astype(np.int32)
            return Switch(counts, threshold, indicator.saturation, pool[rows])

        self.contrast = [switch(indicator) for indicator in specification.contrast]
        self.required = [switch(indicator) for indicator, _ in specification.required]
        self.held = [switch(indicator) for indicator in specification.held]
        self.pinned = [Counts.of(sets, rows, members) for sets in specification.pinned]

    @property
    def has_bar(self) -> bool:
        """Whether the hypothesis leaves any outcome free to change."""
        return bool(self.required or self.held or self.pinned)

    @property
    def reads_treatments(self) -> bool:
        """Whether the term or its bar rests on anything but the clusters' assigned shares."""
        switches = (*self.contrast, *self.required, *self.held)
        return bool(self.pinned) or any(switch.saturation is None for switch in switches)

    @property
    def width(self) -> int:
        """About how many numbers one draw takes."""
        return max(len(self.rows), len(self.observed.treated))

    def arms(self, drawn: Assignment) -> Array:
        """Z, units by draws."""
        switches = (*self.contrast, *self.required)
        return self._specification.arm_of([switch.value(drawn) for switch in switches])

    def agrees(self, drawn: Assignment, other: Assignment) -> Array:
        """Units by draws: whether all that follows the bar is as under the one draw `other`."""
        same = np.ones((len(self.rows), drawn.treated.shape[1]), dtype=bool)
        for counts in self.pinned:
            same &= counts.total(drawn.treated != other.treated) == 0
        for switch in (*self.required, *self.held):
            same &= switch.value(drawn) == switch.value(other)
        return same

    def meets(self, drawn: Assignment) -> Array:
        """For each unit, whether R holds under the one draw."""
        met = np.ones(len(self.rows), dtype=bool)
        for switch, (_, wanted) in zip(self.required, self._specification.required):
            met &= switch.value(drawn)[:, 0] == wanted
        return met

    @cached_property
    def conditions(self) -> Array:
        """Units by columns: a constant, and the observed T in a few numbers."""
        counts = [counts.total(self.observed.treated) for counts in self.pinned]
        values = [switch.value(self.observed) for switch in self.held]
        return np.hstack([np.ones((len(self.rows), 1)), *counts, *values])
