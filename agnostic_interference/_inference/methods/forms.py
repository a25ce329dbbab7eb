"""A variance as a quadratic form in phi."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._arrays import Array, Sparse, firsts, membership, number_distinct, ragged_index
from ..._moments.pair_matrix import Entries
from ..._moments.tables import ARMS, Background, Layer
from ..optimiser.program import Program, Quadratic

CONTRAST = np.array([-1.0, 1.0])
"""By arm: the exposed less the unexposed."""
ONE_ARM = np.eye(2)
"""Row a picks arm a out of a pair matrix."""


@dataclass(frozen=True)
class Form:
    """V(phi) over `units`: all that any split can make active. No outcome enters it.

    Q is the sum of ``matrix[label[i], label[j]]`` over `grouped`, of ``loadings core loadings'``
    over `factors`, and of `linear` on the diagonal (phi is binary, so phi^2 is phi). `weight` is
    b, and `allowance` is c over z squared. Units with the same `twins` are interchangeable.
    """

    units: Array
    weight: Array
    twins: Array
    grouped: tuple[tuple[Array, Sparse], ...]
    factors: tuple[tuple[Array | Sparse, Array | Sparse], ...] = ()
    linear: Array | None = None
    allowance: float = 0.0

    def program(self, active: Array) -> Program:
        """The program over the analysed units that the mask marks.

        Twins are bundled 1, 2, 4, ..., so that few variables can make up any number of them.
        """
        (chosen,) = np.nonzero(active[self.units])
        twins = number_distinct(self.twins[chosen])
        size = len(chosen)
        if size and twins.max() + 1 < size:
            rank = np.empty(len(twins), dtype=np.int64)
            rank[np.argsort(twins, kind="stable")] = ragged_index(np.bincount(twins))[1]
            twins = number_distinct(twins, np.frexp(rank + 1)[1])
            size = int(twins.max()) + 1
        bundling = None if size == len(chosen) else membership(twins, size).T.tocsr()

        def bundled(rows: Any) -> Any:
            return rows if bundling is None else bundling @ rows

        parts = [] if self.linear is None else [sp.diags_array(bundled(self.linear[chosen]))]
        for label, matrix in self.grouped:
            if bundling is not None:
                members = bundled(membership(label[chosen], matrix.shape[0]))
                matrix = members @ matrix @ members.T
            elif not np.array_equal(label[chosen], np.arange(matrix.shape[0])):
                matrix = matrix[label[chosen]][:, label[chosen]]
            parts.append(matrix)
        sparse = reduce(add, parts) if parts else sp.csr_array((size, size))
        factors = [(bundled(loadings[chosen]), core) for loadings, core in self.factors]
        return Program(bundled(self.weight[chosen]), Quadratic.of(sparse, factors), self.allowance)

    def at(self, phi: Array) -> Array:
        """V for each column of `phi`, which has a row for every analysed unit."""
        phi = phi[self.units].astype(float)
        total = np.zeros(phi.shape[1]) if self.linear is None else self.linear @ phi
        grouped = ((membership(label, m.shape[0]), m) for label, m in self.grouped)
        for loadings, core in (*grouped, *self.factors):
            sums = loadings.T @ phi
            total = total + (sums * (core @ sums)).sum(axis=0)
        return total


class FormBuilder:
    """Collects the parts of a :class:`Form` over `units`, which are in the arms `arm`."""

    def __init__(self, units: Array, arm: Array, twins: Array) -> None:
        self._units, self._arm, self._twins = units, arm, number_distinct(twins, arm)
        self._grouped: list[tuple[Array, Sparse]] = []
        self._factors: list[tuple[Array | Sparse, Array | Sparse]] = []

    def add_low_rank(self, u: Array, core: Array, v: Array) -> None:
        """Add u core u' + u v' + v u'."""
        # Moving what v shares with u into the core keeps the presolve's limits tight: for any S,
        # u v' = u S' u' + u (v - u S)'.
        shared = np.linalg.pinv(u.T @ u, hermitian=True) @ (u.T @ v)
        core, one = (core + core.T) / 2 + shared + shared.T, np.eye(len(core))
        whole = np.block([[core, one], [one, 0 * one]])
        self._factors.append((np.hstack([u, v - u @ shared]), whole))

    def add_factor(self, loadings: Array | Sparse, signs: Array) -> None:
        """Add loadings diag(signs) loadings'."""
        self._factors.append((loadings, sp.diags_array(signs, format="csr", dtype=float)))

    def add_background(self, background: Background, scale: Array | float = 1.0) -> None:
        """Add the background at each pair's observed cell, with the loadings times `scale`."""
        scale = np.broadcast_to(scale, len(self._units))
        loadings = sp.csr_array(sp.diags_array(scale) @ background.at(self._units, self._arm))
        if 4 * loadings.nnz > np.prod(loadings.shape, dtype=float):
            loadings = loadings.toarray()
        self.add_factor(loadings, background.signs)
        if background.ridge is not None:
            ridge = background.ridge[self._units, self._arm] * scale**2
            self._grouped.append((np.arange(len(ridge)), sp.diags_array(ridge, format="csr")))

    def add_layer(
        self, layer: Layer, values: Array, slopes: Array | None = None, delta: Array | None = None
    ) -> None:
        """Add ``values + slopes * (delta_i[a_j] + delta_j[a_i])`` at each pair's observed cell."""
        e = Entries.of(layer, self._units, self._arm)
        label, base = e.label, layer.sign * e.at(values)
        slope = None if slopes is None else layer.sign * e.at(slopes)
        if layer.fine and slope is not None and delta is not None:
            delta = delta[e.lead].ravel()
            base += slope * (delta.take(2 * e.row + e.second) + delta.take(2 * e.column + e.first))
            slope = None
        if layer.fine and self._stays_sparse(e):
            self._grouped.append((label, e.matrix(base)))
        elif slope is None or delta is None:
            self._factors.append((membership(label, len(e.lead)), e.matrix(base)))
        else:
            r0, r1 = (e.matrix(slope * (e.second == b), slope * (e.first == b)) for b in ARMS)
            core = sp.block_array(
                [[e.matrix(base), r0.T, r1.T], [r0, None, None], [r1, None, None]], format="csr"
            )
            core.eliminate_zeros()
            parts = [membership(label, len(e.lead), scale) for scale in (None, *delta.T)]
            self._factors.append((sp.hstack(parts, format="csr"), core))

    def _stays_sparse(self, entries: Entries) -> bool:
        """Whether writing the layer out is cheap. It is not if covariates part large groups."""
        if len(entries.lead) == len(label := entries.label):
            return True
        apart = np.bincount(label[firsts(number_distinct(label, self._twins))]).astype(float)
        return bool(apart[entries.row] @ apart[entries.column] <= 4 * len(entries.row) + 5e4)

    def form(self, weight: Array, linear: Array | None = None, allowance: float = 0.0) -> Form:
        """The form. `weight` has an entry for every analysed unit."""
        grouped, factors = tuple(self._grouped), tuple(self._factors)
        weight = weight[self._units]
        return Form(self._units, weight, self._twins, grouped, factors, linear, allowance)
