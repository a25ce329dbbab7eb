"""Every form of network gives the edge list's result."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import agnostic_interference as ai
from tests.support.clean import CLEAN, FORMULA, assert_same, data, edges, model, numbers

LISTS = edges().groupby("id")["friend"].agg(list).loc[data().id]


def square():
    return pd.crosstab(edges().id, edges().friend).reindex(
        data().id, columns=data().id, fill_value=0
    )


def test_edge_lists():
    noisy = pd.concat([edges(), edges()[:9], pd.DataFrame({"id": [10, 11], "friend": [10, None]})])
    with pytest.warns(ai.DataWarning, match="1 edge with a blank end"):
        assert_same(network=ai.Network.from_edges(noisy.sample(frac=1, random_state=0)))
    assert_same(
        network=ai.Network.from_edges(edges()[["friend", "id"]], source="id", target="friend")
    )
    assert_same(network=ai.Network.from_edges(edges().to_numpy()))
    assert_same(network=ai.Network.from_edges(zip(edges().id, edges().friend)))
    assert_same(network=edges())


def test_undirected_edges_go_both_ways():
    nx = pytest.importorskip("networkx")
    both = numbers(model(network=square() + square().T))
    assert both != pytest.approx(CLEAN)
    assert numbers(model(network=ai.Network.from_edges(edges(), directed=False))) == both
    assert numbers(model(network=nx.Graph(edges().to_numpy().tolist()))) == both


def test_unknown_ids_are_refused_or_dropped_and_counted():
    extra = pd.concat([edges(), pd.DataFrame({"id": [10, 998], "friend": [999, 11]})])
    with pytest.raises(ai.DataError, match=r'2 edges with unknown ids: 998, 999.*unknown="drop"'):
        model(network=ai.Network.from_edges(extra))
    dropping = ai.Network.from_edges(extra, unknown="drop")
    assert_same(network=dropping)
    assert "dropped 2 edges" in str(model(network=dropping).summary())


def test_friend_columns_with_blanks():
    wide = pd.DataFrame(LISTS.tolist(), columns=list("abcde")).assign(f=np.nan, g=" ", id=data().id)
    wide = wide.astype({"a": float, "b": str})
    assert_same(network=ai.Network.from_columns(wide[::-1], list("abcdefg"), ids="id"))
    assert_same(network=ai.Network.from_columns(wide[::-1], list("abcdefg")))


@pytest.mark.parametrize(
    "cell",
    [
        list,
        np.array,
        set,
        str,
        lambda ids: "; ".join(map(str, ids)) + ";",
        lambda ids: " ".join(map(str, ids)),
    ],
)
def test_a_column_of_neighbours(cell):
    assert_same(data().assign(W=[cell(ids) for ids in LISTS]), networks=None)


def test_lookup_order_is_networks_then_columns_then_variables():
    W = ai.Network.from_edges(edges())
    found = ai.InterferenceModel(FORMULA, data(), ai.Stratified("village"), ids="id")
    assert numbers(found) == CLEAN
    assert_same(data().assign(W=[[10]] * 128), W)
    W = "not a network"
    found = ai.InterferenceModel(
        FORMULA, data().assign(W=LISTS.tolist()), ai.Stratified("village"), ids="id"
    )
    assert numbers(found) == CLEAN


def test_matrices():
    assert_same(network=square().iloc[::-1].sort_index(axis=1))
    assert_same(network=square().rename(columns=str))
    assert_same(network=square().to_numpy() + np.eye(128))
    assert_same(network=sp.coo_matrix(square().to_numpy()))
    assert_same(network=LISTS.to_dict())


def test_an_exposure_counts_each_weighted_link_once():
    standardised = sp.csr_array(square().to_numpy() / 5)
    assert_same(network=standardised)
    assert standardised.data.max() == 0.2


def test_graph_libraries():
    nx, libpysal = pytest.importorskip("networkx"), pytest.importorskip("libpysal")
    assert_same(network=nx.MultiDiGraph(edges().to_numpy().tolist()[::-1] * 2))
    weights = libpysal.weights.W(LISTS.to_dict(), silence_warnings=True)
    weights.transform = "r"
    assert_same(network=weights)
    assert_same(network=libpysal.graph.Graph.from_W(weights))


def test_isolates_are_kept_as_units():
    links = edges().query("id != 10")
    assert model(network=ai.Network.from_edges(links)).fit().excluded["unit"].tolist() == [10]


@pytest.mark.parametrize(
    ("network", "says"),
    [
        (np.zeros((127, 127)), "wrong size.*127.*128"),
        (np.zeros((128, 5)), "wrong size"),
        (square().iloc[1:, 1:], "wrong size"),
        (square().replace(0, np.nan), "missing entries"),
        (edges().assign(weight=1), "Network.from_edges"),
        (ai.Network.from_edges(edges() + 1000, unknown="drop"), "No edge matches"),
        (3, "not a network"),
    ],
    ids=range(7),
)
def test_bad_networks(network, says):
    with pytest.raises(ai.DataError, match=says):
        model(network=network)


def test_groups_are_cliques():
    frame = data().assign(street=lambda d: d.id % 16)
    same = frame.street.to_numpy()[:, None] == frame.street.to_numpy()
    expected = numbers(model(frame, same))
    for network in (
        ai.Network.from_groups(frame[::-1], "street"),
        ai.Network.from_groups(frame.set_index("id").street),
    ):
        assert numbers(model(frame, network)) == pytest.approx(expected)
    by_formula = model(frame, formula="Y ~ exposure(group(street), threshold=3) | X == 0")
    assert numbers(by_formula) == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:.*look like degrees")
def test_coordinates_against_all_distances():
    rng = np.random.default_rng(0)
    frame = data().assign(
        lat=rng.uniform(60, 61, 128), lon=(rng.uniform(179, 181, 128) + 180) % 360 - 180
    )
    lat, lon = np.radians(frame[["lat", "lon"]].to_numpy()).T
    half = (
        np.sin((lat[:, None] - lat) / 2) ** 2
        + np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
    )
    km = 2 * 6371.0088 * np.arcsin(np.sqrt(half))
    planar = np.degrees(np.hypot(lat[:, None] - lat, lon[:, None] - lon))
    for options, matrix in [
        ({"radius": 13, "metric": "great_circle"}, km <= 13),
        ({"k": 5, "metric": "great_circle"}, km <= np.sort(km)[:, [5]]),
        ({"radius": 0.2}, planar <= 0.2),
    ]:
        network = ai.Network.from_coordinates(frame[::-1], ["lat", "lon"], **options)
        assert numbers(model(frame, network)) == pytest.approx(numbers(model(frame, matrix)))
    with pytest.raises(ai.DataError, match="latitude, then longitude"):
        ai.Network.from_coordinates(frame, ["lon", "lat"], k=3, metric="great_circle")


def test_ties_for_the_last_neighbour_are_all_kept():
    grid = pd.DataFrame([(x, y) for x in range(3) for y in range(3)])
    assert "24 links" in repr(ai.Network.from_coordinates(grid, k=1))


def permuted_ids():
    """Ids that are the row numbers in another order, so that a mix-up raises no unknown id."""
    return data().assign(id=lambda d: d.id - 10), edges() - 10


@pytest.mark.parametrize("shift", [0, 1])
def test_forgetting_ids_is_not_a_match_by_row_number(shift):
    frame, links = permuted_ids()
    frame, links = frame.assign(id=frame.id + shift), links + shift
    for network in (
        ai.Network.from_edges(links, unknown="drop"),
        ai.Network.from_groups(frame, "village", "id"),
    ):
        with pytest.raises(ai.DataError, match="ids='id'"):
            model(frame, network, ids=None)


def test_what_is_taken_from_the_data_follows_its_rows():
    frame, _ = permuted_ids()
    frame["lists"] = [[i - 10 for i in ids] for ids in LISTS]
    assert_same(frame, frame.lists)
    assert_same(frame, frame.set_index("id").lists.sort_index())
    survey = pd.DataFrame(frame.lists.tolist(), columns=list("abcde")).assign(hhid=frame.id)
    survey = survey.sample(frac=1, random_state=0, ignore_index=True)
    with pytest.raises(ai.DataError, match="ids='hhid'"):
        model(frame, ai.Network.from_columns(survey, list("abcde")))


def test_bare_arrays_are_matched_by_position():
    frame = (
        data()
        .assign(street=lambda d: d.id % 16)
        .sample(frac=1, random_state=0)[["village", "X", "Y", "street"]]
    )
    expected = numbers(model(frame, ai.Network.from_groups(frame, "street"), ids=None))
    streets = frame.street.to_numpy()
    for network in (
        ai.Network.from_groups(streets),
        ai.Network.from_coordinates(streets[:, None], radius=0.5),
    ):
        assert numbers(model(frame, network, ids=None)) == pytest.approx(expected)


W = "a global of the same name"


def test_a_comprehension_sees_the_functions_network():
    def run(W):
        return [
            ai.InterferenceModel(f, data(), ai.Stratified("village"), ids="id") for f in [FORMULA]
        ]

    assert numbers(run(ai.Network.from_edges(edges()))[0]) == CLEAN


def test_ids_in_two_columns():
    frame = data().assign(a=lambda d: d.id // 10, b=lambda d: d.id % 10)
    links = pd.concat([edges() // 10, edges() % 10], axis=1).set_axis(
        ["a", "fa", "b", "fb"], axis=1
    )
    assert_same(frame, ai.Network.from_edges(links, ["a", "b"], ["fa", "fb"]), ids=["a", "b"])
