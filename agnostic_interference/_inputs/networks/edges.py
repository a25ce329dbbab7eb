"""Reading edges, from a list or a graph: which columns are the ends, and which rows are links."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping, Sized
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._errors import DataError, DataWarning, count_of, quietly, show, some, warn
from ..data.frames import as_list, blank_rows, copy_frame, get_column, misread_header
from ..data.ids import UNKNOWN
from ..data.table import id_values
from ..data.values import as_number, clean, distinct, series
from .doubts import check_direction, is_all_pairs
from .link_weights import EdgeWeights
from .links import Links
from .matching import Nodes, match_listed

_WEIGHTS = {"weight", "weights", "w", "wt", "wgt", "wij", "strength", "peso", "poids", "gewicht"}
_FLAGS = {"link", "linked", "tie", "edge", "connected", "adjacent", "adjacency", "adj"}
_ROW_NUMBERS = {"index", "level0", "row", "rowid", "edge", "edgeid", "n", "1", "x", ""}


def edge_frame(edges: Any) -> pd.DataFrame:
    """Our own frame of the edges, from a frame, pairs, or triples that end in a weight."""
    if hasattr(edges, "columns"):
        return copy_frame(edges, "edges")
    edges = edges.edges() if callable(getattr(edges, "edges", None)) else edges
    try:
        if isinstance(edges, np.ndarray) and edges.dtype.names:
            return pd.DataFrame(edges, copy=True)
        if isinstance(edges, np.ndarray) and edges.ndim == 2:
            if edges.shape == (3, 3) and (edges.diagonal() == 0).all():
                raise ValueError("a matrix, not three triples")
            first, second, *rest = edges.T.copy()
        else:
            rows: list[Any] = [() if isinstance(row, str) else row for row in edges]
            if rows and (isinstance(rows[0], Mapping) or hasattr(rows[0], "_fields")):
                return pd.DataFrame(rows, dtype=object)  # records, whose fields have names
            if rows and isinstance(rows[0], Sized) and len(rows[0]) == 3:
                first, second = [a for a, _, _ in rows], [b for _, b, _ in rows]
                rest = [[w.get("weight") if isinstance(w, Mapping) else w for _, _, w in rows]]
                if all(isinstance(w, Mapping) and "weight" not in w for _, _, w in rows):
                    rest = []  # the attributes of an unweighted graph
            else:
                first, second, rest = [a for a, _ in rows], [b for _, b in rows], []
        if len(rest) > 1:
            raise ValueError("more than triples")
    except (TypeError, ValueError):
        raise DataError(
            "edges must be a data frame, or (source, target) pairs or (source, target, weight) "
            "triples, one a row. A matrix, or a dict of each unit's neighbours, goes into "
            "networks= as it is."
        ) from None
    frame = pd.DataFrame({0: series(first), 1: series(second)})
    return frame.assign(weight=series(rest[0])) if rest else frame


@dataclass(frozen=True)
class EdgeList:
    """A frame of edges, with its ends by position and, if they differ, as its names say."""

    frame: pd.DataFrame
    ends: tuple[Any, Any]
    named: tuple[Any, Any] | None
    directed: bool
    unknown: str
    weight: Any = None

    @classmethod
    def of(
        cls,
        frame: pd.DataFrame,
        source: Any,
        target: Any,
        directed: bool,
        unknown: str,
        weight: Any,
    ) -> EdgeList:
        """Find the ends that were not given."""
        if isinstance(frame.columns, pd.MultiIndex):
            raise DataError(f"The columns of edges cannot be read. {misread_header(frame)}")
        given = [*as_list(source), *as_list(target)]
        if weight is not None:
            if isinstance(weight, bool) or not (np.isscalar(weight) or isinstance(weight, tuple)):
                raise DataError("weight= takes the name of one column of edges.")
            weight = get_column(frame, weight).name
            if str(weight).strip() in map(str, given):
                raise DataError(f"Column {show(weight)} cannot hold both ids and weights.")
            given.append(str(weight).strip())
        others = [name for name in frame.columns if str(name).strip() not in map(str, given)]
        if len(others) < (source is None) + (target is None):
            raise DataError(
                f"edges needs a source and a target column, but has only "
                f"{some(frame.columns) or 'an index'}. "
                + (misread_header(frame) or "Give it one column for each end.")
            )
        if source is None or target is None:
            _refuse_matrix(frame)
        named = _named_ends(others, source, target)
        if source is None and str(others[0]).startswith("Unnamed: "):
            if named is None:
                raise DataError(
                    f"The first column of edges, {others[0]!r}, looks like saved row numbers. "
                    + (misread_header(frame) or "Name the columns with source= and target=.")
                )
            source, target = named
        rest = iter(others)
        ends = (next(rest) if source is None else source, next(rest) if target is None else target)
        for name in ends:
            id_values(frame, as_list(name))
        if named is None and source is None and target is None and not misread_header(frame):
            _doubt_positions(frame if weight is None else frame[others], directed)
        return cls(frame, ends, None if named == ends else named, directed, unknown, weight)

    def match(self, nodes: Nodes) -> Links:
        """The links between the nodes."""
        names, frame = self._choose(nodes), self.frame
        self._doubt_header(names, nodes)
        used = [str(name).strip() for side in names for name in as_list(side)]
        extra = [i for i, name in enumerate(frame.columns) if str(name).strip() not in used]
        real = ~blank_rows(frame) | any(frame.index.names)
        chosen, weights, unused = self._weight_column(extra), None, []
        for place in extra:
            name = frame.columns[place]
            if place == chosen or (self.weight is not None and _is_weight(name)):
                continue
            if (values := _weights(frame.iloc[:, place], stated=True)) is not None:
                real &= _nonzero(np.where(real, values, 1), name, nodes)
                if (values[real] != 1).any():
                    unused.append(name)
        plain = not unused and self.weight is None
        if chosen is not None:
            name, values = frame.columns[chosen], _weights(frame.iloc[:, chosen], stated=False)
            zeros = None
            if values is None:  # cells that hold lists, say
                values = np.full(len(frame), np.nan)
            else:
                nonzero = _nonzero(np.where(real, values, 1), name, nodes)
                zeros = None if nonzero.all() else self._ends(names, ~nonzero)
                real &= nonzero
                plain &= bool((values[real] == 1).all())
            weights = EdgeWeights(values, f"the column {show(name)}", zeros)
        links = self._links(names, real, nodes, weights)
        if extra and plain and real.all() and is_all_pairs(links):
            links = self._from_all_pairs(links, names, extra, nodes)
        if self.directed:
            check_direction(links, nodes.what)
        return replace(links, unused=tuple(filter(_is_weight, unused)))

    def _weight_column(self, extra: list[int]) -> int | None:
        """The place of the column that was named for the weights, or else is called weight."""
        names = {place: self.frame.columns[place] for place in extra}
        if self.weight is not None:
            return next((place for place, name in names.items() if name == self.weight), None)
        called = [
            place for place, name in names.items() if words(name) in (["weight"], ["weights"])
        ]
        return min(called, key=lambda place: names[place] != "weight", default=None)

    def _ends(self, names: tuple[Any, Any], rows: Array) -> tuple[pd.Index, pd.Index]:
        source, target = (id_values(self.frame, as_list(name)) for name in names)
        return (source, target) if rows.all() else (source[rows], target[rows])

    def _links(
        self, names: tuple[Any, Any], rows: Array, nodes: Nodes, weights: EdgeWeights | None = None
    ) -> Links:
        source, target = self._ends(names, rows)
        weights = weights and weights.at(rows)
        options = {"directed": self.directed, "unknown": self.unknown, "weights": weights}
        cause = misread_header(self.frame)
        return match_listed(source, target, nodes, cause=cause, complete=True, **options)

    def _choose(self, nodes: Nodes) -> tuple[Any, Any]:
        """The ends by name, unless the columns so named turn out to hold something else."""
        named, ends = self.named, self.ends
        if named is None or (named == ends[::-1] and not self.directed):
            return ends
        plain = [words(name) for name in named] == [["source"], ["target"]]
        chosen = named
        if named != ends[::-1]:
            sample = self.frame.iloc[:: len(self.frame) // 1000 + 1]
            by_name, by_position = (_hold_ids(sample, pair, nodes) for pair in (named, ends))
            if not (by_name and by_position):
                return named if by_name or (plain and not by_position) else ends
            chosen = named if (end(named[0]), end(named[1])) == (0, 1) else ends
        if not plain:
            warn(
                f"{nodes.what}: {show(chosen[0])} is taken as the source and {show(chosen[1])} as "
                f"its neighbour. The order of the columns says {some(ends)}, and their names say "
                f"{some(named)}. Say which is which with source= and target=.",
                DataWarning,
            )
        return chosen

    def _doubt_header(self, names: tuple[Any, Any], nodes: Nodes) -> None:
        if not all(isinstance(name, str) for name in names) or names in (("0", "1"), ("1", "2")):
            return
        if all(clean(name) in nodes.ids.keys for name in names):
            warn(
                f"{nodes.what} has columns called {some(names)}, which are ids. If the file has "
                "no header, its first edge is lost: read it with header=None.",
                DataWarning,
            )

    def _from_all_pairs(
        self, links: Links, names: tuple[Any, Any], extra: list[int], nodes: Nodes
    ) -> Links:
        """In a list of all pairs, some other column must say which are links."""
        columns = {i: _weights(self.frame.iloc[:, i], stated=False) for i in extra[:20]}
        flags = {i: w for i, w in columns.items() if w is not None and np.mean(w == 0) > 0.25}
        size = len(nodes.ids)
        if len(flags) == 1 and links.adjacency.nnz >= size * (size - 1) / 2:
            ((place, weight),) = flags.items()
            return self._links(names, _nonzero(weight, self.frame.columns[place], nodes), nodes)
        if flags:
            warn(
                f"{nodes.what} lists all pairs within groups, and each counts as a link. If "
                f"{some(self.frame.columns[list(flags)])} says which are links, keep only those "
                "rows; if not, pass only the two columns of ids.",
                DataWarning,
            )
        return links


def _named_ends(others: list[Any], source: Any, target: Any) -> tuple[Any, Any] | None:
    """The ends, if the names say which they are."""
    sources, targets = ([name for name in others if end(name) == side] for side in (0, 1))
    own = [name for name in others if is_own_id(name)]
    if source is None and target is None and others[0] in (sources or own) and others[1] in targets:
        return None  # names and positions agree
    sources = (sources or own) if source is None else [source]
    if target is not None:
        targets = [target]
    elif len(targets) > 1:
        targets = [name for name in targets if _is_target(name)]
    return (sources[0], targets[0]) if len(sources) == len(targets) == 1 else None


def _hold_ids(sample: pd.DataFrame, names: tuple[Any, Any], nodes: Nodes) -> bool:
    """Whether both columns hold mostly ids, and more of them than a flag or a wave would."""
    try:
        with quietly():
            ends = [nodes.ids.locate(id_values(sample, as_list(name)), "") for name in names]
    except DataError:
        return False
    return all(
        (rows >= 0).sum() > (rows == UNKNOWN).sum()
        and len(np.unique(rows)) > min(4, len(rows) / 10)
        for rows in ends
    )


def _refuse_matrix(frame: pd.DataFrame) -> None:
    square = frame.shape[0] == frame.shape[1] > 4
    if square and set(map(clean, frame.index)) == set(map(clean, frame.columns)):
        raise DataError("edges is a square matrix, not a list. Put it into networks= as it is.")


def _doubt_positions(frame: pd.DataFrame, directed: bool) -> None:
    """Warn if the names suggest that the first two columns are not the ends, or not all."""
    first, second, *rest = frame.columns
    stem = [word for word in words(second) if not word.isdigit()]
    alike = [name for name in rest if stem and words(name)[:-1] == stem and end(name) == 1]
    advice = "Say which is which with source= and target=."
    if rest and "".join(words(first)) in _ROW_NUMBERS and frame.iloc[:, 0].is_unique:
        doubt = f"{show(first)} may be row numbers"
    elif [name for name in alike if words(name)[-1].isdigit()]:
        doubt = f"it ignores {some(alike)}"
        advice = "For several columns of friends, use Network.from_columns."
    elif end(second) is None and (likelier := [name for name in rest if _is_target(name)]):
        doubt = f"{some(likelier)} may be the neighbour"
    elif directed and in_reverse(first, second):
        doubt = "their names suggest the reverse"
    else:
        return
    warn(
        f"{show(first)} is taken as the source and {show(second)} as its neighbour, "
        f"but {doubt}. {advice}",
        DataWarning,
    )


def _is_target(name: Any) -> bool:
    """Whether a name is that of a target's id, and not of one of its traits."""
    return end(name) == 1 and len(set(words(name)) - {"id"}) == 1


