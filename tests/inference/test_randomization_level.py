"""The level of each construction, over every assignment of a small experiment.

Nobody is affected in the formula's sense, but whatever the bar allows has a strong effect.
"""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pandas as pd
import pytest

import agnostic_interference as ai
from agnostic_interference._design.draws import Assignment
from agnostic_interference._inference.exact_test import constructions, layers
from agnostic_interference._inference.exact_test.pvalues import _pulls, conditional_pvalue
from agnostic_interference._inference.exact_test.test import randomization_test
from agnostic_interference._study.covariates import Covariates
from agnostic_interference._study.outcomes import Outcome
from agnostic_interference._study.rows import Row
from tests.support import enumeration

pytestmark = pytest.mark.filterwarnings("ignore::agnostic_interference.DataWarning")


@pytest.fixture(autouse=True)
def quick_search(monkeypatch):
    """Search once for each distinct input. One that leaked the assignment would be distinct."""
    search, found = layers.LayerSearch._search, {}

    def remembered(self, *settings):
        inputs = (self._needs.toarray(), self._exposing.toarray(), self._variance)
        key = (*settings, *(array.tobytes() for array in inputs))
        if key not in found:
            found[key] = search(self, *settings)
        return found[key]

    monkeypatch.setattr(layers.LayerSearch, "_search", remembered)


def ring(n, steps=(1, -1)):
    return sum(np.roll(np.eye(n, dtype=int), step, axis=1) for step in steps)


def pvalues(formula, design, listed, outcome, columns=None, network=None, **options):
    """The test under each listed assignment. The experiment is read once, to save time."""
    _, x, shares = listed[0]
    data = pd.DataFrame({"X": x, "Y": np.arange(len(x)) % 2, "s": shares, **(columns or {})})
    networks = None if network is None else {"W": network}
    experiment = ai.InterferenceModel(
        formula, data, design, treatment="X", networks=networks, subset=options.pop("subset", None)
    )._study.experiment
    worst, covariates = options.pop("worst", False), options.pop("covariates", None)
    covariates = None if covariates is None else Covariates(("z",), covariates[:, None])
    settings = {"draws": options.pop("draws", 199), "direction": options.pop("direction", "either")}
    settings["repeats"] = options.pop("repeats", 1)
    found = []
    for _, x, shares in listed:
        y = Outcome("Y", outcome(x).astype(float), **options)
        usable = experiment.subset & (worst | ~np.isnan(y.values))
        row = Row("", y, experiment.comparisons[0], None, usable)
        assignment = Assignment(x, shares if experiment.law.assigns_saturations else None)
        each = replace(experiment, assignment=assignment)
        found.append(
            randomization_test(each, [row], covariates, seed=0, progress=False, **settings)
        )
    table = pd.concat(found)
    return table.pvalue.to_numpy(), set(table.method)


def excess(listed, p):
    """The most by which P(p <= alpha) passes alpha."""
    chance = np.array([draw[0] for draw in listed])
    assert chance.sum() == pytest.approx(1)
    return max(chance[p <= alpha + 1e-12].sum() - alpha for alpha in p)


def ignoring_the_bar(listed, outcome, arm):
    """Fisher's test of a difference in means, as if every outcome were fixed."""
    chance = np.array([draw[0] for draw in listed])
    arms = np.array([arm(x, shares) for _, x, shares in listed], dtype=float)
    outcomes = np.array([outcome(x) for _, x, _ in listed], dtype=float)
    sizes = np.abs((outcomes - outcomes.mean(axis=1, keepdims=True)) @ arms.T)
    return (sizes >= np.diag(sizes)[:, None] - 1e-9) @ chance


def complete(n, k):
    return enumeration.stratified(np.zeros(n, dtype=int), [k])


BASE = np.array([0.3, 2.0, 0.9, 0.0, 1.4, 0.6, 1.1, 0.2, 1.7, 0.5, 0.8, 1.2])


def direct(x):
    return BASE[: len(x)] + 100 * x


