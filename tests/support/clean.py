"""One clean experiment. Every other way of giving it must lead to the same numbers."""

import numpy as np
import pandas as pd
import pytest

import agnostic_interference as ai

FORMULA = "Y ~ exposure(W, threshold=3) | X == 0"
_SOURCE = ai.datasets.villages(8, 16, affected=0.6, seed=3)
_IDS = np.random.default_rng(0).permutation(128) + 10


def data():
    source = _SOURCE.data.reset_index(drop=True)
    return pd.DataFrame(
        {"id": _IDS, "village": source.village, "X": source.treated, "Y": source.adopted}
    )


def edges():
    return pd.DataFrame({"id": _IDS[_SOURCE.edges.id], "friend": _IDS[_SOURCE.edges.friend]})


def model(frame=None, network=None, formula=FORMULA, design=None, **options):
    network = ai.Network.from_edges(edges()) if network is None else network
    return ai.InterferenceModel(
        formula,
        data() if frame is None else frame,
        design or ai.Stratified("village"),
        **{"ids": "id", "networks": {"W": network}, **options},
    )


def numbers(fitted):
    result = fitted.fit(solver=ai.Solver(tol=1e-9))
    return (
        result.nobs.item(),
        result.contrast()["difference"].item(),
        result.confint()["lower"].item(),
    )


CLEAN = numbers(model())
assert CLEAN[2] > 0.1


def assert_same(*args, **options):
    assert numbers(model(*args, **options)) == pytest.approx(CLEAN, abs=1e-9)
