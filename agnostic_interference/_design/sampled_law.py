"""The law of a design that is known only by its draws, and the clusters that these show."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from statistics import NormalDist

import numpy as np

from .._arrays import Array, firsts, membership, number_distinct, pattern
from .draws import Assignment, Sampler, seeded_draws
from .law import Law
from .lottery import Imbalance, Stage
from .residuals import Residuals, centred, places

_PROBES = 2000
"""The first fold of the default simulation, so that a default fit needs no further draws."""
_DRAWS, _DRAWN_CELLS = 500, 2e7
_DRAWS_FOR_RATES = 32

LEAST_CORRELATION = 0.1
"""Rows that are less correlated than this count as apart, however many draws could show it."""
_ROUNDS = 4
_ANCHORS = 1000
_BLOCK = 2000


@dataclass(frozen=True)
class SampledLaw(Law):
    """Any design can be stated so. Its probabilities are then simulated.

    ``source(rng, first, count)`` returns an `Assignment` whose `treated` is a boolean matrix of
    `size` rows by `count` draws, and takes all its randomness from `rng`. It can ignore `first`,
    the number of the first draw, unless it reads from a store of `stored_draws`.
    """

    description: str
    source: Sampler
    size: int
    stored_draws: int | None = None

    @cached_property
    def member(self) -> Array:
        return np.arange(self.size)

    @cached_property
    def moving_together(self) -> Array | None:
        count = min(_PROBES, self.stored_draws or _PROBES)
        drawn = seeded_draws(self.source, self.size, 0, 0, count)
        return moving_together(np.hstack([np.packbits(d.treated, axis=1) for d in drawn]), count)

    def reordered(self, order: Array) -> SampledLaw:
        if (np.diff(order) > 0).all():
            return self  # which may have found the rows that move together already
        return replace(self, source=partial(_in_order, self.source, order))

    def draw(self, rng: np.random.Generator, first: int, count: int) -> Assignment:
        return self.source(rng, first, count)

    def sampler(self) -> Sampler:
        return self.source  # it lasts as long as the model, so a slow one is asked only once

    def stages(self, observed: Assignment) -> list[Stage]:
        return [DrawnStage(self, observed.treated)]

    def residuals(
        self, observed: Assignment, rng: np.random.Generator, least: int
    ) -> list[Residuals]:
        left = None if self.stored_draws is None else self.stored_draws - _DRAWS_FOR_RATES
        if left is not None and left < least:
            return []
        known = observed.treated >= 0
        rate = self.draw(rng, 0, _DRAWS_FOR_RATES).treated[known].mean(axis=1)

        def redraw(rng: np.random.Generator, first: int, count: int) -> Array:
            drawn = self.draw(rng, _DRAWS_FOR_RATES + first, count).treated[known]
            return centred(drawn - rate[:, None])

        residual = centred(observed.treated[known] - rate)
        return [Residuals("treatment", places(known)[:-1], residual, redraw, False, left)]


def _in_order(
    source: Sampler, order: Array, rng: np.random.Generator, first: int, count: int
) -> Assignment:
    return source(rng, first, count).take(order)


@dataclass(frozen=True)
class DrawnStage:
    """The `Stage` of the treatment, with moments from some draws. `treated` is -1 if not known."""

    law: SampledLaw
    treated: Array
    saturation_won = None
    lottery = None

    @cached_property
    def _draws(self) -> Array:
        count = int(np.clip(_DRAWN_CELLS // self.law.size, 100, _DRAWS))
        count = min(count, self.law.stored_draws or count)
        return self.law.draw(np.random.default_rng(1), 0, count).treated

    @property
    def member(self) -> Array:
        return self.law.member

    @property
    def won(self) -> Array:
        return self.treated == 1

    @property
    def rate(self) -> Array:
        return self._draws.mean(axis=1)

    @property
    def random(self) -> Array:
        return self.law.left_to_chance

    def imbalance(self, values: Array) -> Imbalance:
        """The draws' tails need not be normal, so the p-value is at least their own."""
        values = values * (self.treated >= 0)
        rows = np.flatnonzero(values)
        sums, seen = np.einsum("i,ij->j", values[rows], self._draws[rows]), values @ self.won
        if (deviation := sums.std()) <= 1e-9 * np.abs(values).max(initial=0):
            return Imbalance(0.0, 1.0)
        z = (seen - sums.mean()) / deviation
        as_far = np.mean(np.abs(sums - sums.mean()) >= (abs(z) - 1e-9) * deviation)
        return Imbalance(float(z), max(math.erfc(abs(z) / math.sqrt(2)), float(as_far)))


