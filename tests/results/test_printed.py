"""Wherever a lower bound is printed, it is the right one and is rounded down.

Each check runs over several levels, so that for some of them the nearest figure is too high.
"""

import math
import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import agnostic_interference as ai
from agnostic_interference._inference.optimiser.presolve import presolve
from tests.support import clean
from tests.support.synthetic import experiment

ALPHAS = [0.01, 0.02, 0.03, 0.05, 0.07, 0.1, 0.15, 0.2]


def flat(report):
    return " ".join(str(report).split())


def assert_rounded_down(pairs):
    """Of (text, true value) pairs, among which rounding to the nearest would be noticed."""
    places = [len(text.partition(".")[2]) for text, _ in pairs]
    for (text, value), digits in zip(pairs, places):
        assert -1e-9 <= value - float(text.replace(",", "")) < 10**-digits
    assert any(round(value, digits) > value for (_, value), digits in zip(pairs, places))


def findings(summary):
    return re.findall(r"At least ([\d,]+) of ([\d,]+) units \(([\d.]+)%\)", flat(summary))


def test_the_summarys_table_and_sentences():
    frame = clean.data().assign(side=lambda d: d.village % 2)
    result = clean.model(frame, by="side").fit()
    cells, together, counts, sums, shares = [], [], [], [], []
    for alpha in ALPHAS:
        summary, units = result.summary(alpha), result.confint(alpha, scale="units")["lower"]
        table, found = summary.tables[0], findings(summary)
        cells += zip(table[f"{100 - round(100 * alpha)}% lower"], result.confint(alpha)["lower"])
        together += zip(table["Bonferroni"], result.confint(alpha / 2)["lower"])
        counts += zip([count for count, _, _ in found[:-1]], units[units > 0], strict=True)
        sums.append((found[-1][0], result.confint(alpha / 2, scale="units")["lower"].sum()))
        shares += [(share, 100 * int(count) / int(n)) for count, n, share in found]
    for pairs in (cells, together, [pair for pair in counts if pair[1] >= 1], sums, shares):
        assert_rounded_down(pairs)


def test_a_bound_below_one_unit_means_one_unit():
    result = clean.model(subset="village < 3").fit(solver=ai.Solver(tol=1e-6))
    alpha = 1.05 * result.pvalues.item()
    assert 0 < result.confint(alpha, scale="units")["lower"].item() < 1
    assert findings(result.summary(alpha))[0][0] == "1"


@pytest.mark.parametrize("cov_type", ["choi", "residual", "score"])
def test_a_stopped_solvers_gap_is_never_claimed(cov_type, monkeypatch):
    def unfinished(*args, **options):
        left = presolve(*args, **options)
        return replace(left, upper=left.upper + 8, free=np.arange(1))

    data, links = experiment(400, 2, affected=0.6, base=0.5)
    data["Y"] = data.Y.mask(data.index == data.X.argmin())  # so that the score bound needs a solver
    model = ai.InterferenceModel(
        clean.FORMULA, data, ai.Bernoulli(0.5), networks={"W": links}, missing="worst"
    )
    exact = model.fit(cov_type=cov_type, solver=ai.Solver(tol=1e-6))
    most, z = exact.confint(scale="units")["lower"].item(), exact.test(0.45)["z"].item()
    monkeypatch.setattr("agnostic_interference._inference.optimiser.problem.presolve", unfinished)
    with pytest.warns(ai.SolverWarning):
        result = model.fit(cov_type=cov_type, solver=ai.Solver(time_limit=0))
        row, summary, test = result.tidy().iloc[0], result.summary(), result.test(0.45)
    units = row.lower * row.n
    assert 0 < units < most - 4 < most <= units + row.gap + 1e-6
    assert result.confint()["lower"].item() == row.lower
    assert int(findings(summary)[0][0]) == math.floor(units)
    assert 0 < test["z"].item() < z - 0.1


def test_the_level_is_the_fits_and_never_reads_as_certainty():
    result = clean.model().fit(0.1)
    assert "one-sided 90% interval" in flat(ai.compare([result]))
    assert "99.99999% lower" in result.summary(1e-7).tables[0]


def test_the_bound_in_a_warning():
    data, links = experiment(400, 1, affected=0.25)
    model = ai.InterferenceModel(
        "Y ~ exposure(W, 3) | X", data, ai.Bernoulli(0.5), networks={"W": links}
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ai.InterferenceWarning)
        result, score = model.fit(), model.fit(cov_type="score").pvalues.item()
    pairs = [
        (
            re.search(r"% bound is ([\d.]+)", flat(result.summary(alpha)))[1],
            result.confint(alpha)["lower"].item(),
        )
        for alpha in np.linspace(result.pvalues.item(), score, 8)[1:-1]
    ]
    assert_rounded_down(pairs)


def test_the_score_bound_in_a_note():
    data, pairs = pd.DataFrame({"c": np.arange(4000) // 40, "X": np.arange(4000) < 2000}), []
    data["Y"] = np.random.default_rng(0).random(4000) < 0.45 + 0.1 * data.X
    model = ai.InterferenceModel("Y ~ X", data, ai.Clustered("c", p=0.5))
    for alpha in ALPHAS[:6]:
        shown = re.search(r"bound of at least ([\d.]+)", flat(model.fit(alpha).summary()))[1]
        pairs.append((shown, model.fit(alpha, cov_type="score").confint()["lower"].item()))
    assert_rounded_down(pairs)


def test_the_expected_bound_of_a_plan():
    shares = np.linspace(0.5, 0.9, 7)
    plan = ai.power(
        "Y ~ X", pd.DataFrame({"id": range(97)}), ai.Bernoulli(0.5), affected=shares, reps=1
    )
    header, *rows = (line.split() for line in repr(plan).splitlines())
    shown = [row[header.index("expected_bound")] for row in rows]
    assert_rounded_down(list(zip(shown, plan.tidy()["expected_bound"], strict=True)))
