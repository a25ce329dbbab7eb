"""Which members of the design each unit's T and Z rest on, and with what weight.

Units with the same footprint share a *profile*. Profiles that differ only by exchanging members
whom the design treats alike share a *kind*. Probabilities are worked out by kind.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..._arrays import (
    Array,
    Sparse,
    firsts,
    gather,
    membership,
    number_distinct,
    number_multisets,
    offsets,
    rows_of,
    sum_by,
)
from ..._design.draws import Assignment
from ..._design.pools import Pools
from ..._exposure.specification import Specification
from ..._exposure.weights import Weights
from ..._limits import check_limit

_SMALL_GROUP = 5


@dataclass(frozen=True)
class Entries:
    """Ragged rows of places (members or lots) with weights.

    `weights` has a column for each indicator, and a last one that is positive if pinned.
    """

    starts: Array
    place: Array
    weights: Array

    @classmethod
    def of(cls, parts: list[tuple[int, Sparse]], n_rows: int, width: int) -> Entries:
        """Merge sparse matrices, each of which adds to one column of the weights."""
        if not parts:
            empty = np.zeros(0, dtype=np.int64)
            return cls(np.zeros(n_rows + 1, np.int64), empty, np.zeros((0, width), np.int64))
        span = parts[0][1].shape[1]
        keys = [rows_of(matrix) * span + matrix.indices for _, matrix in parts]
        distinct = np.sort(np.concatenate(keys))
        distinct = distinct[np.diff(distinct, prepend=-1) != 0]
        weights = np.zeros((len(distinct), width), dtype=np.int64)
        for (column, matrix), key in zip(parts, keys):
            weights[np.searchsorted(distinct, key), column] += matrix.data
        row, place = np.divmod(distinct, span)
        return cls(offsets(np.bincount(row, minlength=n_rows)), place, weights)

    @property
    def row(self) -> Array:
        """The row of each entry."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    def take(self, rows: Array) -> Entries:
        """These rows alone."""
        _, index = gather(self.starts, rows)
        return Entries(offsets(np.diff(self.starts)[rows]), self.place[index], self.weights[index])

    def identity(self, codes: Array | None = None) -> Array:
        """A number shared by rows with the same entries, or with the same multiset of codes."""
        codes = number_distinct(self.place, *self.weights.T) if codes is None else codes
        return number_multisets(self.row, codes, len(self.starts) - 1)


@dataclass(frozen=True)
class Lots:
    """Members that are exchangeable under the design and lie in the same groups."""

    of_member: Array
    pool: Array
    size: Array
    ones: Array


@dataclass(frozen=True)
class Footprints:
    """Footprints by profile: `whole` lots, plus corrections for `listed` members.

    Attributes
    ----------
    profile
        The profile of each unit.
    role
        For each listed entry, all that matters about it apart from which member it is.
    held
        The observed values of the held indicators, as bits.
    treated
        The observed treatment of each member.
    """

    profile: Array
    kind: Array
    listed: Entries
    role: Array
    whole: Entries
    threshold: Array
    held: Array
    lots: Lots
    treated: Array


def footprints(
    specification: Specification, pools: Pools, assignment: Assignment, rows: Array
) -> Footprints:
    """The footprints of the units in `rows`."""
    indicators = specification.indicators
    width = len(indicators) + 1
    columns = [
        (min(i, width - 1), _listed_if_small(sets, rows))
        for i, sets in enumerate(specification.weights)
    ]
    # A row that is not eligible weighs nothing in a count or a pin, but has its pool's share.
    members = membership(pools.follows, len(pools.pool))
    through = [members] * width
    for column, indicator in enumerate(indicators):
        if indicator.saturation is not None:
            through[column] = membership(pools.member, len(pools.pool))
    treated = pools.treated_members(assignment.treated)
    lots, whole_parts = _whole_lots(columns, members, pools, treated, rows)
    listed = Entries.of([(c, s.listed[rows] @ through[c]) for c, s in columns], len(rows), width)
    whole = Entries.of(whole_parts, len(rows), width)
    threshold = np.column_stack([indicator.threshold[rows] for indicator in indicators])
    held = np.zeros(len(rows), dtype=np.int64)
    for bit, indicator in enumerate(specification.given_exposures):
        held += indicator.value(assignment)[rows].astype(np.int64) << bit

    background = number_distinct(whole.identity(), held, *threshold.T)
    profile = number_distinct(listed.identity(), background)
    units = firsts(profile)
    if len(units) < len(rows):
        listed, whole = listed.take(units), whole.take(units)
    # A listed member's treatment matters if this unit pins it, or if any might pin its whole lot.
    seen = (listed.weights[:, -1] != 0) | whole.weights[:, -1].any()
    role = number_distinct(
        lots.of_member[listed.place], treated[listed.place] * seen, *listed.weights.T
    )
    kind = number_distinct(listed.identity(role), background[units])
    return Footprints(
        profile, kind, listed, role, whole, threshold[units], held[units], lots, treated
    )


def _listed_if_small(sets: Weights, rows: Array) -> Weights:
    """Groups as small as households are written out, so that like ones fall into one kind."""
    if (groups := sets.groups) is None:
        return sets
    sizes = groups.looked_at @ groups.members.sum(axis=0)
    if sizes[rows].sum() > _SMALL_GROUP * len(rows) or sizes.max() > 10 * _SMALL_GROUP:
        return sets
    return Weights(sets.written_out())


def _whole_lots(
    columns: list[tuple[int, Weights]],
    members: Sparse,
    pools: Pools,
    treated: Array,
    rows: Array,
) -> tuple[Lots, list[tuple[int, Sparse]]]:
    grouped = [(c, s.groups) for c, s in columns if s.groups is not None]
    counts = [sp.csr_array(members.T @ groups.members) for _, groups in grouped]
    identities = [
        number_multisets(rows_of(m), number_distinct(m.indices, m.data), m.shape[0]) for m in counts
    ]
    lot = number_distinct(pools.pool, *identities)
    example = firsts(lot)
    lots = Lots(lot, pools.pool[example], np.bincount(lot), sum_by(lot, treated, len(example)))
    parts = []
    for (column, groups), count in zip(grouped, counts):
        by_group = sp.csr_array(groups.reach @ count[example].T)
        label = groups.label[rows]
        check_limit(
            "overlaps",
            float(np.diff(by_group.indptr)[label[label >= 0]].sum()),
            "The groups span very many strata, clusters or treatment probabilities",
            "Use smaller groups or a subset",
        )
        parts.append((column, membership(label, by_group.shape[0]) @ by_group))
    return lots, parts
