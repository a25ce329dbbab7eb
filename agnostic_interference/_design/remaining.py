"""What is left to chance in a pool, once the treatments of some of its members are known."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Array, divide, firsts, number_distinct
from .pools import BY_RATE, Pools


@dataclass(frozen=True)
class Remaining:
    """The law of a pool's other members. Matrices are by case and by component of the pool's law.

    Attributes
    ----------
    log_chance
        Of the known treatments, which are impossible if it is -inf.
    mass
        Each component's probability given them.
    size, count
        The members left, and how many of them a component treats; or BY_RATE.
    share
        The saturation that a component stands for.
    """

    log_chance: Array
    mass: Array
    size: Array
    count: Array
    share: Array

    @classmethod
    def of(cls, pools: Pools, pool: Array, known: Array, ones: Array) -> tuple[Remaining, Array]:
        """Given `ones` treated among `known` members of each `pool`. Also gives each one's case."""
        from scipy.special import xlog1py, xlogy

        case = number_distinct(pools.law[pool], known, ones)
        lead = firsts(case)
        pool, known, ones = pool[lead], known[lead, None], ones[lead, None]
        start, stop = pools.starts[pool, None], pools.starts[pool + 1, None]
        place = start + np.arange((stop - start).max(initial=1))
        c, real, size = pools.components, place < stop, pools.size[pool, None]
        prior, count, share = (v[np.minimum(place, stop - 1)] for v in (c.mass, c.count, c.share))
        zeros, by_rate = known - ones, count == BY_RATE
        coins = xlogy(ones, share) + xlog1py(zeros, -share)
        drawn = _log_falling(count, ones) + _log_falling(size - count, zeros)
        drawn -= _log_falling(size, np.minimum(known, size))
        log = np.where(real, np.log(prior) + np.where(by_rate, coins, drawn), -np.inf)
        total = np.logaddexp.reduce(log, axis=1)
        mass = np.exp(log - np.where(np.isfinite(total), total, 0)[:, None])
        left = np.where(by_rate, BY_RATE, np.maximum(count - ones, 0))
        return cls(total, mass, np.maximum(size - known, 0)[:, 0], left, share), case

    @cached_property
    def rates(self) -> Array:
        """By component, the probability that a remaining member is treated."""
        return np.where(self.count == BY_RATE, self.share, divide(self.count, self.size[:, None]))

    @cached_property
    def rate(self) -> Array:
        """The probability that a remaining member is treated."""
        return (self.mass * self.rates).sum(axis=1)

    @cached_property
    def covariance(self) -> Array:
        """That of two remaining members: from not knowing the component, less that of its count."""
        rates, counted = self.rates, self.count != BY_RATE
        within = counted * divide(rates * (1 - rates), self.size[:, None] - 1)
        return (self.mass * ((rates - self.rate[:, None]) ** 2 - within)).sum(axis=1)

    @cached_property
    def own_variance(self) -> Array:
        """A remaining member's variance, less the `covariance` that it shares with the others."""
        return self.rate * (1 - self.rate) - self.covariance

    def variance(self, case: Array, total: Array, squares: Array) -> Array:
        """Of a weighted sum of remaining members, given its weights' total and squares."""
        return self.own_variance[case] * squares + self.covariance[case] * total**2

    def number_treated(self, case: Array, members: int) -> Array:
        """By case, the probabilities that 0, 1, ... of so many remaining members are treated."""
        from scipy.special import gammaln, xlog1py, xlogy

        ones, zeros = np.arange(members + 1), np.arange(members, -1, -1)
        case, repeated = np.unique(case, return_inverse=True)
        share, count = self.share[case, :, None], self.count[case, :, None]
        size = self.size[case, None, None]
        coins = xlogy(ones, share) + xlog1py(zeros, -share)
        drawn = _log_falling(count, ones) + _log_falling(size - count, zeros)
        drawn -= _log_falling(size, np.minimum(members, size))
        ways = gammaln(members + 1) - gammaln(ones + 1) - gammaln(zeros + 1)
        each = np.exp(np.where(count == BY_RATE, coins, drawn) + ways)
        return np.einsum("kc,kct->kt", self.mass[case], each)[repeated]


def _log_falling(top: Array, terms: Array) -> Array:
    """The log of top (top - 1) ... with so many terms; -inf if they reach 0."""
    from scipy.special import betaln, gammaln

    # Through the beta function, since a difference of two large log-gammas loses its digits.
    some, rest = np.maximum(terms, 1), np.maximum(top - terms + 1, 1)
    log = np.where(terms > 0, gammaln(some) - betaln(rest, some), 0.0)
    return np.where(terms <= np.maximum(top, 0), log, -np.inf)
