"""The laws of the designs that have a closed form."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._arrays import Array, firsts, number_distinct, single_out
from .draws import Assignment
from .law import Law
from .lottery import Lottery, Stage
from .pools import BY_RATE, Pools
from .residuals import Residuals, places, shuffled, tossed
from .saturations import SaturationLottery

_MOST_SATURATIONS = 8


@dataclass(frozen=True)
class PoolLaw(Law):
    """Units or clusters, treated by coins or in fixed numbers.

    With `fixes_counts`, an analysis takes each pool's treated count to be the one that it sees.
    """

    description: str
    pools: Pools
    clusters: Array | None = None
    fixes_counts: bool = False

    @property
    def member(self) -> Array:
        return self.pools.member

    @property
    def follows(self) -> Array:
        return self.pools.follows

    @property
    def independent_blocks(self) -> Array | None:
        pools = self.pools
        if self.clusters is not None and not self.fixes_counts:
            return self.clusters
        if pools.independent:
            return np.arange(len(self.member))
        # A row that is never randomized depends on no other, unless its cluster is.
        random = self.left_to_chance if self.clusters is None else self._in_random_pool
        return single_out(pools.pool[self.member], ~random)

    @property
    def independent_members(self) -> bool:
        return self.pools.independent

    def reordered(self, order: Array) -> PoolLaw:
        last = self._without_cluster(self.member)[order]
        return self._with_rows(order, self.pools.reordered(order, last, last))

    def _without_cluster(self, label: Array) -> Array:
        """Such rows share one `label` in the pools, but are each a cluster of their own."""
        return np.zeros(len(label), dtype=bool) if self.clusters is None else self.clusters != label

    def _with_rows(self, order: Array, pools: Pools) -> PoolLaw:
        clusters = None if self.clusters is None else number_distinct(self.clusters[order])
        return replace(self, pools=pools, clusters=clusters)

    def draw(self, rng: np.random.Generator, first: int, count: int) -> Assignment:
        return Assignment(self.pools.draw(rng, count)[0])

    def given_counts(self, assignment: Assignment) -> PoolLaw:
        if not self.fixes_counts:
            return self
        return replace(self, pools=self.pools.fixing(assignment.treated))

    def draws_like(self, other: Law) -> bool:
        counts = self.pools.components.count
        return isinstance(other, PoolLaw) and np.array_equal(counts, other.pools.components.count)

    def by_member(self, assignment: Assignment) -> Assignment:
        return Assignment(self.pools.treated_members(assignment.treated)[:, None] == 1)

    def lottery(self, assignment: Assignment) -> Lottery:
        return Lottery.of(self.pools, self.by_member(assignment))

    @property
    def propensity(self) -> Array:
        return self.pools.row_rate

    @cached_property
    def _in_random_pool(self) -> Array:
        return self.pools.is_random[self.pools.pool[self.member]]

    @property
    def left_to_chance(self) -> Array:
        return self._in_random_pool & (self.follows >= 0)

    def chance_of_all(self, rows: Array, treated: bool) -> float:
        rate = self.pools.pool_rate[self._pools_drawn_for(rows)]
        return float(np.prod(rate if treated else 1 - rate))

    def _pools_drawn_for(self, rows: Array) -> Array:
        """A pool for each roughly independent draw behind the marked rows."""
        return self.pools.pool[np.unique(self.member[rows])]

    def stages(self, observed: Assignment) -> list[Stage]:
        return [self._among_known(observed, counted=not self.pools.independent)]

    def _among_known(self, observed: Assignment, *, counted: bool) -> Lottery:
        """The treatment of the members for which it is known; if `counted`, given each pool's."""
        pools, drawn = self.pools, self.by_member(observed)
        return Lottery(
            self.member,
            pools.pool,
            drawn.treated[:, 0],
            pools.members_with(observed.treated >= 0),
            np.full(len(pools.size), counted),
            pools.pool_rate if drawn.saturation is None else drawn.saturation[:, 0],
        )

    def residuals(
        self, observed: Assignment, rng: np.random.Generator, least: int
    ) -> list[Residuals]:
        by_coins = bool((self.pools.components.count == BY_RATE).all())
        lottery = self._among_known(observed, counted=not by_coins)
        if not (random := lottery.random).any():
            return []
        member, won = places(random)[self.follows], lottery.won[random]
        if by_coins:
            return [tossed(member, won, lottery.rate[random])]
        return [shuffled("treatment", member, won.astype(float), lottery.pool[random])]

    @property
    def closed_form(self) -> Pools:
        return self.pools


