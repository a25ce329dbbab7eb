"""Which members of the design each unit's T and Z rest on, and with what weight.

Units with the same footprint share a *profile*. Profiles that differ only by exchanging members
whom the design treats alike share a *kind*. Probabilities are worked out by kind, from
*atoms*: the sets of members that play one role for a unit or a pair.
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
class WeightRows:
    """Ragged rows of places (members or lots) with weights.

    `weights` has a column for each indicator, and a last one that is positive if in T.
    """

    starts: Array
    place: Array
    weights: Array

    @classmethod
    def of(cls, parts: list[tuple[int, Sparse]], n_rows: int, width: int) -> WeightRows:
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

    def take(self, rows: Array) -> WeightRows:
        """These rows alone."""
        _, index = gather(self.starts, rows)
        return WeightRows(
            offsets(np.diff(self.starts)[rows]), self.place[index], self.weights[index]
        )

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
    t_values
        The observed values of the exposures in T, as bits.
    treated
        The observed treatment of each member.
    """

    profile: Array
    kind: Array
    listed: WeightRows
    role: Array
    whole: WeightRows
    threshold: Array
    t_values: Array
    lots: Lots
    treated: Array


def footprints(
    specification: Specification, pools: Pools, assignment: Assignment, rows: Array
) -> Footprints:
    """The footprints of the units in `rows`."""
    indicators = specification.indicators
    width = len(indicators) + 1
    columns = []
    for i, sets in enumerate(specification.weights):
        # A row that is not eligible has no treatment to count, but it has its pool's share.
        of_share = i < len(indicators) and indicators[i].saturation is not None
        member = pools.member if of_share else pools.follows
        by_member = _listed_if_small(sets, rows).take(rows).summed(member, len(pools.pool))
        columns.append((min(i, width - 1), by_member))
    treated = pools.treated_members(assignment.treated)
    lots, whole_parts = _whole_lots(columns, pools, treated)
    listed = WeightRows.of([(c, _tidy(sets.listed)) for c, sets in columns], len(rows), width)
    whole = WeightRows.of(whole_parts, len(rows), width)
    threshold = np.column_stack([indicator.threshold[rows] for indicator in indicators])
    t_values = np.zeros(len(rows), dtype=np.int64)
    for bit, indicator in enumerate(specification.given_exposures):
        t_values += indicator.value(assignment)[rows].astype(np.int64) << bit

    background = number_distinct(whole.identity(), t_values, *threshold.T)
    profile = number_distinct(listed.identity(), background)
    units = firsts(profile)
    if len(units) < len(rows):
        listed, whole = listed.take(units), whole.take(units)
    # A listed member's treatment matters if it is given for this unit, or whole lots are for any.
    seen = (listed.weights[:, -1] != 0) | whole.weights[:, -1].any()
    role = number_distinct(
        lots.of_member[listed.place], treated[listed.place] * seen, *listed.weights.T
    )
    kind = number_distinct(listed.identity(role), background[units])
    return Footprints(
        profile, kind, listed, role, whole, threshold[units], t_values[units], lots, treated
    )


def _listed_if_small(sets: Weights, rows: Array) -> Weights:
    """Groups as small as households are written out, so that like ones fall into one kind."""
    if (groups := sets.groups) is None:
        return sets
    sizes = groups.looked_at @ groups.members.sum(axis=0)
    if sizes[rows].sum() > _SMALL_GROUP * len(rows) or sizes.max() > 10 * _SMALL_GROUP:
        return sets
    return Weights(sets.written_out())


def _tidy(matrix: Sparse) -> Sparse:
    """A copy with one entry for each place that has a weight."""
    matrix = matrix.copy()
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _whole_lots(
    columns: list[tuple[int, Weights]], pools: Pools, treated: Array
) -> tuple[Lots, list[tuple[int, Sparse]]]:
    grouped = [(c, s.groups) for c, s in columns if s.groups is not None]
    counts = [groups.members for _, groups in grouped]
    identities = [
        number_multisets(rows_of(m), number_distinct(m.indices, m.data), m.shape[0]) for m in counts
    ]
    lot = number_distinct(pools.pool, *identities)
    example = firsts(lot)
    lots = Lots(lot, pools.pool[example], np.bincount(lot), sum_by(lot, treated, len(example)))
    parts = []
    for (column, groups), count in zip(grouped, counts):
        by_group = sp.csr_array(groups.reach @ count[example].T)
        label = groups.label
        check_limit(
            "overlaps",
            float(np.diff(by_group.indptr)[label[label >= 0]].sum()),
            "The groups span very many strata, clusters or treatment probabilities",
            "Use smaller groups or a subset",
        )
        parts.append((column, membership(label, by_group.shape[0]) @ by_group))
    return lots, parts


