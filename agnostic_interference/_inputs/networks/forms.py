"""Recognising the form in which a network was given."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..._arrays import Array
from ..._errors import DataError, count_of, some
from ..data.layout import misread_header
from ..data.markers import MARKERS
from ..data.values import clean, series
from .doubts import check_density
from .graphs import graph_edges
from .links import Links
from .matching import Nodes, match_listed, row_ids
from .network import Network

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
        source, target, directed, weighted = graph
        return match_listed(source, target, nodes, directed=directed, weighted=weighted)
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


def _entries(matrix: Any, nodes: Nodes) -> tuple[Array, Array, bool]:
    """Where a square matrix is not zero, and whether any such entry differs from 1."""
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
    return entries.row[linked], entries.col[linked], bool((entries.data[linked] != 1).any())


def _labelled_matrix(frame: pd.DataFrame, nodes: Nodes) -> Links:
    source, target, weighted = _entries(frame, nodes)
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
    return match_listed(*ends, nodes, weighted=weighted)


def _bare_matrix(matrix: Any, nodes: Nodes) -> Links:
    if nodes.table is None:
        raise DataError(
            f"{nodes.what} links groups, so it needs their labels. Give it as a labelled square "
            "frame, or as Network.from_edges(pairs_of_group_labels)."
        )
    source, target, weighted = _entries(matrix, nodes)
    size = np.shape(matrix)[0]
    row = np.full(size, -1)
    row[nodes.table.by_position(size, nodes.what)] = np.arange(len(nodes.ids))
    source, target = row[source], row[target]
    if (source < 0).any() or (target < 0).any():
        raise DataError(f"{nodes.what} links rows of the data that are blank. Fill in those rows.")
    return Links.between(source, target, len(nodes.ids), weighted=weighted)
