"""Edges between nearby locations."""

from __future__ import annotations

from itertools import chain
from typing import Any

import numpy as np

from .._arrays import Array
from .._data.table import Table
from .._errors import DataError, OptionError, check_choice, check_whole, is_number, show
from .._limits import check_limit

EARTH_RADIUS_KM = 6371.0088


def spatial_edges(
    table: Table, columns: list[Any], radius: float | None, k: int | None, metric: str
) -> tuple[Array, Array]:
    """The rows at both ends of each edge."""
    from scipy.spatial import KDTree

    check_choice("metric", metric, ["planar", "great_circle"])
    if (radius is None) == (k is None):
        raise OptionError("Give either radius= or k=.")
    points = np.column_stack([table.numbers(name) for name in columns])
    for name, values in zip(columns, points.T):
        table.require(~np.isfinite(values), f"Column {show(name)}", "Every unit needs a location.")
    if metric == "great_circle":
        points = _on_sphere(points, table, columns)
    tree = KDTree(points)
    if k is not None:
        check_whole("k", k, 1)
        reach = tree.query(points, k=[min(int(k) + 1, len(points))])[0][:, 0]
    elif radius is None or not (is_number(radius) and radius > 0):
        raise OptionError(f"radius must be a positive number, not {show(radius)}.")
    elif metric == "great_circle":
        reach = 2 * np.sin(min(radius / EARTH_RADIUS_KM, np.pi) / 2)  # the chord under that arc
    else:
        reach = radius
    reach = reach * (1 + 1e-9)  # so that rounding does not break ties
    counts = tree.query_ball_point(points, reach, return_length=True)
    check_limit(
        "overlaps",
        float(counts.sum()),
        f"Too many units lie close together: up to {counts.max():,} around one",
        "Use a smaller radius or k",
    )
    source = np.repeat(np.arange(len(points)), counts)
    target = np.fromiter(chain.from_iterable(tree.query_ball_point(points, reach)), np.int64)
    return source[source != target], target[source != target]


def _on_sphere(degrees: Array, table: Table, columns: list[Any]) -> Array:
    if degrees.shape[1] != 2 or str(columns[0]).lower().startswith(("lon", "lng")):
        raise DataError("Great-circle distances need two columns: latitude, then longitude.")
    if (beyond := np.abs(degrees[:, 0]) > 90).any():
        raise DataError(
            f"Column {show(columns[0])} is no latitude: it passes 90 degrees for "
            f"{table.who(beyond)}. Name latitude first, then longitude."
        )
    latitude, longitude = np.radians(degrees).T
    across = np.cos(latitude)
    return np.column_stack(
        [across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)]
    )