@dataclass(frozen=True)
class Atoms:
    """Sets of `size` members of one pool, for each of a batch of queries.

    A treated member adds `weights` to the counts: the first unit's, then the second's.
    A `given` atom is part of T, which fixes which `ones` of its members are treated.
    Pool numbers wrap around: one past the last is another pool just like the first.
    """

    query: Array
    pool: Array
    size: Array
    ones: Array
    given: Array
    weights: Array

    def take(self, index: Array) -> Atoms:
        """These atoms alone."""
        columns = (self.query, self.pool, self.size, self.ones, self.given, self.weights)
        return Atoms(*(column[index] for column in columns))

    def roles(self) -> Array:
        """A number shared by atoms that differ only in their query and pool."""
        return number_distinct(self.size, self.ones, self.given, *self.weights.T)

    def merged(self) -> Atoms:
        """With atoms that play the same role joined, and those that play none left out."""
        used = self.take(np.flatnonzero((self.size > 0) & (self.given | self.weights.any(axis=1))))
        ids = number_distinct(used.query, used.pool, used.given, *used.weights.T)
        first = used.take(firsts(ids))
        size, ones = (sum_by(ids, v, len(first.query)) for v in (used.size, used.ones * used.given))
        return Atoms(first.query, first.pool, size, ones, first.given, first.weights)


def atoms_of(prints: Footprints, sides: list[Array], *, apart: bool = False) -> Atoms:
    """The atoms of one profile or two for each query.

    With `apart`, the two are taken to list no member in common, whether or not they do.
    """
    lots = prints.lots
    query, member, weights = _side_by_side(prints.listed, sides)
    if len(sides) > 1 and not apart:
        ids = number_distinct(query, member)
        first = firsts(ids)
        query, member, weights = query[first], member[first], sum_by(ids, weights, len(first))
    lot, size, ones = lots.of_member[member], np.ones(len(member), int), prints.treated[member]
    if len(prints.whole.place):
        # Listed members inherit the weights of their lot, and leave it.
        whole_query, whole_lot, whole_weights = _side_by_side(prints.whole, sides)
        ids = number_distinct(
            np.concatenate([whole_query, query]), np.concatenate([whole_lot, lot])
        )
        of_whole, of_listed = ids[: len(whole_query)], ids[len(whole_query) :]
        first, n_ids = firsts(of_whole), int(ids.max(initial=-1)) + 1
        background = sum_by(of_whole, whole_weights, n_ids)
        rest, kept = whole_lot[first], slice(len(first))
        query, lot = np.concatenate([query, whole_query[first]]), np.concatenate([lot, rest])
        weights = np.concatenate([weights + background[of_listed], background[kept]])
        size = np.concatenate([size, lots.size[rest] - sum_by(of_listed, size, n_ids)[kept]])
        ones = np.concatenate([ones, lots.ones[rest] - sum_by(of_listed, ones, n_ids)[kept]])
    width = prints.listed.weights.shape[1]
    is_given = np.arange(weights.shape[1]) % width == width - 1
    given = weights[:, is_given].max(axis=1) > 0
    return Atoms(query, lots.pool[lot], size, ones, given, weights[:, ~is_given]).merged()


def atoms_in_other_pools(prints: Footprints, sides: list[Array], n_pools: int) -> Atoms:
    """The atoms of two profiles, the second moved to other pools that are just like its own."""
    a, b = (atoms_of(prints, [profiles]) for profiles in sides)
    return Atoms(
        np.concatenate([a.query, b.query]),
        np.concatenate([a.pool, b.pool + n_pools]),
        np.concatenate([a.size, b.size]),
        np.concatenate([a.ones, b.ones]),
        np.concatenate([a.given, b.given]),
        np.block([[a.weights, 0 * a.weights], [0 * b.weights, b.weights]]),
    )


def _side_by_side(entries: WeightRows, sides: list[Array]) -> tuple[Array, Array, Array]:
    """The entries of each side's profiles, with each side's weights in columns of its own."""
    found = [gather(entries.starts, profiles) for profiles in sides]
    query, index = (np.concatenate(part) for part in zip(*found))
    width, start = entries.weights.shape[1], 0
    weights = np.zeros((len(index), len(sides) * width), dtype=np.int64)
    for side, (_, own) in enumerate(found):
        weights[start : start + len(own), side * width : (side + 1) * width] = entries.weights[own]
        start += len(own)
    return query, entries.place[index], weights