def _is_weight(name: Any) -> bool:
    """Whether a name is one that weights go by."""
    parts = set(words(name)) - {"is", "has"}
    return bool(parts & _WEIGHTS) and parts <= _WEIGHTS | _FLAGS


def _weights(column: pd.Series, stated: bool) -> Array | None:
    """A column as numbers, if it has them and, where `stated`, its name makes them weights."""
    parts = set(words(column.name)) - {"is", "has"}
    weight = _is_weight(column.name)
    if stated and not weight and not (parts and parts <= _FLAGS):
        return None
    if column.dtype.kind in "iufb":
        values = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        try:
            codes, raw = distinct(column, "")
        except DataError:
            return None
        values = np.array([*(as_number(clean(value)) for value in raw), None], dtype=float)[codes]
    if weight or not stated:
        return values
    return values if np.isin(values[~np.isnan(values)], (0, 1)).all() else None


def _nonzero(weight: Array, name: Any, nodes: Nodes) -> Array:
    if zeros := int((weight == 0).sum()):
        warn(
            f"{nodes.what}: left out {count_of(zeros, 'row')} where {show(name)} is 0, as no "
            "links. To count every row, pass only the two columns of ids.",
            DataWarning,
        )
    if (blank := int(np.isnan(weight).sum())) and blank < len(weight):
        warn(
            f"{nodes.what}: {show(name)} has no number in {count_of(blank, 'row')}, and each "
            "counts as a link. Remove those that are none.",
            DataWarning,
        )
    return weight != 0


