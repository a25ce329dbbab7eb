"""Matrices over all pairs of units and arms, kept as one value for each cell of each table."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._arrays import Array, Sparse, divide, firsts, membership, number_distinct, positions, rows_of
from .factored import Product
from .tables import Background, Layer, PairTable, layer_sums


@dataclass(frozen=True)
class Entries:
    """A layer between *labels*: the units of one group that are in one arm. Each pair comes once.

    `label` is by unit, and `lead` is a unit with each label. An entry joins the labels `row` and
    `column`, whose arms are `first` and `second`.
    """

    label: Array
    lead: Array
    row: Array
    column: Array
    table: Array
    first: Array
    second: Array

    @classmethod
    def of(cls, layer: Layer, units: Array, arm: Array) -> Entries:
        """For these units, which are in these arms."""
        group = layer.group[units]
        label = number_distinct(group, arm)
        lead = firsts(label)
        # A group has a label in slot 0, and one in slot 1 if it has units in both arms.
        slots, slot = np.full((2, layer.size), -1, dtype=np.int64), np.ones(len(lead), np.int64)
        slot[firsts(number_distinct(group[lead]))] = 0
        slots[slot, group[lead]] = positions(len(lead))
        used, parts = slots >= 0, []
        for a, b in np.ndindex((1 + slot.any(),) * 2):
            kept = used[a].take(layer.first) & used[b].take(layer.second)
            (k,) = np.nonzero(kept & (layer.first != layer.second) if a > b else kept)
            parts.append(
                (slots[a].take(layer.first[k]), slots[b].take(layer.second[k]), layer.table[k])
            )
        row, column, table = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts))
        arms = arm[lead].astype(np.int8)
        return cls(label, lead, row, column, table, arms.take(row), arms.take(column))

    def at(self, values: Array) -> Array:
        """``values[table, a, b]`` at each entry's arms."""
        cell = (2 * self.first + self.second).astype(np.int64) * len(values)
        return np.moveaxis(values, 0, 2).ravel().take(cell + self.table)

    def matrix(self, values: Array, mirrored: Array | None = None) -> Sparse:
        """The matrix of labels with these values, and the same or `mirrored` ones opposite."""
        apart, size = self.row != self.column, len(self.lead)
        ends = [
            np.concatenate([a, b[apart]])
            for a, b in ((self.row, self.column), (self.column, self.row))
        ]
        data = np.concatenate([values, (values if mirrored is None else mirrored)[apart]])
        listed = sp.coo_array((data, tuple(ends)), shape=(size, size))
        listed.has_canonical_format = True  # there are no repeats to look for
        return listed.tocsr()


