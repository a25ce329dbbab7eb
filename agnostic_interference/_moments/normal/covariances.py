"""Exact means and covariances of the counts and own treatments, where pools are independent.

Two members of a pool have the covariance -kappa: p q / (n - 1) under a fixed count, and 0 for
coins. So Cov(x_m, x_l) = (p q + kappa) 1{m = l} - kappa 1{same pool}. The first part needs a common
member, and is sparse. The second, *pooled* part has one column for each pool.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..._arrays import Array, Sparse, divide, entries_at, membership, positions
from ..near_pairs import Pairs
from ..one_exposure import Counts
from ..products import row_products, sparse_products

_FAINT = 0.02
_SMALL_POOL = 8
"""Pools up to this size tie few pairs, so that their second order does not add up."""


@dataclass(frozen=True)
class PooledCovariances:
    """The pooled part of four covariances, without its minus sign.

    They are those of the two counts; of the first's count and the second's own treatment; of the
    reverse; and of the two own treatments. `squares` is the mean square that the counts'
    correlation would have if one's members were shuffled within the pools of a fixed count.
    """

    counts: Array
    forward: Array
    backward: Array
    owns: Array
    squares: Array

    def __getitem__(self, index: Array | slice) -> PooledCovariances:
        return PooledCovariances(*(getattr(self, field.name)[index] for field in fields(self)))


class CountCovariances:
    """The covariances behind `counts`."""

    def __init__(self, counts: Counts) -> None:
        self.counts, self.kappa = counts, counts.pools.negative_covariance
        self.own_kappa, self.own_variance = counts.own_kappa, counts.own_variance
        self._direct = counts.common_member_covariance

    @cached_property
    def _scaled(self) -> Sparse:
        return self.counts.by_pool @ sp.diags_array(self.kappa)

    def pooled(self, first: Array, second: Array) -> PooledCovariances:
        """For these pairs of units."""
        scaled, pool = self._scaled, self.counts.own_pool
        return PooledCovariances(
            row_products(scaled, self.counts.by_pool, first, second),
            entries_at(scaled, first, pool[second]),
            entries_at(scaled, second, pool[first]),
            self.own_kappa[first] * (pool[first] == pool[second]),
            row_products(self._shares, self._shares, first, second),
        )

    def _power_sums(self, power: int) -> Sparse:
        """Units by pools: the sums of this power of the weights, for standardised members."""
        counts, pools = self.counts, self.counts.pools
        spread = np.sqrt(counts.rate * (1 - counts.rate))
        return counts.weights.power(power) @ membership(pools.pool, len(pools.size), spread**power)

    @cached_property
    def _centred(self) -> tuple[Sparse, Sparse]:
        """The same for squares and cubes, once a fixed count has taken out a pool's mean weight."""
        one, two, three = map(self._power_sums, (1, 2, 3))
        mean = one @ sp.diags_array((self.kappa > 0) / self.counts.pools.size.clip(1))
        return two - mean * one, three - 3 * mean * two + 2 * mean * mean * one

    @cached_property
    def _shares(self) -> Sparse:
        """Each fixed pool's share in a count's variance, over the root of its size less 1."""
        squares, size = self._centred[0], self.counts.pools.size
        by_unit = divide(np.ones(len(self.counts)), squares.sum(axis=1))
        by_pool = np.sqrt(divide(self.kappa > 0, size - 1))
        return sp.diags_array(by_unit) @ squares @ sp.diags_array(by_pool)

    @cached_property
    def second_order(self) -> Sparse:
        """Rows whose product is the squared correlation of two counts with no member in common.

        Products of a member with itself are left out. There is a column for each pool, and one for
        all pairs of pools, in the proportions that are usual among the units. Faint ones go.
        """
        p, large = self.counts.pools.pool_rate, self.counts.pools.size > _SMALL_POOL
        root = sp.diags_array(np.sqrt(divide(self.kappa * large, p * (1 - p))))
        inverse = sp.diags_array(divide(np.ones(len(self.counts)), self.deviation))
        stakes = inverse @ self._power_sums(1) @ root
        within = stakes.power(2) - inverse @ inverse @ self._power_sums(2) @ root @ root
        usual = divide(total := stakes.sum(axis=0), np.sqrt(total @ total))
        across = (stakes @ usual) ** 2 - stakes.power(2) @ usual**2
        both = sp.hstack([within, sp.csr_array(across[:, None])], format="csr")
        return both[:, np.unique(both.indices[both.data > _FAINT])]

    @cached_property
    def skew(self) -> Array:
        """The sum of the cubes of each count's centred weights, if their squares sum to 1."""
        squares, cubes = (part.sum(axis=1) for part in self._centred)
        return divide(cubes, np.abs(squares) ** 1.5 * (self.deviation > 0))

    @cached_property
    def coin_skew(self) -> Array:
        """The same without centring, as for independent coins."""
        return divide(self._power_sums(3).sum(axis=1), self._power_sums(2).sum(axis=1) ** 1.5)

    def direct(self, pairs: Pairs) -> Array:
        """The part of the counts' covariance that comes from common members."""
        weights = self.counts.weights
        if self.counts.same_members:
            return pairs.shared * self._direct[weights.indices[:1]].sum()
        left = weights @ sp.diags_array(self._direct)
        return sparse_products(left, weights, pairs.first, pairs.second)

    @cached_property
    def direct_variance(self) -> Array:
        """That part of each count's variance."""
        return self.counts.weights.power(2) @ self._direct

    @cached_property
    def itself(self) -> PooledCovariances:
        """For each unit with itself."""
        return self.pooled(positions(len(self.counts)), positions(len(self.counts)))

    @cached_property
    def drift(self) -> Array:
        """How far the count's mean moves if the own member is treated."""
        return -divide(self.itself.forward, self.own_variance)

    @cached_property
    def deviation(self) -> Array:
        """The standard deviation of each count, given the own treatment. 0 if it is certain."""
        variance = self.direct_variance - self.itself.counts - self.drift**2 * self.own_variance
        return np.sqrt(np.where(variance > 1e-9 * self.direct_variance, variance, 0))
