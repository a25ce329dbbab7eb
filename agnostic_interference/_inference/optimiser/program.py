"""The program: maximise b.phi + z sqrt(max(phi' Q phi, 0) + c) over binary phi.

phi is 1 for a unit that is taken to be unaffected. `Dense` and `Structured` say how far the
off-diagonal of Q can move the variance, which presolve and the linear model both ask.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..._arrays import Array, Sparse, entries_at, gather, rows_of


@dataclass(frozen=True)
class LowRank:
    """The symmetric matrix loadings core loadings'. Its two parts are both dense or both sparse."""

    loadings: Array | Sparse
    core: Array | Sparse

    def __matmul__(self, vector: Array) -> Array:
        return self.loadings @ (self.core @ (self._transposed @ vector))

    @cached_property
    def _transposed(self) -> Array | Sparse:
        return self.loadings.T

    def take(self, index: Array) -> LowRank:
        """The principal submatrix."""
        loadings = self.loadings[index]
        if isinstance(loadings, np.ndarray):
            return LowRank(loadings, self.core)
        used = np.flatnonzero(np.bincount(loadings.indices))
        return LowRank(loadings[:, used], self.core[used][:, used])

    def diagonal(self) -> Array:
        """Its diagonal."""
        f, core = self.loadings, self.core
        if isinstance(f, np.ndarray) or isinstance(core, np.ndarray):
            return np.einsum("ij,ij->i", f @ core, f)
        if core.nnz <= core.shape[0]:
            return ((f @ core) * f).sum(axis=1)
        row = rows_of(f)  # a full core is only read where a row has two loadings
        left, right = gather(f.indptr, row)
        between = entries_at(core, f.indices[left], f.indices[right])
        return np.bincount(row[left], f.data[left] * between * f.data[right], f.shape[0])

    def dense(self) -> Array:
        """Written out."""
        half = self.loadings @ self.core
        return self.loadings @ (half if isinstance(half, np.ndarray) else half.toarray()).T


@dataclass(frozen=True)
class Quadratic:
    """The symmetric matrix Q: a sparse one plus any number of factors."""

    sparse: Sparse
    factors: tuple[LowRank, ...] = ()

    @classmethod
    def of(
        cls, sparse: Sparse, factors: Sequence[tuple[Array | Sparse, Array | Sparse]] = ()
    ) -> Quadratic:
        """From the sparse part and (loadings, core) pairs."""
        parts = [
            LowRank(f, k if isinstance(k, np.ndarray) else k.toarray())
            if isinstance(f, np.ndarray)
            else LowRank(sp.csr_array(f), sp.csr_array(k))
            for f, k in factors
        ]
        return cls(sp.csr_array(sparse), tuple(parts))

    def __len__(self) -> int:
        return int(self.sparse.shape[0])

    def __matmul__(self, vector: Array) -> Array:
        return sum((factor @ vector for factor in self.factors), self.sparse @ vector)

    @cached_property
    def loadings(self) -> Sparse:
        """Those of all factors, side by side."""
        parts = [sp.csr_array(factor.loadings) for factor in self.factors]
        return sp.csr_array(sp.hstack(parts) if parts else (len(self), 0))

    @cached_property
    def core(self) -> Sparse:
        """The core that goes with `loadings`."""
        parts = [sp.csr_array(factor.core) for factor in self.factors]
        return sp.csr_array(sp.block_diag(parts) if parts else (0, 0))

    def take(self, index: Array) -> Quadratic:
        """The principal submatrix."""
        return Quadratic(self.sparse[index][:, index], tuple(f.take(index) for f in self.factors))

    def factor_diagonal(self) -> Array:
        """The diagonal of the factored part."""
        return sum((factor.diagonal() for factor in self.factors), np.zeros(len(self)))

    def dense(self) -> Array:
        """Q written out."""
        return sum((factor.dense() for factor in self.factors), self.sparse.toarray())


@dataclass(frozen=True)
class Program:
    """The program for one direction k.

    A variable may stand for several interchangeable units, which are then in or out together.

    Attributes
    ----------
    weight, quadratic
        The paper's b and Q.
    allowance
        The c of the residual variance, divided by z squared.
    """

    weight: Array
    quadratic: Quadratic
    allowance: float = 0.0

    @cached_property
    def total(self) -> float:
        """b.phi at phi = 1."""
        return float(self.weight.sum())

    @cached_property
    def row_sums(self) -> Array:
        """Q times ones."""
        return self.quadratic @ np.ones(len(self.weight))

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal of Q."""
        return self.quadratic.sparse.diagonal() + self.quadratic.factor_diagonal()

    def point(self, removed: Array) -> Point:
        """The phi that is 0 at these variables and 1 elsewhere."""
        phi = np.ones(len(self.weight))
        phi[removed] = 0
        variance = phi @ (self.quadratic @ phi if len(removed) else self.row_sums)
        return Point(removed, float(self.weight @ phi), float(variance), self.allowance)

    @cached_property
    def all_ones(self) -> Point:
        """The phi under which no active unit is affected."""
        return self.point(np.zeros(0, dtype=np.int64))

    def start(self, z: float) -> tuple[float, Array]:
        """V + c at phi = 1, and what setting each variable alone to 0 would add to it."""
        variance = float(self.row_sums.sum()) + z * z * self.allowance
        return variance, self.diagonal - 2 * self.row_sums


@dataclass(frozen=True)
class Point:
    """One phi: its zeros, b.phi and V."""

    removed: Array
    weight: float
    variance: float
    allowance: float

    def deviation(self, z: float) -> float:
        """The root of the variance, c included."""
        return math.sqrt(max(self.variance, 0) + z * z * self.allowance)

    def value(self, z: float) -> float:
        """The objective."""
        return self.weight + z * self.deviation(z)

    def z_reaching(self, value: float) -> float:
        """The z at which the objective has this value, which must exceed b.phi."""
        rise, variance = value - self.weight, max(self.variance, 0)
        scale = variance + math.sqrt(variance**2 + 4 * self.allowance * rise**2)
        return rise * math.sqrt(2 / scale) if scale else math.inf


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
        # The dual of the fractional knapsack: any Lagrange multiplier gives a valid limit.
        ratio = gains / weight
        if room < len(weight):
            order = np.argpartition(-ratio, room, axis=1)[:, : room + 1]
        else:
            order = np.broadcast_to(np.arange(len(weight)), ratio.shape)
        rows = np.arange(len(weight))[:, None]
        order = order[rows, np.argsort(-ratio[rows, order], axis=1)]
        fits = (np.cumsum(weight[order], axis=1) < budget[:, None]).sum(axis=1)
        multiplier = ratio[rows[:, 0], order[rows[:, 0], np.minimum(fits, order.shape[1] - 1)]]
        multiplier[fits == len(weight)] = 0
        return multiplier * budget + np.maximum(gains - multiplier[:, None] * weight, 0).sum(axis=1)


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
    def _factor_sums(self) -> list[tuple[LowRank, Array, Array]]:
        """For each factor: |L| |K| |L|', the factor's row sums, and those of that matrix."""
        factors, ones = self._quadratic.factors, np.ones(len(self._quadratic))
        sizes = [LowRank(abs(factor.loadings), abs(factor.core)) for factor in factors]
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
