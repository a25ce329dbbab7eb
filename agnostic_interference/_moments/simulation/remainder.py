"""The dependence of the pairs that a simulated table does not list (ours).

Under a design known only by its draws any two units may be dependent, and many weak dependences add
up. For the unlisted pairs, G_ij^ab is taken to first order: g(a, b) - g(T, T), where g(A, B) is
P(A, B) / (P(A) P(B)) - 1. Call that matrix R. It is never formed, but one pass over the draws
multiplies it with a few vectors.

A variance is a form v' R v, in which v is a known vector less a change at the affected units. So R
is replaced by a matrix M of low rank plus a diagonal that equals R on the known vectors U, and is
at least R on all others. Take any S of that shape with A = S - R positive definite, and put

    M = S - A U (U' A U)^-1 U' A.

Then M U = R U, and M - R is a Schur complement of A, so it is positive semidefinite. S holds the
few eigenvalues of R that stand out, and a diagonal that exceeds the rest.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._arrays import Array, Sparse, membership
from ..tables import MARGIN, Background
from .draws import Hits

_BLOCK, _STEPS = 8, 7
_MARGIN_OF_SPREAD = 0.2
"""Lanczos steps on a random block miss the top of a spectrum by at most about this share of it.

A Chebyshev polynomial of degree 6 lifts an eigenvalue that far above the rest 160-fold, and a block
of 8 starts with about sqrt(8 / n) of its eigenvector: 1 / 90 for the largest n that is allowed.
"""
_NEARLY_SPANNED = 0.1


@dataclass(frozen=True)
class _Space:
    """Some arms of some units, as coordinates that are divided by `scale` before R is applied.

    `total` adds them up by arm and group of like units.
    """

    unit: Array
    arm: Array
    scale: Array
    total: Sparse


@dataclass(frozen=True)
class _Known:
    """An orthonormal `basis` of known vectors, and the draws' products with it by fold."""

    key: bytes
    basis: Array
    products: Array


class Remainder:
    """R for units in groups that agree in every draw. `hits` is by group.

    `listed(fold)` is the first-order G of the listed pairs, over arms and then groups.
    """

    def __init__(self, hits: Hits, group: Array, listed: Callable[[int | None], Sparse]) -> None:
        self._hits, self._group, self._listed = hits, group, listed
        self._ceilings: dict[bytes, tuple[float, Array]] = {}
        self._recent: deque[_Known] = deque(maxlen=4)

    def background(self, known: Array, support: Array, without: int | None) -> Background:
        """M, from all folds or all but one. `known` is units by arms by vectors.

        Only the arms of units that `support` marks may enter a form.
        """
        space, key = self._space(support), support.tobytes()
        if key not in self._ceilings:
            self._ceilings[key] = self._ceiling(space)
        ceiling, rising = self._ceilings[key]
        found = self._spanning(space, key, known[support] * space.scale[:, None], without)
        u = found.basis
        a_u = ceiling * u + rising @ (rising.T @ u) - self._times(space, u, found.products, without)
        values, vectors = np.linalg.eigh((u.T @ a_u + a_u.T @ u) / 2)
        falling = a_u @ (vectors / np.sqrt(np.abs(values)))
        loadings = np.zeros((len(support), MARGIN + 1, rising.shape[1] + len(values)))
        loadings[space.unit, space.arm] = np.hstack([rising, falling]) * space.scale[:, None]
        ridge = np.zeros(support.shape)
        ridge[support] = ceiling * space.scale**2
        return Background.of_dense(
            loadings, np.append(np.ones(rising.shape[1]), -np.sign(values)), ridge
        )

    def _space(self, support: Array) -> _Space:
        unit, arm = np.nonzero(support)
        group, n = self._group[unit], len(self._hits)
        # The diagonal grows with an event's standard deviation, as the noise in its row of R does.
        scale = (1 / self._hits.chance[arm, group] - 1) ** 0.25
        return _Space(unit, arm, scale, membership(arm * n + group, 2 * n, 1 / scale).T.tocsr())

    def _spanning(self, space: _Space, key: bytes, vectors: Array, without: int | None) -> _Known:
        """A replicate's vectors are close to those of the whole fit, so it needs no new pass."""
        length = np.linalg.norm(vectors, axis=0)
        vectors = vectors[:, length > 1e-9] / length[length > 1e-9]
        for found in self._recent if without is not None else ():
            if found.key == key:
                rest = vectors - found.basis @ (found.basis.T @ vectors)
                if np.linalg.norm(rest, axis=0).max() < _NEARLY_SPANNED:
                    return found
        basis = _orthonormal(vectors)
        self._recent.appendleft(_Known(key, basis, self._products(space, basis)))
        return self._recent[0]

    def _products(self, space: _Space, vectors: Array) -> Array:
        """By fold, the first-order G of all pairs times the vectors, summed over its draws."""
        hits, n, x = self._hits, len(self._hits), space.total @ vectors
        (used,) = np.nonzero(np.diff(space.total.indptr))
        products = np.zeros((len(hits.draws), 2 * n, x.shape[1]))
        products[:, used] = hits.covariance_times(used // n, used % n, x[used])
        if hits.conditional:
            groups, place = np.unique(used % n, return_inverse=True)
            both = (x[:n] + x[n:])[groups]
            products[:, used] -= hits.covariance_times(MARGIN, groups, both)[:, place]
        return products

    def _times(self, space: _Space, vectors: Array, products: Array, without: int | None) -> Array:
        """R times the vectors, given their `products`."""
        kept = np.arange(len(products)) != without
        every = products[kept].sum(axis=0) / self._hits.draws[kept].sum()
        return space.total.T @ (every - self._listed(without) @ (space.total @ vectors))

    def _ceiling(self, space: _Space) -> tuple[float, Array]:
        """S = c I + L L', by block Lanczos. Returns c and L."""
        size = len(space.unit)
        basis, image = np.zeros((2, size, 0))
        block = np.random.default_rng(0).normal(size=(size, _BLOCK))
        for _ in range(_STEPS):
            block = block / np.maximum(np.linalg.norm(block, axis=0), 1e-9)
            for _again in range(2):
                block = _orthonormal(block - basis @ (basis.T @ block))
            if not block.shape[1]:
                break
            basis = np.hstack([basis, block])
            block = self._times(space, block, self._products(space, block), None)
            image = np.hstack([image, block])
        values, vectors = np.linalg.eigh((basis.T @ image + image.T @ basis) / 2)
        # A block sees at most _BLOCK copies of an eigenvalue. So if only half that many stand out,
        # there are no more of them.
        few = min(_BLOCK // 2, (len(values) - 1) // 2)
        spread = values[-1 - few] - values[few]
        apart = values > values[-1 - few] + spread
        top = values[~apart][-1]
        ceiling = max(top + _MARGIN_OF_SPREAD * (top - values[few]), 1e-6)
        return ceiling, basis @ vectors[:, apart] * np.sqrt(np.maximum(values[apart], 0))


def _orthonormal(vectors: Array) -> Array:
    """A basis for the span of vectors whose lengths are at most 1, less what is only rounding."""
    u, values, _ = np.linalg.svd(vectors, full_matrices=False)
    return u[:, values > 1e-6]