class GraphEdges(NamedTuple):
    """The ends of a graph's edges, without those of weight 0."""

    source: pd.Series
    target: pd.Series
    directed: bool
    weights: EdgeWeights | None


def graph_edges(given: Any, weight: Any = None) -> GraphEdges | None:
    """The edges of a networkx graph, a view of its edges, or a libpysal graph.

    `weight` names the attribute of a networkx graph's edges that holds their weights.
    """
    libraries = {kind.__module__.split(".")[0] for kind in type(given).__mro__}
    kind, directed = type(given).__name__, True
    key = "weight" if weight is None else weight
    origin, zero_is_link = f"the edges' attribute {show(key)}", False
    if "networkx" in libraries and not isinstance(key, str):
        raise DataError("weight= takes the name of one attribute of the graph's edges.")
    if "networkx" in libraries and hasattr(given, "edges"):
        edges, directed = list(given.edges(data=key)), given.is_directed()
    elif "networkx" in libraries and "Edge" in kind:
        directed = kind.startswith(("Out", "In"))
        listed = given.data() if hasattr(given, "data") else given
        # graph.edges(data="weight") gives bare values, and every edge that it lists is a link.
        zero_is_link = getattr(listed, "_data", None) == key
        edges = [(e[0], e[1], e[-1] if zero_is_link else _attribute(e[-1], key)) for e in listed]
    elif "libpysal" in libraries and hasattr(given, "neighbors"):
        if weight is not None:
            raise DataError("A libpysal graph has its own weights, so leave out weight=.")
        own, origin = given.weights, "the graph's weights"
        edges = [(i, j, w) for i, js in given.neighbors.items() for j, w in zip(js, own[i])]
    else:
        return None
    if all(edge[2] is None for edge in edges):
        if weight is not None and edges:
            raise DataError(f"No edge of the graph has the attribute {show(key)}. Check weight=.")
        return GraphEdges(*_both_ends(edges), directed, None)
    values, zeros = _as_floats([edge[2] for edge in edges]), None
    zero = (values == 0) & (not zero_is_link)
    zero[zero] = [edge[2] == 0 for edge in compress(edges, zero)]  # the text "0" is still a link
    if zero.any():
        zeros, edges = _both_ends(list(compress(edges, zero))), list(compress(edges, ~zero))
    weights = EdgeWeights(values[~zero], origin, zeros)
    return GraphEdges(*_both_ends(edges), directed, weights)