@dataclass(frozen=True)
class TwoStageLaw(PoolLaw):
    """Each pool is a cluster, which is assigned a share. `saturation` is the data's, by row."""

    saturation: Array | None = None

    @property
    def assigns_saturations(self) -> bool:
        return True

    @property
    def independent_blocks(self) -> Array | None:
        return self.clusters if self.pools.permutation is None else None

    def reordered(self, order: Array) -> PoolLaw:
        last = self._without_cluster(self.pools.pool)[order]
        law = self if self.saturation is None else replace(self, saturation=self.saturation[order])
        return law._with_rows(order, self.pools.reordered(order, np.zeros_like(last), last))

    def draw(self, rng: np.random.Generator, first: int, count: int) -> Assignment:
        treated, shares = self.pools.draw(rng, count)
        return Assignment(treated, shares[self.pools.pool])

    def observed(self, treated: Array) -> Assignment:
        return Assignment(treated, self.saturation)

    def by_member(self, assignment: Assignment) -> Assignment:
        return Assignment(super().by_member(assignment).treated, self._shares(assignment)[:, None])

    def _shares(self, assignment: Assignment) -> Array:
        """By cluster."""
        assert assignment.saturation is not None
        return assignment.saturation[firsts(self.pools.pool)]

    @property
    def saturation_place(self) -> Array:
        return self.pools.pool

    def saturation_lottery(self, assignment: Assignment) -> SaturationLottery:
        every_cluster = np.ones(len(self.pools.size), dtype=bool)
        return SaturationLottery(self.pools, self.by_member(assignment), every_cluster)

    @property
    def left_to_chance(self) -> Array:
        return self._in_random_pool  # even a row that is not eligible has a saturation

    def _pools_drawn_for(self, rows: Array) -> Array:
        return np.unique(super()._pools_drawn_for(rows))

    def stages(self, observed: Assignment) -> list[Stage]:
        """Each of the commonest saturations is a stage, which the clusters that got it won."""
        pools, share, c = self.pools, self._shares(observed), self.pools.components
        known = np.bincount(pools.pool, observed.treated >= 0) > 0
        levels, copies = np.unique(share[known], return_counts=True)
        # Of two levels, the higher is the win, so that z keeps the sign that treatment gives it.
        commonest = levels[np.argsort(-copies, kind="stable")[:_MOST_SATURATIONS]]
        stages = super().stages(observed)
        rate: Array
        for level in levels[1:] if len(levels) == 2 else commonest:
            if pools.permutation is None:
                pool, rate = np.arange(len(share)), np.bincount(c.pool, c.mass * (c.share == level))
            else:
                pool, rate = pools.permutation.stratum, np.zeros(len(pools.permutation.size))
            counted = np.full(len(rate), pools.permutation is not None)
            lottery = Lottery(pools.pool, pool, share == level, known, counted, rate.round(12))
            stages.append(replace(lottery, saturation_won=float(level)))
        return stages

    def residuals(
        self, observed: Assignment, rng: np.random.Generator, least: int
    ) -> list[Residuals]:
        pools = self.pools
        known = np.bincount(pools.pool, observed.treated >= 0) > 0
        # Shares that were drawn independently are as likely in any order, too.
        stratum = known * 0 if pools.permutation is None else pools.permutation.stratum
        member, share = places(known)[pools.pool], self._shares(observed)
        of_shares = shuffled("saturation", member, share[known], stratum[known])
        return [*super().residuals(observed, rng, least), of_shares]
