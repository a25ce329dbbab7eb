"""The EATE, plots and tables of doses and ranks."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from matplotlib.figure import Figure

import agnostic_interference as ai

pytestmark = pytest.mark.filterwarnings("ignore::agnostic_interference.SmallSampleWarning")


def experiment(seed=0, n=400, degree=None):
    """Coins of two rates, and friends that follow round a ring. The slope of Y is 0.5."""
    rng = np.random.default_rng(seed)
    count = 1 + np.arange(n) % 5 if degree is None else np.full(n, degree)
    source = np.repeat(np.arange(n), count)
    target = (source + np.concatenate([np.arange(1, k + 1) for k in count])) % n
    links = sp.csr_array((np.ones(len(source)), (source, target)), shape=(n, n))
    p = np.where(np.arange(n) < n / 2, 0.3, 0.5) if degree is None else np.full(n, 0.4)
    data = pd.DataFrame({"p": p, "X": (rng.random(n) < p) * 1, "age": rng.normal(size=n)})
    data["c"], data["block"] = links @ data["X"], np.arange(n) // 10
    data["excess"] = data["c"] - links @ p
    data["Y"] = 0.5 * data["c"] + 2 * data["X"] + 0.3 * count + data["age"] + rng.normal(size=n)
    return data, links


def fit(formula, data, links, **options):
    design = ai.Bernoulli("p")
    networks = {"W": links}
    model = ai.InterferenceModel(formula, data, design, treatment="X", networks=networks, **options)
    return model.fit()


def two_stage(data, controls, weight, groups):
    """The textbook estimate and its clustered sandwich."""
    x, z = np.column_stack([data["c"], *controls]), np.column_stack([data["excess"], *controls])
    z = z * np.asarray(weight)[:, None]
    bread = np.linalg.inv(z.T @ x)
    beta = bread @ z.T @ data["Y"].to_numpy()
    scores = z @ bread[0] * (data["Y"].to_numpy() - x @ beta)
    return beta[0], np.linalg.norm(np.bincount(groups, scores))


@pytest.mark.parametrize("adjusted", [False, True])
@pytest.mark.parametrize("bar", ["", "| X == 0", "| X"])
def test_slope_is_two_stage_least_squares(bar, adjusted):
    data, links = experiment(degree=3 if adjusted else None)
    result = fit(f"Y ~ dose(W) {bar}", data, links, covariates="age" if adjusted else None)
    found = pickle.loads(pickle.dumps(result)).eate(kernel="block").iloc[0]
    used = data[data["X"] == 0] if bar == "| X == 0" else data
    one = np.ones(len(used))
    controls = [one, used["age"]] if adjusted else [one]
    if bar == "| X":
        controls += [control * used["X"] for control in controls]
    weight = 1 / (1 - used["p"]) if bar == "| X == 0" else one
    expected = two_stage(used, controls, weight, used["block"])
    assert (found["estimate"], found["se"]) == pytest.approx(expected)


def test_slope_is_in_the_units_of_the_dose():
    data, links = experiment()
    plain = fit("Y ~ dose(W) | X", data, links).eate(leverage=True)
    scaled = fit("Y ~ dose(W, weight='k') | X", data.assign(k=1e6), links).eate(leverage=True)
    np.testing.assert_allclose(1e6 * scaled[["estimate", "se"]], plain[["estimate", "se"]])


@pytest.mark.parametrize("term", ["X", "exposure(W) | X", "exposure(W) | X == 0", "dose(W) | X"])
def test_ranks_leave_the_eate_as_it_is(term):
    data, links = experiment()
    table = fit(f"Y + rank(Y) ~ {term}", data, links).eate()[["estimate", "se"]]
    np.testing.assert_allclose(table.iloc[0], table.iloc[1])


def test_eate_of_ordered_categories_is_on_their_rank():
    data, links = experiment(degree=3)
    data["grade"] = pd.qcut(data["Y"], 3, labels=["low", "middle", "high"])
    with pytest.warns(ai.DataWarning, match="on its rank"):
        found = fit("rank(grade) ~ X", data, links).eate(0)["estimate"].item()
    treated, control = (data["grade"].cat.codes[data["X"] == x].to_numpy() for x in (1, 0))
    assert found == pytest.approx(np.sign(treated[:, None] - control).mean() / 2)


def test_dose_plot_shows_the_mean_at_each_dose():
    data, links = experiment(degree=3)
    result = pickle.loads(pickle.dumps(fit("Y ~ exposure(W) + dose(W) | X", data, links)))
    ax = result.plot_dose(Figure().subplots())
    for own, line in enumerate(ax.lines[:2]):
        expected = data[data["X"] == own].groupby("c")[["excess", "Y"]].mean()
        np.testing.assert_allclose(line.get_xydata(), expected)
    with pytest.raises(ai.OptionError, match=r"no dose to plot.*term='dose\(W\)'"):
        result.plot_dose(term=0)


def test_plots_keep_every_unit():
    data, links = experiment()
    result = fit("Y ~ dose(W)", data, links)
    bars = result.plot_weights(Figure().subplots()).patches
    assert sum(bar.get_height() for bar in bars) == (data["excess"].abs() > 1e-9).sum()
    ax = result.plot_dose(Figure().subplots(), bins=4)
    means, sizes = ax.lines[0].get_ydata(), ax.collections[0].get_sizes() - 10
    assert len(means) == 4
    assert np.average(means, weights=sizes) == pytest.approx(data["Y"].mean())


def test_tables_do_not_call_ranks_a_split():
    result = fit("rank(Y) ~ dose(W) | X", *experiment())
    assert "splits the outcome" not in ai.compare([result]).as_text()
    assert not {"Split", "Pair probabilities"} & set(result.default_model_infos)
