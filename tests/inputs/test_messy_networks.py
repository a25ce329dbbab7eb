"""Networks that could be misread: the right links, or a word on why they may not be."""

import io

import numpy as np
import pandas as pd
import pytest

import agnostic_interference as ai
from tests.support.links import matrix_of

pytestmark = pytest.mark.filterwarnings("error::agnostic_interference.DataWarning")

UNITS = pd.DataFrame({"X": np.arange(40) % 2})
LINKS = (np.random.default_rng(0).random((40, 40)) < 0.12) & ~np.eye(40, dtype=bool)
FROM, TO = np.nonzero(LINKS)
EDGES = pd.DataFrame({"source": FROM, "target": TO})
CSV = EDGES.to_csv(index=False)


def links(edges, frame=UNITS, **options):
    return matrix_of(ai.Network.from_edges(edges, **options), frame)


def read(text):
    return pd.read_csv(io.StringIO(text))


@pytest.mark.parametrize(
    "columns",
    [
        {"target": TO, "source": FROM},
        {"Target ": TO, "Source ": FROM},
        {"weight": 0.5, "target": TO, "source": FROM},
        {"Unnamed: 0": range(len(TO)), "source": FROM, "target": TO},
        {"wave": 1, "ego": FROM, "alter": TO},
        {"id": FROM, "friend": TO, "source": "survey"},
        {"a": FROM, "b": TO, "from": 1, "to": 2},
        {"id": FROM, "other": TO, "friend": TO % 2},
        {"a": FROM, "b": TO, "distance": TO % 3},
    ],
    ids=lambda columns: ",".join(columns),
)
def test_ends_are_found_by_name_and_type(columns):
    assert np.array_equal(links(pd.DataFrame(columns)), LINKS)


def test_records_and_index_levels_have_names_too():
    turned = EDGES[["target", "source"]]
    rows = turned.to_records(index=False), turned.to_dict("records"), turned.itertuples(index=False)
    for given in rows:
        assert np.array_equal(links(given), LINKS)
    indexed = turned.set_index(["target", "source"])
    assert np.array_equal(links(indexed, source="source", target="target"), LINKS)


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["to", "from"], LINKS),
        (["friend_id", "hhid"], LINKS),
        (["alterID", "egoID"], LINKS),
        (["node2", "node1"], LINKS.T),
        (["friend", "household"], LINKS.T),
    ],
    ids=range(5),
)
def test_names_against_the_order_are_pointed_out(names, expected):
    edges = EDGES[["target", "source"]].set_axis(names, axis=1)
    with pytest.warns(ai.DataWarning, match="source= and target="):
        assert np.array_equal(links(edges), expected)
    assert np.array_equal(links(edges, source=names[0], target=names[1]), LINKS.T)
    assert np.array_equal(links(edges, directed=False), LINKS | LINKS.T)


def test_graphs_and_their_views_keep_their_kind():
    nx = pytest.importorskip("networkx")
    for kind in (nx.Graph, nx.MultiGraph, nx.DiGraph, nx.MultiDiGraph):
        graph = kind(EDGES.to_numpy().tolist())
        graph.add_edge(*np.argwhere(~(LINKS | LINKS.T))[1].tolist(), weight=0)
        expected = LINKS if graph.is_directed() else LINKS | LINKS.T
        for given in (graph, graph.edges, graph.edges(data=True)):
            assert np.array_equal(links(given), expected)
            assert np.array_equal(matrix_of(given, UNITS), expected)


