"""Two counts of independent coins that have one rate and count once each."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..._arrays import Array, chunks, divide, firsts, number_distinct, offsets, ragged_index
from ..._limits import check_limit
from ..convolution.count_laws import FLOOR, LogFalling
from ..products import sparse_products
from .near import Pairs
from .reading import Counts
from .stand_in import StandIn, margins

_CACHE = 2**15


class Binomials:
    """Binomial laws; `law` numbers that of each size and rate. No possible event is below FLOOR."""

    def __init__(self, size: Array, rate: Array) -> None:
        self.law = number_distinct(size, rate)
        lead = firsts(self.law)
        self._size, rate = size[lead], rate[lead]
        self._starts = offsets(self._size + 2)
        law, k = ragged_index(self._size + 2)
        n, falling = self._size[law], LogFalling(int(size.max(initial=0)))
        ones = np.minimum(k, n)
        log = falling(n, ones) - falling(ones, ones)
        log += ones * np.log(rate)[law] + (n - ones) * np.log1p(-rate)[law]
        self._mass = np.maximum(np.exp(log), FLOOR) * (k <= n)
        # Each tail is summed from its own end, so that a small one keeps its digits.
        self._tails = np.zeros((2, len(k)))
        for length in np.unique(self._size):
            places = self._starts[:-1][self._size == length, None] + np.arange(length + 1)
            mass = self._mass[places]
            self._tails[0, places + 1] = np.cumsum(mass, axis=1)
            self._tails[1, places] = np.cumsum(mass[:, ::-1], axis=1)[:, ::-1]

    def _place(self, law: Array, k: Array) -> Array:
        return self._starts[law] + np.clip(k, 0, self._size[law] + 1)

    def mass(self, law: Array, k: Array) -> Array:
        """P(count = k)."""
        return self._mass[self._place(law, k)] * (k >= 0)

    def tails(self, law: Array, need: Array) -> Array:
        """P(count < need) and P(count >= need), along a new first axis."""
        return np.minimum(self._tails.take(self._place(law, need), axis=1), 1)


def exposure_chances(size: Array, rate: Array, need: Array) -> Array:
    """P(count < need) and P(count >= need), along the first axis."""
    laws = Binomials(size, rate)
    return laws.tails(laws.law, need)


def joint_chances(size: Array, rate: Array, need: Array) -> Array:
    """``[e, f, pair]``: the chance that the first count's exposure is e, and the second's f.

    The counts are A + S and B + S, and the rows of `size` and `rate` describe A, B and S. Given S
    they are independent, so P(e, f) is the sum over k of
    P(S = k) P(e | A against need - k) P(f | B against need - k). Every term is positive or exactly
    0. Pairs with the same size of S are done together, each distinct vector over k being made once.
    """
    shared, count = size[2], size.shape[1]
    check_limit(
        "operations",
        float(shared.sum() + count),
        "The neighbourhoods are large, and overlap in many different ways",
        "Use smaller neighbourhoods or a subset",
    )
    laws = Binomials(size.ravel(), rate.ravel())
    law, table = laws.law.reshape(3, count), np.empty((count, 2, 2))
    order, ends = np.argsort(shared, kind="stable"), offsets(np.bincount(shared))
    for s in map(int, np.flatnonzero(np.diff(ends))):
        k, members = np.arange(s + 1), order[ends[s] : ends[s + 1]]
        own, needs = law[:2, members].ravel(), need[:, members].ravel()
        half, common = number_distinct(own, needs), number_distinct(law[2, members])
        lead = firsts(half)[:, None]
        tails = laws.tails(own[lead], needs[lead] - k).transpose(1, 0, 2).copy()
        mass, half = laws.mass(law[2, members[firsts(common)], None], k), half.reshape(2, -1)
        for chunk in chunks(len(members), 1 + _CACHE // (s + 4)):
            first, second = (tails.take(side[chunk], axis=0) for side in half)
            first *= mass.take(common[chunk], axis=0)[:, None]
            table[members[chunk]] = np.einsum("pek,pfk->pef", first, second)
    return table.transpose(1, 2, 0)


class EqualCoins:
    """The counts as binomial. Where rates differ, each part of a pair takes its average rate."""

    def __init__(self, counts: Counts) -> None:
        self._counts, self._expected = counts, counts.weights @ counts.rate

    def _average(self, expected: Array, size: Array) -> Array:
        """Rounded on the logit scale, so that few binomial laws are needed."""
        log_odds = np.log(np.maximum(expected, 1e-12) / np.maximum(size - expected, 1e-12))
        return 1 / (1 + np.exp(-np.round(log_odds * 50) / 50))

    def _parts(self, pairs: Pairs) -> tuple[Array, Array]:
        """The sizes and rates of what only the first counts, only the second, and both."""
        counts, units = self._counts, np.array([pairs.first, pairs.second])
        known = np.array([pairs.forward, pairs.backward])
        size = np.vstack([counts.degree[units] - pairs.shared - known, pairs.shared])
        if counts.common_rate is not None:
            return size, np.full(size.shape, counts.common_rate)
        weights = counts.weights
        shared = sparse_products(weights @ sp.diags_array(counts.rate), weights, *units)
        apart = self._expected[units] - shared - known * counts.own_rate[units[::-1]]
        return size, self._average(np.vstack([apart, shared]), size)

    def joint(self, pairs: Pairs, arms: tuple[int, ...]) -> Array:
        """The two exposures' table, given the own treatments of these arms."""
        return joint_chances(*self._parts(pairs), pairs.needs(self._counts, arms)[0])

    def alone(self, arm: int) -> tuple[Array, Array]:
        """Each unit's two chances, and the covariance of its exposure with its standard count."""
        size, need = self._counts.degree, self._counts.need(arm)
        rate = self._average(self._expected, size)
        # A coin decides the exposure when the others fall one short.
        others = Binomials(np.maximum(size - 1, 0), rate)
        covariance = others.mass(others.law, need - 1) * np.sqrt(size * rate * (1 - rate))
        return exposure_chances(size, rate, need), covariance

    def stand_in(self, pairs: Pairs, arms: tuple[int, ...], overlap: Array) -> StandIn:
        """These coins in place of the design."""
        (size, rate), (need, other_need) = self._parts(pairs), pairs.needs(self._counts, arms)
        table = joint_chances(size, rate, need)
        # Where a unit counts the other's own coin, average over both of its sides.
        alone, (linked,) = margins(table), np.nonzero(pairs.forward + pairs.backward)
        other = margins(joint_chances(size[:, linked], rate[:, linked], other_need[:, linked]))
        units = pairs.second, pairs.first
        chance = np.array([self._counts.own_chance(a)[i] for i, a in zip(units, arms[::-1])])
        alone[:, :, linked] = other + chance[:, None, linked] * (alone[:, :, linked] - other)
        variance = size * rate * (1 - rate)
        known = np.array([pairs.forward, pairs.backward]) * chance * (1 - chance)
        deviation = np.sqrt(variance[:2] + variance[2] + known)
        correlation = divide(variance[2], deviation[0] * deviation[1])
        return StandIn(table, alone, deviation, correlation, np.ones(len(pairs)))
