"""Finding the networks that a formula names."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import pandas as pd

from .._data.frames import find_column
from .._data.ids import Ids
from .._data.table import Labels, Table
from .._errors import DataError, OptionError, count_of, nearest, show, user_frame
from .._formula.expression import Node
from .._networks.forms import read_neighbour_column, read_network
from .._networks.links import Links
from .._networks.matching import Nodes
from .._networks.network import Network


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
            labels = pd.Index([*groups.names, None], dtype=object, tupleize_cols=False)
            nodes = Nodes(Ids(labels[:-1], groups.what), None, f"Network {show(name.value)}")
            self._found[name.value, groups.what] = self._read(name, nodes, labels[groups.codes])
        return self._found[name.value, groups.what]

    @cached_property
    def only(self) -> Links | None:
        """The one entry of `networks`, if it links units. It serves terms that name no network."""
        if len(self._given) != 1:
            return None
        ((name, given),) = self._given.items()
        if (name, None) in self._found:
            return self._found[name, None]
        try:
            return read_network(given, Nodes(self._table.ids, self._table, ""))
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
