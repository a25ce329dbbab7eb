"""Redrawing the shares of a two-stage design.

The second stage can be told as a queue. Each member draws a place before its cluster draws a
share, and is treated if the share reaches that far. Places are independent of shares, so a test
may hold the places and redraw the shares alone. Members near either end of the queue then keep
their treatment under every share, without telling anything about it. The real places were never
recorded, but drawing them from their law given the assignment gives the same joint distribution.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._arrays import Array, number_distinct, ragged_index
from .draws import Assignment
from .lottery import Lottery, treat_counts
from .pools import BY_RATE, Permutation, Pools, split_count

_MOST_LEVELS = 6


@dataclass(frozen=True)
class SaturationLottery:
    """The law of the `free` clusters, given the rest and that their shares lie in `span`."""

    pools: Pools
    observed: Assignment
    free: Array
    span: tuple[float, float] = (0.0, 1.0)

    def among(self, clusters: Array) -> SaturationLottery:
        """The same, given the shares and treatments of all but these clusters."""
        return replace(self, free=self.free & clusters)

    def within(self, span: tuple[float, float], observed: Assignment) -> SaturationLottery:
        """Under this assignment, with those clusters free whose share lies in the span."""
        assert observed.saturation is not None
        free = _inside(observed.saturation[:, 0], span)
        return SaturationLottery(self.pools, observed, free, span)

    def given_shares(self, observed: Assignment) -> Lottery:
        """The second stage alone, at the shares of this assignment."""
        return Lottery.of(self.pools, observed)

    def spans(self) -> list[tuple[float, float]]:
        """Ranges of shares within which clusters might be redrawn."""
        levels = np.unique(self.pools.components.share)
        spaced = np.linspace(0, len(levels) - 1, _MOST_LEVELS).round().astype(int)
        ends = levels[np.unique(spaced)].tolist()
        return [(low, high) for low in ends for high in ends if low < high]

    @property
    def cluster(self) -> Array:
        """Each member's cluster, or -1 if it cannot be treated."""
        return np.where(self.pools.taking_part, self.pools.pool, -1)

    @cached_property
    def by_rate(self) -> bool:
        """Whether members are treated independently at their cluster's share."""
        return bool((self.pools.components.count == BY_RATE).all())

    @cached_property
    def members(self) -> Array:
        """The members of free clusters that can be treated."""
        return np.flatnonzero(self.pools.taking_part & self.free[self.pools.pool])

    @cached_property
    def share(self) -> Array:
        """The observed share of each cluster."""
        assert self.observed.saturation is not None
        return self.observed.saturation[:, 0]

    def draw_shares(self, rng: np.random.Generator, draws: int) -> Array:
        """Clusters by draws."""
        shares = np.repeat(self.share[:, None], draws, axis=1)
        if not self.free.any():
            return shares
        if (permutation := self.pools.permutation) is not None:
            stratum, share = number_distinct(permutation.stratum[self.free]), self.share[self.free]
            # Sorted within strata, so that the draws do not depend on who got which share.
            share[np.argsort(stratum, kind="stable")] = share[np.lexsort((share, stratum))]
            shares[self.free] = Permutation(stratum, share).draw(rng, draws)
            return shares
        c = self.pools.components
        kept = (c.pool == 0) & _inside(c.share, self.span)  # all clusters have the same law
        size = (int(self.free.sum()), draws)
        shares[self.free] = rng.choice(c.share[kept], size, p=c.mass[kept] / c.mass[kept].sum())
        return shares

    def reach(self, shares: Array, rounding: Array) -> Array:
        """How far down the queue the shares treat. `rounding` is uniform, and rounds a count."""
        if self.by_rate:
            return shares
        low, extra = split_count(shares, self.pools.size[:, None])
        return low + (rounding < extra)

    def draw(self, rng: np.random.Generator, draws: int) -> Assignment:
        """Both stages afresh in the free clusters."""
        shares, pool = self.draw_shares(rng, draws), self.pools.pool[self.members]
        if self.by_rate:
            return self.completed(rng.random((len(pool), draws)) < shares[pool], shares)
        count = self.reach(shares, rng.random(shares.shape))
        return self.completed(treat_counts(rng, pool, self.pools.size, count), shares)

    def completed(self, patterns: Array, shares: Array) -> Assignment:
        """Assignments in which the `members` have these patterns."""
        treated = np.repeat(self.observed.treated, shares.shape[1], axis=1)
        treated[self.members] = patterns
        return Assignment(treated, shares)


@dataclass(frozen=True)
class Queues:
    """A `place` for each of the law's members, and each cluster's `rounding`."""

    law: SaturationLottery
    place: Array
    rounding: Array

    @classmethod
    def behind(cls, law: SaturationLottery, rng: np.random.Generator) -> Queues:
        """Queues drawn from those that lead to the observed assignment."""
        pool, treated = law.pools.pool[law.members], law.observed.treated[law.members, 0]
        if law.by_rate:
            place = _uniform_below(law.share[pool], treated, rng)
            return cls(law, place, np.zeros(len(law.share)))
        size = law.pools.size * law.free
        ones, zeros = (np.bincount(pool[arm], minlength=len(size)) for arm in (treated, ~treated))
        low, extra = split_count(law.share, size)
        # The members seen are a sample of the cluster. Their hypergeometric likelihood at the
        # count k + 1, over that at k, is (k + 1) (n - k - zeros) / ((k + 1 - ones) (n - k)).
        up = extra * (low + 1) * np.maximum(size - low - zeros, 0)
        down = (1 - extra) * np.maximum(low + 1 - ones, 0) * (size - low)
        rounded_up = rng.random(len(size)) * (up + down) < up
        unseen, number = ragged_index(size - ones - zeros)
        pool = np.append(pool, unseen)
        treated = np.append(treated, number < (low + rounded_up - ones)[unseen])
        place = np.empty(len(pool), dtype=np.int64)
        place[np.lexsort((rng.random(len(pool)), ~treated, pool))] = ragged_index(size)[1]
        return cls(law, place[: len(law.members)], _uniform_below(extra, rounded_up, rng))

    def under(self, shares: Array) -> Assignment:
        """The assignments that these shares lead to."""
        law = self.law
        reach = law.reach(shares, self.rounding[:, None])
        return law.completed(self.place[:, None] < reach[law.pools.pool[law.members]], shares)

    def draw(self, rng: np.random.Generator, draws: int) -> Assignment:
        """The shares afresh, and the queues as they are."""
        return self.under(self.law.draw_shares(rng, draws))

    def extremes(self) -> Assignment:
        """Two assignments between which every draw lies, member by member."""
        law = self.law
        return self.under(np.where(law.free[:, None], law.span, law.share[:, None]))


def _inside(shares: Array, span: tuple[float, float]) -> Array:
    return (shares >= span[0]) & (shares <= span[1])


def _uniform_below(cut: Array, below: Array, rng: np.random.Generator) -> Array:
    """Uniform numbers, given on which side of the cut each falls."""
    uniform = rng.random(len(cut))
    return np.where(below, uniform * cut, cut + uniform * (1 - cut))