@pytest.mark.parametrize("direction", ["either", "negative"])
def test_fisher_attains_its_level_under_unequal_probabilities(direction):
    rates = [0.2, 0.5, 0.7, 0.4, 0.9]
    listed = enumeration.bernoulli(rates)
    options = {"columns": {"p": rates}, "covariates": BASE[5:10], "direction": direction}
    p, methods = pvalues("Y ~ X", ai.Bernoulli("p"), listed, lambda x: BASE[:5], **options)
    assert methods == {"Fisher"}
    assert excess(listed, p) == pytest.approx(0, abs=1e-9)
    assert len(set(p)) == len(listed)


def test_fisher_with_tied_outcomes_and_empty_arms():
    listed, y = enumeration.bernoulli([0.3] * 5), np.array([0, 1, 2, 0, 0])
    options = {"network": ring(5), "levels": ("a", "b", "c"), "ordered": False}
    p, _ = pvalues("Y ~ joint(X, exposure(W))", ai.Bernoulli(0.3), listed, lambda x: y, **options)
    assert excess(listed, p) < 1e-9 and p.min() < 0.1


@pytest.mark.parametrize("bar", ["X", "X == 0"])
def test_focal_units(bar):
    listed, network = complete(8, 3), ring(8)
    formula = f"Y ~ exposure(W) | {bar}"
    p, methods = pvalues(formula, ai.Complete(), listed, direct, network=network)
    assert methods == {"focal units"}
    assert excess(listed, p) < 1e-9 and p.min() <= 0.5
    assert excess(listed, ignoring_the_bar(listed, direct, lambda x, _: network @ x > 0)) > 0.1


def test_repeats_hold_the_level_where_the_best_pick_does_not(monkeypatch):
    listed, network, picks = complete(8, 4), ring(8), []

    def watched(*arguments):
        picks.append(conditional_pvalue(*arguments) or 1.0)
        return picks[-1]

    monkeypatch.setattr(
        "agnostic_interference._inference.exact_test.test.conditional_pvalue", watched
    )
    options = {"network": network, "repeats": 6, "direction": "positive"}
    p, _ = pvalues("Y ~ exposure(W) | X", ai.Complete(), listed, direct, **options)
    each = np.reshape(picks, (len(listed), 6))
    assert p == pytest.approx(np.minimum(2 * each.mean(axis=1), 1))
    assert all(excess(listed, one) < 1e-9 for one in each.T)
    assert excess(listed, p) < 1e-9 and p.min() < 1
    assert excess(listed, each.min(axis=1)) > 0.05


def test_focal_units_beyond_the_neighbours():
    listed, network = enumeration.bernoulli([0.5] * 6), ring(6, [1])

    def outcome(x):
        return direct(x) + 50 * (network @ x)

    formula = "Y ~ exposure(W, distance=2) | X + neighbors(W)"
    p, methods = pvalues(formula, ai.Bernoulli(0.5), listed, outcome, network=network)
    assert methods == {"focal units"}
    assert excess(listed, p) < 1e-9 and p.min() <= 0.5


def test_focal_units_in_a_clustered_design():
    cluster = np.array([0, 0, 1, 1, 1, 2, 3, 3, 4, 4, 5, 5])
    listed, network = (
        enumeration.clustered(cluster, enumeration.bernoulli([0.5] * 6)),
        ring(12, [2, -2]),
    )
    options = {"columns": {"c": cluster}, "network": network}
    p, methods = pvalues("Y ~ exposure(W) | X", ai.Clustered("c", 0.5), listed, direct, **options)
    assert methods == {"focal units"}
    assert excess(listed, p) < 1e-9 and p.min() <= 0.25
    assert excess(listed, ignoring_the_bar(listed, direct, lambda x, _: network @ x > 0)) > 0.1


def test_dropping_outcomes_that_own_treatment_hides():
    listed = enumeration.bernoulli([0.5] * 6)

    def outcome(x):
        return np.where(x * (np.arange(6) < 3), np.nan, direct(x))

    p, _ = pvalues("Y ~ exposure(W) | X", ai.Bernoulli(0.5), listed, outcome, network=ring(6))
    assert excess(listed, p) < 1e-9 and p.min() < 1


