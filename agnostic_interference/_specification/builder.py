"""The parts of a formula as indicators over sets of rows."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._arrays import Array, Sparse
from .._data.conditions import column_name, evaluate
from .._data.table import Table
from .._data.values import truth
from .._errors import DataError, DataWarning, show, some, warn
from .._formula.expression import Node
from .._formula.syntax import (
    Exposure,
    Factor,
    Formula,
    Group,
    Neighbors,
    Own,
    Restriction,
    Saturation,
)
from .._networks.links import Links, at_distance
from .lookup import NetworkLookup
from .sets import GroupSets, Indicator, Specification, UnitSets


def fixed_in_advance(node: Node, randomized: Collection[Any], what: str) -> Node:
    """Refuse a choice of units that depends on the randomization or on its results."""
    for part in node.walk():
        if part.kind == "name" and part.value in randomized:
            raise part.span.error(
                f"{what} must not depend on treatment or outcome, as {show(part.value)} does: "
                "choosing units that way would bias the bound. To compare only untreated units, "
                "write the condition after the bar, as in '... | X == 0'."
            )
    return node


def holds(node: Node, table: Table, what: str) -> Array:
    """The rows that meet a condition. Where a missing value leaves it open, they do not."""
    met = evaluate(node, table)
    if (met < 0).any():
        warn(
            f"{what} ({node.span.text}) cannot be decided for {table.who(met < 0)}, because of "
            "missing values. They count as not meeting it.",
            DataWarning,
        )
    return met == 1


class Builder:
    """Builds each term's specification, for the rows in `subset`."""

    def __init__(
        self,
        table: Table,
        networks: NetworkLookup,
        own_level: Callable[[Any], int | None],
        subset: Array,
        randomized: Collection[Any],
    ) -> None:
        self._table, self._networks, self._own_level = table, networks, own_level
        self._subset, self._randomized = subset, randomized
        self._sets: dict[Any, UnitSets] = {}

    def specifications(self, formula: Formula) -> list[Specification]:
        """One specification for each term."""
        required = tuple((self._indicator(r.factor), self._level(r)) for r in formula.restrictions)
        held = tuple(
            self._indicator(p) for p in formula.held if isinstance(p, Exposure | Saturation)
        )
        pinned = tuple(self._units(p) for p in formula.held if isinstance(p, Own | Neighbors))
        return [
            Specification(tuple(map(self._indicator, term.factors)), required, held, pinned)
            for term in formula.terms
        ]

    def links(self, units: Neighbors) -> Links:
        """The network that a set of neighbours comes from. For a group, that is the group."""
        if not isinstance(units.network, Group):
            return self._networks.between_units(units.network)
        groups = self._units(units).groups
        assert groups is not None
        bridges = None if units.network.adjacent is None else groups.reach
        return replace(Links.within(groups.label), bridges=bridges)

    def _level(self, restriction: Restriction) -> int:
        read = self._own_level if isinstance(restriction.factor, Own) else truth
        if (level := read(restriction.value)) is None:
            raise restriction.span.error(
                f"{restriction.factor.span.text} never has the value {show(restriction.value)}. "
                "Write 0 or 1, or with treated= one of the column's two labels."
            )
        return level if restriction.equal else 1 - level

    def _indicator(self, factor: Factor) -> Indicator:
        size = len(self._table)
        if not isinstance(factor, Exposure):
            level = factor.at_least if isinstance(factor, Saturation) else None
            return Indicator(UnitSets.own(size), np.ones(size, dtype=np.int64), level)
        sets = self._units(factor.units)
        if isinstance(factor.threshold, Node):
            return Indicator(sets, self._threshold_column(factor.threshold))
        if factor.share is None:
            return Indicator(sets, np.full(size, factor.threshold))
        needed = np.ceil(factor.share * sets.total(np.ones(size)) - 1e-9)
        return Indicator(sets, np.maximum(needed, 1).astype(np.int64))

    def _threshold_column(self, node: Node) -> Array:
        name = column_name(fixed_in_advance(node, self._randomized, "A threshold"), self._table)
        values = np.where(self._subset, self._table.numbers(name), 1)
        self._table.require(np.isnan(values), f"The threshold {show(name)}", "Fill it in.")
        if (bad := (values < 0) | (values > 1e9) | (values != np.floor(values))).any():
            raise DataError(
                f"The threshold {show(name)} must count neighbours, but has "
                f"{some(np.unique(values[bad]))} for {self._table.who(bad)}. Round it up to a "
                "whole number, or use share= for a fraction of the neighbours."
            )
        return values.astype(np.int64)

    def _units(self, part: Own | Neighbors) -> UnitSets:
        if isinstance(part, Own):
            return UnitSets.own(len(self._table))
        among = part.among.span.text if part.among else None
        network = part.network
        names = (network.column, network.adjacent) if isinstance(network, Group) else (network,)
        key = (tuple(name and name.value for name in names), part.distance, among)
        if key not in self._sets:
            self._sets[key] = self._neighbours(part)
        return self._sets[key]

    def _neighbours(self, part: Neighbors) -> UnitSets:
        counted = np.ones(len(self._table), dtype=bool)
        if part.among is not None:
            condition = fixed_in_advance(part.among, self._randomized, "among")
            counted = holds(condition, self._table, "among")
        if isinstance(part.network, Group):
            return self._group(part.network, counted)
        links = self._networks.between_units(part.network)
        if links.cliques is not None:
            return _group_sets(links.cliques, None, counted & (part.distance == 1))
        ring = at_distance(links.adjacency, np.flatnonzero(self._subset), part.distance)
        return UnitSets(ring if counted.all() else ring @ _diagonal(counted))

    def _group(self, group: Group, counted: Array) -> UnitSets:
        column = fixed_in_advance(group.column, self._randomized, "A group")
        labels = self._table.labels(column_name(column, self._table))
        self._table.require(
            (labels.codes < 0) & self._subset, labels.what, "Give each of them a group."
        )
        if group.adjacent is None:
            return _group_sets(labels.codes, None, counted)
        reach = self._networks.between_groups(group.adjacent, labels).explicit()
        return _group_sets(labels.codes, reach - _diagonal(reach.diagonal()), counted)


def _group_sets(label: Array, adjacent: Sparse | None, counted: Array) -> UnitSets:
    """The members of the adjacent groups or, without any, the own group less oneself."""
    own = _diagonal(counted & (label >= 0) & (adjacent is None))
    reach = _diagonal(np.ones(label.max() + 1)) if adjacent is None else adjacent
    return UnitSets(-own, GroupSets(label, reach, counted))


def _diagonal(values: Array) -> Sparse:
    return sp.diags_array(values.astype(np.int32), dtype=np.int32, format="csr")
