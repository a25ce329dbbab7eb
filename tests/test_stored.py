"""A stored result opens, whole, in every later release.

The fixtures were written by the release that introduced their format. Never rewrite them.
"""

import pickle
import pickletools
from pathlib import Path

import pandas as pd
import pytest

import agnostic_interference as ai
from tests.support import clean
from tests.support.synthetic import experiment

FIXTURES = Path(__file__).parent / "data"
pytestmark = pytest.mark.filterwarnings("ignore::agnostic_interference.DataWarning")


def examples():
    """Between them, these use every part of the stored state."""
    several = clean.model(formula="Y ~ exposure(W, 3) + exposure(W, 9) | X == 0", subset="id > 12")
    exact = several.fit(cov_type="residual")
    exact.summary()
    grouped = "Y ~ exposure(group(village), threshold=8) | X == 0"
    frame = clean.data().assign(X=lambda d: d.X.mask(d.village > 5, d.id % 3 == 0).astype(int))
    simulated = clean.model(
        frame, formula=grouped, design=ai.Custom(lambda rng: rng.random(128) < 0.5)
    )
    plan = ai.power("Y ~ X", clean.data()[["id"]], ai.Bernoulli(0.5), reps=3)
    return exact, simulated.fit(moments=ai.Simulated(3000)), plan


def assert_alike(first, second):
    for view in (
        lambda r: r.tidy(),
        lambda r: r.confint(0.2),
        lambda r: r.test(0.1),
        lambda r: r.contrast("ht"),
        lambda r: r.diagnostics(),
        lambda r: r.excluded,
        lambda r: r.eate(),
        lambda r: r.eate(kernel="village", friends=True),
    ):
        pd.testing.assert_frame_equal(view(first), view(second))
    assert str(first.summary()) == str(second.summary())


def test_round_trip():
    for result in examples()[:2]:
        assert_alike(pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(result)))), result)


def test_version_1_opens():
    exact, simulated, plan = pickle.loads((FIXTURES / "results_v1.pickle").read_bytes())
    assert_alike(exact, examples()[0])
    assert exact.nobs.tolist() == [125, 0]
    assert "3,000 draws" in str(simulated.summary())
    assert simulated.confint(0.9)["lower"].item() <= simulated.params.item()
    assert plan.tidy()["affected"].tolist() == [0, 0.1, 0.2, 0.3]


def test_a_pickle_names_no_internal_class():
    names = {
        arg for _, arg, _ in pickletools.genops(pickle.dumps(examples())) if isinstance(arg, str)
    }
    assert "agnostic_interference" in names
    assert not [
        n for n in names if n.startswith(("agnostic_interference.", "pandas", "scipy", "pyomo"))
    ]


def test_a_later_format_is_refused():
    state = clean.model().fit().__getstate__() | {"version": 99}
    with pytest.raises(ai.InterferenceError, match="Upgrade"):
        ai.InterferenceResult.__new__(ai.InterferenceResult).__setstate__(state)


def test_no_dense_matrix_is_stored():
    data, links = experiment(4000, 0)
    result = ai.InterferenceModel(
        "Y ~ exposure(W, 3) | X", data, ai.Complete(), networks={"W": links}
    ).fit()
    assert len(pickle.dumps(result)) < 400 * 4000
