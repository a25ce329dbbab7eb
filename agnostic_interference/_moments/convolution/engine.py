"""Exact unit and pair probabilities for any specification, under any design of pools.

The dependent pairs are found without ever looking at all pairs. Pairs that look alike share a
table, which `joint` works out.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..._arrays import (
    Array,
    Sparse,
    batches,
    firsts,
    gather,
    number_distinct,
    number_multisets,
    offsets,
    pattern,
    ragged_index,
)
from ..._design.draws import Assignment
from ..._design.pools import Pools
from ..._errors import TooLargeError
from ..._exposure.specification import Specification
from ..._limits import Excess, check_limit
from ..declining import Declined, declines_beyond_limits
from ..products import count_meetings
from ..tables import MARGIN, TOO_VARIED, Layer, PairTable, Propensities, check_tables
from .count_laws import sorts
from .footprints import Atoms, Footprints, atoms_in_other_pools, atoms_of, footprints
from .joint import Joint, joint_arms, lowest_propensity
from .work import BATCH, ENTRY_EFFORT, OVERLAP_EFFORT, PART_EFFORT, TABLE_EFFORT, OverBudget, Work

_Cut = Callable[[Footprints, list[Array]], Atoms]
_LEAST_EFFORT = {"overlaps": OVERLAP_EFFORT, "tables": TABLE_EFFORT, "operations": 0.85}
"""The least effort for each thing that a size limit counts."""


class Convolution:
    """Probabilities for the units in `rows`, given the T that the assignment produced."""

    def __init__(
        self, specification: Specification, pools: Pools, assignment: Assignment, rows: Array
    ) -> None:
        self._specification, self._pools = specification, pools
        self._assignment, self._rows = assignment, rows

    @cached_property
    def _prints(self) -> Footprints:
        return footprints(self._specification, self._pools, self._assignment, self._rows)

    @declines_beyond_limits
    def propensities(self) -> Propensities:
        """Each unit's propensities."""
        prints, specification = self._prints, self._specification
        lowest = observed = self._by_kind.cells[:, :MARGIN]
        if specification.conditional:
            examples = firsts(prints.kind)
            atoms, threshold = atoms_of(prints, [examples]), prints.threshold[examples]
            lowest = lowest_propensity(specification, self._pools, atoms, threshold)
        kind = prints.kind[prints.profile]
        return Propensities(observed[kind], lowest[kind])

    def pair_table(self, units: Array, budget: float = math.inf) -> PairTable | Declined:
        """The table of the analysed units, given by their places in `rows`.

        It declines, early, if that would take more effort than the `budget`.
        """
        try:
            return self._pair_table(units, Work(budget))
        except OverBudget:
            return Declined("Exact pair probabilities would be slow.")
        except TooLargeError as error:
            excess = error._excess
            slow_anyway = _LEAST_EFFORT[excess.limit] * excess.needed > budget
            to_blame = excess.needed <= excess.default or not slow_anyway
            return Declined(str(error), excess if to_blame else None)

    def _pair_table(self, units: Array, work: Work) -> PairTable:
        """A pair that lists no member in common has a table that depends on the two kinds alone.

        That is the far layer. The near layer replaces it for the pairs that overlap. Permuted
        shares add a third, distant layer for pairs that have a stratum but no pool in common.
        """
        prints = self._prints
        profile, n_profiles = prints.profile[units], len(prints.kind)
        size = np.bincount(profile, minlength=n_profiles)
        present = np.flatnonzero(size)
        kind = np.zeros(n_profiles, dtype=np.int64)
        kind[present] = number_distinct(prints.kind[present])
        examples = present[firsts(kind[present])]

        linked = linked_kinds(prints, self._pools, examples, work)
        near = overlapping(prints, present, work, self._least_effort)
        first, second = (np.concatenate([present, v]) for v in (near.first, near.second))
        table = np.concatenate([kind[present], near.shape + len(examples)])
        close = np.concatenate([np.column_stack([examples, examples]), near.examples])
        far = _far_pairs(linked, kind, size, first, second)
        distant = self._distant_pairs(examples, np.bincount(kind, size), linked, work)
        n_tables = len(close) + len(far.pairs) + (0 if distant is None else len(distant.pairs))
        check_tables(n_tables)

        layers = [Layer(profile, n_profiles, first, second, table)]
        layers += far.layers(profile, len(close), fine=True)
        jobs: list[tuple[Array, _Cut]] = [
            (close, atoms_of),
            (examples[far.pairs], partial(atoms_of, apart=True)),
        ]
        if distant is not None:
            layers += distant.layers(kind[profile], len(close) + len(far.pairs), fine=False)
            more = examples[firsts(distant.group)][distant.pairs]
            jobs.append((more, partial(atoms_in_other_pools, n_pools=len(self._pools.size))))
        pairs, parts = np.concatenate([queries for queries, _ in jobs]), self._joints(jobs, work)
        alone, (i, j) = self._by_kind, prints.kind[pairs].T
        lone = size == 1
        lone[near.first] = lone[near.second] = False
        return PairTable(
            np.concatenate([part.cells for part in parts]),
            alone.cells[i, :MARGIN],
            alone.cells[j, :MARGIN],
            self._ratio(pairs, parts),
            tuple(layers),
            kind[profile],
            np.where(lone[profile], kind[profile], len(examples) + profile),
        )

    def first_tables(self, units: Array, budget: float) -> tuple[Array, Array, Excess | None]:
        """The cells and rho of these pairs of units, from the first on, until the budget ends.

        And the size limit, if one ended it sooner.
        """
        pairs, work, excess = self._prints.profile[units], Work(budget), None
        parts, done = [Joint(np.zeros((0, MARGIN + 1, MARGIN + 1)), np.zeros(0))], 0
        try:
            while len(more := pairs[done : 2 * done + 64]):
                parts += self._joints([(more, atoms_of)], work)
                done += len(more)
        except OverBudget:
            pass
        except TooLargeError as error:
            excess = error._excess
        cells = np.concatenate([part.cells for part in parts])
        return cells, self._ratio(pairs[:done], parts), excess

    def _ratio(self, pairs: Array, parts: list[Joint]) -> Array:
        """The paper's rho for pairs of profiles. It is capped where two T exclude each other."""
        log_apart = self._by_kind.log_condition[self._prints.kind[pairs]].sum(axis=1)
        log_both = np.concatenate([part.log_condition for part in parts])
        return np.exp(np.minimum(log_apart - log_both, 230))

    def _distant_pairs(
        self, examples: Array, size: Array, linked: tuple[Array, Array], work: Work
    ) -> _Coarser | None:
        """The pairs of sorts that only a permutation ties, given the kinds that share a pool."""
        prints, pools = self._prints, self._pools
        if pools.permutation is None:
            return None
        atoms = atoms_of(prints, [examples])
        alike = number_distinct(prints.t_values[examples], *prints.threshold[examples].T)
        sort = sorts(pools, atoms, alike)
        shape = (int(sort.max()) + 1, len(pools.size))
        blocks = pattern(sort[atoms.query], pools.block[atoms.pool], shape)
        return _far_pairs(meeting(blocks, blocks, work), sort, size, *linked)

    @cached_property
    def _by_kind(self) -> Joint:
        return self._joint(firsts(self._prints.kind)[:, None], atoms_of, Work())

    @cached_property
    def _entries(self) -> Array:
        return np.diff(self._prints.listed.starts) + np.diff(self._prints.whole.starts)

    def _sizes(self, queries: Array) -> Array:
        """About how much memory each query, a row of profiles, takes."""
        sizes = self._entries[queries].sum(axis=1) + 1
        if self._pools.independent:
            return sizes
        states = np.minimum(np.prod(self._prints.threshold + 1.0, axis=1), BATCH**0.5)
        return sizes + np.ceil(states[queries].prod(axis=1) / 4).astype(np.int64)

    def _least_effort(self, queries: Array) -> float:
        return TABLE_EFFORT * len(queries) + ENTRY_EFFORT * float(self._sizes(queries).sum())

    def _joints(self, jobs: list[tuple[Array, _Cut]], work: Work) -> list[Joint]:
        """Do the largest job first, since the projection of the whole work rests on it."""
        sizes = [float(self._sizes(queries).sum()) for queries, _ in jobs]
        for queries, _ in jobs:
            entries = float(self._entries[queries].sum())
            work.add_overhead(TABLE_EFFORT * len(queries) + ENTRY_EFFORT * entries)
        work.total = work.begun + sum(sizes)
        done = {k: self._joint(jobs[k][0], jobs[k][1], work) for k in np.argsort(sizes)[::-1]}
        return [done[k] for k in sorted(done)]

    def _joint(self, queries: Array, cut: _Cut, work: Work) -> Joint:
        prints, (count, sides) = self._prints, queries.shape
        cells, log_condition = np.zeros((count,) + (MARGIN + 1,) * sides), np.zeros(count)
        for batch in work.stages(self._sizes(queries)):
            chosen = list(queries[batch].T)
            joint = joint_arms(
                self._specification,
                self._pools,
                cut(prints, chosen),
                [prints.threshold[profiles] for profiles in chosen],
                [prints.t_values[profiles] for profiles in chosen],
                work,
            )
            cells[batch], log_condition[batch] = joint.cells, joint.log_condition
        return Joint(cells, log_condition)


