"""The closed form of every design but a custom one.

The *members* (units, or whole clusters) fall into *pools*. A pool draws one component of its
law, and then either treats a fixed count of its members at random or treats each at a fixed rate.
Pools are independent of each other, unless their shares are permuted within strata.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._arrays import (
    Array,
    divide,
    firsts,
    gather,
    number_distinct,
    number_multisets,
    offsets,
    ragged_index,
)

BY_RATE = -1


@dataclass(frozen=True)
class Components:
    """The components of all pools' laws, in the order of `pool`.

    `share` is the saturation that a component stands for. Where `count` is BY_RATE, each member
    is treated with that probability.
    """

    pool: Array
    mass: Array
    count: Array
    share: Array

    @classmethod
    def of_shares(cls, pool: Array, mass: Array, share: Array, size: Array | None) -> Components:
        """Treat at the rate `share`; or, given sizes, that share, rounding at random."""
        if size is None:
            return cls(pool, mass, np.full(len(pool), BY_RATE), share)
        low, extra = split_count(share, size)
        mass = np.column_stack([mass * (1 - extra), mass * extra]).ravel()
        kept = np.flatnonzero(mass > 0)
        which, count = kept // 2, low[kept // 2] + kept % 2
        return cls(pool[which], mass[kept], count, share[which])


def split_count(share: Array, size: Array) -> tuple[Array, Array]:
    """A share of a size as a whole count and a fractional remainder, forgiving rounding error."""
    exact = share * size
    whole = np.round(exact)
    exact = np.where(np.abs(exact - whole) < 1e-7 * size, whole, exact)
    return np.floor(exact).astype(np.int64), exact - np.floor(exact)


@dataclass(frozen=True)
class Permutation:
    """The pools of each `stratum` exchange their `share` at random. Both are by pool.

    A *level* is a distinct share of one stratum. Levels are in order of stratum, then share.
    """

    stratum: Array
    share: Array

    @cached_property
    def level(self) -> Array:
        """The level of each pool's `share`."""
        rank = np.unique(self.share, return_inverse=True)[1]
        return np.unique(self.stratum * len(rank) + rank, return_inverse=True)[1]

    @cached_property
    def level_share(self) -> Array:
        """The share that each level stands for."""
        return self.share[firsts(self.level)]

    @cached_property
    def copies(self) -> Array:
        """How many pools get each level."""
        return np.bincount(self.level)

    @cached_property
    def starts(self) -> Array:
        """Where each stratum's levels begin."""
        return offsets(np.bincount(self.stratum[firsts(self.level)]))

    @cached_property
    def size(self) -> Array:
        """The pools in each stratum."""
        return np.bincount(self.stratum)

    def draw(self, rng: np.random.Generator, draws: int) -> Array:
        """Shares, pools by draws."""
        shares = np.repeat(self.share[:, None], draws, axis=1)
        moving = np.flatnonzero(self.size[self.stratum] > 1)
        stratum = self.stratum[moving]
        if np.count_nonzero(self.size > 1) <= 1:
            shares[moving] = rng.permuted(shares[moving], axis=0)
        else:
            order = np.argsort(stratum + rng.random((draws, len(moving))), axis=1)
            shares[moving[np.argsort(stratum, kind="stable")]] = self.share[moving[order.T]]
        return shares


