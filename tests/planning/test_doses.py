"""Planning with doses and ranks."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import norm

import agnostic_interference as ai

N = 600
UNITS = pd.DataFrame({"village": np.arange(N) // 10, "half": np.arange(N) % 2})
UNITS["one"] = [[(i + 1) % N] for i in range(N)]
UNITS["four"] = [[(i + k) % N for k in range(1, 5)] for i in range(N)]
UNITS["age"] = np.random.default_rng(0).normal(size=N)


def plan(formula, design=None, **options):
    options = {"affected": 0.5, "reps": 10, "treatment": "X"} | options
    return ai.power(formula, UNITS, design or ai.Bernoulli(0.5), **options)


def test_a_dose_of_one_neighbour_is_the_threshold_model():
    found = plan("Y ~ dose(one) + exposure(one) | X == 0", reps=3).replications
    np.testing.assert_allclose(found["estimate"][::2], found["estimate"][1::2])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("effect_size", [None, 4])
def test_the_response_is_linear_over_the_range(effect_size, sign):
    direction = "positive" if sign > 0 else "negative"
    options = {"effect_size": effect_size, "direction": direction, "eate_bandwidth": 0}
    row = plan("Y ~ dose(four) | X", **options).tidy().iloc[0]
    assert row["truth"] == 0.5
    assert row["eate"] == pytest.approx(sign * 0.5 * (effect_size or 1) / 4, rel=0.15)


def test_saturations_run_from_the_lowest_share_to_the_highest():
    design = ai.TwoStage("village", "share", {0.2: 0.3, 0.4: 0.4, 0.6: 0.3})
    row = plan("Y ~ saturation() | X == 0", design, eate_bandwidth=0).tidy().iloc[0]
    assert row["eate"] == pytest.approx(0.5 / 0.4, rel=0.15)


def test_ranks_of_a_normal_shift():
    found = plan("rank(Y) ~ X", affected=1, effect_size=1)
    expected = 1 - np.sqrt(2 - 2 * norm.cdf(1 / np.sqrt(2)))
    assert found.tidy()["estimate"].item() == pytest.approx(expected, abs=0.03)
    assert found.plot(Figure().subplots()).lines[0].get_ydata().tolist() == [1]


def test_own_outcomes_with_covariates_and_groups():
    def outcomes(treated, rng):
        y = UNITS["age"] + np.roll(treated, -1) + rng.normal(size=N)
        return {"Y": y}, np.ones(N)

    options = {"outcomes": outcomes, "covariates": "age", "by": "half", "cuts": [0.5], "reps": 2}
    table = plan("Y + rank(Y) ~ dose(one) + exposure(one) | X", **options).tidy()
    assert table["power"].tolist() == [1] * 8
    ranked = table[table["term"].str.contains("rank")]
    by_dose = ranked["term"].str.contains("dose")
    np.testing.assert_allclose(ranked["estimate"][by_dose], ranked["estimate"][~by_dose])


@pytest.mark.parametrize("formula", ["Y ~ exposure(one) + dose(one)", "Y + rank(Y) ~ X"])
def test_a_cov_type_is_refused_before_any_simulation(formula):
    with pytest.raises(ai.OptionError, match="dose or ranks"):
        plan(formula, cov_type=["score", "choi"], outcomes=lambda *_: pytest.fail("simulated"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effect_size": -1}, "positive number"),
        ({"effect_size": 1, "base_rate": 0.2}, "leave out base_rate"),
        ({"effect_size": 1, "outcomes": print}, "simple model"),
        ({"outcomes": lambda x, _: (np.where(x, "a", "b"), x)}, "needs an order"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ai.OptionError, match=message):
        plan("rank(Y) ~ X", **options)