@dataclass(frozen=True)
class _Coarser:
    """Tables for `pairs` of groups of finer groups, such as kinds of profiles.

    The finer pairs (`first`, `second`) have tables of their own, each in place of the one that
    `replaced` numbers, or of none if that is -1.
    """

    group: Array
    pairs: Array
    first: Array
    second: Array
    replaced: Array

    def layers(self, finer: Array, start: int, *, fine: bool) -> list[Layer]:
        """The layer, numbered from `start`, and what is taken back. `finer` is by unit."""
        if not len(self.pairs):
            return []
        group, numbers = self.group, start + np.arange(len(self.pairs))
        (a, b), size = self.pairs.T.copy(), int(group.max()) + 1
        whole = Layer(group[finer], size, a, b, numbers, fine=False)
        # Orient each replaced pair like the table that it takes back.
        a, b, number = (v[self.replaced >= 0] for v in (self.first, self.second, self.replaced))
        a, b = np.where(group[a] <= group[b], (a, b), (b, a))
        return [whole, Layer(finer, len(group), a, b, numbers[number], -1, fine)]


def _far_pairs(
    linked: tuple[Array, Array], kind: Array, size: Array, first: Array, second: Array
) -> _Coarser:
    """The linked kinds that have a pair besides the near ones, `first` and `second`."""
    a, b = linked
    if not len(a):
        return _Coarser(kind, np.zeros((0, 2), dtype=np.int64), a, a, a)
    units = np.bincount(kind, size)
    low, high = np.minimum(kind[first], kind[second]), np.maximum(kind[first], kind[second])
    which = pd.Index(a * len(units) + b).get_indexer(low * len(units) + high)
    ordered = size[first] * size[second] * np.where((low == high) & (first != second), 2, 1)
    needed = np.bincount(which + 1, ordered, len(a) + 1)[1:] < units[a] * units[b]
    number = np.append(np.where(needed, np.cumsum(needed) - 1, -1), -1)
    return _Coarser(kind, np.column_stack([a[needed], b[needed]]), first, second, number[which])


