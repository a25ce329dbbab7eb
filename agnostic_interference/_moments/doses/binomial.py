"""A plain count of neighbours who are treated nearly as if by coins of one rate.

Among counts of independent coins, or of draws from fixed numbers, the binomial one with the same
mean lies farthest from it (Hoeffding, 1956 and 1963). So its m errs high, which keeps a bound
valid. It is used only where the two variances nearly agree. It takes a few passes over the links.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array, divide, entries_at, firsts, number_distinct, rows_of
from .covariance import Doses, State

LEAST_VARIANCE = 0.985
"""The true variance must be this share of the binomial one, so that m is under 1% too high."""


@dataclass(frozen=True)
class Binomial:
    """Each unit counts so many `members`, each with this `weight`. At most one other is fixed."""

    doses: Doses
    members: Array
    weight: Array

    @classmethod
    def of(cls, doses: Doses) -> Binomial | None:
        """None unless the pools are steady, and each unit's weights are equal."""
        weights, members = doses.weights, np.diff(doses.weights.indptr)
        weight = np.append(weights.data, 0)[weights.indptr[:-1]] * (members > 0)
        if doses.pools.steady and (weights.data == weight[rows_of(weights)]).all():
            return cls(doses, members, weight)
        return None

    def moments(self, own: Array) -> tuple[Array, Array, Array, Array] | None:
        """The mean, the variance, m, and the mean squares below and above the mean.

        They are given that each unit's fixed member has the treatment `own`. The first two are
        exact. None if some unit's count is too unlike a binomial one.
        """
        mean, variance = self._mean_and_variance(own)
        n, w = self.members, self.weight
        rate = divide(mean, n * w)
        coins = w**2 * n * rate * (1 - rate)
        if (variance < LEAST_VARIANCE * coins).any():
            return None
        kind = number_distinct(n, rate.view(np.int64))
        lead = firsts(kind)
        scale, above = (v[kind] for v in _above_the_mean(n[lead], rate[lead]))
        above = above * w**2
        return mean, variance, scale * w, np.column_stack([coins - above, above])

    def _mean_and_variance(self, own: Array) -> tuple[Array, Array]:
        doses, w = self.doses, self.weight
        by_pool, prior, has = doses.by_pool, doses.prior, doses.own >= 0
        mean = by_pool @ prior.rate
        variance = w * (by_pool @ prior.own) + by_pool.power(2) @ prior.shared
        if has.any() and not doses.pools.independent:  # the fixed member's pool has another law
            pool = doses.pools.pool[doses.own]
            at_home = entries_at(by_pool, np.arange(len(w)), pool) * has
            given = State.of(doses.pools, pool, 1, own)
            mean += at_home * (given.rate - prior.rate[pool])
            variance += at_home * w * (given.own - prior.own[pool])
            variance += at_home**2 * (given.shared - prior.shared[pool])
        return mean, variance


def _above_the_mean(n: Array, p: Array) -> tuple[Array, Array]:
    """The means of max(B - np, 0) and of its square.

    Both follow from E (B - np) f(B) = q E B (f(B) - f(B - 1)).
    """
    from scipy.special import bdtrc, betaln, xlog1py, xlogy

    varies = (p > 0) & (p < 1)
    n, p = np.where(varies, n, 1), np.where(varies, p, 0.5)
    first = np.floor(n * p).astype(np.int64) + 1  # the least count above the mean
    log_ways = -np.log(n + 1) - betaln(first + 1, n - first + 1)
    scale = (1 - p) * first * np.exp(log_ways + xlogy(first, p) + xlog1py(n - first, -p))
    square = n * p * (1 - p) * bdtrc(first - 1, n - 1, p) + (first - n * p) * scale
    return scale * varies, square * varies