def _both_ends(edges: list[Any]) -> tuple[pd.Series, pd.Series]:
    return series(edge[0] for edge in edges), series(edge[1] for edge in edges)


def _attribute(attributes: Any, key: str) -> Any:
    return attributes.get(key) if isinstance(attributes, Mapping) else None


def _as_floats(values: list[Any]) -> Array:
    """The values as numbers, with NaN for those that are none."""
    try:
        return np.array(values, dtype=float).reshape(len(values))
    except (TypeError, ValueError, OverflowError):
        numbers = [as_number(clean(value)) if np.isscalar(value) else None for value in values]
        return np.array(numbers, dtype=float)


_SOURCE = {"source", "src", "from", "ego", "focal", "sender", "origin", "nominator", "respondent"}
_TARGET = (
    {"target", "tgt", "dst", "dest", "destination", "to", "alter", "receiver", "recipient"}
    | {"nominee", "nominated", "friend", "friends", "neighbor", "neighbour", "peer", "contact"}
)  # fmt: skip
_OWN = {"id", "hhid", "pid", "uid", "unit", "own", "self"}
_ORDINALS = [("1", "2"), ("i", "j"), ("a", "b"), ("u", "v")]
_LATITUDE = re.compile(r"(?:gps|geo|decimal)?(?:lat|latitude?|latitudine|breitengrad)(?:dd|deg)?")
_LONGITUDE = re.compile(r"(?:gps|geo|decimal)?(?:lon|lng|long|longitude?|longitudine)(?:dd|deg)?")