@dataclass(frozen=True)
class Overlaps:
    """Pairs of profiles (first < second) that list a member in common.

    Pairs of one `shape` have the same table; `examples` holds one pair of each shape.
    """

    first: Array
    second: Array
    shape: Array
    examples: Array


def overlapping(
    prints: Footprints, profiles: Array, work: Work, effort_of: Callable[[Array], float]
) -> Overlaps:
    """The overlaps among `profiles`, which must be in increasing order.

    `effort_of` foresees what the tables of some pairs will take.
    """
    owner, entry = gather(prints.listed.starts, profiles)
    profile, member, role = profiles[owner], prints.listed.place[entry], prints.role[entry]
    popularity = np.bincount(member, minlength=1)
    overlaps = float(popularity @ (popularity - 1.0)) / 2
    check_limit(
        "overlaps",
        overlaps,
        f"Too many pairs of units are dependent: the most widely counted unit or cluster (a hub) "
        f"enters the exposure of {popularity.max():,} units",
        "Leave hubs out with among=, write groups as group(column), or analyse a subset",
    )
    work.add_overhead(OVERLAP_EFFORT * overlaps)
    order = np.argsort(member, kind="stable")
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    later = offsets(popularity)[member + 1] - rank - 1
    starts, sorted_profile, sorted_role = offsets(np.bincount(owner)), profile[order], role[order]

    none = np.zeros(0, dtype=np.int64)
    found: list[tuple[Array, ...]] = [(none, none, none)]
    examples, n_shapes = [np.zeros((0, 2), dtype=np.int64)], 0
    effort, seen = 0.0, 0
    for batch in batches(np.bincount(owner, later).astype(np.int64), BATCH):
        own, step = ragged_index(later[starts[batch.start] : starts[batch.stop]])
        own += starts[batch.start]
        other = rank[own] + 1 + step
        pair = number_distinct(profile[own], sorted_profile[other])
        lead = firsts(pair)
        first, second = profile[own[lead]], sorted_profile[other[lead]]
        common = number_multisets(pair, number_distinct(role[own], sorted_role[other]), len(lead))
        shape = number_distinct(prints.kind[first], prints.kind[second], common)
        lead = firsts(shape)
        found.append((first, second, shape + n_shapes))
        examples.append(np.column_stack([first[lead], second[lead]]))
        n_shapes += len(lead)
        effort += effort_of(examples[-1])
        seen += len(own)
        work.foresee(effort * overlaps / max(seen, 1))
        check_tables(n_shapes * overlaps / max(seen, 1) if seen < 5 * BATCH else n_shapes)
    first, second, shape = (np.concatenate(column) for column in zip(*found))
    return Overlaps(first, second, shape, np.concatenate(examples))


