"""What must hold for any experiment."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import agnostic_interference as ai
from tests.support.synthetic import torus

FORMULAS = [
    "Y ~ X",
    "Y ~ joint(X, exposure(W, 2))",
    "Y ~ exposure(W, 2) | X",
    "Y ~ exposure(W, 2) | X == 0",
    "Y ~ exposure(W, share=0.5, distance=2) | X + neighbors(W)",
    "Y ~ exposure(group(g), share=0.5) | X",
]
DESIGNS = [ai.Bernoulli(0.5), ai.Complete(0.5), ai.Stratified("g", 0.5), ai.Clustered("c", 0.5)]
cases = st.tuples(
    st.integers(0, 10**6),
    st.sampled_from(FORMULAS),
    st.sampled_from(DESIGNS),
)
each_method = pytest.mark.parametrize("cov_type", ["choi", "residual", "score"])
pytestmark = pytest.mark.filterwarnings("ignore::agnostic_interference.DataWarning")


def experiment(seed, design, n=60):
    rng = np.random.default_rng(seed)
    links = torus(n, rng, 3)
    data = pd.DataFrame({"id": range(n), "g": np.arange(n) // 4, "c": np.arange(n) // 2})
    data["X"] = x = design.draw(data, seed=rng).to_numpy()
    data["Y"] = np.where(rng.random(n) < 0.7, links @ x >= 2, x)
    return data, np.transpose(links.nonzero())


def fit(data, edges, formula, design, cov_type):
    model = ai.InterferenceModel(
        formula, data, design, ids="id", networks={"W": ai.Network.from_edges(edges)}
    )
    try:
        return model.fit(0.3, cov_type=cov_type, solver=ai.Solver(tol=0.01))
    except ai.NotEstimableError:
        assume(False)


@each_method
@settings(max_examples=15)
@given(cases)
def test_relabelling_permuting_and_flipping_leave_the_bound(cov_type, case):
    seed, formula, design = case
    data, edges = experiment(seed, design)
    lower = fit(data, edges, formula, design, cov_type).confint(scale="units")["lower"].item()
    names = np.array([f"u{i}" for i in np.random.default_rng(seed).permutation(len(data))])
    moved = data.assign(id=names, g=-data.g).sample(frac=1, random_state=seed)
    for other in (
        fit(moved, names[edges[::-1]], formula, design, cov_type),
        fit(data.assign(Y=1 - data.Y), edges, formula, design, cov_type),
    ):
        assert other.confint(scale="units")["lower"].item() == pytest.approx(lower, abs=0.011)


@each_method
@settings(max_examples=15)
@given(cases)
def test_the_bound_rises_with_alpha_up_to_the_estimate(cov_type, case):
    seed, formula, design = case
    result = fit(*experiment(seed, design), formula, design, cov_type)
    alphas, p = np.array([0.01, 0.1, 0.3, 0.9]), result.pvalues.item()
    lower = np.array([result.confint(alpha)["lower"].item() for alpha in alphas])
    assert (np.diff(lower) >= -0.011 / result.nobs.item()).all()
    assert 0 <= lower.min() <= lower.max() <= result.params.item() <= 1
    assert (lower[alphas > 1.02 * p] > 0).all()
    assert (lower[alphas < 0.98 * p] == 0).all()