def words(name: Any) -> list[str]:
    """A name's words and numbers in lower case: friendID_2 as friend, id, 2."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", str(name)))
    return re.findall(r"[a-z]+|[0-9]+", text.lower())


def end(name: Any) -> int | None:
    """The end of an edge that a name plainly says: 0 for the source, 1 for the target."""
    stems = {stem for word in words(name) for stem in (word, word.removesuffix("id"))}
    source, target = bool(stems & _SOURCE), bool(stems & _TARGET)
    return None if source == target else int(target)


def is_own_id(name: Any) -> bool:
    """Whether a name is that of a unit's own id."""
    return end(name) is None and bool(_OWN.intersection(words(name)[-1:]))


def in_reverse(first: Any, second: Any) -> bool:
    """Whether two names hint that the second is the source, as in node2, node1."""
    a, b = words(first), words(second)
    differing = [(y, x) for x, y in zip(a, b) if x != y]
    if len(a) == len(b) and len(differing) == 1 and differing[0] in _ORDINALS:
        return True
    return (end(first), end(second)) in ((1, None), (None, 0))


def axis(name: Any) -> str | None:
    """What a coordinate's name says that it is: "lat", "lon", "x" or "y"."""
    parts = words(name)
    north, east = (any(map(kind.fullmatch, parts)) for kind in (_LATITUDE, _LONGITUDE))
    if north != east:
        return "lat" if north else "lon"
    if not north and "".join(parts).startswith(("lon", "lng")):
        return "lon"
    x = bool({"x", "xcoord", "east", "easting"}.intersection(parts))
    y = bool({"y", "ycoord", "north", "northing"}.intersection(parts))
    return None if x == y else "x" if x else "y"