def linked_kinds(
    prints: Footprints, pools: Pools, examples: Array, work: Work
) -> tuple[Array, Array]:
    """Pairs of kinds (first <= second) that are dependent even with no listed member in common.

    Kinds are numbered by their place in `examples`, which holds one profile of each.
    """
    lots = prints.lots
    (kind, entry), (whole_kind, whole_entry) = (
        gather(entries.starts, examples) for entries in (prints.listed, prints.whole)
    )
    whole_lot = prints.whole.place[whole_entry]
    kind = np.concatenate([kind, whole_kind])
    lot = np.concatenate([lots.of_member[prints.listed.place[entry]], whole_lot])
    if pools.independent:
        shape = (len(examples), len(lots.pool))
        left, right = pattern(whole_kind, whole_lot, shape), pattern(kind, lot, shape)
    else:
        random = pools.is_random[lots.pool[lot]] | (np.diff(pools.starts) > 1)[lots.pool[lot]]
        random |= pools.permutation is not None  # there, every near pair must be linked too
        shape = (len(examples), len(pools.size))
        left = right = pattern(kind[random], lots.pool[lot[random]], shape)
    return meeting(left, right, work)


def meeting(left: Sparse, right: Sparse, work: Work) -> tuple[Array, Array]:
    """The pairs of rows (first <= second) with a column in common, one row from each matrix."""
    meetings = left @ np.bincount(right.indices, minlength=right.shape[1]).astype(float)
    # Kinds that meet in several places are counted several times, so allow for some of that.
    check_limit(
        "overlaps",
        float(np.minimum(meetings, right.shape[0]).sum()) / 2,
        TOO_VARIED,
        "Use coarser neighbourhoods or a subset",
    )
    if meetings.sum() > BATCH:
        about = count_meetings(left, right) / 2
        # Coins are lumped together, but every other pool that a kind touches is a part of its own.
        each = 2 * ENTRY_EFFORT + PART_EFFORT * (left is right)
        work.foresee(about * (TABLE_EFFORT + each * right.nnz / right.shape[0]))
        check_tables(0.9 * about)
    linked = left.astype(bool) @ right.astype(bool).T
    upper = sp.triu(linked + linked.T, format="coo")
    check_tables(upper.nnz)
    return upper.row.astype(np.int64), upper.col.astype(np.int64)
