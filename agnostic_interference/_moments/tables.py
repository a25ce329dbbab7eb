"""The values that this stage hands on: propensities, and pair tables with their background."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property, reduce
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from .._arrays import Array, Sparse, sum_by
from .._limits import check_limit
from .declining import LimitNote

ARMS = (0, 1)
MARGIN = 2
"""In a table, the index of the margin: "in either arm or not compared"."""
FLOOR = 1e-100
"""The least probability of a possible event, however far floating point would have underflowed."""
_WIDE = 4
"""With more columns of weights than this, it pays to find the entries that add nothing."""


class Needs(Enum):
    """The probabilities that an inference method asks for."""

    PROPENSITIES = "Each unit's probability of each arm, and no pair table."
    PAIRS = "A pair table too."
    EVERY_PAIR = "The same; from draws, with a table of its own for every pair if that fits."
    LITERAL = "The same; from draws, the paper's moments as it writes them."


class PairMoments(Protocol):
    """The joint probabilities of the analysed units. Each is worked out when first asked for."""

    @property
    def table(self) -> PairTable:
        """Their pair table."""

    @property
    def pooled(self) -> PairTable:
        """The same, for dividing by the sum of a table's cells. Only from draws does it differ."""

    def literal(self, units: Array) -> Array | None:
        """The paper's Q for these units from draws of the design; None if there are no draws."""


@dataclass(frozen=True)
class Propensities:
    """P(Z = 0 | T) and P(Z = 1 | T) by unit: at the observed T, and the least over all T."""

    observed: Array
    lowest: Array


@dataclass(frozen=True)
class Layer:
    """Tables shared by whole groups of units, of which there are `size`.

    A unit of group ``first[k]`` and one of group ``second[k]`` have the table ``table[k]``. Each
    pair of groups is listed once: the other way round it has the mirror image. A layer with `sign`
    -1 takes back what another says. In a `fine` layer, units of one group are alike in every
    respect; otherwise they may differ in whom they overlap with.
    """

    group: Array
    size: int
    first: Array
    second: Array
    table: Array
    sign: int = 1
    fine: bool = True

    @cached_property
    def _within(self) -> Array:
        """The entries of a group with itself. Counted both ways, each has half the weight."""
        return np.flatnonzero(self.first == self.second)

    @cached_property
    def _patterns(self) -> tuple[sp.coo_array, ...]:
        ends, shape = (self.first, self.second), (self.size, self.size)
        return tuple(sp.coo_array((self.table, way), shape=shape) for way in (ends, ends[::-1]))

    def _at_entries(self, values: Array) -> Array:
        found = (self.sign * values).take(self.table)
        found[self._within] /= 2
        return found

    def _totals(self, weights: Array | None) -> Array:
        """The units in each group, or the sum of their weights (or of their rows of weights)."""
        if weights is not None and weights.ndim > 1:
            return sum_by(self.group, weights, self.size)
        return np.bincount(self.group, weights, self.size).astype(float)

    def row_sums(self, forward: Array, backward: Array, weights: Array | None) -> Array:
        """For each unit i, the sum over j of their table's value times j's weight(s).

        The value is in `forward` where i is the table's first unit, and else in `backward`.
        """
        if len(self._within) == len(self.table) and weights is not None and weights.ndim > 1:
            own = np.bincount(
                self.first, self.sign * (forward + backward)[self.table] / 2, self.size
            )
            alone = np.bincount(self.group).max() == 1
            return own[self.group, None] * (weights if alone else self._totals(weights)[self.group])
        one, other = map(copy, self._patterns)  # a constructor would check the pattern again
        one.data = self._at_entries(forward)
        other.data = one.data if backward is forward else self._at_entries(backward)
        totals = self._totals(weights)
        if totals.ndim > 1 and totals.shape[1] > _WIDE:
            used = np.count_nonzero(totals, axis=1) > 0
            one, other = (_nonzero(part, used) for part in (one, other))
        found = one @ totals
        found += other @ totals
        return np.reshape(found, totals.shape)[self.group]

    def value_sums(self, forward: Array, backward: Array) -> Array:
        """`row_sums` without weights, for several columns of values in one pass."""
        units, total = self._totals(None), np.zeros((self.size, forward.shape[1]))
        ones = np.ones(len(self.table)) if (units == 1).all() else None
        for values, i, j in (
            (forward, self.first, self.second),
            (backward, self.second, self.first),
        ):
            partners = units.take(j) if ones is None else ones
            partners[self._within] = units[j[self._within]] / 2
            total += sp.coo_array((partners, (i, self.table)), (self.size, len(values))) @ values
        return self.sign * total[self.group]

    def frequency(self, n_tables: int) -> Array:
        """Half the ordered pairs of units that have each table or its mirror image."""
        units, within = self._totals(None), self._within
        pairs = None if (units == 1).all() else units[self.first] * units[self.second]
        twice = np.bincount(self.table[within], units[self.first[within]] ** 2, n_tables)
        return self.sign * (np.bincount(self.table, pairs, n_tables) - twice / 2)