def test_an_undirected_list_with_each_pair_once():
    once = np.argwhere(np.triu(LINKS | LINKS.T))
    with pytest.warns(ai.DataWarning, match="directed=False"):
        links(once)
    assert links([(i, i // 3) for i in range(1, 40)]).sum() == 39
    assert links([(i, j) for i in range(30) for j in range(30, 34)]).sum() == 120


@pytest.mark.parametrize("name", ["weight", "linked", "knows", 0])
@pytest.mark.parametrize("form", [float, bool, lambda x: "yes" if x else "no"])
def test_rows_of_weight_zero_are_no_links(name, form):
    pairs = pd.DataFrame(LINKS).stack().map(form).rename(name).reset_index()
    with pytest.warns(ai.DataWarning, match=f"left out {(~LINKS).sum():,} rows"):
        assert np.array_equal(links(pairs), LINKS)


def test_all_pairs_without_a_plain_weight():
    pairs = pd.DataFrame(LINKS).stack().rename("knows").reset_index()
    with pytest.warns(ai.DataWarning, match="all pairs within groups.*'knows'"):
        links(pairs[pairs.level_0 // 10 == pairs.level_1 // 10])
    with pytest.warns(ai.DataWarning, match="every unit to every other"):
        links(pairs.iloc[:, :2])


@pytest.mark.parametrize("blank", ["", "NA", ".", "#N/A"])
def test_blank_ends_are_announced(blank):
    edges = pd.read_csv(io.StringIO(f"{CSV}3,{blank}\n{blank},4\n"), keep_default_na=False)
    with pytest.warns(ai.DataWarning) as seen:
        assert np.array_equal(links(edges), LINKS)
    assert "2 edges with a blank end" in str(seen[-1].message)


def test_blanks_that_need_no_word():
    assert np.array_equal(links(read(CSV + ",\n,\n")), LINKS)
    countries = pd.DataFrame({"X": [0, 1]}, index=["ZA", "NA"])
    assert links([("ZA", "NA")], countries).tolist() == [[False, True], [False, False]]


@pytest.mark.parametrize(
    ("edges", "says"),
    [
        (EDGES.assign(target=np.nan), "no links: its target column 'target' is empty"),
        (read(CSV + "3,inf\n"), "unknown ids: inf"),
        (read("Friends,\n,\n" + CSV), "skiprows="),
        (read("Friends\n" + CSV), "skiprows="),
        (read("sep=,\n" + CSV), "'sep=' line"),
        (read(CSV.replace(",", ";")), "sep=';'"),
        (EDGES + 1, "from 1"),
        (pd.DataFrame({"a": FROM, "km": TO + 0.5, "b": TO}), "'km' holds no id"),
        (pd.DataFrame(LINKS.astype(int)), "square matrix"),
        (["12", "23"], "pairs"),
        (read(CSV + "Total,3456\n"), "row of totals"),
        (pd.concat({"ends": EDGES}, axis=1), "header has 2 rows"),
    ],
    ids=range(12),
)
def test_refusals_name_the_cause(edges, says):
    with pytest.raises(ai.DataError, match=says):
        links(edges)


def test_an_empty_list_says_so():
    with (
        pytest.warns(ai.DataWarning, match="'W' has no links"),
        pytest.raises(ai.NotEstimableError, match="has no links"),
    ):
        ai.InterferenceModel(
            "Y ~ exposure(W) | X",
            UNITS.assign(Y=np.arange(40) % 3 == 0),
            ai.Complete(),
            networks={"W": EDGES[:0]},
        ).fit()


@pytest.mark.parametrize(
    ("edges", "says"),
    [
        (read(CSV.split("\n", 1)[1]), "header=None"),
        (pd.DataFrame({"id": FROM, "friend1": TO, "friend2": TO}), "from_columns"),
        (pd.DataFrame({"index": range(40), "a": FROM[:40], "b": TO[:40]}), "row numbers"),
        (read(CSV + "**3**,4\n"), r"'\*\*3\*\*' may be the id 3"),
    ],
    ids=range(4),
)
def test_other_doubts(edges, says):
    with pytest.warns(ai.DataWarning, match=says):
        links(edges, unknown="drop")


def test_row_positions_against_a_reordered_index():
    nx, libpysal = pytest.importorskip("networkx"), pytest.importorskip("libpysal")
    shuffled = UNITS.sample(frac=1, random_state=0)
    lists = {i: np.flatnonzero(row).tolist() for i, row in enumerate(LINKS)}
    weights = libpysal.weights.W(lists, silence_warnings=True)
    by_label = LINKS[np.ix_(shuffled.index, shuffled.index)]
    for network in (weights, nx.DiGraph(LINKS), pd.DataFrame(LINKS), lists, EDGES):
        with pytest.warns(ai.DataWarning, match=r"reset_index\(drop=True\)"):
            assert np.array_equal(matrix_of(network, shuffled), by_label)
        assert np.array_equal(matrix_of(network, shuffled.rename_axis("id")), by_label)
        assert np.array_equal(matrix_of(network, shuffled.reset_index(drop=True)), LINKS)
    assert np.array_equal(matrix_of({i: lists[i] for i in shuffled.index}, shuffled), by_label)


def test_a_count_of_neighbours_with_missing_text_is_no_list_of_ids():
    with pytest.raises(ai.DataError, match="numeric column"):
        matrix_of(pd.Series(["2", "NA"] * 20), UNITS)