@dataclass(frozen=True)
class PairMatrix:
    """M_ij^ab for all pairs and arms: ``values[table of i and j, a, b]``, plus a background."""

    layers: tuple[Layer, ...]
    values: Array
    background: Background | None

    @classmethod
    def over_cell(cls, table: PairTable, propensity: Array) -> PairMatrix:
        """G over the chance of the cell."""
        background = table.background and table.background.over_cell()
        return cls._over(table, table.joint, table.product, propensity, background)

    @classmethod
    def over_compared(cls, table: PairTable, propensity: Array) -> PairMatrix:
        """G over the chance that both units are compared."""
        together, apart = (v.sum(axis=(1, 2), keepdims=True) for v in (table.joint, table.product))
        alone = propensity.sum(axis=1, keepdims=True).repeat(2, 1)
        return cls._over(table, together, apart, alone)

    @classmethod
    def over_ratio(cls, table: PairTable) -> PairMatrix:
        """G over the paper's rho."""
        return cls._over(
            table, table.ratio[:, None, None], np.ones(1), np.ones((len(table.own), 2))
        )

    @classmethod
    def _over(
        cls,
        table: PairTable,
        chance: Array,
        apart: Array,
        alone: Array,
        background: Background | None = None,
    ) -> PairMatrix:
        """The background is weak, so it is divided by the chance `apart`, ``alone_i alone_j``.

        It is that of G, unless another is given.
        """
        values = divide(table.dependence, chance)
        if table.background is None:
            return cls(table.layers, values, None)
        background = background or table.background.dependence()
        if background.listed is not None:
            values -= background.listed / apart
        return cls(table.layers, values, background.scaled(1 / alone))

    def times(self, left: Array, right: Array, x: Array) -> Array:
        """For each i, the sum over j, a and b of ``left[a] M_ij^ab right[b] x[j]``."""
        weights = np.outer(left, right)
        forward = backward = np.einsum("tab,ab->t", self.values, weights)
        if (weights != weights.T).any():
            backward = np.einsum("tab,ba->t", self.values, weights)
        total = layer_sums(self.layers, forward, backward, x)
        return total if self.background is None else total + self.background.times(left, right, x)

    def products(self, left: Array, right: Array) -> tuple[Product, ...]:
        """The matrix that `times` multiplies by, in factors."""
        forward = np.einsum("tab,a,b->t", self.values, left, right)
        backward = np.einsum("tab,b,a->t", self.values, left, right)
        terms = []
        for layer in self.layers:
            weight = layer.sign * np.where(layer.first == layer.second, 0.5, 1)
            data = np.concatenate([weight * forward[layer.table], weight * backward[layer.table]])
            ends = np.append(layer.first, layer.second), np.append(layer.second, layer.first)
            groups = membership(layer.group, layer.size)
            terms.append(Product(groups, groups, sp.csr_array((data, ends), (layer.size,) * 2)))
        if (background := self.background) is not None:
            sides = (
                sum(c * part for c, part in zip(v, background.loadings)) for v in (left, right)
            )
            one, other = sides
            terms.append(Product(one, other, sp.diags_array(background.signs * 1.0, format="csr")))
            if background.ridge is not None:
                terms.append(
                    Product.of(sp.diags_array(background.ridge @ (left * right), format="csr"))
                )
        return tuple(terms)

    def linear_cap(self, side: Array, weight: Array, budget: float) -> Array:
        """A c with psi' Q psi <= c.psi for every binary psi with weight.psi <= `budget`.

        Q_ij is M_ij at the arms `side` of the two. Units of weight 0 are never in psi.

        psi' Q psi is the sum over i in psi of row i's sum over psi, and that is at most the row's
        positive entries. A layer that spans whole kinds has many small entries, of which psi can
        afford few: at most `budget` times the row's largest entry per unit of weight.
        """
        (units,), (near, far, steepest) = np.nonzero(weight > 0), np.zeros((3, len(side)))
        side, weight = side[units], weight[units]
        for layer in self.layers:
            e = Entries.of(layer, units, side)
            gains, size = np.maximum(e.at(self.values), 0), np.bincount(e.label)
            sums = np.bincount(e.row, gains * size[e.column], len(size))
            sums += np.bincount(e.column, gains * size[e.row] * (e.row != e.column), len(size))
            (near if layer.fine and layer.sign > 0 else far)[units] += layer.sign * sums[e.label]
            if not layer.fine:
                lightest, largest = np.full(len(size), np.inf), np.zeros(len(size))
                np.minimum.at(lightest, e.label, weight)
                for i, j in ((e.row, e.column), (e.column, e.row)):
                    np.maximum.at(largest, i, gains / lightest[j])
                steepest[units] += largest[e.label]
        cap = near + np.minimum(far, budget * steepest)
        if (background := self.background) is not None:
            rising = background.at(units, side)[:, np.flatnonzero(background.signs > 0)]
            cap[units] += _squares_cap(abs(rising), weight, budget)
            if background.ridge is not None:
                cap[units] += background.ridge[units, side]
        return cap

    def record(self) -> dict[str, Any]:
        """The stored form."""
        return {
            "layers": [_parts(layer) for layer in self.layers],
            "values": self.values,
            "background": self.background and _parts(self.background)[:4],  # it has no square
        }

    @classmethod
    def restore(cls, record: dict[str, Any]) -> PairMatrix:
        """From the stored form."""
        layers = tuple(Layer(*parts) for parts in record["layers"])
        return cls(
            layers, record["values"], record["background"] and Background(*record["background"])
        )


def _parts(value: Layer | Background) -> tuple[Any, ...]:
    return tuple(getattr(value, field.name) for field in fields(value))


def _squares_cap(loadings: Sparse, weight: Array, budget: float) -> Array:
    """A limit on each row's sum of L L' over a psi within the budget, for L >= 0.

    Components of negative sign can only lower a form, so L has the positive ones. Either limit each
    column's total over psi, or, by Cauchy-Schwarz, the total of the rows' lengths.
    """
    steepest = np.zeros(loadings.shape[1])
    np.maximum.at(steepest, loadings.indices, loadings.data / weight[rows_of(loadings)])
    length = np.sqrt(loadings.power(2).sum(axis=1))
    return np.minimum(
        loadings @ np.minimum(loadings.sum(axis=0), budget * steepest),
        length * min(length.sum(), budget * (length / weight).max()),
    )
