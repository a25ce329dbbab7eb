"""The weights that networks keep for a dose."""

import math
import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import agnostic_interference as ai
from agnostic_interference._inputs.data.table import Table
from agnostic_interference._inputs.networks.lookup import read_network
from agnostic_interference._inputs.networks.matching import Nodes
from tests.support import pickled_weights, stored

edges, located = ai.Network.from_edges, ai.Network.from_coordinates
TRIPLES = [("a", "b", 2.0), ("b", "c", 0.5), ("c", "a", 3.0)]
MATRIX = np.array([[0, 2, 0], [0, 0, 0.5], [3, 0, 0]])
POINTS = np.random.default_rng(0).uniform(0, 10, (12, 2))
DISTANCE = np.linalg.norm(POINTS[:, None] - POINTS, axis=2)
OTHERS = 1 - np.eye(12)


def read(network, ids="abc"):
    table = Table(pd.DataFrame({"id": list(ids)}), "id")
    return read_network(network, Nodes(table.ids, table, "Network 'W'"))


def weights(network, ids="abc"):
    matrix = read(network, ids).weight_matrix("W")
    assert (matrix.format, matrix.dtype) == ("csr", float)
    assert matrix.data.all()
    return matrix.toarray()


def frame(triples=TRIPLES, name="weight"):
    return pd.DataFrame(triples, columns=["source", "target", name])


def graph(kind=nx.DiGraph, triples=TRIPLES, name="weight"):
    made = kind()
    made.add_weighted_edges_from(triples, name)
    return made


