"""Exact designs hidden behind Custom, so that simulated variances can be held against the truth."""

import numpy as np
import pandas as pd

import agnostic_interference as ai
from tests.support.synthetic import adjacency

DESIGNS = {
    "clusters of 10": ai.Clustered("ten", p=0.5),
    "half of the clusters of 50": ai.Clustered("fifty", share=0.5),
    "matched pairs": ai.Stratified("pair", share=0.5),
    "strata of 50": ai.Stratified("fifty", share=0.5),
    "complete": ai.Complete(share=0.5),
    "weak clusters of 50": ai.TwoStage("fifty", "share", {0.42: 0.5, 0.58: 0.5}, "bernoulli"),
    "one weak cluster": ai.TwoStage("all", "share", {0.47: 0.5, 0.53: 0.5}, "bernoulli"),
    "permuted saturations": ai.TwoStage("fifty", "share"),
}
FORMULAS = ("X", "exposure(W, threshold=2) | X == 0", "exposure(W, threshold=2) | X")


def experiment(name, formula, n, draws, seed=0):
    """Data, a network, the design as stated, and the design as a matrix of its draws.

    Neighbours lie within groups of 50 rows. The outcome follows those groups, which makes the
    dependence of units that share no neighbour count.
    """
    rng, design, row = np.random.default_rng(seed), DESIGNS[name], np.arange(n)
    data = pd.DataFrame({"pair": row // 2, "ten": row // 10, "fifty": row // 50, "all": 0})
    data["share"] = np.where(data.fifty % 2, 0.3, 0.7)
    drawn = design.draw(data, seed=rng)
    data[["X", "share"] if drawn.ndim == 2 else "X"] = drawn
    steps = np.argsort(rng.random((n, 49)), axis=1)[:, :3] + 1
    links = adjacency(row[:, None] // 50 * 50 + (row[:, None] + steps) % 50)
    exposed = data.X if formula == "X" else links @ data.X.to_numpy() >= 2
    base = rng.random(n) < np.where(rng.permutation(n // 50)[data.fifty] % 2, 0.2, 0.8)
    data["Y"] = np.where(rng.random(n) < 0.4, exposed, base).astype(int)
    stated = ai.InterferenceModel("Y ~ X", data, design)._study.experiment.law
    return data, links, design, ai.Custom(stated.draw(rng, 0, draws).treated.T)


def models(name, formula, n, draws, seed=0):
    """The model under each of the two designs."""
    data, links, *designs = experiment(name, formula, n, draws, seed)
    options = {"treatment": "X", "networks": {"W": links}}
    return [ai.InterferenceModel(f"Y ~ {formula}", data, each, **options) for each in designs]


def variances(model, **options):
    """The score's null variance, and the residual one as a function of phi, with the active."""
    fit = model.fit(cov_type="score", progress=False, **options)
    score = fit._fit.rows[0].analysis.inference
    return score.null.variance[0], score.residual.form.at, score.case.active[:, 0]


def error_ratios(exact, hidden):
    """Simulated over exact standard errors: null, at phi = 1, and at other phi (least, most).

    The other phi drop the active units of whole groups of 50, or random ones.
    """
    (null, residual, active), (null_drawn, residual_drawn, _) = (
        variances(exact, moments="exact"),
        variances(hidden),
    )
    rng, n = np.random.default_rng(0), len(active)
    groups = (rng.random((n // 50 + 1, 20)) < 0.85)[np.arange(n) // 50]
    phi = active[:, None] * np.hstack([np.ones((n, 1)), groups, rng.random((n, 20)) < 0.85])
    ratio = np.sqrt(residual_drawn(phi) / residual(phi))
    return np.sqrt(null_drawn / null), ratio[0], ratio[1:].min(), ratio[1:].max()
