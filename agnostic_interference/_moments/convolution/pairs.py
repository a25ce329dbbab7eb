"""Finding the dependent pairs, without ever looking at all pairs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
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
from ..._design.pools import Pools
from ..._limits import check_limit
from ..products import count_meetings
from .footprints import Footprints
from .work import BATCH, ENTRY_EFFORT, OVERLAP_EFFORT, PART_EFFORT, TABLE_EFFORT, Work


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
        _VARIED,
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


_VARIED = (
    "Too many pairs of units are dependent in different ways, because their neighbourhoods "
    "spread differently over strata, clusters or treatment probabilities"
)


def check_tables(count: float) -> None:
    """Refuse too many distinct pair tables."""
    check_limit("tables", count, _VARIED, "Use smaller neighbourhoods or a subset", margin=2)
