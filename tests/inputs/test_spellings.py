"""Two arms are never merged in silence, nor two labels of any other column."""

import warnings

import numpy as np
import pandas as pd
import pytest

import agnostic_interference as ai

pytestmark = pytest.mark.filterwarnings("error::agnostic_interference.DataWarning")


def frame(labels=(0, 1), **columns):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"X": pd.Series(list(labels) * (240 // len(labels)), dtype=object)})
    data["Y"] = rng.random(240) < 0.5
    spread = {
        k: np.array(v, dtype=object)[rng.integers(len(v), size=240)] for k, v in columns.items()
    }
    return data.assign(**spread)


def said(data, formula="Y ~ X", design=None, **options):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        model = ai.InterferenceModel(formula, data, design or ai.Complete(), **options)
    return model, [str(w.message) for w in seen]


@pytest.mark.parametrize(
    ("labels", "treated", "control", "sizes", "warning"),
    [
        (["0", "N", "P"], "P", "0", [80, 80], None),
        (["0", "N", "P"], "N", 0, [80, 80], None),
        (["0", "N", "P"], "P", ["0", "N"], [80, 160], None),
        (["0", "N"], "N", None, [120, 120], None),
        ([0, 1, "Y"], 1, 0, [80, 80], None),
        (["a", "A"], "A", None, [120, 120], "different arms"),
        (["Cash", "cash", "none"], "Cash", "cash", [80, 80], None),
        (["Cash", "cash", "none"], ["Cash", "cash"], "none", [160, 80], None),
        (["a", "A", "B"], "B", "a", [80, 80], "different arms"),
        (["no", "false", "cash"], "cash", "no", [80, 80], "different arms"),
        (["Yes", "yes ", "NO", "no"], None, None, [120, 120], None),
        ([1, "1", 1.0, 0], None, None, [180, 60], None),
        (["yes", "no", "maybe"], 1, 0, [80, 80], None),
        ([0, 1, "N", "Y"], None, None, [120, 120], "one arm"),
        ([0, 1, "yes"], None, None, [160, 80], "one arm"),
        (["T", "t", "C"], "T", None, [160, 80], "one arm"),
        (["Cash", "cash", "info", "none"], "CASH", "none", [120, 60], "one arm"),
    ],
)
def test_arms(labels, treated, control, sizes, warning):
    model, messages = said(frame(labels), treated=treated, control=control)
    assert model.contrast()[["n_exposed", "n_unexposed"]].iloc[0].tolist() == sizes
    assert [warning in message for message in messages] == ([True] if warning else [])


@pytest.mark.parametrize(
    ("labels", "options"),
    [
        (["0", "N"], {}),
        (["0", "N", "1"], {}),
        (["0", "N", "P"], {"treated": "P"}),
        (["K", "N", "P"], {"treated": "P", "control": 0}),
    ],
)
def test_arms_in_doubt_are_refused(labels, options):
    with pytest.raises(ai.DataError, match="'N'"):
        said(frame(labels), **options)


def test_probabilities_and_the_bar_keep_arms_apart():
    data, arms = frame(g=range(40)), {"treated": "P", "control": "0"}
    design = ai.Bernoulli({"0": 0.2, "N": 0.5, "P": 0.3})
    data["X"] = design.draw(data, seed=0)
    assert design.propensity(data, treatment="X", **arms).dropna().tolist() == pytest.approx(
        [0.6] * (data.X != "N").sum()
    )
    assert not said(data, "Y ~ exposure(group(g)) | X == '0'", design, **arms)[1]
    with pytest.raises(ai.FormulaError, match="one of the two compared arms"):
        said(data, "Y ~ exposure(group(g)) | X == 'N'", design, **arms)


@pytest.mark.parametrize(
    ("labels", "call"),
    [
        ([1, 2, 3, "N"], {"formula": "c ~ X"}),
        ([0, 1, "N"], {"formula": "c ~ X"}),
        ([0, 1, "N"], {"subset": "c"}),
        ([0, 1, "N"], {"subset": "c == 'N'"}),
        (["a", "A", "b"], {"subset": "c == 'a'"}),
        (["a", "A", "b"], {"formula": "I(c in ['a']) ~ X"}),
        (["1.1", "1.10", "2"], {"covariates": "c"}),
        (["1", "1.0", "2"], {"by": "c"}),
        (["1", "+1", "2"], {"design": ai.Stratified("c")}),
        (["1", "1.0", "2"], {"formula": "Y ~ exposure(group(c)) | X"}),
    ],
)
def test_other_labels_become_one_only_with_a_warning(labels, call):
    (message,) = said(frame(c=labels), **call)[1]
    assert "Column 'c'" in message and "read as" in message


def test_the_same_label_in_another_type_or_spacing_is_not_warned_of():
    data = frame(c=[1, "1", 1.0, " 1", 2], d=["Yes", "yes ", "NO"], e=["a", "A", "b"])
    assert not said(data, "d ~ X", ai.Stratified("c"), subset="e == 'b'")[1]


def test_a_cut_names_its_own_level():
    data = frame(c=["a", "A", "b"])
    data["c"] = pd.Categorical(data.c, ["a", "A", "b"], ordered=True)
    fits = [said(data, "c ~ X", cuts=[cut])[0].fit().tidy().split.item() for cut in "aA"]
    assert "'a'" in fits[0] and "'A'" in fits[1]


@pytest.mark.parametrize(
    ("values", "text"), [([1, 2, 3, -99], "missing-value code"), ([1, 2, "NA"], "read as missing")]
)
def test_one_fault_in_many_outcomes_is_one_warning(values, text):
    names = [f"y{k}" for k in range(6)]
    messages = said(frame(**dict.fromkeys(names, values)), f"{' + '.join(names)} ~ X")[1]
    (message,) = (message for message in messages if text in message)
    assert all(repr(name) in message for name in names)
    assert len(messages) == 1 + ("NA" in values)
