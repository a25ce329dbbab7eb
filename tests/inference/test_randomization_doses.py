"""The exact test of doses and ranks: its level over every assignment, and what it finds."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import mannwhitneyu

import agnostic_interference as ai
from tests.inference.test_randomization_level import (
    BASE,
    complete,
    direct,
    excess,
    ignoring_the_bar,
    pvalues,
    quick_search,  # noqa: F401
    ring,
    sampling_error,
    watched_stages,
)
from tests.support import enumeration

pytestmark = pytest.mark.filterwarnings("ignore::agnostic_interference.DataWarning")


def weighted(n, step=1):
    return 0.1 * ring(n, [step]) + 0.7 * ring(n, [-step])


def run(formula, data, design, network=None, *, model=None, **options):
    networks = None if network is None else {"W": network}
    built = ai.InterferenceModel(
        formula, data, design, treatment="X", networks=networks, **(model or {})
    )
    return built.randomization_test(**{"draws": 199, "progress": False, **options})


STRATUM, CLUSTER = np.repeat([0, 1], 4), np.array([0, 0, 1, 1, 1, 2, 3, 3, 4, 4, 5, 5])
COINS = enumeration.bernoulli([0.4] * 6)
DESIGNS = {
    "coins": (ai.Bernoulli(0.4), COINS, {}, weighted(6)),
    "strata": (
        ai.Stratified("c"),
        enumeration.stratified(STRATUM, [2, 2]),
        {"c": STRATUM},
        weighted(8),
    ),
    "clusters": (
        ai.Clustered("c", 0.4),
        enumeration.clustered(CLUSTER, COINS),
        {"c": CLUSTER},
        weighted(12, 2),
    ),
}


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("bar", ["", "| X", "| X == 0"])
def test_level_with_weighted_links(name, bar):
    design, listed, columns, network = DESIGNS[name]
    outcome = direct if bar else lambda x: BASE[: len(x)]
    options = {"covariates": BASE[::-1][: len(network)], "direction": "positive"}
    p, _ = pvalues(f"Y ~ dose(W) {bar}", design, listed, outcome, columns, network, **options)
    assert excess(listed, p) < 1e-9 and p.min() <= 0.5
    if bar:
        assert excess(listed, ignoring_the_bar(listed, direct, lambda x, _: network @ x)) > 0.01


def test_level_beyond_the_neighbours():
    network = ring(6, [1])

    def outcome(x):
        return direct(x) + 50 * (network @ x)

    formula = "Y ~ dose(W, distance=2) | X + neighbors(W)"
    p, _ = pvalues(formula, ai.Bernoulli(0.4), COINS, outcome, network=network, ranked=True)
    assert excess(COINS, p) < 1e-9 and p.min() <= 0.5


@pytest.mark.parametrize("bar", ["", "| X", "| X == 0"])
def test_level_with_three_saturations(bar):
    cluster, shares = np.repeat(np.arange(3), 2), {0.0: 0.4, 0.5: 0.3, 1.0: 0.3}
    listed = enumeration.two_stage(cluster, shares, "complete")
    outcome = direct if bar else lambda x: BASE[:6]
    design = ai.TwoStage("c", "s", shares)
    p, _ = pvalues(f"Y ~ saturation() {bar}", design, listed, outcome, {"c": cluster}, draws=999)
    assert excess(listed, p) < 0.05 and p.min() < 0.5


def test_level_pairwise_and_at_the_worst_filling():
    listed, network = complete(7, 3), weighted(7)
    design = ai.Custom(np.array([x for _, x, _ in listed]))
    options = {"network": network, "direction": "negative"}
    p, methods = pvalues("Y ~ dose(W) | X", design, listed, direct, **options)
    assert methods == {"pairwise, doubled"} and excess(listed, p) < 1e-9 and p.min() < 1

    def hidden(x):
        return np.where(np.arange(7) == np.argmax(network @ x * BASE[:7]), np.nan, BASE[:7])

    p, _ = pvalues("Y ~ dose(W)", ai.Complete(), listed, hidden, worst=True, **options)
    assert excess(listed, p) < 1e-9 and p.min() < 1


def test_level_in_stages(monkeypatch):
    statistics = watched_stages(monkeypatch)
    listed = complete(9, 4)
    p, methods = pvalues("Y ~ dose(W) | X", ai.Complete(), listed, direct, network=weighted(9))
    assert methods == {"focal units, in stages"} and len(statistics) < len(listed)
    assert excess(listed, p) < sampling_error(listed) and p.min() < 0.3


def test_ranks_give_wilcoxons_test():
    x, y = np.array([1, 0, 1, 0, 1, 0, 1, 0, 0]), BASE[:9]
    data = pd.DataFrame({"X": x, "Y": y})
    found = run("rank(Y) ~ X", data, ai.Complete(), direction="positive").pvalue.item()
    expected = mannwhitneyu(y[x == 1], y[x == 0], alternative="greater", method="exact").pvalue
    assert found == pytest.approx(expected)


def test_sums_that_differ_by_rounding_are_tied():
    """Everyone's dose rests on the same four units, and 0.1 + 0.2 is not 0.3 in floating point."""
    data = pd.DataFrame({"X": [1, 1, 0, 0, 0, 0], "Y": [0, 0, 0, 0, 1, 0]})
    network = np.zeros((6, 6))
    network[4, :4] = [0.1, 0.2, 0.3, 0.4]
    found = run("Y ~ dose(W)", data, ai.Bernoulli(0.5), network, direction="positive")
    tenths = np.array([x @ [1, 2, 3, 4] for _, x, _ in enumeration.bernoulli([0.5] * 4)])
    assert found.pvalue.item() == pytest.approx((tenths >= 3).mean())


