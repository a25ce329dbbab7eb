"""Finding the networks that a formula names."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import number_distinct
from ..._errors import DataError, OptionError, count_of, nearest, quietly, show, user_frame
from ..data.conditions import column_name
from ..data.frames import find_column
from ..data.ids import Ids
from ..data.table import Labels, Table
from ..data.values import distinct
from ..formula.expression import Node
from ..formula.syntax import Exposure, Formula, Group, Neighbors
from .forms import read_neighbour_column, read_network
from .links import Links
from .matching import Nodes
from .network import Network


class NetworkLookup:
    """Looks in `networks`, then among the columns, then in the caller's variables, as R would."""

    def __init__(self, table: Table, networks: Any) -> None:
        if networks is not None and not isinstance(networks, Mapping):
            raise OptionError("networks must map names to networks, as in networks={'W': graph}.")
        self._table, self._given = table, dict(networks or {})
        self._variables = _callers_variables()
        self._found: dict[tuple[str, str | None], Links] = {}

    def between_units(self, name: Node) -> Links:
        """The network of this name, by row."""
        if (name.value, None) not in self._found:
            table = self._table
            nodes = Nodes(table.ids, table, f"Network {show(name.value)}")
            self._found[name.value, None] = self._read(name, nodes, table.ids.labels)
        return self._found[name.value, None]

    def between_groups(self, name: Node, groups: Labels) -> Links:
        """The network of this name, by group."""
        if (name.value, groups.what) not in self._found:
            owners, nodes = self._group_nodes(name, groups)
            self._found[name.value, groups.what] = self._read(name, nodes, owners)
        return self._found[name.value, groups.what]

    @staticmethod
    def _group_nodes(name: Node, groups: Labels) -> tuple[pd.Index, Nodes]:
        """Each row's group label, and the groups as the nodes of a network."""
        labels = pd.Index([*groups.names, None], dtype=object, tupleize_cols=False)
        nodes = Nodes(Ids(labels[:-1], groups.what), None, f"Network {show(name.value)}")
        return labels[groups.codes], nodes

    def settle_groups(self, formula: Formula) -> Formula:
        """The formula, with each ``group(a, b)`` whose b is a network read as ``adjacent=b``."""

        def settle(part: Any) -> Any:
            if isinstance(part, Exposure):
                return replace(part, units=settle(part.units))
            if isinstance(part, Neighbors) and isinstance(group := part.network, Group):
                pair = len(group.columns) == 2 and group.adjacent is None
                if pair and self._links_groups(*group.columns):
                    return replace(part, network=Group(group.columns[:1], group.columns[1]))
            return part

        return replace(
            formula,
            terms=tuple(replace(t, factors=tuple(map(settle, t.factors))) for t in formula.terms),
            given=tuple(map(settle, formula.given)),
            restrictions=tuple(replace(r, factor=settle(r.factor)) for r in formula.restrictions),
        )

    def _links_groups(self, first: Node, second: Node) -> bool:
        """Whether the second name is a network of the first's groups, and no column of labels."""
        if second.value in self._given:
            return True
        if (column := find_column(self._table.frame, second.value)) is None:
            return second.value in self._variables
        if pd.api.types.is_numeric_dtype(column):
            return False
        groups = self._table.labels(column_name(first, self._table))
        try:
            cells = distinct(column, "")[0]
        except DataError:  # lists
            return True
        codes, cells = (
            values[(cells >= 0) & (groups.codes >= 0)] for values in (groups.codes, cells)
        )
        if len(np.unique(number_distinct(codes, cells))) > len(np.unique(codes)):
            return False  # it parts some group, which is what a second column of labels is for
        try:
            with quietly():
                read_neighbour_column(column, *self._group_nodes(second, groups))
        except DataError:
            return False
        return True

    @cached_property
    def only(self) -> Links | None:
        """The one entry of `networks`, if it links units. It serves terms that name no network."""
        if len(self._given) != 1:
            return None
        ((name, given),) = self._given.items()
        if (name, None) in self._found:
            return self._found[name, None]
        try:
            return read_network(given, Nodes(self._table.ids, self._table, f"Network {show(name)}"))
        except DataError:
            return None

    def notes(self) -> list[str]:
        """What the summary must say about how the networks were read."""
        notes = []
        for (name, _), links in self._found.items():
            if links.weighted:
                notes.append(
                    f"Network {name} is weighted. The weights are ignored: every nonzero entry "
                    "counts as one link (0/1)."
                )
            if links.dropped:
                edges = count_of(links.dropped, "edge")
                notes.append(f"Network {name}: dropped {edges} with unknown ids.")
        return notes

    def _read(self, name: Node, nodes: Nodes, owners: pd.Index) -> Links:
        if name.value in self._given:
            return read_network(self._given[name.value], nodes)
        if (column := find_column(self._table.frame, name.value)) is not None:
            return read_neighbour_column(column, owners, nodes)
        if name.value in self._variables:
            return read_network(self._variables[name.value], nodes)
        ready = [key for key, value in self._variables.items() if isinstance(value, Network)]
        known = [*self._given, *ready, *self._table.frame.columns]
        raise name.span.error(
            f"There is no network {show(name.value)} in networks=, among the columns or among "
            f"your variables. Pass it as networks={{{show(name.value)}: ...}}. "
            f"{nearest(name.value, known)}"
        )


def _callers_variables() -> Mapping[str, Any]:
    """The caller's names, and those of the functions around it: a comprehension is a function."""
    frame = inner = user_frame()[0]
    scopes = [dict(inner.f_locals)]
    while frame.f_back is not None:
        frame = frame.f_back
        if any(constant is inner.f_code for constant in frame.f_code.co_consts):
            scopes.append(dict((inner := frame).f_locals))
    return ChainMap(*scopes, inner.f_globals)
