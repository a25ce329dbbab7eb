"""The contrast read as a treatment effect, with Gao and Ding's adjusted network-HAC variance."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from .._arrays import Array, Sparse, membership, offsets, single_out
from .._errors import NotEstimableError
from .._limits import check_limit
from .._networks.links import Links, ball, guarded_product
from .sample import Sample


def scores(sample: Sample) -> tuple[float, Array]:
    """The weighted least-squares contrast, and each unit's share of its error."""
    weight, effect, score = sample.inverse * (sample.outcome >= 0), 0.0, np.zeros(len(sample))
    for arm, sign in ((0, -1), (1, 1)):
        own = weight * (sample.arm == arm)
        if not own.any():
            raise NotEstimableError("An arm has no observed outcome, so there is no EATE.")
        mean = own @ sample.outcome / own.sum()
        effect += sign * float(mean)
        score += sign * own * (sample.outcome - mean) / own.sum()
    return effect, score


def by_group(score: Array, groups: Array) -> float:
    """The variance under the kernel "same group", which needs no adjustment."""
    totals = np.bincount(groups[groups >= 0], score[groups >= 0])
    return float(totals @ totals + score[groups < 0] @ score[groups < 0])


def by_distance(score: Array, rows: Array, links: Links | None, bandwidth: int) -> float:
    """The variance under the kernel "at most `bandwidth` undirected steps apart"."""
    if links is None or bandwidth == 0:
        return float(score @ score)
    if links.cliques is not None and links.bridges is None:
        return by_group(score, links.cliques[rows])
    adjacency = links.explicit()
    return _adjusted(
        score, ball(sp.csr_array(adjacency + adjacency.T), rows, bandwidth)[0][:, rows]
    )


def by_friends_groups(score: Array, rows: Array, links: Links, groups: Array) -> float:
    """The variance under the kernel "the units, or friends of theirs, share a group"."""
    groups = single_out(groups, groups < 0)
    members = membership(groups, int(groups.max()) + 1)
    touched = sp.csr_array(members[rows] + links.explicit()[rows] @ members > 0).astype(np.int32)
    return _adjusted(score, guarded_product(touched, touched.T.tocsr()))


def _adjusted(score: Array, kernel: Sparse) -> float:
    """score' K+ score, where K+ is the kernel with its negative eigenvalues set to 0."""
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
    variance = float((np.bincount(component, score)[full] ** 2).sum())
    order, starts = np.argsort(component, kind="stable"), offsets(size)
    kernel, score = kernel[order][:, order], score[order]
    for c in np.flatnonzero(~full):
        part = slice(starts[c], starts[c + 1])
        values, vectors = np.linalg.eigh(kernel[part, part].toarray().astype(float))
        variance += float(np.maximum(values, 0) @ (score[part] @ vectors) ** 2)
    return variance