@dataclass(frozen=True)
class Pools:
    """A design by row position: each row's `member`, and each member's `pool`.

    Attributes
    ----------
    components
        Each pool's law. Under a permutation, that of the pool taken alone.
    independent
        Whether a pool just collects members of equal rate.
    eligible
        The rows that take their member's treatment; None for all. The others are never treated,
        though they have their pool's share. A member with no eligible row takes no place in its
        pool.
    absent
        For each pool, how many more members were randomized than the data has.
    permutation
        Ties the pools' shares together.
    """

    member: Array
    pool: Array
    components: Components
    independent: bool = False
    eligible: Array | None = None
    absent: Array | None = None
    permutation: Permutation | None = None

    def __post_init__(self) -> None:
        if self.independent:
            c = self.components
            assert (c.count == BY_RATE).all() and np.diff(c.pool).all(), "one rate a pool"

    @classmethod
    def of_rates(cls, member: Array, rate: Array, eligible: Array | None = None) -> Pools:
        """Members treated independently, each at its own rate."""
        rates, pool = np.unique(rate, return_inverse=True)
        laws = Components.of_shares(np.arange(len(rates)), np.ones(len(rates)), rates, None)
        return cls(member, pool, laws, independent=True, eligible=eligible)

    @classmethod
    def of_shares(
        cls, member: Array, pool: Array, share: Array, eligible: Array | None = None
    ) -> Pools:
        """A given share of each pool treated."""
        size = _present(member, pool, eligible)
        laws = Components.of_shares(np.arange(len(size)), np.ones(len(size)), share, size)
        return cls(member, pool, laws, eligible=eligible)

    @classmethod
    def of_saturations(
        cls,
        cluster: Array,
        shares: Array,
        masses: Array,
        *,
        by_rate: bool,
        eligible: Array | None = None,
        size: Array | None = None,
    ) -> Pools:
        """Each row's cluster draws one of the `shares` independently, with these probabilities.

        `size` is each cluster's number of eligible units at randomization.
        """
        n = int(cluster.max()) + 1
        laws = np.repeat(np.arange(n), len(shares)), np.tile(masses, n), np.tile(shares, n)
        return cls._two_stage(cluster, *laws, by_rate, eligible, size)

    @classmethod
    def of_permuted(
        cls,
        cluster: Array,
        share: Array,
        stratum: Array,
        *,
        by_rate: bool,
        eligible: Array | None = None,
        size: Array | None = None,
    ) -> Pools:
        """The clusters of each stratum exchange their shares. Those two are by cluster."""
        p = Permutation(number_distinct(stratum), share)
        pool, level = gather(p.starts, p.stratum)
        laws = pool, p.copies[level] / p.size[p.stratum[pool]], p.level_share[level]
        return replace(cls._two_stage(cluster, *laws, by_rate, eligible, size), permutation=p)

    @classmethod
    def _two_stage(
        cls,
        cluster: Array,
        pool: Array,
        mass: Array,
        share: Array,
        by_rate: bool,
        eligible: Array | None,
        size: Array | None,
    ) -> Pools:
        member = np.arange(len(cluster))
        present = _present(member, cluster, eligible)
        size = present if size is None else size.astype(np.int64)
        assert (size >= present).all()
        laws = Components.of_shares(pool, mass, share, None if by_rate else size[pool])
        absent = size - present if (size > present).any() else None
        return cls(member, cluster, laws, eligible=eligible, absent=absent)

    def fixing(self, treatment: Array) -> Pools:
        """The same pools, each held at the count that this assignment gave the members present."""
        count = np.bincount(self.pool, self.treated_members(treatment))
        share = count / np.maximum(self.present, 1)
        return Pools.of_shares(self.member, self.pool, share, self.eligible)

    def reordered(self, order: Array, last_members: Array, last_pools: Array) -> Pools:
        """With the rows in this order, and the members and pools numbered as they then appear.

        The two masks are by new row. What only the marked rows belong to is numbered last.
        """
        members = _appearing(self.member[order], last_members)
        if self.independent:  # these go by rate
            old = np.arange(len(self.size))
        else:
            old = _appearing(self.pool[self.member[order]], last_pools, len(self.size))
        c, permutation = self.components, self.permutation
        pool, entry = gather(self.starts, old)
        if permutation is not None:
            stratum = number_distinct(permutation.stratum[old])
            permutation = Permutation(stratum, permutation.share[old])
        return replace(
            self,
            member=np.argsort(members)[self.member[order]],
            pool=np.argsort(old)[self.pool[members]],
            components=Components(pool, c.mass[entry], c.count[entry], c.share[entry]),
            eligible=None if self.eligible is None else self.eligible[order],
            absent=None if self.absent is None else self.absent[old],
            permutation=permutation,
        )

    def members_with(self, rows: Array) -> Array:
        """The members that some eligible row of this mask follows."""
        return np.bincount(self.follows + 1, rows, len(self.pool) + 1)[1:] > 0

    def treated_members(self, treatment: Array) -> Array:
        """Each member's treatment, from its eligible rows'."""
        treated = np.zeros(len(self.pool), dtype=np.int64)
        treated[self.member[(treatment == 1) & (self.follows >= 0)]] = 1
        return treated

    @cached_property
    def follows(self) -> Array:
        """The member whose treatment each row takes, or -1 if the row is not eligible."""
        return self.member if self.eligible is None else np.where(self.eligible, self.member, -1)

    @cached_property
    def taking_part(self) -> Array:
        """The members that have an eligible row."""
        return self.members_with(self.follows >= 0)

    @cached_property
    def present(self) -> Array:
        """The members of each pool that have an eligible row."""
        return _present(self.member, self.pool, self.eligible)

    @cached_property
    def size(self) -> Array:
        """The members that each pool randomized."""
        return self.present if self.absent is None else self.present + self.absent

    @cached_property
    def starts(self) -> Array:
        """Where each pool's components begin."""
        return offsets(np.bincount(self.components.pool))

    @cached_property
    def block(self) -> Array:
        """A number for each pool. Pools with different numbers are independent."""
        own = np.arange(len(self.size))
        if (p := self.permutation) is None:
            return own
        return number_distinct(np.where(np.diff(p.starts)[p.stratum] > 1, p.stratum, -1 - own))

    @cached_property
    def law(self) -> Array:
        """A number for each pool, shared by pools that draw alike."""
        c = self.components
        kind = number_distinct(self.size[c.pool] * (c.count != BY_RATE), c.mass, c.count, c.share)
        return number_multisets(c.pool, kind, len(self.size))

    @cached_property
    def is_random(self) -> Array:
        """For each pool, whether any treatment in it is left to chance."""
        c = self.components
        rate = self._component_rate
        return (np.bincount(c.pool, rate > 0) > 0) & (np.bincount(c.pool, rate < 1) > 0)

    @cached_property
    def pool_rate(self) -> Array:
        """The probability of treatment in each pool."""
        return np.bincount(self.components.pool, self.components.mass * self._component_rate)

    @cached_property
    def steady(self) -> bool:
        """Whether each pool has one rate, or a count that is fixed up to rounding."""
        count, first, last = self.components.count, self.starts[:-1], self.starts[1:] - 1
        rounded = (last == first + 1) & (count[first] != BY_RATE)
        rounded &= count[last] == count[first] + 1
        return self.permutation is None and bool(((last == first) | rounded).all())

    @cached_property
    def negative_covariance(self) -> Array:
        """For `steady` pools, minus the covariance of two members' treatments in each.

        That is p q / (n - 1) under a fixed count, and 0 for coins.
        """
        c, p = self.components, self.pool_rate
        n = self.size[c.pool]
        both = divide(c.count * (c.count - 1), n * (n - 1))
        fixed = (c.count[self.starts[:-1]] != BY_RATE) & (self.size > 1) & self.is_random
        return np.maximum(p * p - np.bincount(c.pool, c.mass * both), 0) * fixed

    @cached_property
    def row_rate(self) -> Array:
        """The probability of treatment of each row."""
        return self.pool_rate[self.pool[self.member]] * (self.follows >= 0)

    @cached_property
    def _component_rate(self) -> Array:
        c = self.components
        return np.where(c.count == BY_RATE, c.share, c.count / np.maximum(self.size[c.pool], 1))

    def draw(self, rng: np.random.Generator, draws: int) -> tuple[Array, Array]:
        """Assignments (rows by draws), and the share that each pool drew."""
        share, count = self._draw_components(rng, draws)
        taking_part = self.taking_part
        pool, by_rate = self.pool[taking_part], count == BY_RATE
        if by_rate.all():
            drawn = rng.random((len(pool), draws)) < share[pool]
        else:
            if self.absent is not None:  # how many of the treated are among those present
                ones, size = np.maximum(count, 0), self.size[:, None]
                count = rng.hypergeometric(ones, size - ones, self.present[:, None])
            drawn = draw_counts(rng, pool, count)
            if by_rate.any():
                drawn = np.where(by_rate[pool], rng.random(drawn.shape) < share[pool], drawn)
        if self.eligible is None and taking_part.all():
            return drawn[self.member], share
        treated = np.zeros((len(self.pool) + 1, draws), dtype=bool)  # the last is never treated
        treated[:-1][taking_part] = drawn
        return treated[self.follows], share

    def _draw_components(self, rng: np.random.Generator, draws: int) -> tuple[Array, Array]:
        """The share and the count of each pool, by draws."""
        c = self.components
        if self.permutation is not None:
            share = self.permutation.draw(rng, draws)
            if (c.count == BY_RATE).all():
                return share, np.full(share.shape, BY_RATE)
            low, extra = split_count(share, self.size[:, None])
            return share, low + (rng.random(low.shape) < extra)
        chosen = np.repeat(self.starts[:-1, None], draws, axis=1)
        if len(c.pool) > len(self.size):
            chance = c.pool[self.starts[:-1], None] + rng.random(chosen.shape)
            chosen = np.searchsorted(np.cumsum(c.mass), chance, side="right")
            chosen = chosen.clip(self.starts[:-1, None], self.starts[1:, None] - 1)
        return c.share[chosen], c.count[chosen]


def _appearing(labels: Array, last: Array, size: int = 0) -> Array:
    """The labels below `size`, or all, as they first appear. Rows marked `last` come last."""
    listed = np.concatenate([labels[~last], labels[last], np.arange(size)])
    return np.argsort(firsts(listed), kind="stable")


def _present(member: Array, pool: Array, eligible: Array | None) -> Array:
    if eligible is None:
        return np.bincount(pool)
    return np.bincount(pool, np.bincount(member, eligible, len(pool)) > 0).astype(np.int64)


def draw_counts(rng: np.random.Generator, pool: Array, count: Array) -> Array:
    """Treat ``count[pool, draw]`` members of each pool at random."""
    order = np.argsort(pool + rng.random((count.shape[1], len(pool))), axis=1)
    sorted_pool, rank = ragged_index(np.bincount(pool))
    treated = np.empty(order.shape, dtype=bool)
    np.put_along_axis(treated, order, rank < count[sorted_pool].T, axis=1)
    return treated.T
