"""A guard is one function and one line of the registry, and messages keep their order."""

import warnings

import numpy as np
import pandas as pd
import pytest

import agnostic_interference as ai
from agnostic_interference._checks import registry
from agnostic_interference._checks.guard import Finding
from agnostic_interference._checks.registry import Check


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"X": rng.permutation(400) % 2, "Y": rng.integers(2, size=400)})
    return frame.assign(age=rng.normal(size=400), site=rng.choice(["north", "south"], 400))


def add(monkeypatch, *checks):
    monkeypatch.setattr(registry, "WHOLE_STUDY", [*registry.WHOLE_STUDY, *checks])


def test_a_new_guard_sees_all_inputs_and_reaches_the_summary(data, monkeypatch):
    def guard(evidence):
        (outcome,), (term,) = evidence.outcomes, evidence.experiment.comparisons
        yield Finding("warning", f"{evidence.treatment.values.sum()} treated in {term.label}.")
        seen = outcome.name, *evidence.covariates.names, *(g.label for g in evidence.groups)
        yield Finding("note", f"Saw {'/'.join(seen)}.")

    add(monkeypatch, Check(guard))
    with pytest.warns(ai.DataWarning, match="200 treated in X"):
        model = ai.InterferenceModel("Y ~ X", data, ai.Complete(), covariates="age", by="site")
    summary = str(model.fit().summary())
    assert "200 treated in X." in summary
    assert "Y/age/north/south" in summary


@pytest.mark.parametrize("found", [[], [Finding("note", "First.")]])
def test_a_guard_is_skipped_only_if_the_other_found_something(data, monkeypatch, found):
    def first(evidence):
        return found

    def second(evidence):
        yield Finding("refusal", "Second.")

    add(monkeypatch, Check(first), Check(second, unless=first))
    if found:
        assert "First." in str(ai.InterferenceModel("Y ~ X", data, ai.Complete()).fit().summary())
    else:
        with pytest.raises(ai.DataError, match="Second"):
            ai.InterferenceModel("Y ~ X", data, ai.Complete())


def test_warnings_come_in_the_order_of_the_inputs(data):
    data = data.assign(
        Y=data.Y.mask(data.index < 20, -99).mask(data.index > 394),
        age=data.age + 2 * data.X,
        site=data.site.mask(data.index % 50 == 0),
    )
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        ai.InterferenceModel("Y ~ X", data, ai.Bernoulli(0.2), covariates="age", by="site")
    texts = ["very rarely", "unbalanced", "by='site' is missing", "could hardly", "code", "'Y' is"]
    assert len(seen) == len(texts)
    assert all(text in str(warning.message) for text, warning in zip(texts, seen))
