"""Large simulated tables, which list few pairs, under designs whose dependence is hidden."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import agnostic_interference as ai
from agnostic_interference._design.pools import Pools
from agnostic_interference._design.sampled_law import moving_together
from agnostic_interference._moments.simulation import draws as bits
from agnostic_interference._moments.simulation.drawn_tables import DrawnTables
from tests.support import hidden

OWN, CONTROL, INDIRECT = hidden.FORMULAS


@pytest.mark.parametrize(
    ("design", "formula"),
    [
        ("clusters of 10", CONTROL),
        ("half of the clusters of 50", OWN),
        ("matched pairs", INDIRECT),
        ("strata of 50", OWN),
        ("weak clusters of 50", INDIRECT),
        ("one weak cluster", CONTROL),
    ],
)
def test_standard_errors_match_the_exact_ones_or_err_wide(design, formula):
    null, all_ones, least, _ = hidden.error_ratios(*hidden.models(design, formula, 400, 8000))
    assert null == pytest.approx(1, abs=0.04)
    assert 0.96 < all_ones < 1.08
    assert least > 0.96


@pytest.mark.parametrize("keep", ["balanced", "unbalanced"])
def test_rerandomisation_gives_the_variance_of_fresh_draws(keep):
    """Every pair is dependent, far too weakly to be seen, but together they change V greatly."""
    rng, n = np.random.default_rng(0), 400
    y = rng.random(n) < 0.5
    covariate = y - y.mean() + 0.2 * rng.normal(size=n)
    draws = rng.random((40_000, n), dtype=np.float32) < 0.5
    gap = np.abs((2.0 * draws - 1) @ covariate)
    draws = draws[(gap < np.median(gap)) == (keep == "balanced")]
    data = pd.DataFrame({"X": draws[0], "Y": y})
    null = hidden.variances(ai.InterferenceModel("Y ~ X", data, ai.Custom(draws[:10_000])))[0]
    fresh = ((4.0 * draws[10_000:] - 2) @ (y - y.mean())).var()
    assert not 0.6 < fresh / (4 * n * y.var()) < 1.6
    assert null == pytest.approx(fresh, rel=0.05)


def random_hits(rng, n, conditional, exhaustive):
    """Events by units by draws with two common causes, and the same as Hits in uneven chunks."""
    noise = rng.normal(size=(3, n, 930)) + rng.normal(size=(2, 930))[np.arange(n) % 2]
    met = (noise[0] < 0.5) | (not conditional)
    compared = met & ((noise[1] < 1) | exhaustive)
    events = np.array([compared & (noise[2] < 0.3), compared & (noise[2] >= 0.3), met])
    padded = np.concatenate([events, np.ones((3, 1, 930), bool)], axis=1)
    folds = [np.split(fold, [37], axis=2) for fold in np.split(padded, 10, axis=2)]
    return events, bits.Hits.of([[np.packbits(c, axis=2) for c in fold] for fold in folds])


@pytest.mark.parametrize(("conditional", "exhaustive"), list(np.ndindex(2, 2)))
@pytest.mark.parametrize("pairs", [20, 465])
def test_counts_of_pairs(conditional, exhaustive, pairs, monkeypatch):
    if conditional:  # as under numpy 1
        monkeypatch.delattr(np, "bitwise_count", raising=False)
    events, hits = random_hits(np.random.default_rng(0), 30, conditional, bool(exhaustive))
    i, j = (v[-pairs:] for v in np.triu_indices(30))
    folds = events.reshape(3, 30, 10, 93).astype(int)
    assert (hits.together(i, j) == np.einsum("apfd,bpfd->fabp", folds[:, i], folds[:, j])).all()


@pytest.mark.parametrize("conditional", [False, True])
@pytest.mark.parametrize("both_arms", [False, True])
def test_the_background_is_right_on_known_vectors_and_too_large_elsewhere(conditional, both_arms):
    rng, groups = np.random.default_rng(1), 120
    events, hits = random_hits(rng, groups, conditional, False)
    group = np.append(np.arange(groups), [0, 0, 5])
    arm = np.select(events[:2, group, 0], [0, 1], -1)
    listed = [(i, j) for i, j in combinations(range(groups), 2) if j - i < 3]
    first, second = np.array(sorted(listed + [(i, i) for i in range(groups)])).T
    tables = DrawnTables(hits, group, arm, (first, second), pytest.fail, strict=False)

    relative = events[:, group] / events[:, group].mean(axis=2, keepdims=True)
    ratio = np.einsum("aid,bjd->iajb", relative, relative, optimize=True) / 930
    far = (np.abs(group[:, None] - group) >= 3)[:, None, :, None]
    support = (arm[:, None] == (0, 1)) | (both_arms & (arm[:, None] >= 0))
    remainder = ((ratio[:, :2, :, :2] - ratio[:, 2:, :, 2:]) * far)[support][:, support]

    known = rng.normal(size=(len(group), 2, 3))
    background = tables.pooled().remainder(known, support)
    loadings, ridge = background.at(*np.nonzero(support)).toarray(), background.ridge
    excess = loadings * background.signs @ loadings.T + np.diag(ridge[support]) - remainder
    assert np.abs(excess @ known[support]).max() < 1e-3
    assert np.linalg.eigvalsh(excess)[0] > -1e-4
    # The two common causes are in the loadings. Left to the ridge, they would make it far larger.
    assert ridge.max() < np.linalg.eigvalsh(remainder)[-1] / 3


def test_covariates_splits_subgroups_and_storage():
    data, _, *designs = hidden.experiment("strata of 50", OWN, 800, 4000)
    rng = np.random.default_rng(0)
    data = data.assign(age=data.fifty % 3 + rng.normal(size=800), side=np.arange(800) % 2)
    data["score"] = data.Y + (data.age > 1)
    results = [
        ai.InterferenceModel("score ~ X", data, design, covariates="age", by="side").fit()
        for design in designs
    ]
    assert "to first order" in " ".join(str(results[1].summary()).split())
    truth, found = (result.tidy() for result in results)
    assert (truth.lower > 0.1).all()
    assert (abs(found.lower - truth.lower) < 4 * found.lower_mc_se).all()
    assert (found.lower_mc_se < 0.005).all()
    assert pickle.loads(pickle.dumps(results[1])).confint(0.2).equals(results[1].confint(0.2))


@pytest.mark.filterwarnings("ignore:.*the size limit dense")
def test_only_the_papers_variance_is_held_to_the_dense_limit():
    exact, custom = hidden.models("complete", OWN, 400, 4000)
    with ai.set_limits(dense=100):
        with pytest.raises(ai.TooLargeError, match="cov_type='score'"):
            custom.fit()
        for cov_type in ("residual", "score"):
            found, truth = (m.fit(cov_type=cov_type).tidy().iloc[0] for m in (custom, exact))
            assert abs(found.lower - truth.lower) < 4 * found.lower_mc_se < 0.02


def test_data_that_a_hidden_cluster_rules_out_is_refused():
    data, _, _, custom = hidden.experiment("clusters of 10", OWN, 400, 2000)
    data = data.assign(X=np.where(np.arange(400) == 7, 1 - data.X, data.X))
    with pytest.raises(ai.SimulationError, match="too seldom"):
        ai.InterferenceModel("Y ~ X", data, custom).fit(cov_type="score")


def test_a_rare_arm_asks_for_more_draws():
    data = pd.DataFrame({"X": np.arange(400) < 20, "Y": np.arange(400) % 2})
    model = ai.InterferenceModel("Y ~ X", data, ai.Bernoulli(0.05))
    with pytest.warns(ai.DataWarning, match="few for so rare an arm"):
        model.fit(cov_type="score", moments=ai.Simulated(1500))


def labels(pools):
    return moving_together(np.packbits(pools.draw(np.random.default_rng(0), 2000)[0], axis=1), 2000)


@pytest.mark.parametrize("by_rate", [True, False])
def test_correlated_rows_are_found_to_move_together(by_rate):
    """One of three clusters in each block is chosen, and then a quarter of its rows."""
    cluster, each = np.arange(39 * 22) // 22, np.arange(39)
    found = labels(Pools.of_permuted(cluster, (each % 3 == 0) / 4, each // 3, by_rate=by_rate))
    assert (pd.factorize(found)[0] == cluster).all()


def test_independent_and_opposed_rows_do_not_move_together():
    rows = np.arange(1200)
    assert labels(Pools.of_rates(rows, np.array([0, 0.01, 0.5, 0.99, 1])[rows % 5])) is None
    assert labels(Pools.of_shares(rows, rows // 2, np.full(600, 0.5))) is None


def test_a_custom_design_of_few_loose_clusters_warns():
    def sampler(rng):
        return rng.random(480) < np.repeat(rng.permutation([0.25, 0.75] * 6), 40)

    data = pd.DataFrame({"X": sampler(np.random.default_rng(1)), "Y": np.arange(480) % 3 == 0})
    with pytest.warns(ai.SmallSampleWarning):
        result = ai.InterferenceModel("Y ~ X", data, ai.Custom(sampler)).fit(
            moments=ai.Simulated(2000)
        )
    assert result.diagnostics()["independent_groups"].item() == 12
