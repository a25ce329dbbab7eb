"""The program: maximise b.phi + z sqrt(max(phi' Q phi, 0) + c) over binary phi."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..._arrays import Array, Sparse, entries_at, gather, rows_of


@dataclass(frozen=True)
class Factor:
    """The symmetric matrix loadings core loadings'. Its two parts are both dense or both sparse."""

    loadings: Array | Sparse
    core: Array | Sparse

    def __matmul__(self, vector: Array) -> Array:
        return self.loadings @ (self.core @ (self._transposed @ vector))

    @cached_property
    def _transposed(self) -> Array | Sparse:
        return self.loadings.T

    def take(self, index: Array) -> Factor:
        """The principal submatrix."""
        loadings = self.loadings[index]
        if isinstance(loadings, np.ndarray):
            return Factor(loadings, self.core)
        used = np.flatnonzero(np.bincount(loadings.indices))
        return Factor(loadings[:, used], self.core[used][:, used])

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
    factors: tuple[Factor, ...] = ()

    @classmethod
    def of(
        cls, sparse: Sparse, factors: Sequence[tuple[Array | Sparse, Array | Sparse]] = ()
    ) -> Quadratic:
        """From the sparse part and (loadings, core) pairs."""
        parts = [
            Factor(f, k if isinstance(k, np.ndarray) else k.toarray())
            if isinstance(f, np.ndarray)
            else Factor(sp.csr_array(f), sp.csr_array(k))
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
        """V + c at phi = 1, and what observed each variable alone to 0 would add to it."""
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
