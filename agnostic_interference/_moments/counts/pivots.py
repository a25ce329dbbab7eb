"""How often each of a unit's independent, weighted coins decides its exposure."""

from __future__ import annotations

import numpy as np

from ..._arrays import Array, Sparse, batches, rows_of
from ..._limits import check_limit
from ..convolution.count_laws import FLOOR

_BATCH = 2**19


def pivots(weights: Sparse, rate: Array, need: Array) -> tuple[Array, Array]:
    """``[e, unit]``: the chances that the count is below `need`, and that it is not.

    And for each entry of `weights`, how much likelier exposure is with that coin than without it.
    """
    degree, total, row = np.diff(weights.indptr), weights.sum(axis=1), rows_of(weights)
    # Where exposure is likely, count the untreated, so that the small chance keeps its digits.
    flipped = need <= weights @ rate
    need = np.where(flipped, total - need + 1, need)
    p = np.where(flipped[row], 1 - rate[weights.indices], rate[weights.indices])
    rare, pivot = (need <= 0).astype(float), np.zeros(weights.nnz)
    uncertain = (need > 0) & (need <= total)
    check_limit(
        "operations",
        float((degree * need) @ uncertain),
        "The exposures count very many units, in many clusters",
        "Use smaller neighbourhoods or a subset",
    )
    for size in np.unique(degree[uncertain]):
        (alike,) = np.nonzero(uncertain & (degree == size))
        alike = alike[np.argsort(need[alike], kind="stable")]
        for batch in batches(size * need[alike], _BATCH):
            units = alike[batch]
            entry = weights.indptr[units] + np.arange(size)[:, None]
            rare[units], pivot[entry] = _both_ways(weights.data[entry], p[entry], need[units])
    rare[uncertain] = np.clip(rare[uncertain], FLOOR, 1)
    common = np.where(uncertain, np.maximum(1 - rare, FLOOR), 1 - rare)
    return np.where(flipped, [rare, common], [common, rare]), np.maximum(pivot, 0)


def _both_ways(weight: Array, p: Array, need: Array) -> tuple[Array, Array]:
    """For coins by units. A coin's effect, given what those before it left lacking, is averaged."""
    lacking, units = np.arange(need.max() + 1), np.arange(len(need))
    starts = (units * len(lacking))[:, None]
    reached = np.tile((lacking == 0).astype(float), (len(need), 1))
    effects = []
    for w, chance in zip(weight[::-1, :, None], p[::-1, :, None]):
        effects.append(reached.take(starts + np.maximum(lacking - w, 0)) - reached)
        reached = reached + chance * effects[-1]
    law, pivot = np.zeros((len(need), len(lacking) + 1)), []
    law[units, need] = 1  # the last column stays 0, for what lies beyond
    for w, chance, effect in zip(weight[:, :, None], p[:, :, None], effects[::-1]):
        pivot.append(np.einsum("us,us->u", law[:, :-1], effect))
        treated = np.take_along_axis(law, np.minimum(lacking + w, len(lacking)), axis=1)
        law[:, :-1] = (1 - chance) * law[:, :-1] + chance * treated
    return reached[units, need], np.array(pivot)
