"""Every kind of design and network, as the fixture of release 0.2.0 holds them.

``python -m tests.support.pickled_inputs FILE`` pickles them. Do that with the release itself and
the lowest numpy and pandas that it allows, since later ones open what earlier ones wrote.
"""

import pickle
import sys

import networkx as nx
import numpy as np
import pandas as pd

import agnostic_interference as ai

N = 96
ID = np.arange(N)
ARMS = {"cash": 0.25, "info": 0.25, "control": 0.5}
SHARES = {0.25: 0.5, 0.75: 0.5}


def data():
    """Twelve villages of eight in two districts. Half of each village is poor."""
    return pd.DataFrame(
        {
            "id": ID + 100,
            "village": ID // 8,
            "district": ID // 48,
            "poor": ID % 2,
            "rate": np.where(ID < 48, 0.4, 0.6),
            "share": np.where(ID // 8 % 2, 0.25, 0.75),
            "households": 12,
            "X": (ID % 4 == 0) | ((ID // 8 % 2 == 0) & (ID % 4 > 1)),
            "Y": ID * ID % 7 < 2,
            "lat": ID % 11 / 100,
            "lon": ID % 13 / 100,
            "first": (ID + 1) % N + 100,
            "second": (5 * ID + 3) % N + 100,
        }
    ).astype({"X": int, "Y": int})


def designs():
    poor, draws = ID % 2 == 1, [(ID // k) % 2 for k in (1, 2, 3)]
    return {
        "Bernoulli": ai.Bernoulli(0.5),
        "Bernoulli, column and condition": ai.Bernoulli("rate", eligible="poor == 1"),
        "Bernoulli by arm": ai.Bernoulli(ARMS),
        "Complete, mask": ai.Complete(0.5, eligible=poor),
        "Complete by arm": ai.Complete(ARMS),
        "Stratified, Series": ai.Stratified(["district", "village"], 0.5, eligible=pd.Series(poor)),
        "Stratified by arm": ai.Stratified("village", ARMS),
        "Clustered": ai.Clustered("village", p=0.5, eligible="poor == 1"),
        "Clustered by arm": ai.Clustered("village", p=ARMS),
        "Clustered in strata": ai.Clustered("village", strata="district", share=0.5),
        "TwoStage": ai.TwoStage("village", "share", SHARES, eligible="poor == 1"),
        "TwoStage, coins": ai.TwoStage("village", "share", SHARES, within="bernoulli"),
        "TwoStage, permuted": ai.TwoStage("village", "share", strata="district", size="households"),
        "Custom, matrix": ai.Custom(np.array(draws)),
        "Custom, frame": ai.Custom(pd.DataFrame(draws)),
    }


def networks():
    frame = data()
    pairs = [*zip(frame["id"], frame["first"]), *zip(frame["id"], frame["second"])]
    edges, place = pd.DataFrame(pairs, columns=["id", "friend"]), ["lat", "lon"]
    return {
        "edges": ai.Network.from_edges(edges),
        "edges, named ends": ai.Network.from_edges(edges, "friend", "id"),
        "edges, with a blank": ai.Network.from_edges(edges.mask(edges == 100)),
        "pairs": ai.Network.from_edges([*pairs, (100, 999)], directed=False, unknown="drop"),
        "graph": ai.Network.from_edges(nx.Graph(pairs)),
        "directed graph": ai.Network.from_edges(nx.DiGraph(pairs)),
        "columns": ai.Network.from_columns(frame, ["first", "second"], ids="id"),
        "groups": ai.Network.from_groups(frame, "village", ids="id"),
        "groups by id": ai.Network.from_groups(dict(zip(ID + 100, ID // 4))),
        "groups in order": ai.Network.from_groups(ID // 4),
        "ring": ai.Network.from_coordinates(
            frame, place, ids="id", radius=(1, 2), metric="great_circle"
        ),
        "nearest in order": ai.Network.from_coordinates(frame[place].to_numpy(), k=2),
    }


def drawn(design):
    """A design's description and a seeded draw."""
    return [repr(design), design.draw(data(), seed=0).to_csv()]


def compared(network):
    """A network's description and the contrast that it gives."""
    formula, design = "Y ~ exposure(W, share=0.5) | X", ai.Bernoulli(0.5)
    model = ai.InterferenceModel(formula, data(), design, ids="id", networks={"W": network})
    return [repr(network), model.contrast().round(10).to_csv()]


def behaviour(designs, networks):
    """What each of them does, as text."""
    return {name: drawn(design) for name, design in designs.items()} | {
        name: compared(network) for name, network in networks.items()
    }


if __name__ == "__main__":
    with open(sys.argv[1], "xb") as file:
        pickle.dump((designs(), networks()), file, protocol=4)
