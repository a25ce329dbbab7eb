"""Weighted networks, as the fixtures hold them.

``python -m tests.support.pickled_weights FILE`` pickles those that the installed release can make.
They hold numpy arrays and pandas frames, so use the lowest versions that the release allows.
"""

import inspect
import pickle
import sys

import networkx as nx
import pandas as pd

import agnostic_interference as ai

TRIPLES = [(0, 1, 2.0), (1, 2, 0.5), (2, 0, 3.0)]


def networks():
    edges = pd.DataFrame(TRIPLES, columns=["source", "target", "weight"])
    graph = nx.DiGraph()
    graph.add_weighted_edges_from(TRIPLES)
    made = {"edges": ai.Network.from_edges(edges), "graph": ai.Network.from_edges(graph)}
    if "weight" not in inspect.signature(ai.Network.from_edges).parameters:
        return made
    points = [[0, 0], [3, 0], [0, 4]]
    return made | {
        "named": ai.Network.from_edges(edges.rename(columns={"weight": "km"}), weight="km"),
        "triples": ai.Network.from_edges(TRIPLES, directed=False),
        "kernel": ai.Network.from_coordinates(points, kernel="exponential", bandwidth=5),
        "function": ai.Network.from_coordinates(points, kernel=lambda distance: 1 / distance),
    }


if __name__ == "__main__":
    with open(sys.argv[1], "xb") as file:
        pickle.dump(networks(), file, protocol=4)
