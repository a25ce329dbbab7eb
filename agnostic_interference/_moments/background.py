"""Dependence that is too widespread to list pair by pair."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from .._arrays import Array, Sparse


@dataclass(frozen=True)
class Background:
    """A weak dependence between all pairs, as a product of factors.

    For an event A of unit i and B of unit j, g(A, B) is the sum over r of
    ``signs[r] * loadings[A][i, r] * loadings[B][j, r]``, and P(A, B) / (P(A) P(B)) gains that.
    Events 0 and 1 are that arm together with the observed T. Event 2 is the observed T alone.

    Attributes
    ----------
    ridge
        By unit and arm, a further gain of G_ii^aa.
    listed
        ``listed[t, A, B]`` is g(A, B) for the pairs that have table t, if the tables are the whole
        truth about their pairs. It is then taken off again. Event 2 is left out if T is constant.
    square
        Where it matters, the square of what G gains, as a background of the two arms.
    """

    loadings: tuple[Sparse, ...]
    signs: Array
    ridge: Array | None = None
    listed: Array | None = None
    square: Background | None = None

    @classmethod
    def of_dense(cls, loadings: Array, signs: Array, ridge: Array | None = None) -> Background:
        """From ``loadings[i, A, r]``."""
        return cls(tuple(map(sp.csr_array, loadings.swapaxes(0, 1))), signs, ridge)

    def dependence(self) -> Background:
        """What G gains, g(a, b) - g(T, T), with the two arms as the only events."""
        *arms, alone = self.loadings
        listed = self.listed
        if listed is not None and listed.shape[1] > 2:
            listed = listed[:, :2, :2] - listed[:, 2:, 2:]
        if not alone.count_nonzero():
            return Background(tuple(arms), self.signs, self.ridge, listed)
        both = tuple(sp.hstack([arm, alone], format="csr") for arm in arms)
        return Background(both, np.concatenate([self.signs, -self.signs]), self.ridge, listed)

    def over_cell(self) -> Background:
        """What G / (1 + G) gains, to second order."""
        gain, square = self.dependence(), self.square
        if square is None:
            return gain
        assert square.listed is not None
        return gain.plus(replace(square, signs=-square.signs, listed=-square.listed))

    def plus(self, other: Background) -> Background:
        """With the factors of another. If it lists nothing, they apply to listed pairs as well."""
        loadings = (sp.hstack(both, format="csr") for both in zip(self.loadings, other.loadings))
        listed = self.listed if other.listed is None else self.listed + other.listed
        signs = np.append(self.signs, other.signs)
        return replace(self, loadings=tuple(loadings), signs=signs, listed=listed)

    def scaled(self, scale: Array) -> Background:
        """With each unit's loadings times ``scale[i, A]``, and nothing listed."""
        loadings = (sp.diags_array(s) @ part for s, part in zip(scale.T, self.loadings))
        ridge = None if self.ridge is None else self.ridge * scale**2
        return Background(tuple(loadings), self.signs, ridge)

    def at(self, units: Array, event: Array) -> Sparse:
        """The loadings of these units, each for its own event."""
        return sp.vstack(self.loadings, format="csr")[event.astype(np.int64) * self.size + units]

    def times(self, left: Array, right: Array, x: Array) -> Array:
        """For each i, the sum over j, A and B of ``left[A] g_ij(A, B) right[B] x[j]``."""
        totals = sum(c * (part.T @ x) for c, part in zip(right, self.loadings) if c)
        totals = (self.signs * np.transpose(totals)).T
        found = sum(c * (part @ totals) for c, part in zip(left, self.loadings) if c)
        if self.ridge is not None:
            found = found + (self.ridge @ (left * right)[:2] * x.T).T
        return np.asarray(found)

    @property
    def size(self) -> int:
        """The number of units."""
        return int(self.loadings[0].shape[0])

    def take(self, units: Array) -> Background:
        """For some of the units."""
        ridge = None if self.ridge is None else self.ridge[units]
        loadings, square = (part[units] for part in self.loadings), self.square
        return replace(
            self, loadings=tuple(loadings), ridge=ridge, square=square and square.take(units)
        )