FORMS = {
    "frame": lambda: edges(frame()),
    "named": lambda: edges(frame(name="km").iloc[:, [2, 0, 1]], weight="km"),
    "named beside weight": lambda: edges(frame(name="km").assign(weight=0), weight="km"),
    "text": lambda: edges(frame().astype(str)),
    "triples": lambda: edges(TRIPLES),
    "attributes": lambda: edges(list(graph().edges(data=True))),
    "repeats": lambda: edges(TRIPLES * 2),
    "ignored rows": lambda: edges([("a", "a", -1), ("a", "z", -1), *TRIPLES], unknown="drop"),
    "graph": graph,
    "graph, named": lambda: edges(graph(name="km"), weight="km"),
    "graph with a zero": lambda: graph(triples=[("a", "c", 0), *TRIPLES]),
    "multigraph": lambda: graph(nx.MultiDiGraph, TRIPLES * 2),
    "view": lambda: graph().edges,
    "view of weights": lambda: graph().edges(data="weight"),
    "matrix": lambda: MATRIX + np.diag([np.inf] * 3),
    "sparse": lambda: sp.coo_array(([1, 1, 0.5, 3], ([0, 0, 1, 2], [1, 1, 2, 0]))),
    "labelled": lambda: pd.DataFrame(MATRIX, list("abc"), list("abc")).iloc[::-1],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_keeps_its_weights(form):
    np.testing.assert_array_equal(weights(FORMS[form]()), MATRIX)
    assert read(FORMS[form]()).weighted


def test_a_libpysal_graph_keeps_its_weights():
    libpysal = pytest.importorskip("libpysal")
    given = libpysal.graph.Graph.from_arrays(*map(np.array, zip(*TRIPLES)))
    for network in (given, given.to_W()):
        np.testing.assert_array_equal(weights(network), MATRIX)


def test_an_undirected_link_has_its_weight_both_ways():
    for network in (graph(nx.Graph), edges([*TRIPLES, ("b", "a", 2)], directed=False)):
        np.testing.assert_array_equal(weights(network), MATRIX + MATRIX.T)


def test_equal_weights_are_kept_but_are_not_called_weighted():
    for scale, source in ((1, None), (2, "the matrix's entries")):
        links = read(matrix := scale * (MATRIX > 0))
        assert (links.weighted, links.weight_source) == (False, source)
        np.testing.assert_array_equal(weights(matrix), matrix)
    assert read(-1 * (MATRIX > 0)).weighted


@pytest.mark.filterwarnings("ignore:.*has no number in")
@pytest.mark.parametrize("make", [edges, lambda triples: graph(triples=triples)])
@pytest.mark.parametrize(
    ("bad", "fault"),
    [(-1, "negative"), (np.inf, "infinite"), (None, "missing"), (pd.NA, "missing"), ("x", "no n")],
)
def test_only_a_dose_refuses_a_bad_weight(make, bad, fault):
    links = read(make([*TRIPLES, ("a", "c", bad)]))
    assert (links.adjacency.nnz, links.weighted) == (4, True)
    with pytest.raises(ai.DataError, match=rf"'W'.*{fault}.* 1 link \('a' -> 'c'\)"):
        links.weight_matrix("W")


@pytest.mark.filterwarnings("ignore:.*left out 1 row")
@pytest.mark.parametrize("other", [0, 7])
def test_only_a_dose_refuses_a_repeat_with_another_weight(other):
    same, back = [*TRIPLES, ("a", "b", other)], [*TRIPLES, ("b", "a", other)]
    for network in (edges(same), edges(back, directed=False), graph(nx.MultiGraph, back)):
        links = read(network)
        with pytest.raises(ai.DataError, match=r"repeats 1 link \('a' -. 'b'\)"):
            links.weight_matrix("W")
    assert weights(edges(back))[1, 0] == other


def test_a_dose_warns_of_a_column_that_may_hold_weights():
    links = read(edges(frame(name="strength")))
    with pytest.warns(ai.DataWarning, match="weight='strength'"):
        np.testing.assert_array_equal(links.weight_matrix("W").toarray(), MATRIX > 0)


def test_a_weight_that_is_not_there_is_refused():
    for given in (frame(), graph()):
        with pytest.raises(ai.DataError, match="'km'"):
            edges(given, weight="km")


@pytest.mark.parametrize(
    "name",
    [
        "triangular",
        "parabolic",
        "bisquare",
        "cosine",
        "boxcar",
        "discrete",
        "gaussian",
        "exponential",
        "identity",
    ],
)
def test_kernels_agree_with_libpysal(name):
    expected = pytest.importorskip("libpysal.kernels").kernel(DISTANCE, 4, name, taper=False)
    found = weights(located(POINTS, kernel=name, bandwidth=4), range(12))
    np.testing.assert_allclose(found, expected * OTHERS, atol=1e-15)


@pytest.mark.parametrize("name", ["uniform", "quadratic", "quartic"])
def test_kernels_agree_with_libpysals_older_names(name):
    expected = pytest.importorskip("libpysal").weights.Kernel(POINTS, 6.0, function=name).full()[0]
    found = weights(located(POINTS, kernel=name, bandwidth=6), range(12))
    np.testing.assert_allclose(found, expected * OTHERS)


@pytest.mark.parametrize("cut", [{"radius": 5}, {"radius": (3, 6)}, {"k": 2}])
def test_a_radius_or_k_cuts_a_kernel_off(cut):
    linked = weights(located(POINTS, **cut), range(12))
    for options, expected in (
        ({"kernel": "triangular", "bandwidth": 4}, np.maximum(1 - DISTANCE / 4, 0)),
        ({"kernel": lambda d: math.exp(-d)}, np.exp(-DISTANCE)),
        ({"kernel": lambda d, h: h / (1 + d), "bandwidth": 2}, 2 / (1 + DISTANCE)),
    ):
        found = weights(located(POINTS, **cut, **options), range(12))
        np.testing.assert_allclose(found, linked * expected)


def test_great_circle_kernels_use_kilometres_along_the_surface():
    places = [[0, 10], [0, 100], [90, 0]]
    network = located(places, kernel="exponential", bandwidth=5000, metric="great_circle")
    expected = np.exp(-6371.0088 * np.pi / 2 / 5000) * (1 - np.eye(3))
    np.testing.assert_allclose(weights(network), expected)
    assert read(network).weight_source == "an exponential kernel with bandwidth 5000"


def test_all_pairs_are_within_the_size_limit():
    with ai.set_limits(overlaps=100), pytest.raises(ai.TooLargeError, match="radius= or k="):
        located(POINTS, kernel="gaussian", bandwidth=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "gaussian"}, "needs bandwidth"),
        ({"kernel": "gausian", "bandwidth": 1}, "gaussian"),
        ({"kernel": "gaussian", "bandwidth": 0}, "positive"),
        ({"radius": 1, "bandwidth": 1}, "needs a kernel"),
        ({"kernel": lambda d: d, "bandwidth": 1}, "Leave out bandwidth"),
        ({"kernel": lambda d: d[:2]}, "one number for each"),
    ],
)
def test_bad_kernel_options_are_refused(options, message):
    with pytest.raises(ai.OptionError, match=message):
        located(POINTS, **options)


def test_stored_networks_keep_their_weights():
    old = pickle.loads((stored.FIXTURES / "weighted_v3.pickle").read_bytes())
    for name, new in pickled_weights.networks().items():
        np.testing.assert_allclose(weights(old[name], range(3)), weights(new, range(3)))


def test_a_stored_graph_without_its_weights_must_be_rebuilt():
    old = pickle.loads((stored.FIXTURES / "weighted_v2.pickle").read_bytes())
    np.testing.assert_array_equal(weights(old["edges"], range(3)), MATRIX)
    links = read(old["graph"], range(3))
    np.testing.assert_array_equal(links.adjacency.toarray(), MATRIX > 0)
    with pytest.raises(ai.DataError, match="Rebuild"):
        links.weight_matrix("W")
