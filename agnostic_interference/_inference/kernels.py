"""Which pairs of analysed units the EATE's variance takes to be dependent."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from operator import matmul

import numpy as np
import scipy.sparse as sp

from .._arrays import (
    Array,
    Sparse,
    firsts,
    membership,
    number_distinct,
    number_rows,
    offsets,
    pattern,
    rows_of,
    single_out,
    sum_by,
)
from .._inputs.networks.links import Links, ball, guarded_product
from .._limits import check_limit, within_limit

_DECOMPOSED_UP_TO = 2000
"""With more units, a kernel of clusters and links is only multiplied by, and never formed."""
_LANCZOS_STEPS = 400


@dataclass(frozen=True)
class Kernel:
    """A 0/1 matrix K over the analysed units.

    Attributes
    ----------
    variances
        For each column s of scores, s' K+ s. K+ is K with its negative eigenvalues set to 0.
    blocks
        Numbers groups in which K pairs all units with each other; single units if none are known.
    pairs
        K itself, if it is written out.
    favour
        Among several kernels, another is reported only if its variance is this many times larger.
    """

    name: str
    variances: Callable[[Array], Array]
    blocks: Array
    pairs: Sparse | None = None
    favour: float = 1.0

    def joins(self, labels: Array) -> bool:
        """Whether all units with the same label are known to be paired."""
        if self.pairs is None:
            return _nested(labels, self.blocks)
        inside = labels[rows_of(self.pairs)] == labels[self.pairs.indices]
        return bool(inside.sum() == (np.bincount(labels) ** 2).sum())


def same_group(name: str, groups: Array) -> Kernel:
    """Units with the same label, if it is not negative. This kernel needs no adjustment."""
    blocks = _numbered(groups)

    def variances(scores: Array) -> Array:
        return (sum_by(blocks, scores, len(blocks)) ** 2).sum(axis=0)

    return Kernel(name, variances, blocks)


def by_distance(rows: Array, links: Links | None, bandwidth: int) -> Kernel:
    """Units at most `bandwidth` undirected steps apart."""
    name, alone = f"bandwidth {bandwidth}", np.arange(len(rows))
    if links is None or bandwidth == 0:
        return same_group(name, alone)
    groups = alone if links.cliques is None else links.cliques[rows]
    if links.cliques is not None and links.bridges is None:
        return same_group(name, groups)
    adjacency = links.explicit()
    near = ball(sp.csr_array(adjacency + adjacency.T), rows, bandwidth)[0][:, rows]
    return _listed(name, near, groups)


def by_friends_groups(rows: Array, links: Links, groups: Array) -> Kernel:
    """Units that share a group, or whose friends do."""
    groups = single_out(groups, groups < 0)
    members = membership(groups, int(groups.max()) + 1)
    touched = sp.csr_array(members[rows] + links.explicit()[rows] @ members > 0).astype(np.int32)
    pairs = guarded_product(touched, touched.T.tocsr())
    return _listed("same group, or friends there", pairs, groups[rows])


def or_same_cluster(kernel: Kernel, cluster: Array) -> Kernel:
    """The pairs of a kernel by distance, and the units of a cluster."""
    name, cluster = f"same cluster, or {kernel.name}", _numbered(cluster)
    # K stays in factors, since clusters and groups may be large.
    if kernel.pairs is None:
        group = kernel.blocks
        if _nested(group, cluster):
            return same_group(name, cluster)
        either = [_members(cluster), _members(group)]
        both = _members(number_distinct(cluster, group))
        left, right = [*either, both], [*either, -both]
    else:
        near = kernel.pairs
        first, second = rows_of(near), near.indices
        if not (across := cluster[first] != cluster[second]).any():
            return same_group(name, cluster)
        left = [_members(cluster), pattern(first[across], second[across], near.shape)]
        right = [left[0], _members(np.arange(len(cluster)))]
    factors = [sp.hstack(left), sp.hstack(right).T]
    return Kernel(name, partial(_factored, factors), cluster)


def by_friends_clusters(rows: Array, links: Links, cluster: Array) -> Kernel:
    """Units that share a cluster, or whose friends do: their arms rest on a common draw.

    The `cluster` is known for the `rows` alone, so any other unit counts as one of its own.
    """
    label = np.full(links.adjacency.shape[0], -1)
    label[rows] = cluster
    members = _members(_numbered(label))
    if links.cliques is None:
        reached = links.adjacency[rows] @ members
    else:
        groups = membership(links.cliques, int(links.cliques.max()) + 1)
        reach = groups if links.bridges is None else groups + groups @ links.bridges
        reached = guarded_product(reach[rows], sp.csr_array(groups.T @ members > 0))
    touched = sp.csr_array(members[rows] + reached > 0).astype(np.int32).sorted_indices()
    kind = number_rows(touched)  # units that touch the same clusters have the same row of K
    touched, alike = touched[firsts(kind)], _members(kind)
    factors = [alike, guarded_product(touched, touched.T.tocsr()), alike.T]
    return Kernel("same cluster, or friends there", partial(_factored, factors), _numbered(cluster))


def _numbered(groups: Array) -> Array:
    return number_distinct(single_out(groups, groups < 0))


def _members(labels: Array) -> Sparse:
    return membership(labels, int(labels.max()) + 1)


def _nested(inner: Array, outer: Array) -> bool:
    """Whether each of the inner groups lies within one of the outer."""
    return bool(number_distinct(inner, outer).max() == number_distinct(inner).max())


def _listed(name: str, pairs: Sparse, groups: Array) -> Kernel:
    return Kernel(name, partial(_adjusted, pairs), _numbered(groups), pairs)


def _adjusted(kernel: Sparse, scores: Array) -> Array:
    """s' K+ s, from the eigenvalues of each connected component."""
    from scipy.sparse.csgraph import connected_components

    component = connected_components(kernel, directed=False)[1]
    size = np.bincount(component)
    full = np.bincount(component, np.diff(kernel.indptr)) == size**2
    check_limit(
        "dense",
        size[~full].max(initial=0),
        "The EATE's kernel joins too many units into one component for its eigenvalues",
        "Use a group kernel, as in eate(kernel='village')",
    )
    variances = (sum_by(component, scores, len(size))[full] ** 2).sum(axis=0)
    order, starts = np.argsort(component, kind="stable"), offsets(size)
    kernel, scores = kernel[order][:, order], scores[order]
    for c in np.flatnonzero(~full):
        part = slice(starts[c], starts[c + 1])
        values, vectors = np.linalg.eigh(kernel[part, part].toarray().astype(float))
        variances += np.maximum(values, 0) @ (vectors.T @ scores[part]) ** 2
    return variances


