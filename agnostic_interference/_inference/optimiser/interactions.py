"""How far the off-diagonal of Q can move the variance, for a set of free variables."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..._arrays import Array, Sparse, rows_of
from .program import Factor, Quadratic

DENSE_SIZE = 600
"""Up to this many free variables, Q is written out, which gives much tighter limits."""


class Dense:
    """The off-diagonal, written out."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix

    def take(self, index: Array) -> Dense:
        """For these variables alone."""
        return Dense(self.matrix[np.ix_(index, index)])

    def column_sum(self, index: Array) -> Array:
        """The sum of these columns."""
        return self.matrix[index].sum(axis=0)

    def least(self) -> Array:
        """For each row, a lower limit on the sum of any of its entries."""
        return np.minimum(self.matrix, 0).sum(axis=1)

    def most(self, weight: Array, budget: Array) -> Array:
        """For each row, an upper limit on a sum of entries whose weights fit in its budget."""
        gains = np.maximum(self.matrix, 0)
        room = int(min(budget.max() / weight.min(), len(weight))) + 1
        if budget.min() >= weight.sum():
            return gains.sum(axis=1)
        # The dual of the fractional knapsack: any price for weight gives a valid limit.
        ratio = gains / weight
        if room < len(weight):
            order = np.argpartition(-ratio, room, axis=1)[:, : room + 1]
        else:
            order = np.broadcast_to(np.arange(len(weight)), ratio.shape)
        rows = np.arange(len(weight))[:, None]
        order = order[rows, np.argsort(-ratio[rows, order], axis=1)]
        fits = (np.cumsum(weight[order], axis=1) < budget[:, None]).sum(axis=1)
        price = ratio[rows[:, 0], order[rows[:, 0], np.minimum(fits, order.shape[1] - 1)]]
        price[fits == len(weight)] = 0
        return price * budget + np.maximum(gains - price[:, None] * weight, 0).sum(axis=1)


class Structured:
    """The off-diagonal as a sparse matrix plus factors, at a cost linear in what is stored."""

    def __init__(self, quadratic: Quadratic) -> None:
        self._quadratic = quadratic

    def take(self, index: Array) -> Dense | Structured:
        """For these variables alone."""
        return interactions(self._quadratic.take(index))

    def column_sum(self, index: Array) -> Array:
        """The sum of these columns, in the other rows."""
        chosen = np.zeros(len(self._quadratic))
        chosen[index] = 1
        return self._quadratic @ chosen

    def least(self) -> Array:
        """For each row, a lower limit on the sum of any of its entries."""
        losses = _by_row(np.add, self._quadratic.sparse, np.minimum(self._off_diagonal, 0))
        return sum(((signed - size) / 2 for _, signed, size in self._factor_sums), losses)

    def most(self, weight: Array, budget: Array) -> Array:
        """For each row, an upper limit on a sum of entries whose weights fit in its budget.

        That is at most all its positive entries, and at most the budget times its largest entry per
        unit of weight. A factor's entries are not listed. But x+ = (x + |x|) / 2, and
        |L K L'| <= |L| |K| |L|' entry by entry.
        """
        sparse, gains = self._quadratic.sparse, np.maximum(self._off_diagonal, 0)
        total = _by_row(np.add, sparse, gains)
        gains /= weight.take(sparse.indices)
        most = np.minimum(total, budget * _by_row(np.maximum, sparse, gains))
        positive, steepest = np.zeros((2, len(weight)))
        for factor, signed, size in self._factor_sums:
            positive += (signed + size) / 2
            steepest += factor.loadings @ (factor.core @ _column_peaks(factor.loadings, weight))
        return most + np.minimum(positive, budget * steepest)

    @cached_property
    def _off_diagonal(self) -> Array:
        sparse = self._quadratic.sparse
        return np.where(rows_of(sparse) == sparse.indices, 0, sparse.data)

    @cached_property
    def _factor_sums(self) -> list[tuple[Factor, Array, Array]]:
        """For each factor: |L| |K| |L|', the factor's row sums, and those of that matrix."""
        factors, ones = self._quadratic.factors, np.ones(len(self._quadratic))
        sizes = [Factor(abs(factor.loadings), abs(factor.core)) for factor in factors]
        return [(size, factor @ ones, size @ ones) for factor, size in zip(factors, sizes)]


def _by_row(operation: np.ufunc, matrix: Sparse, values: Array) -> Array:
    """The operation over each row's values, and 0 for an empty row."""
    found, (used,) = np.zeros(matrix.shape[0]), np.nonzero(np.diff(matrix.indptr))
    found[used] = operation.reduceat(values, matrix.indptr[used])
    return found


def _column_peaks(loadings: Array | Sparse, weight: Array) -> Array:
    """Each column's largest entry per unit of weight, for entries that are not negative."""
    if isinstance(loadings, np.ndarray):
        return (loadings / weight[:, None]).max(axis=0)
    peaks = np.zeros(loadings.shape[1])
    np.maximum.at(peaks, loadings.indices, loadings.data / weight[rows_of(loadings)])
    return peaks


def interactions(quadratic: Quadratic) -> Dense | Structured:
    """The form that suits this size."""
    if len(quadratic) > DENSE_SIZE:
        return Structured(quadratic)
    matrix = quadratic.dense()
    np.fill_diagonal(matrix, 0)
    return Dense(matrix)