def moving_together(packed: Array, draws: int) -> Array | None:
    """A label for each row, or None if all are apart. `packed` has each row's draws as bits.

    Rows share a label if they agree in every draw, or are joined by a chain of clearly positive
    correlations. A group's total shows its cluster's luck better than one row does, so the groups
    are then joined in the same way, by whether their totals are above average.
    """
    bits = np.unpackbits(packed, axis=1)
    ones = bits.sum(axis=1, dtype=np.int64)
    varies = (ones > 0) & (ones < draws)
    words = np.pad(packed, ((0, 0), (0, -packed.shape[1] % 8))).view(np.int64)
    label = number_distinct(np.where(varies, -1, np.arange(len(ones))), *words.T)
    high = bits[firsts(label)].view(bool)
    for _ in range(_ROUNDS):
        joined = _joined(high, np.bincount(label), draws)
        if joined.max() + 1 == len(high):
            break
        label = joined[label]
        totals = membership(label, joined.max() + 1).T.astype(np.float32) @ bits
        high = totals > totals.sum(axis=1, keepdims=True) / draws
    return label if label.max() + 1 < len(label) else None


def _joined(high: Array, size: Array, draws: int) -> Array:
    """Number the chains of correlation among the rows of `high`, which stand for `size` units.

    Each is compared with at most _ANCHORS others, the largest first, so the work is linear. That
    finds every group if there are few, and splits some where there are hundreds.
    """
    from scipy.sparse.csgraph import connected_components

    ones = high.sum(axis=1)
    (rows,) = np.nonzero((ones > 0) & (ones < draws))
    if len(rows) < 2:
        return np.arange(len(high))
    chance = np.random.default_rng(0).random(len(rows))
    anchors = rows[np.argsort(chance - size[rows])[:_ANCHORS]]
    # Independent rows are joined anywhere at all in about one design of a hundred.
    enough = NormalDist().inv_cdf(0.01 / (len(rows) * len(anchors))) ** 2
    right, links = high[anchors].astype(np.float32), []
    for block in np.array_split(rows, -(-len(rows) // _BLOCK)):
        both = high[block].astype(np.float32) @ right.T
        i, j = _correlated(both, ones[block], ones[anchors], draws, enough)
        links.append([block[i], anchors[j]])
    first, second = np.hstack(links)
    return connected_components(pattern(first, second, (len(high), len(high))), directed=False)[1]


def _correlated(both: Array, a: Array, b: Array, draws: int, enough: float) -> tuple[Array, Array]:
    """The pairs treated together so often that the likelihood ratio statistic exceeds `enough`.

    `a` and `b` count each side's treated draws. Unlike a z score, the likelihood ratio keeps its
    null law where treatment is rare.
    """
    from scipy.special import xlogy

    spread = [np.sqrt(v * (draws - v) / draws) for v in (a, b)]
    least = max(LEAST_CORRELATION, 0.8 * (enough / draws) ** 0.5)
    i, j = np.nonzero(both > np.outer(a, b / draws) + np.outer(least * spread[0], spread[1]))
    k, a, b = both[i, j].astype(float), a[i], b[j]
    cells, margins = (k, a - k, b - k, draws - a - b + k, draws), (a, draws - a, b, draws - b)
    ratio = 2 * (sum(xlogy(v, v) for v in cells) - sum(xlogy(v, v) for v in margins))
    return i[ratio > enough], j[ratio > enough]
