"""Products of two sparse matrices with the same rows: how large, and chosen entries of them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from .._arrays import (
    Array,
    Sparse,
    batches,
    chunks,
    entries_at,
    offsets,
    pattern,
    positions,
    rows_of,
    with_data,
)
from .._limits import check_limit, within_limit

_BLOCK = 2_000_000
_SAMPLE, _LONG, _FEW, _CACHE = 200, 150_000, 200, 2**18


def ones_of(matrix: Sparse) -> Sparse:
    """With 1 for every stored entry."""
    return with_data(matrix, np.ones(matrix.nnz, dtype=np.int64))


def _steps(left: Sparse, right: Sparse) -> Array:
    """The multiplications that each row of ``left @ right.T`` takes."""
    return ones_of(left) @ np.bincount(right.indices, minlength=right.shape[1])


def count_meetings(left: Sparse, right: Sparse) -> float:
    """About how many entries ``left @ right.T`` has, from a sample of its rows.

    A row has at most one entry for each multiplication. Rows are sampled at even steps of that
    bound, and the share of it that they attain is applied to the whole.
    """
    most = np.minimum(_steps(left, right), right.shape[0])
    total = np.cumsum(most, dtype=float)
    if not len(most) or not total[-1]:
        return 0.0
    size = int(np.clip(2e7 / (right.nnz + 1), 20, _SAMPLE))
    rows = np.searchsorted(total, (np.arange(size) + 0.5) / size * total[-1])
    met = np.bincount((ones_of(right) @ ones_of(left[rows]).T).indices, minlength=size)
    return float(total[-1] * np.mean(met / most[rows]))


def check_meetings(matrix: Sparse, *, table_each: bool) -> None:
    """Refuse to list the pairs of rows with a column in common, if they are too many."""
    popularity = np.bincount(matrix.indices, minlength=1).astype(float)
    pairs = steps = float(popularity @ (popularity - 1)) / 2
    if not within_limit("overlaps", steps) or (table_each and not within_limit("tables", steps)):
        pairs = min(count_meetings(matrix, matrix) / 2, steps)
    cause = (
        "Too many pairs of units are dependent: the most widely counted unit or cluster (a hub) "
        f"enters the exposure of {popularity.max():,.0f} units"
    )
    remedy = "Leave hubs out with among=, write groups as group(column), or analyse a subset"
    for limit, needed in (
        ("overlaps", pairs),
        ("tables", pairs * table_each),
        ("operations", steps),
    ):
        check_limit(limit, needed, cause, remedy, margin=1.5)


def upper_blocks(left: Sparse, right: Sparse) -> Iterator[tuple[int, Sparse]]:
    """``left @ right.T`` by blocks of rows, each from its first row's column onwards."""
    steps = _steps(left, right)
    # Each block transposes what is left of `right`, so it must be large beside that.
    for rows in batches(steps, max(_BLOCK, 2 * right.nnz, int(steps.sum()) // 16)):
        yield rows.start, left[rows] @ right[rows.start :].T


def upper_entries(
    left: Sparse, right: Sparse, also: Sparse | None = None
) -> Iterator[tuple[Array, Array, Array]]:
    """The entries of ``left @ right.T + also`` above the diagonal: rows, columns and values.

    `left` and `right` hold positive integers in the same places. scipy's product scatters into a
    vector as long as a row, which is slow once that outgrows the cache. Long rows with few terms
    are therefore summed by sorting the terms.
    """
    size, also = left.shape[0], also if also is not None and also.nnz else None
    popularity = np.bincount(left.indices).astype(float)
    if size < _LONG or popularity @ popularity > _FEW * size or also is not None:
        for start, block in upper_blocks(left, right):
            if also is not None:
                block = block + also[start : start + block.shape[0], start:]
            row = rows_of(block)
            (above,) = np.nonzero(block.indices > row)
            yield (
                row[above] + start,
                block.indices[above].astype(np.int64) + start,
                block.data[above],
            )
        return
    # List each column's entries by row. An entry then meets the rest of its column.
    by_column = with_data(left, positions(left.nnz)).tocsc()
    rank, bits = np.empty(left.nnz, dtype=np.int64), int(right.data.max(initial=0)).bit_length()
    rank[by_column.data] = positions(left.nnz)
    later = by_column.indptr[1:].take(left.indices) - rank - 1
    # Row and value share a word, as each scattered read is a wait for memory.
    partners = by_column.indices.astype(np.int64) << bits | right.data.take(by_column.data)
    ends = offsets(later)[left.indptr]
    for rows in batches(np.diff(ends) + 1, _CACHE):
        here = slice(left.indptr[rows.start], left.indptr[rows.stop])
        other = np.repeat(rank[here] + 1 - offsets(later[here])[:-1], later[here])
        other = partners.take(other + positions(len(other)))
        terms = np.repeat(left.data[here], later[here]) * (other & 2**bits - 1)
        starts = ends[rows.start : rows.stop + 1] - ends[rows.start]
        block = sp.csr_array((terms, other >> bits, starts), (len(starts) - 1, size))
        block.sum_duplicates()
        yield rows_of(block) + rows.start, block.indices.astype(np.int64, copy=False), block.data


def products_above(matrix: Sparse, level: float) -> Sparse:
    """Where ``matrix @ matrix.T`` exceeds the level, on and above the diagonal at least."""
    size, found = matrix.shape[0], []
    check_limit(
        "operations",
        float(_steps(matrix, matrix).sum()) / 2,
        "Too many pairs of units are dependent through their strata",
        "Use smaller neighbourhoods or a subset",
    )
    for start, block in upper_blocks(matrix, matrix):
        (kept,) = np.nonzero(block.data > level)
        found.append((rows_of(block)[kept] + start, block.indices[kept].astype(np.int64) + start))
    rows, columns = (np.concatenate(part) for part in zip(*found))
    return pattern(rows, columns, (size, size))


def sparse_products(left: Sparse, right: Sparse, first: Array, second: Array) -> Array:
    """Entries of a sparse ``left @ right.T``, with `first` in order and at most `second`."""
    found = np.zeros(len(first), dtype=np.result_type(left.dtype, right.dtype))
    for start, block in upper_blocks(left, right):
        here = slice(*np.searchsorted(first, [start, start + block.shape[0]]))
        found[here] = entries_at(block, first[here] - start, second[here] - start)
    return found


def row_products(left: Sparse, right: Sparse, first: Array, second: Array) -> Array:
    """Entries of ``left @ right.T``, which may be dense, one pair of rows at a time."""
    if not left.nnz or not right.nnz or not len(first):
        return np.zeros(len(first))
    lengths = np.diff(left.indptr)[first] + np.diff(right.indptr)[second] + 1
    if left.shape[1] < 8 * lengths.mean() and left.shape[0] * left.shape[1] < 2e7:
        a, b, step = left.toarray(), right.toarray(), 1 + 2**15 // left.shape[1]
        return np.concatenate(
            [
                np.einsum("ij,ij->i", a.take(first[k], 0), b.take(second[k], 0))
                for k in chunks(len(first), step)
            ]
        )
    ones = np.ones(left.shape[1])
    return np.concatenate(
        [(left[first[k]] * right[second[k]]) @ ones for k in batches(lengths, _BLOCK)]
    )
