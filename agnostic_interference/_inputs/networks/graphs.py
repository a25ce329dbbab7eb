"""The edges of other libraries' graphs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from ..data.values import series


class GraphEdges(NamedTuple):
    """The ends of a graph's edges, without those of weight 0."""

    source: pd.Series
    target: pd.Series
    directed: bool
    weighted: bool


def graph_edges(given: Any) -> GraphEdges | None:
    """The edges of a networkx graph, a view of its edges, or a libpysal graph."""
    libraries = {kind.__module__.split(".")[0] for kind in type(given).__mro__}
    kind, directed = type(given).__name__, True
    if "networkx" in libraries and hasattr(given, "edges"):
        edges, directed = list(given.edges(data="weight", default=1)), given.is_directed()
    elif "networkx" in libraries and "Edge" in kind:
        directed = kind.startswith(("Out", "In"))
        listed = given.data() if hasattr(given, "data") else given
        edges = [(edge[0], edge[1], _weight(edge[-1])) for edge in listed]
    elif "libpysal" in libraries and hasattr(given, "neighbors"):
        weights = given.weights
        edges = [(i, j, w) for i, js in given.neighbors.items() for j, w in zip(js, weights[i])]
    else:
        return None
    edges = [edge for edge in edges if edge[2] != 0]
    source, target = (series(edge[end] for edge in edges) for end in (0, 1))
    return GraphEdges(source, target, directed, any(edge[2] != 1 for edge in edges))


def _weight(attributes: Any) -> Any:
    return attributes.get("weight", 1) if isinstance(attributes, Mapping) else 1
