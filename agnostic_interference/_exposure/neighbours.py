"""The sets that an exposure counts: whole groups, or one row for each cluster."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from .._arrays import Array, Sparse, membership, pattern, rows_of
from .._inputs.networks.links import guarded_product
from .weights import Groups, Weights


def among_rows(listed: Sparse, counted: Array) -> Sparse:
    """Each row's set, less the rows that are not counted."""
    return listed if counted.all() else listed @ _diagonal(counted)


def group_sets(label: Array, adjacent: Sparse | None, counted: Array) -> Weights:
    """The members of the other, adjacent groups or, without any, the own group less oneself."""
    own = _diagonal(counted & (label >= 0) & (adjacent is None))
    if adjacent is None:
        reach = _diagonal(np.ones(max(label.max() + 1, 1)))
    else:
        reach = adjacent - _diagonal(adjacent.diagonal())
    return Weights(-own, Groups.of_rows(label, reach, counted))


def cluster_sets(sets: Weights, stands_for: Array, rows: Array) -> Weights:
    """For the marked rows, one row for each cluster in their set, the own cluster aside.

    Row ``stands_for[i]`` is treated exactly when the cluster of row i is.
    """
    size = len(stands_for)
    to_cluster = membership(stands_for, size)
    if (groups := sets.groups) is None:
        reached = _diagonal(rows) @ sets.listed @ to_cluster
    elif np.array_equal(groups.label, groups.label[stands_for]):
        # Each cluster lies in one group, so the groups stay whole and nothing is written out.
        counted = np.bincount(stands_for, groups.counted, size) > 0
        in_own = np.append(groups.reach.diagonal() > 0, False)[groups.label] & counted[stands_for]
        own = membership(np.where(in_own, stands_for, -1), size).astype(np.int32)
        return Weights(-own, Groups.of_rows(groups.label, groups.reach, counted))
    else:
        by_group = sp.csr_array(groups.members.T @ to_cluster)
        reached = guarded_product(_diagonal(rows) @ groups.looked_at, by_group)
    row, cluster = rows_of(reached), reached.indices
    other = (cluster != stands_for[row]) & (reached.data > 0)
    return Weights(pattern(row[other], cluster[other], (size, size)))


def _diagonal(values: Array) -> Sparse:
    return sp.diags_array(values.astype(np.int32), dtype=np.int32, format="csr")
