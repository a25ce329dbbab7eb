"""How often ``eate()`` rejects a true effect of 0, at 5%.

Run ``python -m tests.benchmarks.eate PART [--seed N] [--reps N]``. PART is clusters or covariates.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from tabulate import tabulate

import agnostic_interference as ai
from tests.support.synthetic import strangers


def fitted(formula, data, design, rng, **options):
    drawn = data.assign(X=design.draw(data, seed=rng))
    model = ai.InterferenceModel(formula, drawn, design, treatment="X", **options)
    return model.fit(cov_type="score", progress=False)


def rejects(result, **options):
    """Whether it rejects, and whether ``eate()`` itself warns."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        return result.eate(**options)["pvalue"].item() <= 0.05, bool(seen)


def clusters(rng, reps):
    """60 villages of 5. The outcome follows a shock to the own village, or to the friend's."""
    village, design, rows = np.arange(300) // 5, ai.Clustered("village", p=0.5), []
    for name, formula, friends in [
        ("one friend, unused", "own ~ X", 1),
        ("20 friends, unused", "own ~ X", 20),
        ("one friend, whose village matters", "other ~ exposure(W)", 1),
        ("six districts, unused", "own ~ X", 0),
    ]:
        districts = ai.Network.from_groups(pd.DataFrame({"district": village % 6}), "district")
        links, found = strangers(300, rng, max(friends, 1)), []
        network = links if friends else districts
        for _ in range(reps):
            shock, noise = rng.normal(size=60)[village], rng.normal(size=300) / 2
            own, other = shock + noise > 0, links @ shock + noise > 0
            data = pd.DataFrame({"village": village, "own": own, "other": other})
            result = fitted(formula, data, design, rng, networks={"W": network})
            found.append([rejects(result)[0], rejects(result, bandwidth=2)[0]])
        default, links_alone = np.mean(found, axis=0)
        rows.append({"network": name, "default": default, "bandwidth=2": links_alone})
    return rows


def covariates(rng, reps):
    """Covariates that explain nothing. With villages, they and the outcome are the village's."""
    rows = []
    for groups, size, count in [(200, 1, 3), (200, 1, 10), (200, 1, 25), (60, 4, 6)]:
        village, names = np.arange(groups * size) // size, [f"z{k}" for k in range(count)]
        design = ai.Clustered("village", share=0.5) if size > 1 else ai.Complete(share=0.5)
        found = []
        for _ in range(reps):
            data = pd.DataFrame(rng.normal(size=(groups, count))[village], columns=names)
            data = data.assign(village=village, Y=rng.normal(size=groups)[village] > 0)
            try:
                result = fitted("Y ~ X", data, design, rng, covariates=names)
            except ai.NotEstimableError:
                continue
            wrong, warned = rejects(result)
            found.append([wrong, warned, wrong and not warned, rejects(result, leverage=True)[0]])
        rates = zip(["default", "warns", "unwarned", "leverage=True"], np.mean(found, axis=0))
        rows.append({"randomized": groups, "covariates": count, "fits": len(found), **dict(rates)})
    return rows


if __name__ == "__main__":
    parts = {"clusters": clusters, "covariates": covariates}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--reps", type=int, default=600)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ai.InterferenceWarning)
    table = parts[arguments.part](np.random.default_rng(arguments.seed), arguments.reps)
    print(tabulate(table, headers="keys", tablefmt="github", floatfmt=".3f"))