def _nonzero(matrix: sp.coo_array, columns: Array) -> sp.coo_array:
    """Without the entries that are 0, or outside the marked columns."""
    (kept,) = np.nonzero((matrix.data != 0) & columns.take(matrix.col))
    if len(kept) == len(matrix.data):
        return matrix
    return sp.coo_array((matrix.data[kept], (matrix.row[kept], matrix.col[kept])), matrix.shape)


def layer_sums(
    layers: Sequence[Layer], forward: Array, backward: Array, weights: Array | None = None
) -> Array:
    """The sum of the layers' `row_sums`."""
    backward = forward if np.array_equal(forward, backward) else backward
    return reduce(np.add, (layer.row_sums(forward, backward, weights) for layer in layers))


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


@dataclass(frozen=True)
class PairTable:
    """The joint law of (Z_i, Z_j) given (T_i, T_j) for every dependent pair, i = j included.

    Pairs in no layer are independent, but for the background.

    Attributes
    ----------
    cells
        ``cells[t, a, b]`` is P(Z_i = a, Z_j = b | T_i, T_j), where a or b may be MARGIN.
    first, second
        The propensities of i and of j.
    ratio
        The paper's rho: P(T_i) P(T_j) / P(T_i, T_j).
    own
        The table of each unit with itself.
    twins
        Units with the same number and the same arm can be exchanged without any effect.
    approximation
        What the summary must say, if the table is not exact.
    remainder
        In a large simulation, the dependence of the pairs in no layer. See `with_remainder`.
    limit_notes
        What the summary must say, if a size limit made it differ from the usual table.
    """

    cells: Array
    first: Array
    second: Array
    ratio: Array
    layers: tuple[Layer, ...]
    own: Array
    twins: Array
    background: Background | None = None
    approximation: str | None = None
    remainder: Callable[[Array, Array], Background] | None = None
    limit_notes: tuple[LimitNote, ...] = ()

    @property
    def joint(self) -> Array:
        """The four cells of each table, without margins."""
        return self.cells[:, :MARGIN, :MARGIN]

    @cached_property
    def product(self) -> Array:
        """What those cells would be if the two units were independent."""
        return np.moveaxis(self.first.T[:, None] * self.second.T, 2, 0)

    @cached_property
    def dependence(self) -> Array:
        """G: how much likelier each cell is than under independence, as a ratio less 1."""
        return self.joint / self.product - 1

    @cached_property
    def _frequency(self) -> Array:
        return reduce(np.add, (layer.frequency(len(self.cells)) for layer in self.layers))

    @cached_property
    def between_two(self) -> Array:
        """By table, False for those that only ever describe a unit with itself."""
        own = np.bincount(self.own, minlength=len(self.cells))
        return (own == 0) | (2 * self._frequency > own)

    def total(self, values: Array) -> Array:
        """The sum over all i and j of ``values[table, a, b]``, which a mirror image transposes."""
        half = np.einsum("t,tab->ab", self._frequency, values)
        return half + half.T

    def row_sums(self, forward: Array, backward: Array, weights: Array | None = None) -> Array:
        """For each unit i, the sum over j of their table's value times j's weight(s).

        The value is in `forward` where i is the table's first unit, and else in `backward`.
        """
        return layer_sums(self.layers, forward, backward, weights)

    def with_remainder(self, known: Array, support: Array) -> PairTable:
        """With the remainder as a background, for forms v' G v over the `support` (units by arms).

        It is right where v is a combination of the `known` vectors, and else errs high.
        """
        assert self.remainder is not None
        return replace(self, background=self.remainder(known, support), remainder=None)

    def noting(self, notes: tuple[LimitNote, ...]) -> PairTable:
        """With these further notes."""
        return replace(self, limit_notes=self.limit_notes + notes) if notes else self

    def take(self, units: Array) -> PairTable:
        """The table of some of the units."""
        assert self.remainder is None
        return replace(
            self,
            layers=tuple(replace(layer, group=layer.group[units]) for layer in self.layers),
            own=self.own[units],
            twins=self.twins[units],
            background=self.background and self.background.take(units),
        )


TOO_VARIED = (
    "Too many pairs of units are dependent in different ways, because their neighbourhoods "
    "spread differently over strata, clusters or treatment probabilities"
)


def check_tables(count: float) -> None:
    """Refuse too many distinct pair tables."""
    check_limit("tables", count, TOO_VARIED, "Use smaller neighbourhoods or a subset", margin=2)
