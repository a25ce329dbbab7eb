"""Pair tables from draws of the design."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import NoReturn

import numpy as np
import scipy.sparse as sp

from ..._arrays import Array, Sparse, firsts
from ..._errors import DataWarning, warn
from ..tables import MARGIN, Layer, PairTable
from .draws import Hits
from .remainder import Remainder

PAIR_COUNT = 10
"""How often a pair must be seen in a cell, or be expected in one that is never seen."""

FIRST_ORDER = (
    "In the score and residual variances, pairs that the draws show to be at most weakly dependent "
    "enter to first order."
)

Refuse = Callable[[Array, float], NoReturn]
"""``refuse(two units, how often they were seen)``."""


class DrawnTables:
    """The tables of the pairs (`first` <= `second`) of groups, with the other pairs as a remainder.

    The units of a `group` agree in every draw, and `hits` is by group. `arm` is by unit. A `strict`
    table trusts no cell that was seldom seen.
    """

    def __init__(
        self,
        hits: Hits,
        group: Array,
        arm: Array,
        pairs: tuple[Array, Array],
        refuse: Refuse,
        *,
        strict: bool,
    ) -> None:
        self._hits, self._group, self._arm, self._strict = hits, group, arm, strict
        self._first, self._second = first, second = pairs
        self._refuse = refuse
        self._by_fold = hits.together(first, second)
        self._total = self._by_fold.sum(axis=0, dtype=np.int32)
        self._own = np.flatnonzero(first == second)
        n, numbers = len(hits), np.arange(len(first))
        self._layer = Layer(group, n, first, second, numbers)
        self._listed: dict[int | None, Sparse] = {}
        self._remainder = None
        if len(first) < n * (n + 1) // 2:
            self._remainder = Remainder(hits, group, self._first_order)

    @property
    def approximation(self) -> str | None:
        """What the summary must say."""
        return None if self._remainder is None else FIRST_ORDER

    def table(self, without: int | None = None) -> PairTable:
        """For a variance that divides by each pair's observed cell; from all folds or all but one.

        A cell seen k times in D draws is taken as about (k + 1) / D, because the reciprocal of that
        is unbiased but for the chance q of seeing it never. And then the cell counts as impossible,
        which more than makes up: with u the unknown phi, the pair's term errs by q u_i u_j >= 0.
        """
        counts = self._counts(without)
        arms = counts[:MARGIN, :MARGIN]
        factor = self._unbiasing(counts, arms, counts[:MARGIN, MARGIN][:, self._own])
        arms[:] = np.maximum(arms * factor, self._observed_cells)
        return self._assemble(counts, without)

    def pooled(self, without: int | None = None) -> PairTable:
        """For a variance that divides by each pair's chance of being compared together.

        Given that count, the share of each cell in it is unbiased as it stands. So all four cells
        are scaled alike, to take the bias out of the reciprocal of their sum.
        """
        self._check_compared()
        counts = self._counts(without)
        arms, compared = counts[:MARGIN, :MARGIN], counts[:MARGIN, MARGIN].sum(axis=0)
        arms *= self._unbiasing(counts, arms.sum(axis=(0, 1)), compared[None, self._own])
        return self._assemble(counts, without)

    def _counts(self, without: int | None) -> Array:
        counts = self._total if without is None else self._total - self._by_fold[without]
        return counts.astype(float)

    def _unbiasing(self, counts: Array, cells: Array, alone: Array) -> Array:
        """1 plus the first-order relative bias of 1 / cell against the product of the `alone`.

        It is tiny in each pair, but has one sign in all, so it would come to rival the variance.
        """
        whole = 1 / np.maximum(counts[MARGIN, MARGIN], 1)
        each = 1 / np.maximum(alone, 1) - whole[self._own]
        bias = 1 / np.maximum(cells, 1) - whole
        bias = bias - each[:, None, self._first] - each[None, :, self._second]
        return 1 + bias * (self._first != self._second)

    def _assemble(self, counts: Array, without: int | None) -> PairTable:
        cells = (counts / np.maximum(counts[MARGIN, MARGIN], 1)).transpose(2, 0, 1)
        p = cells[self._own, :MARGIN, MARGIN]
        # Only the paper's variance has a use for rho, and it takes its moments literally.
        table = PairTable(
            cells,
            p[self._first],
            p[self._second],
            np.ones(len(cells)),
            (self._layer,),
            self._own[self._group],
            self._group,
        )
        if self._remainder is None:
            return table
        remainder = partial(self._remainder.background, without=without)
        return replace(table, remainder=remainder, approximation=FIRST_ORDER)

    def _first_order(self, without: int | None) -> Sparse:
        """g(a, b) - g(T, T) of the listed pairs, which the remainder must leave out."""
        if without not in self._listed:
            counts, i, j, n = self._counts(without), self._first, self._second, len(self._hits)
            draws = self._hits.draws[np.arange(len(self._hits.draws)) != without].sum()
            p = np.array([counts[event, event, self._own] for event in range(MARGIN + 1)]) / draws

            def ratio(a: int, b: int) -> Array:
                return counts[a, b] / (draws * p[a, i] * p[b, j])

            cells, of_t = list(np.ndindex(MARGIN, MARGIN)), ratio(MARGIN, MARGIN)
            values = [(ratio(a, b) - of_t) * np.where(i == j, 0.5, 1) for a, b in cells]
            rows, columns = np.hstack([[a * n + i, b * n + j] for a, b in cells])
            half = sp.csr_array((np.concatenate(values), (rows, columns)), shape=(2 * n, 2 * n))
            self._listed = {without: half + half.T}
        return self._listed[without]

    @cached_property
    def _observed_cells(self) -> Array:
        """Marks each pair's observed cell, after refusing if the cells cannot be trusted."""
        arm, i, j = self._group_arm, self._first, self._second
        arms = np.arange(MARGIN)[:, None]
        observed = (arm[i] == arms)[:, None] & (arm[j] == arms)[None]
        cells, both = self._total[:MARGIN, :MARGIN], self._total[MARGIN, MARGIN]
        p = self._hits.chance[:MARGIN] / self._hits.chance[MARGIN]
        expected = np.where(cells == 0, both * p[:, None, i] * p[None, :, j], both)
        if self._strict:
            self._require(np.where(observed, cells, expected).min(axis=(0, 1)))
            return np.zeros_like(observed)
        self._check_compared()
        # A cell of chance P is observed, yet never drawn, with chance P (1 - P)^D < 1 / (e D). More
        # such cells than that allows, or one that had every opportunity, speak against the design.
        unseen = observed & (cells == 0)
        if unseen.sum() <= 2 * len(i) / self._hits.draws.sum():
            unseen &= expected > 10 * PAIR_COUNT
        self._require(np.where(unseen.any(axis=(0, 1)), 0, np.inf))
        if self._remainder is not None:
            self._warn_if_noisy()
        return observed

    def _warn_if_noisy(self) -> None:
        """Warn if the unlisted pairs that carry the variance seldom come up in their observed cell.

        A unit weighs 1 / pi^2 in the variance, and its event of chance p adds noise of 1 / p.
        """
        (units,) = np.nonzero(self._arm >= 0)
        group, draws = self._group[units], int(self._hits.draws.sum())
        chance = self._hits.chance[self._arm[units], group]
        weight = (self._hits.chance[MARGIN, group] / chance) ** 2
        if (expected := draws / np.average(1 / chance, weights=weight) ** 2) < PAIR_COUNT:
            more = float(f"{10 * PAIR_COUNT * draws / expected:.0e}")
            warn(
                f"{draws:,} draws are few for so rare an arm: two of its units come up together "
                f"about {expected:.1f} times. The bound is noisy, and is likely to be lower than "
                f"it need be. Use moments=Simulated(draws={more:_.0f}), min_propensity= or a "
                "contrast with larger arms.",
                DataWarning,
            )

    def _check_compared(self) -> None:
        """Refuse if a pair's T, or the comparing of both, came up too seldom."""
        compared, total = self._group_arm >= 0, self._total
        both = compared[self._first] & compared[self._second]
        self._require(np.where(both, total[:MARGIN, :MARGIN].sum(axis=(0, 1)), total[-1, -1]))
        if self._remainder is not None:
            chance = np.where(compared, self._hits.chance[:MARGIN].sum(axis=0), 1)
            rarest = np.argsort(chance)[:2]
            if (expected := self._hits.draws.sum() * chance[rarest].prod()) < PAIR_COUNT:
                self._refuse(firsts(self._group)[rarest], expected)

    @cached_property
    def _group_arm(self) -> Array:
        return self._arm[firsts(self._group)]

    def _require(self, seen: Array) -> None:
        seen = np.where(self._first == self._second, np.inf, seen)
        if seen[worst := int(seen.argmin())] < PAIR_COUNT:
            pair = [self._first[worst], self._second[worst]]
            self._refuse(firsts(self._group)[pair], float(seen[worst]))
