"""Which pairs of a large simulation get a table of their own.

A pair that is left out still counts, but only to first order in its dependence. So the pairs to
list are those whose dependence may be strong: units that rest on the same treatment or on the same
hidden cluster, and any others that the draws show to be correlated.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ..._arrays import Array, Sparse
from ..._exposure.specification import Specification
from ..._exposure.weights import Weights
from ..._limits import check_limit
from ..tables import MARGIN
from .draws import Hits

MOST_PAIRS = 400_000
"""How many pairs each of the two rules may list, besides the STRONG ones."""
STRONG = 0.5
"""A pair with this correlation is always listed."""

_SCREEN_PRODUCTS = 2e10
_SCREEN_DRAWS = (384, 4096)
_BLOCK_CELLS = 2**22


def close_pairs(
    hits: Hits, specification: Specification, rows: Array, hidden_clusters: Array | None
) -> tuple[Array, Array]:
    """Pairs (first <= second) of the units of `hits`, which are in `rows`. Each is its own pair."""
    n = len(hits)
    keys = [np.arange(n) * (n + 1), _correlated(hits)]
    size = len(specification.contrast[0].threshold)
    for source in (
        [np.arange(size)] if hidden_clusters is None else [hidden_clusters, np.arange(size)]
    ):
        if (shared := _sharing(specification, rows, source)) is not None:
            keys.append(shared)
            break
    return np.divmod(np.unique(np.concatenate(keys)), n)


def _sharing(specification: Specification, rows: Array, source: Array) -> Array | None:
    """The pairs that rest on rows with the same `source`, or None if they are too many."""
    size = int(source.max()) + 1
    reach: Sparse = sp.csr_array((len(rows), size), dtype=np.int64)
    for sets in specification.weights:
        on_sources = Weights(abs(sets.listed), sets.groups).take(rows).summed(source, size)
        if on_sources.entries_in_groups > 50 * MOST_PAIRS:
            return None
        reach = reach + on_sources.written_out()
    reach = reach.astype(bool)
    keys, found, step = [], 0, max(_BLOCK_CELLS // len(rows), 1)
    across = sp.csr_array(reach.T)
    for start in range(0, len(rows), step):
        i, j = (v.astype(np.int64) for v in (reach[start : start + step] @ across).nonzero())
        keys.append(((i + start) * len(rows) + j)[i + start < j])
        if (found := found + len(keys[-1])) > MOST_PAIRS:
            return None
    return np.concatenate(keys)


def _correlated(hits: Hits) -> Array:
    """The pairs that some of the draws show to be correlated, the strongest if they are many."""
    n, width = len(hits), 1 + (hits.conditional or not hits.exhaustive)
    width += hits.conditional and not hits.exhaustive
    wanted = int(np.clip(_SCREEN_PRODUCTS / (width * n) ** 2, *_SCREEN_DRAWS))
    remedy = "Use a design with exact probabilities and moments='exact', or a subset"
    check_limit(
        "operations",
        (width * n) ** 2 * wanted / 1000,
        f"Searching the draws for dependent pairs among {n:,} units takes too long",
        remedy,
    )
    scores = _scores(hits, wanted)
    # Chance alone passes about one pair in 15,000 at four standard errors, which does no harm.
    least = min(4 / np.sqrt(scores.shape[1]), STRONG)
    keys, sizes = np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.float32)
    for start, block in _blocks(scores):
        i, j = np.divmod(np.flatnonzero(block >= least), block.shape[1])
        keys = np.append(keys, (i + start) // width * n + (j + start) // width)
        sizes = np.append(sizes, block[i, j])
        if len(keys) > MOST_PAIRS:
            order = np.argsort(-sizes, kind="stable")
            best = order[np.unique(keys[order], return_index=True)[1]]
            keys, sizes = keys[best], sizes[best]
            if len(keys) > MOST_PAIRS:
                least = min(float(np.partition(sizes, -MOST_PAIRS)[-MOST_PAIRS]), STRONG)
                keys, sizes = keys[sizes >= least], sizes[sizes >= least]
            # A simulated table is kept for every fold, so it costs about four exact ones.
            check_limit("tables", 4 * len(keys), "Too many pairs are strongly dependent", remedy)
    return keys[keys // n < keys % n]


def _scores(hits: Hits, wanted: int) -> Array:
    """For each unit, standardised scores that span its events, by about `wanted` draws."""
    units, parts = np.arange(len(hits)), []
    for fold in range(len(hits.draws)):
        if (left := wanted - int(hits.draws[:fold].sum())) > 0:
            parts.append([hits.bits(event, units, fold)[:, :left] for event in range(MARGIN + 1)])
    unexposed, exposed, met = np.concatenate(parts, axis=2).astype(np.float32)
    compared, chance = unexposed + exposed, hits.chance[:, :, None].astype(np.float32)
    # The arm given that the unit is compared, being compared given T, and T are uncorrelated.
    scores = [exposed - compared * chance[1] / (chance[0] + chance[1])]
    if not hits.exhaustive:
        scores.append(compared - met * (chance[0] + chance[1]) / chance[MARGIN])
    if hits.conditional:
        scores.append(met)
    stacked = np.stack(scores, axis=1).reshape(-1, met.shape[1])
    stacked -= stacked.mean(axis=1, keepdims=True)
    return stacked / np.maximum(np.linalg.norm(stacked, axis=1, keepdims=True), 1e-3)


def _blocks(scores: Array) -> Iterator[tuple[int, Array]]:
    """Absolute correlations of some rows from `start` on with all rows from `start` on."""
    step = max(_BLOCK_CELLS // len(scores), 1)
    for start in range(0, len(scores), step):
        block = scores[start : start + step] @ scores[start:].T
        yield start, np.abs(block, out=block)
