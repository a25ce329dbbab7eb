"""Redrawing some members of a one-stage design, given the treatments of others."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from ..._arrays import Array, ragged_index
from ..._design.base import Assignment
from ..._design.pools import BY_RATE, Pools

_PIECE = 64
"""Pools are halved until at most this many members are drawn from each piece."""


@dataclass(frozen=True)
class Lottery:
    """The law of the `free` members, given the `observed` treatments of the rest.

    A pool that is `counted` shuffles its free members' treatments, which is their law given the
    rest whatever law drew its count. Any other pool treats each at its `share`. Of the free
    members' observed treatments, only their number in each counted pool is ever read.
    """

    pool: Array
    counted: Array
    share: Array
    observed: Assignment
    free: Array

    @classmethod
    def of(cls, pools: Pools, observed: Assignment) -> Lottery:
        """The whole design. A two-stage one is taken given the shares that were drawn."""
        first = pools.starts[:-1]
        counted = pools.components.count[first] != BY_RATE
        share = pools.components.share[first]
        if observed.saturation is not None:
            share = observed.saturation[:, 0]
        takes_part = np.bincount(pools.follows + 1, minlength=len(pools.pool) + 1)[1:] > 0
        whole = cls(pools.pool, counted, share, observed, takes_part)
        return whole.among((whole.expected > 0) & (whole.expected < 1))

    def among(self, members: Array) -> Lottery:
        """The same, with all but these members held."""
        return replace(self, free=self.free & members)

    @cached_property
    def size(self) -> Array:
        """The free members of each pool."""
        return np.bincount(self.pool[self.free], minlength=len(self.share))

    @cached_property
    def count(self) -> Array:
        """How many of them are treated."""
        treated = self.free & self.observed.treated[:, 0]
        return np.bincount(self.pool[treated], minlength=len(self.share))

    @cached_property
    def expected(self) -> Array:
        """Each member's probability of treatment."""
        rate = np.where(self.counted, self.count / np.maximum(self.size, 1), self.share)
        return np.where(self.free, rate[self.pool], self.observed.treated[:, 0])

    def draw_some(self, members: Array, rng: np.random.Generator, draws: int) -> Array:
        """The treatments of these free members, by draws."""
        pool = self.pool[members]
        counted = self.counted[pool]
        treated = np.empty((len(members), draws), dtype=bool)
        rate = self.share[pool[~counted], None]
        treated[~counted] = rng.random((len(rate), draws)) < rate
        used, pool = np.unique(pool[counted], return_inverse=True)
        count = np.repeat(self.count[used, None], draws, axis=1)
        treated[counted] = treat_counts(rng, pool, self.size[used], count)
        return treated

    def draw(self, rng: np.random.Generator, draws: int) -> Assignment:
        """Assignments of all members."""
        return self.completed(self.draw_some(np.flatnonzero(self.free), rng, draws))

    def listing(self, most: int) -> tuple[Array, Array] | None:
        """Every pattern of the free members, and its probability; None if there are over `most`."""
        pool = self.pool[self.free]
        counted = self.counted & (self.count > 0) & (self.count < self.size)
        coins = np.flatnonzero(~self.counted[pool])
        # Each coin gives two patterns, and each pool at least two and at least its size.
        if len(coins) + counted.sum() > math.log2(most) or (self.size[counted] > most).any():
            return None
        ways = map(math.comb, self.size[counted].tolist(), self.count[counted].tolist())
        total = 2 ** len(coins) * math.prod(ways)
        if total > most or total * len(pool) > 10**7:
            return None
        patterns = np.repeat(self.expected[self.free, None] == 1, total, axis=1)
        chance, number = np.ones(total), np.arange(total)
        for coin in coins:
            number, patterns[coin] = np.divmod(number, 2)
            chance *= np.where(patterns[coin], self.share[pool[coin]], 1 - self.share[pool[coin]])
        for which in np.flatnonzero(counted):
            chosen = np.array(list(combinations(np.flatnonzero(pool == which), self.count[which])))
            number, way = np.divmod(number, len(chosen))
            patterns[chosen[way].T, np.arange(total)] = True
        return patterns, chance / chance.sum()

    def completed(self, patterns: Array) -> Assignment:
        """Assignments in which the free members have these patterns."""
        treated = np.repeat(self.observed.treated, patterns.shape[1], axis=1)
        treated[self.free] = patterns
        if (share := self.observed.saturation) is None:
            return Assignment(treated)
        return Assignment(treated, np.broadcast_to(share, (len(share), patterns.shape[1])))


def treat_counts(rng: np.random.Generator, pool: Array, size: Array, count: Array) -> Array:
    """Treatments of some members, when ``count[pool, draw]`` of each pool's `size` are treated.

    Members take turns, each treated with probability (places left) / (members left). That needs
    no sorting, and those who are not asked for need no turn. To keep the turns few, a large pool
    first gives half of its members a hypergeometric part of its count.
    """
    pool, size, count = pool.copy(), size.copy(), count.astype(np.int32)
    asked = np.bincount(pool, minlength=len(size))
    turn = np.empty(len(pool), dtype=np.int64)
    turn[np.argsort(pool, kind="stable")] = ragged_index(asked)[1]
    while (large := asked > _PIECE).any():
        half = asked[large] // 2
        part = rng.hypergeometric(count[large], size[large, None] - count[large], half[:, None])
        count[large] -= part
        size[large] -= half
        asked[large] -= half
        moved = turn >= asked[pool]
        turn[moved] -= asked[pool[moved]]
        pool[moved] = len(size) + np.cumsum(large)[pool[moved]] - 1
        size, asked = np.append(size, half), np.append(asked, half)
        count = np.vstack([count, part.astype(np.int32)])
    treated = np.empty((len(pool), count.shape[1]), dtype=bool)
    for now in range(int(asked.max(initial=0))):
        members = np.flatnonzero(turn == now)
        places, chance = count[pool[members]], rng.random((len(members), count.shape[1]))
        chance *= size[pool[members], None] - now
        treated[members] = hit = chance < places
        count[pool[members]] = places - hit
    return treated