def _factored(factors: list[Sparse], scores: Array) -> Array:
    """s' K+ s where K is the product of the factors, at any size."""
    factors = [sp.csr_array(factor, dtype=float) for factor in factors]
    if len(scores) <= _DECOMPOSED_UP_TO and within_limit("dense", len(scores)):
        return _adjusted(sp.csr_array(reduce(matmul, factors)), scores)

    def times(vector: Array) -> Array:
        for factor in reversed(factors):
            vector = factor @ vector
        return vector

    return np.array([_lanczos(times, score) for score in scores.T])


def _lanczos(times: Callable[[Array], Array], score: Array) -> float:
    """s' K+ s from products with K alone, by Lanczos quadrature.

    The steps build a small tridiagonal T with e' T^k e = s' K^k s / s's, for the first unit vector
    e and every power k below twice their number. So e' T+ e is close to s' K+ s / s's.
    """

    if not (length := float(np.linalg.norm(score))):
        return 0.0
    earlier, vector = np.zeros(len(score)), score / length
    diagonal, beside = [], [0.0]
    for _ in range(_LANCZOS_STEPS):
        rest = times(vector) - beside[-1] * earlier
        diagonal.append(float(rest @ vector))
        rest -= diagonal[-1] * vector
        beside.append(float(np.linalg.norm(rest)))
        if beside[-1] < 1e-9:
            break
        earlier, vector = vector, rest / beside[-1]
    # Written out, since scipy's tridiagonal routine can fail on the repeated eigenvalues.
    values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside[1:-1], -1))
    return length**2 * float(np.maximum(values, 0) @ vectors[0] ** 2)
