"""Finding the networks that a formula names, and recognising the form in which each was given."""

from __future__ import annotations

import re
from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..._arrays import Array, number_distinct
from ..._errors import DataError, OptionError, count_of, nearest, quietly, show, some, user_frame
from ..data.conditions import column_name
from ..data.frames import find_column, misread_header
from ..data.ids import Ids
from ..data.table import Labels, Table
from ..data.values import MARKERS, clean, distinct, series
from ..formula.expression import Node
from ..formula.syntax import Exposure, Formula, Group, Neighbors
from .doubts import check_density
from .edges import graph_edges
from .link_weights import EdgeWeights
from .links import Links
from .matching import Nodes, match_listed, row_ids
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


_HOW = (
    "Pass the network itself, as in networks={'W': Network.from_edges(edges)}, or "
    "Network.from_columns(data, ['friend1', 'friend2']) for columns of friends' ids. For a "
    "column of groups, write group(column)."
)


def read_network(given: Any, nodes: Nodes) -> Links:
    """Match any accepted form of network to the nodes."""
    links = _read(given, nodes)
    check_density(links, nodes.what)
    return links


def _read(given: Any, nodes: Nodes) -> Links:
    if isinstance(given, Network):
        return given._links(nodes)
    if (graph := graph_edges(given)) is not None:
        source, target, directed, weights = graph
        return match_listed(source, target, nodes, directed=directed, weights=weights)
    if isinstance(given, pd.DataFrame) and _is_matrix(given):
        return _labelled_matrix(given, nodes)
    if hasattr(given, "columns") and len(given.columns) == 2:
        return Network.from_edges(given)._links(nodes)
    if isinstance(given, pd.DataFrame) and (cause := misread_header(given)):
        raise DataError(f"{nodes.what} has the columns {some(given.columns)}. {cause}")
    if hasattr(given, "columns"):
        raise DataError(
            f"{nodes.what} is a frame of shape {given.shape}. As a matrix it must be square, with "
            "ids as its index and columns (in pandas; or pass .to_numpy() to match by position). "
            "For a list of edges, use Network.from_edges(...)."
        )
    if sp.issparse(given) or isinstance(given, np.ndarray | list):
        return _bare_matrix(given, nodes)
    if isinstance(given, pd.Series):
        return read_neighbour_column(given, row_ids(given.to_frame("_"), None, nodes), nodes)
    if isinstance(given, Mapping):
        return read_neighbour_column(series(given.values()), pd.Index(list(given)), nodes)
    raise DataError(f"{nodes.what} is a {type(given).__name__}, not a network. {_HOW}")


def read_neighbour_column(column: pd.Series, owners: pd.Index, nodes: Nodes) -> Links:
    """A column that holds each unit's neighbours' ids, as lists or delimited text."""
    cells = list(column)
    if not any(
        isinstance(c, Iterable) and (not isinstance(c, str) or isinstance(clean(c), str))
        for c in cells
        if not (isinstance(c, str) and c.strip() in MARKERS and c.strip() not in nodes.ids.keys)
    ):
        raise DataError(
            f"{nodes.what} is a numeric column. A count of treated neighbours cannot give "
            f"probabilities: those depend on who the neighbours are. {_HOW}"
        )
    lists = [_neighbours(cell, nodes) for cell in cells]
    source = owners[np.repeat(np.arange(len(lists)), [len(ids) for ids in lists])]
    return match_listed(source, series(i for ids in lists for i in ids), nodes)


def _is_matrix(frame: pd.DataFrame) -> bool:
    """Whether a frame is square, and not just a list of two edges."""
    if frame.shape == (2, 2):
        return set(map(clean, frame.index)) == set(map(clean, frame.columns))
    return bool(frame.shape[0] == frame.shape[1])


def _neighbours(cell: Any, nodes: Nodes) -> list[Any]:
    if not isinstance(cell, str):
        return list(cell) if isinstance(cell, Iterable) else [cell]
    cell = re.sub(r"np\.\w+\((.*?)\)", r"\1", cell)  # a list of numpy numbers, written to CSV
    parts = [part.strip(" '\"") for part in re.split(r"[,;|]", cell.strip().strip("[](){}"))]
    if len(parts) == 1 and clean(parts[0]) not in nodes.ids.keys:
        return [part.strip("'\"") for part in parts[0].split()]
    return parts


def _entries(matrix: Any, nodes: Nodes) -> tuple[Array, Array, EdgeWeights]:
    """Where a square matrix is not zero, and its entries there."""
    try:
        values = matrix if sp.issparse(matrix) else np.asarray(matrix, dtype=float)
    except (TypeError, ValueError):
        raise DataError(
            f"{nodes.what} must be a matrix of numbers, with 0 where there is no link. "
            "For a list of edges, use Network.from_edges(...)."
        ) from None
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        raise DataError(
            f"{nodes.what} has the wrong size: its shape is {values.shape}, and the data needs "
            f"{len(nodes.ids):,} by {len(nodes.ids):,}. For a list of edges, use "
            "Network.from_edges(...)."
        )
    entries = sp.coo_array(values)
    if (blank := np.isnan(entries.data)).any():
        raise DataError(
            f"{nodes.what} has missing entries in rows {some(np.unique(entries.row[blank]))} "
            "(counting from 0). Write 0 where there is no link."
        )
    linked = entries.data != 0
    additive = entries.dtype != bool
    weights = EdgeWeights(entries.data[linked], "the matrix's entries", additive=additive)
    return entries.row[linked], entries.col[linked], weights


def _labelled_matrix(frame: pd.DataFrame, nodes: Nodes) -> Links:
    source, target, weights = _entries(frame, nodes)
    for side, labels in (("row", frame.index), ("column", frame.columns)):
        found = nodes.ids.locate(labels, nodes.what)
        seen = np.bincount(found[found >= 0], minlength=len(nodes.ids))
        if (seen != 1).any():
            raise DataError(
                f"{nodes.what} has the wrong size or labels: it needs one {side} for each id, and "
                f"has none or several for {count_of(int((seen != 1).sum()), 'id')} "
                f"({some(nodes.ids.labels[seen != 1])}). Label it by id, and add units without "
                "links by W.reindex(index=ids, columns=ids, fill_value=0)."
            )
    ends = frame.index[source], frame.columns[target]
    return match_listed(*ends, nodes, weights=weights)


def _bare_matrix(matrix: Any, nodes: Nodes) -> Links:
    if nodes.table is None:
        raise DataError(
            f"{nodes.what} links groups, so it needs their labels. Give it as a labelled square "
            "frame, or as Network.from_edges(pairs_of_group_labels)."
        )
    source, target, weights = _entries(matrix, nodes)
    size = np.shape(matrix)[0]
    row = np.full(size, -1)
    row[nodes.table.by_position(size, nodes.what)] = np.arange(len(nodes.ids))
    source, target = row[source], row[target]
    if (source < 0).any() or (target < 0).any():
        raise DataError(f"{nodes.what} links rows of the data that are blank. Fill in those rows.")
    return Links.between(source, target, nodes.ids, weights=weights)
