"""Listings of designs with permuted shares, absent members and ineligible rows."""

import math
from itertools import combinations, permutations, product

import numpy as np

from agnostic_interference._moments.tables import MARGIN


def _patterns(present, size, share, by_rate):
    """Each pattern on the first `present` of `size` units, with its probability."""
    found = dict.fromkeys(product((0, 1), repeat=present), 0.0)
    if by_rate:
        return {x: math.prod(share if v else 1 - share for v in x) for x in found}
    low, extra = divmod(round(share * size, 9), 1)
    for count, chance in ((int(low), 1 - extra), (int(low) + 1, extra)):
        for ones in combinations(range(size), count):
            found[tuple(int(i in ones) for i in range(present))] += chance / math.comb(size, count)
    return found


def within_clusters(cluster, first_stage, by_rate, eligible=None, size=None):
    """A design, from a list of (probability, shares by cluster). `by_rate` may be by cluster."""
    eligible = np.ones(len(cluster), bool) if eligible is None else eligible
    rows = [np.flatnonzero((cluster == c) & eligible) for c in range(cluster.max() + 1)]
    size = [len(r) for r in rows] if size is None else size
    rates, order, listed = np.broadcast_to(by_rate, len(rows)), np.concatenate(rows), []
    for chance, shares in first_stage:
        options = [
            [item for item in _patterns(len(r), n, share, rate).items() if item[1] > 0]
            for r, n, share, rate in zip(rows, size, shares, rates)
        ]
        for parts in product(*options):
            x = np.zeros(len(cluster), int)
            x[order] = sum((pattern for pattern, _ in parts), ())
            listed.append((chance * math.prod(p for _, p in parts), x, np.array(shares)[cluster]))
    return listed


def permuted(share, stratum):
    """Every way to permute the clusters' shares within strata, with its probability."""
    share, stratum = np.asarray(share, float), np.asarray(stratum)
    ways = [sorted(set(permutations(share[stratum == s]))) for s in np.unique(stratum)]
    place = np.argsort(np.argsort(stratum, kind="stable"))
    chance = 1 / math.prod(map(len, ways))
    return [(chance, np.concatenate(parts)[place]) for parts in product(*ways)]


def dense(table):
    """A table as cells[a, b, i, j] and rho[i, j], and how many tables each pair has."""
    n, pi = len(table.own), np.column_stack([table.first[table.own], np.ones(len(table.own))])
    cells, rho, times = np.zeros((n, n, MARGIN + 1, MARGIN + 1)), np.zeros((n, n)), np.zeros((n, n))
    for layer in table.layers:
        number = np.full((layer.size, layer.size), -1)
        number[layer.second, layer.first] = layer.table + len(table.cells)
        number[layer.first, layer.second] = layer.table
        number = number[np.ix_(layer.group, layer.group)]
        sign = layer.sign * (number >= 0)
        both_ways = np.concatenate([table.cells, table.cells.swapaxes(1, 2)])
        cells += sign[:, :, None, None] * both_ways[number]
        rho += sign * np.tile(table.ratio, 2)[number]
        times += sign
    cells += (1 - times)[:, :, None, None] * np.einsum("ia,jb->ijab", pi, pi)
    return cells.transpose(2, 3, 0, 1), rho + 1 - times, times
