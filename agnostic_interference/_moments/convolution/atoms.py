"""The members behind one unit or a pair, cut into sets that play one role."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array, firsts, gather, number_distinct, sum_by
from .footprints import Entries, Footprints


@dataclass(frozen=True)
class Atoms:
    """Sets of `size` members of one pool, for each of a batch of queries.

    A treated member adds `weights` to the counts: the first unit's, then the second's.
    A `pinned` atom is conditioned on having `ones` treated members, in one particular pattern.
    Pool numbers wrap around: one past the last is another pool just like the first.
    """

    query: Array
    pool: Array
    size: Array
    ones: Array
    pinned: Array
    weights: Array

    def take(self, index: Array) -> Atoms:
        """These atoms alone."""
        columns = (self.query, self.pool, self.size, self.ones, self.pinned, self.weights)
        return Atoms(*(column[index] for column in columns))

    def roles(self) -> Array:
        """A number shared by atoms that differ only in their query and pool."""
        return number_distinct(self.size, self.ones, self.pinned, *self.weights.T)

    def merged(self) -> Atoms:
        """With atoms that play the same role joined, and those that play none left out."""
        used = self.take(np.flatnonzero((self.size > 0) & (self.pinned | self.weights.any(axis=1))))
        ids = number_distinct(used.query, used.pool, used.pinned, *used.weights.T)
        first = used.take(firsts(ids))
        size, ones = (
            sum_by(ids, v, len(first.query)) for v in (used.size, used.ones * used.pinned)
        )
        return Atoms(first.query, first.pool, size, ones, first.pinned, first.weights)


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
    is_pin = np.arange(weights.shape[1]) % width == width - 1
    pinned = weights[:, is_pin].max(axis=1) > 0
    return Atoms(query, lots.pool[lot], size, ones, pinned, weights[:, ~is_pin]).merged()


def atoms_in_other_pools(prints: Footprints, sides: list[Array], n_pools: int) -> Atoms:
    """The atoms of two profiles, the second moved to other pools that are just like its own."""
    a, b = (atoms_of(prints, [profiles]) for profiles in sides)
    return Atoms(
        np.concatenate([a.query, b.query]),
        np.concatenate([a.pool, b.pool + n_pools]),
        np.concatenate([a.size, b.size]),
        np.concatenate([a.ones, b.ones]),
        np.concatenate([a.pinned, b.pinned]),
        np.block([[a.weights, 0 * a.weights], [0 * b.weights, b.weights]]),
    )


def _side_by_side(entries: Entries, sides: list[Array]) -> tuple[Array, Array, Array]:
    """The entries of each side's profiles, with each side's weights in columns of its own."""
    found = [gather(entries.starts, profiles) for profiles in sides]
    query, index = (np.concatenate(part) for part in zip(*found))
    width, start = entries.weights.shape[1], 0
    weights = np.zeros((len(index), len(sides) * width), dtype=np.int64)
    for side, (_, own) in enumerate(found):
        weights[start : start + len(own), side * width : (side + 1) * width] = entries.weights[own]
        start += len(own)
    return query, entries.place[index], weights