def test_the_worst_filling_withstands_what_dropping_does_not():
    listed, y = complete(8, 4), BASE[:8]

    def outcome(x):
        """One outcome is lost: the one that most speaks against a positive effect."""
        against = np.where(x, -1, 1) * (y - y.mean())
        return np.where(against == against.max(), np.nan, y)

    options = {"direction": "positive"}
    p, methods = pvalues("Y ~ X", ai.Complete(), listed, outcome, worst=True, **options)
    assert methods == {"Fisher, worst filling"}
    assert excess(listed, p) < 1e-9 and p.min() < 0.3
    assert excess(listed, pvalues("Y ~ X", ai.Complete(), listed, outcome, **options)[0]) > 0.1


def test_pairwise_under_a_matrix_of_all_assignments():
    listed, network = complete(8, 3), ring(8)
    design = ai.Custom(np.array([x for _, x, _ in listed]))
    options = {"network": network, "covariates": BASE[4:], "direction": "negative"}
    p, methods = pvalues("Y ~ exposure(W) | X", design, listed, direct, **options)
    assert methods == {"pairwise, doubled"}
    assert excess(listed, p) < 1e-9 and p.min() < 1


# The rest draw at random, so their level holds over the seed. Each assignment has a stream of its
# own, and the excess may be that of a sample of as many uniform numbers.


def sampling_error(listed):
    """Passed with probability 1% (the one-sided Kolmogorov-Smirnov limit)."""
    return 1.52 * np.sqrt(sum(draw[0] ** 2 for draw in listed))


def watched_stages(monkeypatch):
    """Force stages. The result fills with each stage's statistic, by the earlier treatments."""
    monkeypatch.setattr(constructions, "_BLOCKS_A_STAGE", 2)
    statistics = {}

    def watched(term, units, scoring, rest, *others):
        """A stage's statistic must be settled by the treatments of the earlier layers."""
        found = _pulls(term, units, scoring, rest, *others)
        earlier = tuple(term.observed.treated[~rest.free, 0])
        np.testing.assert_allclose(found, statistics.setdefault(earlier, found), atol=1e-12)
        return found

    monkeypatch.setattr("agnostic_interference._inference.exact_test.pvalues._pulls", watched)
    return statistics


def test_stages(monkeypatch):
    statistics = watched_stages(monkeypatch)
    listed, network = complete(9, 4), ring(9)
    formula = "Y ~ exposure(W, threshold=2) | X"
    p, methods = pvalues(formula, ai.Complete(), listed, direct, network=network)
    assert len(statistics) < len(listed) and any(found.any() for found in statistics.values())
    assert methods == {"focal units, in stages"}
    assert excess(listed, p) < sampling_error(listed) and p.min() < 0.3
    naive = ignoring_the_bar(listed, direct, lambda x, _: network @ x > 1)
    assert excess(listed, naive) > sampling_error(listed)


def test_saturations_redrawn():
    cluster, shares = np.repeat(np.arange(3), 2), {0.0: 0.6, 0.5: 0.4}
    listed = enumeration.two_stage(cluster, shares, "complete")
    design, formula = ai.TwoStage("c", "s", shares), "Y ~ saturation(at_least=0.5) | X"
    p, methods = pvalues(formula, design, listed, direct, {"c": cluster}, draws=999)
    assert methods == {"focal units, saturations redrawn"}
    assert excess(listed, p) < sampling_error(listed) and p.min() < 0.3


def test_focal_clusters_under_permuted_saturations():
    cluster, listed = np.repeat(np.arange(6), 2), []
    for order in sorted(set(permutations([0.0, 0.0, 0.0, 1.0, 1.0, 1.0]))):
        listed.append((1 / 20, np.array(order, dtype=int)[cluster], np.array(order)[cluster]))
    formula = "Y ~ exposure(W) | X + neighbors(group(c))"
    options = {"columns": {"c": cluster}, "network": ring(12, [2]), "draws": 999}
    design = ai.TwoStage("c", "s")
    p, methods = pvalues(formula, design, listed, direct, direction="positive", **options)
    assert methods == {"focal clusters"}
    assert excess(listed, p) < 0.05 and p.min() < 0.5
