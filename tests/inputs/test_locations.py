"""Networks from coordinates, against all distances."""

import numpy as np
import pandas as pd
import pytest

import agnostic_interference as ai
from tests.support.links import matrix_of


def great_circle(lat, lon):
    lat, lon = np.radians(lat), np.radians(lon)
    half = (
        np.sin((lat[:, None] - lat) / 2) ** 2
        + np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
    )
    return 2 * 6371.0088 * np.arcsin(np.sqrt(np.minimum(half, 1)))


@pytest.mark.parametrize("ring", [(3, 5), [0, 2], np.array([1, 1.5]), (5, np.inf)], ids=str)
@pytest.mark.parametrize("unit", [1, 0.1])
def test_planar_rings_are_open_inside_and_closed_outside(ring, unit):
    grid = np.random.default_rng(0).integers(0, 9, (120, 2))  # many ties, and shared places
    squared = ((grid[:, None] - grid) ** 2).sum(axis=2)
    frame = pd.DataFrame(grid * unit + 700, columns=["east", "north"])
    network = ai.Network.from_coordinates(frame, radius=[edge * unit for edge in ring])
    expected = (ring[0] ** 2 < squared) & (squared <= ring[1] ** 2)
    assert np.array_equal(matrix_of(network, frame), expected)


@pytest.mark.parametrize("ring", [(0, 2000), (3000, 6000), (15000, 30000)])
def test_great_circle_rings(ring):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"lat": rng.uniform(-90, 90, 150), "lon": rng.uniform(-180, 180, 150)})
    km = great_circle(frame.lat.to_numpy(), frame.lon.to_numpy())
    network = ai.Network.from_coordinates(frame, radius=ring, metric="great_circle")
    assert np.array_equal(matrix_of(network, frame), (ring[0] < km) & (km <= ring[1]))


@pytest.mark.parametrize("radius", [(6, 3), (3, 3), (-1, 3), (1, 2, 3), (3,), "3", (3, np.nan), 0])
def test_bad_radii(radius):
    with pytest.raises(ai.OptionError, match="inner < outer"):
        ai.Network.from_coordinates(np.eye(2), radius=radius)


PLACES = pd.DataFrame(np.random.default_rng(2).uniform([55, 10], [56, 12], (60, 2)))
NEAR = (great_circle(*PLACES.to_numpy().T) <= 20) & ~np.eye(60, dtype=bool)


def near(names, columns=None, **options):
    """The links from a frame with longitude first, under these names."""
    frame = PLACES[[1, 0]].set_axis(names, axis=1)
    options = {"radius": 20, "metric": "great_circle", **options}
    return matrix_of(ai.Network.from_coordinates(frame, columns, **options), frame)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "names", [["gps_lon", "gps_lat"], ["GPS-Longitude", "GPS-Latitude"], ["hhLng", "hhLat"]]
)
def test_names_give_the_order_of_coordinates(names):
    assert np.array_equal(near(names), NEAR)
    assert np.array_equal(near(names, names[::-1]), NEAR)
    with pytest.raises(ai.DataError, match="latitude, then longitude"):
        near(names, names)
    with pytest.warns(ai.DataWarning, match="look like degrees"):
        near(names, radius=0.2, metric="planar")


def test_x_and_y_are_ambiguous():
    with pytest.warns(ai.DataWarning, match="'y' is taken as the latitude"):
        assert np.array_equal(near(["x", "y"]), NEAR)
    with pytest.warns(ai.DataWarning, match="'x' is taken as the latitude"):
        assert not np.array_equal(near(["x", "y"], ["x", "y"]), NEAR)


def test_coordinates_that_are_not_degrees():
    with pytest.raises(ai.DataError, match="not degrees"):
        ai.Network.from_coordinates(PLACES * 1e4, k=2, metric="great_circle")
    frame = PLACES.mul(PLACES.index > 0, axis=0)
    with pytest.warns(ai.DataWarning, match="is 0, 0"):
        matrix_of(ai.Network.from_coordinates(frame, k=2, metric="great_circle"), frame)
