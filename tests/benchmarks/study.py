"""The simulation study. Run ``python -m tests.benchmarks.study [--reps N] [--only TEXT]``.

Every row is one call of the public ``power``. The network is drawn once for each N. Each trial
draws a new assignment and new potential outcomes.
"""

import argparse
import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from tabulate import tabulate

import agnostic_interference as ai
from tests.support.synthetic import adjacency, second_ring, torus

FORMULAS = {
    "basic": "Y ~ joint(X, exposure(W, threshold=3))",
    "treated": "Y ~ exposure(W, threshold=3) | X == 1",
    "control": "Y ~ exposure(W, threshold=3) | X == 0",
    "indirect": "Y ~ exposure(W, threshold=3) | X",
    "non-neighbours": "Y ~ exposure(W, share=0.5, distance=2) | X + neighbors(W)",
}
HALF = ai.Bernoulli(0.5)


def setting(n, formula, design=HALF, links=None, **options):
    index = np.arange(n)
    data = pd.DataFrame({"by8": index // 8, "by10": index // 10, "by25": index // 25})
    links = torus(n, np.random.default_rng(n)) if links is None else links
    formula = FORMULAS.get(formula, formula)
    return {"formula": formula, "data": data, "design": design, "networks": {"W": links}, **options}


def paper_outcomes(estimand, counted, x, rng):
    """Y = 1 if u <= a0 + a1 X + a2 W. The paper gives no parameters; these are ours."""
    n = len(x)
    u, a0 = rng.random(n), rng.uniform(0, 0.6, n)
    a1, a2 = rng.uniform(0, 0.44, (2, n))
    w = counted @ x >= counted.sum(axis=1) / 2

    def y(own, exposed):
        return u <= a0 + a1 * own + a2 * exposed

    untreated, treated = y(0, 1) != y(0, 0), y(1, 1) != y(1, 0)
    truth = {"basic": y(1, 1) != y(0, 0), "treated": treated, "control": untreated}
    return y(x, w), truth.get(estimand, untreated | treated)


def paper_rows():
    for estimand in FORMULAS:
        for n in (250, 500):
            row = setting(n, estimand, eate_bandwidth=2, reps=500)
            counted = row["networks"]["W"]
            if estimand == "non-neighbours":
                counted = counted + second_ring(counted)
            yield (
                f"{estimand}, N = {n}",
                row | {"outcomes": partial(paper_outcomes, estimand, counted)},
            )


def alike_in_clusters(size, alike, x, rng):
    """Nobody is affected. A share `alike` of units copy their cluster's outcome. Base rate 0.4."""
    shared = np.repeat(rng.random(len(x) // size) < 0.4, size)
    return np.where(rng.random(len(x)) < alike, shared, rng.random(len(x)) < 0.4), 0 * x


def constant(base, x, rng):
    return rng.random(len(x)) < base, 0 * x


def unequal(d):
    """1,000 units with independent exposures: at 1/4 with base 0.25, or at 2^-d with base 0.75."""
    odd = np.arange(1000) % 2 == 1 if d else np.zeros(1000, bool)
    row = setting(
        1000, "Y ~ X", ai.Bernoulli("p"), outcomes=partial(constant, np.where(odd, 0.75, 0.25))
    )
    return row | {"data": pd.DataFrame({"p": np.where(odd, 2.0**-d, 0.25)}), "reps": 2000}


def worked_example(number, x, rng):
    """The paper's three examples. In the third, an odd total turns the outcome to 1 - X or X."""
    i = np.arange(100)
    first = np.select([i < 40, i < 60], [1, 0], x)
    if number == 1:
        return first, i >= 60
    if number == 2:
        return np.select([i < 20, i < 40], [1, 1 - x], x), i >= 20
    return (np.where(i % 4, x, 1 - x) if x.sum() % 2 else first), i >= 0


def coverage_rows():
    ordinary = {"affected": 0.22, "base_rate": 0.45}
    for n in (250, 500):
        for estimand in ("control", "indirect", "non-neighbours"):
            yield f"{estimand}, N = {n}", setting(n, estimand, **ordinary)
    five = FORMULAS["control"].replace("3", "5")
    yield "control, rare outcome, N = 500", setting(500, "control", affected=0, base_rate=0.05)
    yield "control, threshold 5, N = 500", setting(500, five, affected=0.3, base_rate=0.4)
    yield "the same, rare outcome", setting(500, five, affected=0, base_rate=0.1)
    yield (
        "control, nearly all affected, N = 250",
        setting(250, "control", affected=0.98, base_rate=0.5),
    )
    for clusters, alike in ((12, 1), (40, 1), (40, 0.7), (100, 1), (100, 0.6), (300, 1)):
        outcomes = partial(alike_in_clusters, 8, alike)
        row = setting(8 * clusters, "Y ~ X", ai.Clustered("by8", 0.5), outcomes=outcomes, reps=2000)
        yield (
            f"{clusters} clusters of 8, {alike:.0%} alike",
            row | ({"reps": 6000} if clusters == 300 else {}),
        )
    for d in (6, 8, 12):
        yield f"half exposed at 2^-{d}, N = 1,000", unequal(d)
    yield "all exposed at 1/4, N = 1,000", unequal(0) | {"reps": 6000}
    twelve = adjacency((np.arange(500)[:, None] + np.arange(1, 13)) % 500)
    row = setting(500, "Y ~ exposure(W, threshold=t) | X == 0", links=twelve)
    row["data"]["t"] = np.where(np.arange(500) % 2, 12, 6)
    base = np.where(np.arange(500) % 2, 0.75, 0.25)
    yield "half need 12 treated neighbours, N = 500", row | {"outcomes": partial(constant, base)}
    yield "complete, control, N = 500", setting(500, "control", ai.Complete(0.5), **ordinary)
    strata = ai.Stratified("by25", 0.48)
    inside = adjacency(
        np.arange(500)[:, None] // 25 * 25 + (np.arange(500)[:, None] + np.arange(1, 6)) % 25
    )
    for estimand in ("control", "indirect"):
        yield f"20 strata of 25, {estimand}", setting(500, estimand, strata, inside, **ordinary)
    stages, formula = (
        ai.TwoStage("by10", "s", {0.3: 0.5, 0.7: 0.5}),
        "Y ~ saturation(at_least=0.5) | X == 0",
    )
    for clusters in (50, 200):
        yield (
            f"two-stage, {clusters} clusters of 10",
            setting(10 * clusters, formula, stages, **ordinary),
        )
    for number, name, design in (
        (1, "nonnegative effects", ai.Complete(0.5)),
        (2, "effects that cancel", ai.Complete(0.5)),
        (3, "parity, half treated", ai.Complete(0.5)),
        (3, "parity, Bernoulli", HALF),
    ):
        yield (
            f"example {number}: {name}",
            setting(100, "Y ~ X", design, outcomes=partial(worked_example, number)),
        )
    for estimand in ("control", "indirect"):
        row = setting(500, estimand, affected=0, base_rate=0.45, reps=2000)
        yield f"{estimand}, nobody affected, N = 500", row
    row = setting(300, "Y ~ X", affected=0, base_rate=0.4, reps=6000)
    yield "basic, nobody affected, N = 300", row


def simulate(rows, options):
    for seed, (name, row) in enumerate(rows):
        if options.only not in name:
            continue
        row = {"reps": 1000, **row, **({"reps": options.reps} if options.reps else {})}
        result = ai.power(
            **row,
            cov_type=["choi", "residual"],
            solver=ai.Solver("highs", 10),
            seed=seed,
            n_jobs=-1,
            progress=False,
        )
        trials = result.replications
        print(name, "- largest gap:", round(trials["gap"].max(), 2), file=sys.stderr, flush=True)
        choi, residual = (line for _, line in result.tidy().iterrows())
        yield (
            name,
            row["reps"],
            choi,
            residual,
            trials.query("cov_type == 'choi'")["estimate"].std(),
        )


def covers(row):
    return f"{row.coverage:.3f} ({row.coverage_se:.3f})"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, help="trials a row, instead of the study's own")
    parser.add_argument("--only", default="", help="run only the rows whose name has this text")
    options = parser.parse_args()
    warnings.simplefilter("always", ai.SolverWarning)
    show = partial(tabulate, tablefmt="github", floatfmt=".3f")

    table = [
        [
            name,
            c.truth,
            c.estimate,
            sd,
            covers(c),
            c.half_width,
            c.power,
            c.expected_bound,
            c.warned,
            covers(r),
            r.half_width,
            r.power,
            r.warned,
            c.eate_half_width,
        ]
        for name, _, c, r, sd in simulate(paper_rows(), options)
    ]
    choi = ["choi coverage", "half-width", "power", "mean bound", "warned"]
    residual = ["residual coverage", "half-width", "power", "warned"]
    print(
        show(table, ["estimand", "truth", "estimate", "SD", *choi, *residual, "EATE half-width"]),
        flush=True,
    )

    table = [
        [
            name,
            reps,
            *(v for r in rows for v in (covers(r), r.half_width, r.warned, r.wrong_unwarned)),
        ]
        for name, reps, *rows, _ in simulate(coverage_rows(), options)
    ]
    each = ["half-width", "warned", "wrong, unwarned"]
    print(
        "",
        show(table, ["scenario", "trials", "choi coverage", *each, "residual coverage", *each]),
        sep="\n",
    )


if __name__ == "__main__":
    main()
