"""Exact probabilities for one exposure, where all coins have one rate and count once each."""

from __future__ import annotations

import numpy as np

from .._arrays import Array, chunks, firsts, number_distinct, offsets, ragged_index
from .._limits import check_limit
from .convolution.count_laws import LogFalling
from .declining import declines_beyond_limits
from .near_pairs import CountedUnits, NearPairs, Pairs
from .one_exposure import Counts
from .tables import ARMS, FLOOR, PairTable, Propensities

_CACHE = 2**15


def propensities(counts: Counts) -> Propensities:
    """The propensities, where the counts are binomial."""
    term, rate = counts.term, np.full(len(counts), counts.common_rate)

    def chances(need: Array) -> Array:
        return exposure_chances(counts.degree, rate, need)

    by_level = {level: chances(counts.need(level)) for level in set(counts.own_levels)}
    observed = np.column_stack([by_level[v][e] for v, e in zip(counts.own_levels, term.reached)])
    lowest = observed
    if term.own is not None:
        lowest = observed = observed * np.column_stack([counts.own_chance(a) for a in ARMS])
    elif counts.own_weight.any():  # the other value of the own treatment changes what is needed
        other = counts.threshold - counts.own_weight * (1 - counts.own_value[:, 0])
        lowest = np.minimum(observed, chances(other).T)
    return Propensities(*(np.where(v > 0, np.maximum(v, FLOOR), 0) for v in (observed, lowest)))


@declines_beyond_limits
def pair_table(units: CountedUnits) -> PairTable:
    """The pair table, where the counts are binomial."""
    counts = units.counts
    near = NearPairs(counts, table_each=units.varied)
    pairs, shape = units.shapes(near, alike=True)
    size = part_sizes(counts, pairs)
    rate = np.full(size.shape, counts.common_rate)
    return units.table(
        near, pairs, shape, lambda arms: joint_chances(size, rate, pairs.needs(counts, arms)[0])
    )


def part_sizes(counts: Counts, pairs: Pairs) -> Array:
    """How many members only the first counts, only the second, and both; besides their own."""
    degree = counts.degree[np.array([pairs.first, pairs.second])]
    known = np.array([pairs.forward, pairs.backward])
    return np.vstack([degree - pairs.shared - known, pairs.shared])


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
