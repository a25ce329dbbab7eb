"""Exact pair tables for one exposure to a few independent coins, with any weights and rates.

With chi_m = (x_m - p_m) / sqrt(p_m q_m), the products of chi over the subsets S of a unit's coins
are orthonormal, and its exposure is f = sum of f_S chi_S. A coin that only one of two units counts
averages to 0, so E[f g] is the sum of f_S g_S over the subsets of the coins that both count.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._arrays import Array, batches, entries_at, offsets, ragged_index, with_data
from .._limits import Excess, current_limits, excess_over
from .declining import Declined, declines_beyond_limits
from .near_pairs import CountedUnits, NearPairs, Pairs
from .one_exposure import Counts
from .products import ones_of, sparse_products
from .tables import FLOOR, PairTable

BUDGET, BUDGET_PER_PAIR = 2e8, 100
"""The steps that it may take unless it must be exact: about a second, and more for many pairs."""
_CACHE = 2**15
_MOST_COINS = 20
_ROUNDING = 1e-12


@declines_beyond_limits
def pair_table(units: CountedUnits, *, exact: bool) -> PairTable | Declined:
    """The pair table, where members are independent. If it must be `exact`, it has no budget."""
    counts, near = units.counts, units.overlapping
    if exact:
        most = most_coins(counts, near, current_limits()["operations"])
    else:
        most, _ = affordable_coins(counts, near)
    if most < counts.degree.max():
        return Declined("Some units count too many coins for a Fourier expansion.")
    pairs, shape = units.shapes(near, alike=False)
    expansion = FourierExpansion(counts, counts.rate)
    return units.table(near, pairs, shape, lambda arms: expansion.joint(pairs, arms))


def affordable_coins(counts: Counts, near: NearPairs) -> tuple[int, Excess | None]:
    """`most_coins` within the budget; and the size limit, if that shuts out further units."""
    budget = BUDGET + BUDGET_PER_PAIR * len(near)
    most = most_coins(counts, near, budget)
    if (excess := excess_over("operations", budget)) is None:
        return most, None
    fewer = most_coins(counts, near, excess.allowed)
    shut_out = (fewer < counts.degree) & (counts.degree <= most)
    return fewer, excess if shut_out.any() else None


def most_coins(counts: Counts, near: NearPairs, steps: float) -> int:
    """Up to how many coins the units may count for them and their pairs to take these steps."""
    degree, sizes = np.minimum(counts.degree, _MOST_COINS + 1), np.arange(_MOST_COINS + 2)
    units = np.bincount(degree, minlength=len(sizes)) * np.exp2(sizes) * (sizes + 4) / 4
    larger = np.maximum(degree[near.first], degree[near.second])
    pairs = np.bincount(larger, np.exp2(np.minimum(near.shared, 30)), len(sizes))
    total = np.cumsum(units * len(set(counts.own_levels)) + pairs * len(counts.own_level_pairs))
    return int(np.searchsorted(total[:-1], steps, side="right")) - 1


class FourierExpansion:
    """The counts as independent coins at these rates, for units that count at `most` so many."""

    def __init__(self, counts: Counts, rate: Array, most: int = _MOST_COINS) -> None:
        if (many := counts.degree > most).any():
            kept = sp.diags_array(~many, dtype=np.int64) @ counts.weights
            kept.eliminate_zeros()
            counts = replace(counts, weights=kept.sorted_indices())
        self._counts, self._rate = counts, rate
        self._starts = offsets(1 << counts.degree)
        self._bits = with_data(counts.weights, 1 << ragged_index(counts.degree)[1])
        # Expanding the rarer of the exposure and its complement keeps a small chance accurate.
        mean = counts.weights @ self._rate
        self._flipped = {a: counts.need(a) <= mean for a in set(counts.own_levels)}
        self._coefficients = {a: self._transform(a) for a in set(counts.own_levels)}

    def _transform(self, arm: int) -> Array:
        """Every f_S, with S as the bits of its place among the unit's."""
        counts, w, found = self._counts, self._counts.weights, np.empty(self._starts[-1])
        need = counts.need(arm)
        for size in map(int, np.unique(counts.degree)):
            (alike,) = np.nonzero(counts.degree == size)
            for chunk in batches(np.full(len(alike), 2**size), 4 * _CACHE):
                units = alike[chunk]
                entry = w.indptr[units] + np.arange(size)[:, None]
                total = _subset_sums(-need[units], w.data[entry])
                f = ((total >= 0) != self._flipped[arm][units]).astype(float)
                for bit, p in enumerate(self._rate[w.indices[entry]]):
                    off, on = f.reshape(-1, 2, 2**bit, len(units)).swapaxes(0, 1)
                    on -= off
                    off += p * on
                    on *= np.sqrt(p * (1 - p))
                found[self._starts[units, None] + np.arange(2**size)] = f.T
        return found

    def joint(self, pairs: Pairs, arms: tuple[int, ...]) -> Array:
        """The two exposures' table, given the own treatments of these arms.

        Rounding cannot tell an impossible cell from a rare one. With fair coins every term is a
        short binary fraction and nothing is rounded, so they settle which cells are possible.
        """
        ones = ones_of(self._bits)
        left = sp.hstack([self._bits, ones], format="csr")
        right = sp.hstack([ones, self._bits * 2**_MOST_COINS], format="csr")
        packed = sparse_products(left, right, pairs.first, pairs.second)
        masks = np.array([packed & 2**_MOST_COINS - 1, packed >> _MOST_COINS])
        table = self._table(pairs, arms, masks)
        (doubtful,) = np.nonzero(table.min(axis=(0, 1)) < _ROUNDING)
        if len(doubtful) and (self._rate[self._bits.indices] != 0.5).any():
            possible = self._fair._table(pairs[doubtful], arms, masks[:, doubtful]) > 0
            table[:, :, doubtful] = np.maximum(table[:, :, doubtful], FLOOR) * possible
        return table

    @cached_property
    def _fair(self) -> FourierExpansion:
        return FourierExpansion(self._counts, np.full(len(self._rate), 0.5))

    def _table(self, pairs: Pairs, arms: tuple[int, ...], masks: Array) -> Array:
        """`masks` has, for each side, the bits of the coins that both count."""
        counts, units = self._counts, (pairs.first, pairs.second)
        # The other unit's own coin is known, which turns f_S into f_S + chi f_(S and that coin).
        known, chi = [], []
        for i, j, b, weight in zip(units, units[::-1], arms[::-1], (pairs.forward, pairs.backward)):
            member = np.where(weight > 0, counts.own[j], -1)
            p = np.where(weight > 0, self._rate[member], 0.5)
            known.append(entries_at(self._bits, i, member))
            chi.append((weight > 0) * (counts.own_value[j, b] - p) / np.sqrt(p * (1 - p)))

        both, alone = np.empty(len(pairs)), np.empty((2, len(pairs)))
        group = (2 * pairs.shared + (known[0] + known[1] > 0)).astype(np.int8)
        order, ends = np.argsort(group, kind="stable"), offsets(np.bincount(group))
        for g in map(int, np.flatnonzero(np.diff(ends))):
            step = max(4 * _CACHE >> g // 2 + 2, 8)
            for start in range(ends[g], ends[g + 1], step):
                chunk, sides = order[start : min(start + step, ends[g + 1])], []
                for side, arm in enumerate(arms):
                    bits = _lowest_bits(masks[side, chunk], g // 2)
                    place = _subset_sums(self._starts[units[side][chunk]], bits)
                    f = self._coefficients[arm].take(place)
                    if g % 2:
                        place += known[side][chunk]
                        f += chi[side][chunk] * self._coefficients[arm].take(place)
                    alone[side, chunk] = f[0]
                    sides.append(f)
                both[chunk] = np.einsum("sp,sp->p", *sides)

        u, v = alone
        table = np.array([[1 - u - v + both, v - both], [u - both, both]])
        table = np.where(self._flipped[arms[0]][pairs.first], table[::-1], table)
        return np.where(self._flipped[arms[1]][pairs.second], table[:, ::-1], table)


def _lowest_bits(mask: Array, count: int) -> Array:
    """The masks taken apart into their `count` bits, lowest first."""
    bits = np.empty((count, len(mask)), dtype=np.int64)
    for bit in bits:
        bit[:] = mask & -mask
        mask = mask - bit
    return bits


def _subset_sums(start: Array, parts: Array) -> Array:
    """Row S is `start` plus the rows of `parts` that the bits of S choose."""
    sums = np.empty((2 ** len(parts), len(start)), dtype=np.int64)
    sums[0] = start
    for bit, part in enumerate(parts):
        np.add(sums[: 2**bit], part, out=sums[2**bit : 2 ** (bit + 1)])
    return sums
