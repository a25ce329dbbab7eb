"""Edges between nearby locations."""

from __future__ import annotations

from itertools import chain
from typing import Any

import numpy as np

from ..._arrays import Array, batches
from ..._errors import (
    DataError,
    DataWarning,
    OptionError,
    check_choice,
    check_whole,
    is_number,
    show,
    some,
    warn,
)
from ..._limits import check_limit
from ..data.table import Table
from .decay import Decay
from .edges import axis
from .link_weights import EdgeWeights

EARTH_RADIUS_KM = 6371.0088
_TIE = 1 + 1e-9  # so that rounding does not break ties


def spatial_edges(
    table: Table,
    columns: list[Any],
    stated: bool,
    radius: Any,
    k: int | None,
    metric: str,
    decay: Decay | None,
) -> tuple[Array, Array, EdgeWeights | None]:
    """The rows at both ends of each edge, and its weight. The columns' order may be `stated`."""
    from scipy.spatial import KDTree

    check_choice("metric", metric, ["planar", "great_circle"])
    if (radius is None) == (k is None) and (decay is None or k is not None):
        raise OptionError("Give either radius= or k=. With kernel=, both may be left out.")
    points = np.column_stack([table.numbers(name) for name in columns])
    for name, values in zip(columns, points.T):
        table.require(~np.isfinite(values), f"Column {show(name)}", "Every unit needs a location.")
    if metric == "great_circle":
        points = _on_sphere(_latitude_first(points, columns, stated, table))
    else:
        _doubt_planar(points, columns, table)
    tree = KDTree(points)
    inner = None
    if k is not None:
        check_whole("k", k, 1)
        reach = tree.query(points, k=[min(int(k) + 1, len(points))])[0][:, 0] * _TIE
    elif radius is not None:
        inner, outer = (r if r is None else _straight(r, metric) * _TIE for r in _radii(radius))
        reach = np.full(len(points), outer)
    else:
        reach = np.full(len(points), np.inf)
    if decay is not None and decay.reach < np.inf:
        reach = np.minimum(reach, _straight(decay.reach, metric) * _TIE)
    elif radius is None and k is None:
        cause = f"This kernel links all pairs of the {len(points):,} units"
        check_limit("overlaps", float(len(points)) ** 2, cause, "Cut it off with radius= or k=")
    counts = kept = tree.query_ball_point(points, reach, return_length=True)
    if inner is not None:
        kept = np.maximum(counts - tree.query_ball_point(points, inner, return_length=True), 0)
    check_limit(
        "overlaps",
        float(kept.sum()),
        f"Too many units lie close together: up to {kept.max():,} around one",
        "Use a smaller radius or k" if decay is None else "Use a smaller radius, k or bandwidth",
    )
    edges, distances = [], []
    for rows in batches(counts, 1e6):
        source = np.repeat(np.arange(rows.start, rows.stop), counts[rows])
        found = tree.query_ball_point(points[rows], reach[rows])
        target = np.fromiter(chain.from_iterable(found), np.int64)
        linked = source != target
        if inner is not None:
            linked &= np.linalg.norm(points[source] - points[target], axis=1) > inner
        edges.append((source[linked], target[linked]))
        if decay is not None:
            straight = np.linalg.norm(points[source[linked]] - points[target[linked]], axis=1)
            distances.append(_travelled(straight, metric))
    source, target = (np.concatenate(end) for end in zip(*edges))
    if decay is None:
        return source, target, None
    values = decay.weights(np.concatenate(distances))
    linked = values != 0
    weights = EdgeWeights(values[linked], decay.description, by_kernel=True)
    return source[linked], target[linked], weights


def _radii(radius: Any) -> tuple[float | None, float]:
    """The inner radius, which a disc lacks, and the outer."""
    if is_number(radius) and radius > 0:
        return None, float(radius)
    if isinstance(radius, tuple | list) or np.ndim(radius) == 1:
        pair = list(radius)
        if len(pair) == 2 and all(map(is_number, pair)) and 0 <= pair[0] < pair[1]:
            return float(pair[0]), float(pair[1])
    raise OptionError(
        "radius must be a positive number, or a ring (inner, outer) with 0 <= inner < outer, "
        f"not {show(radius)}."
    )


def _straight(distance: float, metric: str) -> float:
    """The distance in a straight line: on the unit sphere, the chord under that arc."""
    if metric == "planar":
        return distance
    return float(2 * np.sin(min(distance / EARTH_RADIUS_KM, np.pi) / 2))


def _travelled(straight: Array, metric: str) -> Array:
    """The reverse: for chords of the unit sphere, their arcs in kilometres."""
    if metric == "planar":
        return straight
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(straight / 2, 1))


def _doubt_planar(points: Array, columns: list[Any], table: Table) -> None:
    """Warn of degrees, by their names or by a GeoDataFrame's reference system."""
    axes = {axis(name) for name in columns}
    system = getattr(table.frame, "crs", None) if axes == {"x", "y"} else None
    in_degrees = axes & {"lat", "lon"} or getattr(system, "is_geographic", False)
    if in_degrees and len(columns) == 2 and np.abs(points).max() <= 360:
        warn(
            f"{some(columns)} look like degrees, but are taken as planar: a radius is then in "
            "degrees, and east-west distances are stretched. Use metric='great_circle', with a "
            "radius in kilometres; or, if they are planar, rename them.",
            DataWarning,
        )


def _latitude_first(points: Array, columns: list[Any], stated: bool, table: Table) -> Array:
    """Degrees of latitude and longitude, in the order that the columns' names give."""
    if points.shape[1] != 2:
        raise DataError("Great-circle distances need two columns: latitude, then longitude.")
    largest = np.abs(points).max(axis=0)
    if (np.median(np.abs(points), axis=0) > 360).any():
        raise DataError(
            f"Columns {some(columns)} are not degrees: they reach {largest.max():,.0f}. For "
            "projected coordinates use metric='planar', with a radius in their own unit."
        )
    first, second = map(axis, columns)
    named = (first == "lon" or second == "lat") and first != second
    if named and stated:
        raise DataError(
            "Great-circle distances need latitude, then longitude: "
            f"write columns={columns[::-1]!r}."
        )
    # Longitude is x to a geographer, but x may also just be the first column.
    hinted = (first, second) == ("x", "y") and largest[1] <= 90
    if named or (hinted and not stated):
        points, columns = points[:, ::-1], columns[::-1]
    if hinted and largest[0] <= 90:
        warn(
            f"{show(columns[0])} is taken as the latitude and {show(columns[1])} as the "
            "longitude. By custom x is the longitude; to settle it, call them lat and lon.",
            DataWarning,
        )
    if (beyond := np.abs(points[:, 0]) > 90).any():
        swapped = np.abs(points[:, 1]).max() <= 90 and axis(columns[0]) != "lat"
        raise DataError(
            f"Column {show(columns[0])} is no latitude: it passes 90 degrees for "
            f"{table.who(beyond)}. "
            + ("Name latitude first, then longitude." if swapped else "Correct these locations.")
        )
    nowhere = ~points.any(axis=1)
    far = (~nowhere).any() and np.abs(points[~nowhere]).max(axis=1).min() > 3
    if (odd := (nowhere & far) | (np.abs(points[:, 1]) > 360)).any():
        warn(
            f"the location of {table.who(odd)} is 0, 0 or past 360 degrees, which may stand for "
            "a missing one. It is taken as real.",
            DataWarning,
        )
    return points


def _on_sphere(degrees: Array) -> Array:
    latitude, longitude = np.radians(degrees).T
    across = np.cos(latitude)
    return np.column_stack(
        [across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)]
    )
