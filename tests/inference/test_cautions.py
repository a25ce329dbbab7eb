"""A bound that may be too high is warned of, once, and an ordinary one is not."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import agnostic_interference as ai
from tests.support.synthetic import experiment, torus


def warned(call):
    """What the call returns, and its warnings about the bound."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        value = call()
    return value, [str(w.message) for w in seen if w.category is ai.SmallSampleWarning]


def test_one_outbreak_is_never_a_finding_and_is_warned_of():
    """Its household is treated one time in five, so that cannot be evidence at 5%."""
    home = np.r_[np.zeros(8, int), np.arange(1, 393)]
    data = pd.DataFrame({"home": home, "Y": home == 0, "X": home % 5 == 0})
    model = ai.InterferenceModel("Y ~ X", data, ai.Clustered("home", p=0.2))
    result, texts = warned(lambda: model.fit(cov_type="score", direction="positive"))
    assert result.confint()["lower"].item() == 0 and result.pvalues.item() > 0.05
    assert len(texts) == 1 and "one unit or cluster can move the contrast" in texts[0]


def test_nine_groups_have_the_right_size_however_they_are_given():
    """Each group is wholly exposed or not, so the 2^9 assignments can be counted by class."""
    group = np.arange(180) // 20
    together = (group[:, None] == group) & ~np.eye(180, dtype=bool)
    size = 0.0
    for ones, zeros in np.ndindex(4, 7):
        if (ones, zeros) in ((0, 0), (3, 6)):
            continue
        exposed = np.r_[np.arange(3) < ones, np.arange(6) < zeros][group]
        treated = np.arange(180) % 20 < np.where(exposed, 12, 8)
        data = pd.DataFrame({"g": group, "Y": group < 3, "X": treated})
        edges, groups = (
            ai.InterferenceModel(
                f"Y ~ exposure({name}, share=0.5) | X == 0",
                data,
                ai.Bernoulli(0.5),
                networks={"W": together},
            ).fit(cov_type="score")
            for name in ("W", "group(g)")
        )
        assert edges.pvalues.item() == pytest.approx(groups.pvalues.item())
        size += binom.pmf(ones, 3, 0.5) * binom.pmf(zeros, 6, 0.5) * (edges.pvalues.item() < 0.05)
    assert 0 < size <= 0.05


@pytest.mark.parametrize("clusters", [30, 40, 50])
@pytest.mark.parametrize("correlation", [0.0, 0.3, 0.9])
def test_an_ordinary_cluster_trial_is_not_warned_of(clusters, correlation):
    rng, village = np.random.default_rng(clusters), np.arange(20 * clusters) // 20
    shared, own = rng.normal(size=clusters)[village], rng.normal(size=len(village))
    y = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own
    data = pd.DataFrame({"village": village, "y": y, "Y": y > 0, "X": village % 2})
    model = ai.InterferenceModel("y + Y ~ X", data, ai.Clustered("village"))
    assert not warned(lambda: model.fit(cov_type="score"))[1]


def test_each_kind_of_warning_comes_once_for_all_outcomes():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((60, 3)) < 0.5, columns=list("abc"))
    data["p"], data["X"] = np.where(data.index < 6, 0.002, 0.5), data.index % 3 == 0
    data.loc[:5, "X"] = False
    texts = warned(ai.InterferenceModel("a + b + c ~ X", data, ai.Bernoulli("p")).fit)[1]
    assert [text.split(" for ")[0] for text in texts] == ["Small sample", "Uneven propensities"]
    assert all("a ~ X, b ~ X and c ~ X" in text and text.count("What to") == 1 for text in texts)


def five_groups():
    """In the first, 26 of 40 treated and 14 of 40 others have Y = 1. The rest have no contrast."""
    place, group = np.arange(400) % 40, np.arange(400) // 80
    treated = np.arange(400) % 80 < 40
    ones = np.where(group == 0, np.where(treated, 26, 14), 20)
    data = pd.DataFrame({"g": group, "X": treated, "Y": place < ones})
    return ai.InterferenceModel("Y ~ X", data, ai.Bernoulli(0.5), by="g")


def test_the_check_holds_at_bonferronis_level():
    model = five_groups()
    own, score = (model.fit(cov_type=name).pvalues.iloc[0] for name in ("choi", "score"))
    assert own < 0.01 < score < 0.05
    result, texts = warned(model.fit)
    assert len(texts) == 1 and "99% bound" in texts[0] and "finds no unit" in texts[0]
    assert result.diagnostics()["small_sample"].tolist() == [True, False, False, False, False]
    for opened in (result, pickle.loads(pickle.dumps(result))):
        assert warned(lambda: opened.confint(adjust="bonferroni"))[1] == texts  # noqa: B023
        assert warned(lambda: opened.confint(0.01))[1] == texts  # noqa: B023
        assert "99% bound" in " ".join(str(opened.summary()).split())
        assert not warned(lambda: opened.confint(0.2))[1]  # noqa: B023


def regional(seed):
    """Three in ten respond to their neighbours. The others' outcome is that of their region."""
    rng = np.random.default_rng(seed)
    links, x = torus(400, rng, k=10), rng.integers(2, size=400)
    region = links @ (links @ (links @ rng.normal(size=400))) > 0
    y = np.where(rng.random(400) < 0.3, links @ x >= 5, region)
    return ai.InterferenceModel(
        "Y ~ exposure(W, 5) | X == 0",
        pd.DataFrame({"X": x, "Y": y}),
        ai.Bernoulli(0.5),
        networks={"W": links},
    )


@pytest.mark.parametrize("cov_type", ["choi", "residual"])
def test_a_bound_is_warned_of_if_and_only_if_it_is_materially_above_the_score_bound(cov_type):
    verdicts = []
    for model in map(regional, range(12)):
        result, texts = warned(lambda: model.fit(cov_type=cov_type))  # noqa: B023
        score = model.fit(cov_type="score")
        if score.confint()["lower"].item() > 0:
            verdicts.append(any("score bound is no more than" in text for text in texts))
            above = result.confint()["lower"].item() > score.confint(0.1024)["lower"].item()
            assert verdicts[-1] == above
    assert any(verdicts) and not all(verdicts)


def test_the_default_is_quiet_where_the_two_bounds_are_close():
    data, links = experiment(1500, 0, affected=0.4)
    formula = "Y ~ exposure(W, 3) + exposure(W, 2) | X == 0"
    model = ai.InterferenceModel(formula, data, ai.Bernoulli(0.5), networks={"W": links})
    result, texts = warned(model.fit)
    score = model.fit(cov_type="score")
    assert result.confint()["lower"].iloc[0] > score.confint()["lower"].iloc[0]
    assert not texts


def test_rows_that_fail_for_one_reason_share_a_warning():
    data, links = experiment(200, 0)
    formula = "Y + Z ~ exposure(W, 3) + exposure(W, 9) | X"
    model = ai.InterferenceModel(
        formula, data.assign(Z=1 - data.Y), ai.Complete(), networks={"W": links}
    )
    with pytest.warns(ai.DataWarning) as seen:
        model.fit(cov_type="score")
    (text,) = (str(w.message) for w in seen)
    assert text.startswith("Y ~ exposure(W, 9) and Z ~ exposure(W, 9) cannot be estimated.")
