"""Finding, from draws of a design, the rows that move together: its clusters, in effect."""

from __future__ import annotations

from statistics import NormalDist

import numpy as np

from .._arrays import Array, firsts, membership, number_distinct, pattern

LEAST_CORRELATION = 0.1
"""Rows that are less correlated than this count as apart, however many draws could show it."""
_ROUNDS = 4
_ANCHORS = 1000
_BLOCK = 2000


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
