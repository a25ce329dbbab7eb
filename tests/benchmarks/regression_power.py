"""Power beside the user's regression. Run ``python -m tests.benchmarks.regression_power``.

Effects are linear, and each is set from the regression alone, on draws of its own, so that the
regression has 90% power. Both are then run on the same fresh draws, two-sided at 5%. Cuts are
searched on the first of those draws only, since they cost more.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from unittest.mock import patch

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.special import ndtr, stdtr

import agnostic_interference as ai
from agnostic_interference import _pipeline

from .calibration.designs import coins, fixed_counts, shuffles
from .calibration.report import markdown

ALPHA, POWER, PILOT_DRAWS = 0.05, 0.9, 600


@dataclass(frozen=True)
class Trial:
    """`draw(rng)` gives the assignment's columns and the regressor whose effect is tested.

    Errors are robust, or clustered by "group". With `paired`, the regression has pair effects.
    """

    name: str
    term: str
    threshold: str
    design: object
    group: np.ndarray
    draw: Callable
    networks: dict | None = None
    paired: bool = False

    @property
    def holds_own(self):
        return self.term != "X"


def network(rng, n=1000, degree=5):
    target = np.array([(i + 1 + rng.choice(n - 1, degree, replace=False)) % n for i in range(n)])
    links = sp.csr_array(
        (np.ones(target.size), (np.arange(n).repeat(degree), target.ravel())), (n, n)
    )

    def draw(rng):
        x = coins(0.5, n)(rng)
        return {"X": x}, links @ x / degree

    terms = "dose(W) | X", "exposure(W, share=0.5) | X"
    name = f"{n:,} units, {degree} neighbours"
    return Trial(name, *terms, ai.Bernoulli(0.5), np.arange(n), draw, {"W": links})


def two_stage(count, size=12):
    group, shares = np.arange(count).repeat(size), np.resize([0.25, 0.5, 0.75], count)

    def draw(rng):
        share = rng.permutation(shares)
        return {"X": fixed_counts(rng, group, share * size), "share": share[group]}, share[group]

    terms = "saturation() | X", "saturation(at_least=0.5) | X"
    return Trial(
        f"two stages, {count} clusters", *terms, ai.TwoStage("group", "share"), group, draw
    )


def clusters(count, size=12):
    group, half = np.arange(count).repeat(size), shuffles(np.zeros(count, int), 0.5)

    def draw(rng):
        x = half(rng)[group]
        return {"X": x}, x

    return Trial(f"{count} clusters", "X", "X", ai.Clustered("group"), group, draw)


def pairs(count):
    group = np.arange(count).repeat(2)

    def draw(rng):
        x = shuffles(group, 0.5)(rng)
        return {"X": x}, x

    return Trial(f"{count} pairs", "X", "X", ai.Stratified("group"), group, draw, paired=True)


def experiment(trial, rng, binary):
    """The columns, the regressor, and the outcomes as a function of the effect.

    Pairs share half of the baseline's variance, and clusters a fifth.
    """
    columns, regressor = trial.draw(rng)
    shared, group = 0.5 if trial.paired else 0.2, trial.group
    baseline = np.sqrt(shared) * rng.normal(size=group.max() + 1)[group]
    baseline += np.sqrt(1 - shared) * rng.normal(size=len(group))
    direct = trial.holds_own * (columns["X"] - 0.5)

    def outcomes(effect):
        if binary:
            return 1.0 * (ndtr(baseline) < 0.5 + 0.1 * direct + effect * (regressor - 0.5))
        return baseline + 0.3 * direct + effect * regressor

    return columns, regressor, outcomes


def regression_pvalue(trial, own, regressor, y):
    """HC1 or clustered errors, with Student's t. Pair effects come to the paired t-test."""
    if trial.paired:
        difference = np.bincount(trial.group, y * (2 * regressor - 1))
        error = difference.std(ddof=1) / np.sqrt(len(difference))
        return 2 * stdtr(len(difference) - 1, -abs(difference.mean()) / error)
    design = np.column_stack([regressor, np.ones(len(y)), *[own] * trial.holds_own])
    solve = np.linalg.solve(design.T @ design, design.T)
    coefficients, (n, k) = solve @ y, design.shape
    scores = np.bincount(trial.group, solve[0] * (y - design @ coefficients))
    variance = scores @ scores * len(scores) / (len(scores) - 1) * (n - 1) / (n - k)
    return 2 * stdtr(len(scores) - 1, -abs(coefficients[0]) / np.sqrt(variance))


def effect_for_power(trial, rng, binary):
    pilots, (low, high) = [experiment(trial, rng, binary) for _ in range(PILOT_DRAWS)], (0, 2)
    for _ in range(8):
        effect = (low + high) / 2
        found = [regression_pvalue(trial, c["X"], r, y(effect)) < ALPHA for c, r, y in pilots]
        low, high = (effect, high) if np.mean(found) < POWER else (low, effect)
    return (low + high) / 2


def finds(trial, formula, columns, y):
    data = pd.DataFrame({"group": trial.group, "Y": y, **columns})
    model = ai.InterferenceModel(
        formula, data, trial.design, treatment="X", networks=trial.networks
    )
    return model.fit(cov_type="score", progress=False).pvalues.item() < ALPHA


def compare(trial, rng, binary, draws, cut_draws):
    """A line of the table."""
    effect, found, by_cuts = effect_for_power(trial, rng, binary), [], []
    formula = f"{'Y' if binary else 'rank(Y)'} ~ {trial.term}"
    for draw in range(draws):
        columns, regressor, outcomes = experiment(trial, rng, binary)
        y = outcomes(effect)
        theirs = regression_pvalue(trial, columns["X"], regressor, y) < ALPHA
        found.append((theirs, finds(trial, formula, columns, y)))
        if draw < cut_draws and not binary:
            by_cuts.append(finds(trial, f"Y ~ {trial.threshold}", columns, y))
    theirs, ours = np.array(found, dtype=float).T
    ratio = ours.mean() / theirs.mean()
    error = (ours - ratio * theirs).std() / theirs.mean() / np.sqrt(draws)
    return [
        trial.name,
        "binary" if binary else "continuous",
        f"`{formula}`",
        f"{effect:.2f}",
        f"{theirs.mean():.0%}",
        f"{ours.mean():.0%}",
        f"{ratio:.2f} ({error:.2f})",
        f"{np.mean(by_cuts):.0%}" if by_cuts else "",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=4)
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--cut-draws", type=int, default=25)
    options, start = parser.parse_args(), time.process_time()
    trials = [network(np.random.default_rng([options.seed, 0])), two_stage(42), two_stage(81)]
    trials += [clusters(40), clusters(80), pairs(50)]
    # The checks of the data move no p-value, so they are skipped.
    with warnings.catch_warnings(), patch.object(_pipeline, "run_checks", lambda *_: []):
        warnings.simplefilter("ignore", ai.InterferenceWarning)
        lines = [
            compare(
                trial,
                np.random.default_rng([options.seed, 1, k, binary]),
                binary,
                options.draws,
                options.cut_draws,
            )
            for k, trial in enumerate(trials)
            for binary in (0, 1)
        ]
    headers = ["Trial", "Outcome", "Call", "Effect", "Regression", "The call", "Ratio (s.e.)"]
    print(markdown(lines, [*headers, "Threshold, cuts searched"]))
    print(
        f"\n{options.draws:,} draws, and {min(options.cut_draws, options.draws):,} for the cuts, "
        f'in {time.process_time() - start:.0f} CPU seconds. Every call has `cov_type="score"`.'
    )


if __name__ == "__main__":
    main()
