"""How far the off-diagonal of Q can move the variance, for a set of free variables."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._arrays import Array, rows_of
from .program import Quadratic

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
        signed, absolute = self._factor_sums
        return (
            np.bincount(self._rows, np.minimum(self._off_diagonal, 0), len(signed))
            + (signed - absolute) / 2
        )

    def most(self, weight: Array, budget: Array) -> Array:
        """For each row, an upper limit on a sum of entries whose weights fit in its budget."""
        q, (signed, absolute) = self._quadratic, self._factor_sums
        gains = np.maximum(self._off_diagonal, 0)
        steepest = np.zeros(len(weight))
        np.maximum.at(steepest, self._rows, gains / weight[q.sparse.indices])
        sparse = np.minimum(np.bincount(self._rows, gains, len(weight)), steepest * budget)
        size = abs(q.loadings)
        largest = np.zeros(size.shape[1])
        np.maximum.at(largest, size.indices, size.data / weight[rows_of(size)])
        return sparse + np.minimum(
            (signed + absolute) / 2, budget * (size @ (abs(q.core) @ largest))
        )

    @cached_property
    def _rows(self) -> Array:
        return rows_of(self._quadratic.sparse)

    @cached_property
    def _off_diagonal(self) -> Array:
        sparse = self._quadratic.sparse
        return np.where(self._rows == sparse.indices, 0, sparse.data)

    @cached_property
    def _factor_sums(self) -> tuple[Array, Array]:
        """Row sums of the factored part, and of a matrix at least as large in absolute value."""
        q = self._quadratic
        signed, absolute = (
            f @ (k @ f.sum(axis=0))
            for f, k in ((q.loadings, q.core), (abs(q.loadings), abs(q.core)))
        )
        return signed, absolute


def interactions(quadratic: Quadratic) -> Dense | Structured:
    """The form that suits this size."""
    if len(quadratic) > DENSE_SIZE:
        return Structured(quadratic)
    matrix = quadratic.dense()
    np.fill_diagonal(matrix, 0)
    return Dense(matrix)
