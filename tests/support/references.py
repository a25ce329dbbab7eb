"""Recompute the reference answers from their inputs, by listing every assignment and every phi.

``python -m tests.support.references [TEXT]`` does so for the cases whose name contains TEXT. It
prints the answers, and fails if any differs from the one in ``tests/data``. It shares no code with
the package.
"""

import json
import sys
from pathlib import Path

import numpy as np
from scipy.stats import norm

from tests.support import enumeration as brute
from tests.support.dense import Dense

FOLDER = Path(__file__).parents[1] / "data"
CASES = json.loads((FOLDER / "enumerated.json").read_text())
SCORES = json.loads((FOLDER / "score.json").read_text())
TOLERANCE = 1e-7


def assignments(case):
    """Every assignment that the case's design could have made."""
    options, data, x = case["design_args"], case["data"], np.array(case["data"]["X"])
    match case["design"]:
        case "Bernoulli":
            p = options["p"]
            return brute.bernoulli(data[p] if isinstance(p, str) else [p] * len(x))
        case "Complete":
            return brute.stratified([0] * len(x), [x.sum()])
        case "Stratified":
            return brute.stratified(data["stratum"], np.bincount(data["stratum"], x).astype(int))
        case "Clustered":
            treated = np.bincount(data["cluster"], x) > 0
            if "p" in options:
                of_clusters = brute.bernoulli([options["p"]] * len(treated))
            else:
                of_clusters = brute.stratified([0] * len(treated), [treated.sum()])
            return brute.clustered(data["cluster"], of_clusters)
        case "TwoStage":
            return brute.two_stage(data["cluster"], dict(options["probabilities"]), "complete")


def arm_and_condition(case):
    """The formula's Z and T, as functions of a unit and of treatments with a column a draw."""
    units = range(len(case["data"]["X"]))
    friends = [[j for source, j in case["edges"] if source == i] for i in units]
    ring = [sorted({k for j in friends[i] for k in friends[j]} - {i, *friends[i]}) for i in units]

    def nothing(i, x, _):
        return 0 * x[i]

    def two_in_the_ring(i, x, _):
        return x[ring[i]].sum(0) >= 2

    return {
        "Y ~ X": (lambda i, x, _: x[i], nothing),
        "Y ~ joint(X, exposure(W, threshold=1))": (
            lambda i, x, _: np.where(x[i] == x[friends[i]].any(0), x[i], -1),
            nothing,
        ),
        "Y ~ exposure(W, threshold=2) | X == 0": (
            lambda i, x, _: np.where(x[i], -1, x[friends[i]].sum(0) >= 2),
            nothing,
        ),
        "Y ~ exposure(W, threshold='all') | X == 1": (
            lambda i, x, _: np.where(x[i], x[friends[i]].all(0), -1),
            nothing,
        ),
        "Y ~ exposure(W, share=0.5) | X": (
            lambda i, x, _: 2 * x[friends[i]].sum(0) >= len(friends[i]),
            lambda i, x, _: x[i],
        ),
        "Y ~ exposure(W, threshold=2, distance=2) | X + neighbors(W)": (
            two_in_the_ring,
            lambda i, x, _: x[[i, *friends[i]]],
        ),
        "Y ~ exposure(W, threshold=2, distance=2) | X + exposure(W, threshold=1)": (
            two_in_the_ring,
            lambda i, x, _: [x[i], x[friends[i]].any(0)],
        ),
    }[case["formula"]]


def recompute(case):
    """The case's answers, under the keys of the two files."""
    data, alpha, listed = case["data"], case["alpha"], assignments(case)
    y, clusters = np.array(data["Y"], float), data.get("cluster")
    observed = next(k for k, (_, x, _) in enumerate(listed) if x.tolist() == data["X"])
    truth = brute.Enumeration(
        listed, observed, range(len(y)), *arm_and_condition(case), at_once=True
    )
    of_analysed = None if clusters is None else np.array(clusters)[truth.units]
    dense, z = Dense(truth, y[truth.units], clusters=of_analysed), norm.isf(alpha / 2)
    line = dense.part_a(z, dense.half_width(z))
    caps = dense.cheap_cap(), dense.exact_cap()
    return {
        "n": truth.n,
        "difference": truth.difference(y),
        "lower_choi": truth.bound(y, alpha, "choi"),
        "lower_residual": truth.bound(y, alpha, "residual", clusters=clusters),
        "null_variance": max(dense.pooled(np.zeros(truth.n)), 0),
        "jump": dense.jump,
        "pvalue_score": dense.pvalue(),
        "lower_score": [max(line, dense.part_b(z, cap)) / truth.n for cap in caps],
    }


def differences(case, answers):
    """The stored values that these answers do not reproduce."""
    stored = case | SCORES[case["name"]]
    return {
        key: stored[key]
        for key, value in answers.items()
        if not np.allclose(value, stored[key], rtol=0, atol=TOLERANCE)
    }


def main(text=""):
    chosen, wrong = [case for case in CASES if text in case["name"]], {}
    if not chosen:
        raise SystemExit(f"No case's name contains {text!r}.")
    for case in chosen:
        answers = recompute(case)
        print(json.dumps({"name": case["name"], **answers}), flush=True)
        if stored := differences(case, answers):
            wrong[case["name"]] = stored
    if wrong:
        raise SystemExit(f"The stored answers differ: {wrong}")


if __name__ == "__main__":
    main(*sys.argv[1:])
