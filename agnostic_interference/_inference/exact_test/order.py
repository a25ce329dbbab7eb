"""An experiment with its units in the order of their ids.

Draws and focal units are dealt out by position. So that the order of the data's rows plays no
part, the test first sorts the units, and numbers clusters, strata and groups as they then appear.
In this module an `order` lists the data's rows in their new sequence.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Array, firsts, gather, number_distinct
from ..._design.base import Assignment, Randomization, Sampler
from ..._design.lockstep import LockstepFinder
from ..._design.permutation import Permutation
from ..._design.pools import Components, Pools
from ..._errors import DataError, quietly
from ..._exposure.specification import GroupSets, Indicator, Specification, UnitSets
from ..._inputs.data.ids import Ids
from ..._inputs.data.values import unpadded


def id_order(ids: Ids) -> Array | None:
    """The rows by id, or None if the ids are an index that does not tell the units apart."""
    try:
        with quietly():
            keys = ids.keys
    except DataError:
        return None
    if keys.dtype == np.int64:
        return np.argsort(keys.to_numpy())
    ranks = [_rank(key) for key in keys]
    return np.array(sorted(range(len(ranks)), key=ranks.__getitem__))


def _rank(key: Any) -> tuple[Any, ...]:
    """Numbers by size, then all else by its text. Ids of several columns go column by column."""
    if isinstance(key, tuple):
        return 2, *map(_rank, key)
    if isinstance(number := unpadded(key), int | float):
        return 0, number, str(key)
    return 1, str(key), type(key).__name__


def sorted_assignment(assignment: Assignment, order: Array) -> Assignment:
    """One assignment, or several draws."""
    share = assignment.saturation
    return Assignment(assignment.treated[order], None if share is None else share[order])


def sorted_design(design: Randomization, order: Array) -> Randomization:
    """The same law of the same units."""
    if design.pools is None:
        assert design.sampler is not None
        if (np.diff(order) > 0).all():
            return design  # which may have found its lockstep already
        sampler = partial(_sorted_draws, design.sampler, order)
        finder = LockstepFinder(sampler, len(order), design.stored_draws)
        return replace(design, sampler=sampler, find_lockstep=finder)
    pools, clusters, share = design.pools, design.clusters, design.saturation
    # Rows without a cluster form one member or pool, but are each a cluster of their own.
    own = pools.pool if design.two_stage else pools.member
    unlabelled = np.zeros(len(order), dtype=bool) if clusters is None else clusters != own
    return replace(
        design,
        pools=_sorted_pools(pools, order, unlabelled[order], design.two_stage),
        clusters=None if clusters is None else number_distinct(clusters[order]),
        saturation=None if share is None else share[order],
    )


def _sorted_draws(
    sampler: Sampler, order: Array, rng: np.random.Generator, first: int, count: int
) -> Assignment:
    return sorted_assignment(sampler(rng, first, count), order)


def _sorted_pools(pools: Pools, order: Array, unlabelled: Array, two_stage: bool) -> Pools:
    members = _appearing(pools.member[order], unlabelled & (not two_stage))
    member = np.argsort(members)[pools.member[order]]
    if pools.independent:  # these go by rate
        old = np.arange(len(pools.size))
    else:
        old = _appearing(pools.pool[pools.member[order]], unlabelled, len(pools.size))
    c, permutation = pools.components, pools.permutation
    pool, entry = gather(pools.starts, old)
    if permutation is not None:
        permutation = Permutation(number_distinct(permutation.stratum[old]), permutation.share[old])
    return replace(
        pools,
        member=member,
        pool=np.argsort(old)[pools.pool[members]],
        components=Components(pool, c.mass[entry], c.count[entry], c.share[entry]),
        eligible=None if pools.eligible is None else pools.eligible[order],
        absent=None if pools.absent is None else pools.absent[old],
        permutation=permutation,
    )


def _appearing(labels: Array, last: Array, size: int = 0) -> Array:
    """The labels below `size`, or all, as they first appear. Rows marked `last` come last."""
    listed = np.concatenate([labels[~last], labels[last], np.arange(size)])
    return np.argsort(firsts(listed), kind="stable")


def sorted_specification(specification: Specification, order: Array) -> Specification:
    """The same sets of the same units."""

    def sets(given: UnitSets) -> UnitSets:
        groups = None if given.groups is None else _sorted_groups(given.groups, order)
        return UnitSets(given.listed[order][:, order], groups)

    def indicator(given: Indicator) -> Indicator:
        return replace(given, sets=sets(given.sets), threshold=given.threshold[order])

    return replace(
        specification,
        contrast=tuple(map(indicator, specification.contrast)),
        required=tuple((indicator(part), wanted) for part, wanted in specification.required),
        held=tuple(map(indicator, specification.held)),
        pinned=tuple(map(sets, specification.pinned)),
    )


def _sorted_groups(groups: GroupSets, order: Array) -> GroupSets:
    label, reach = groups.label[order], groups.reach
    if (inside := label >= 0).any():
        number = number_distinct(label[inside])
        old = label[inside][firsts(number)]
        label[inside], reach = number, reach[old][:, old]
    return GroupSets(label, reach, groups.counted[order])