@pytest.fixture(scope="module")
def linear():
    rng, n = np.random.default_rng(0), 300
    network = (rng.random((n, n)) < rng.uniform(2, 12, (n, 1)) / n) * rng.random((n, n))
    np.fill_diagonal(network, 0)
    x, z = rng.permutation(n) % 2, rng.normal(size=n)
    y = 1.5 * network @ (x - 0.5) + 5 * x + z + 0.5 * rng.normal(size=n)
    columns = {"X": x, "Y": y, "z": z, "half": np.arange(n) % 2, "g": np.arange(n) // 5}
    return pd.DataFrame({**columns, "size": rng.uniform(0.1, 0.9, n)}), network


@pytest.mark.parametrize("bar", ["X", "X == 0"])
@pytest.mark.parametrize("named", [True, False])
def test_a_linear_effect_is_found_in_its_direction(linear, bar, named):
    data, network = linear
    design = ai.Complete() if named else ai.Custom(lambda rng: rng.permutation(300) % 2)
    formula = f"Y + rank(Y) ~ dose(W) | {bar}"
    assert (run(formula, data, design, network, direction="positive").pvalue <= 0.02).all()
    assert (run(formula, data, design, network, direction="negative").pvalue > 0.9).all()


def test_subgroups_covariates_repeats_and_missing_outcomes(linear):
    data, network = linear
    data = data.assign(Y=data.Y.mask(data.index < 2))
    for missing in ("drop", "worst"):
        model = {"by": "half", "covariates": ["z"], "missing": missing}
        formula = "rank(Y) ~ dose(W) + exposure(W) | X"
        found = run(formula, data, ai.Complete(), network, model=model, repeats=2)
        of_doses = found.pvalue[found.index.str.contains("dose")]
        assert len(of_doses) >= 2 and (of_doses < 0.05).all()


def test_the_scale_of_a_units_weights_plays_no_part(linear):
    data, network = linear
    data, scale = data.assign(Y=data.z), np.geomspace(1e-9, 1e9, len(data))[:, None]
    one, other = (
        run("Y ~ dose(W) | X", data, ai.Complete(), w) for w in (network, scale * network)
    )
    pd.testing.assert_frame_equal(one, other)


def test_weights_within_groups_survive_any_order_of_the_rows(linear):
    data = linear[0].assign(Y=linear[0].z)
    mates = (data.g.to_numpy()[:, None] == data.g.to_numpy()) & ~np.eye(len(data), dtype=bool)
    listed = run("Y ~ dose(W)", data, ai.Complete(), mates * data["size"].to_numpy())
    shuffled = data.sample(frac=1, random_state=0)
    grouped = run("Y ~ dose(group(g), weight=size)", shuffled, ai.Complete())
    assert grouped.pvalue.item() == pytest.approx(listed.pvalue.item(), abs=0.011)


@pytest.mark.parametrize("term", ["saturation()", "dose(group(c))"])
def test_a_linear_effect_of_the_saturation_is_found(term):
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(45), 8)
    share = rng.permutation(np.repeat([0.25, 0.5, 0.75], 15))[cluster]
    x = (np.concatenate([rng.permutation(8) for _ in range(45)]) < 8 * share).astype(int)
    y = 5 * x - 5 * share + rng.normal(size=len(x))
    data = pd.DataFrame({"c": cluster, "s": share, "X": x, "Y": y})
    formula, design = f"rank(Y) ~ {term} | X", ai.TwoStage("c", "s")
    assert run(formula, data, design, direction="negative").pvalue.item() <= 0.01
    assert run(formula, data, design, direction="positive").pvalue.item() > 0.9
