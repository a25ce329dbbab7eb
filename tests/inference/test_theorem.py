"""The identities behind the score bound's large-sample theorem, over every assignment.

The steps are those of the proof in vignettes/mathematics.md. Some units are affected, and what the
bar allows changes the outcomes of the others.
"""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest

import agnostic_interference as ai
from agnostic_interference._inference.methods.forms import ONE_ARM
from tests.support import enumeration as brute

N = 6
UNIT = np.arange(N)
RATES, PAIR = np.array([0.3, 0.5, 0.6, 0.4, 0.7, 0.5]), UNIT // 2
CLUSTER = np.array([0, 0, 1, 2, 3, 3])
FRIENDS = [[2], [2, 4], [5], [0, 4], [1, 3], [3]]
SHARES = {0.25: 0.4, 0.5: 0.6}
DESIGNS = {
    "coins": (ai.Bernoulli("p"), brute.bernoulli(RATES)),
    "pairs": (ai.Stratified("pair"), brute.stratified(PAIR, [1, 1, 1])),
    "clusters": (ai.Clustered("c", p=0.4), brute.clustered(CLUSTER, brute.bernoulli([0.4] * 4))),
    "two stages": (ai.TwoStage("pair", "s", SHARES), brute.two_stage(PAIR, SHARES, "complete")),
}


def exposed(i, x):
    return x[FRIENDS[i]].any(axis=0) * 1


ESTIMANDS = {  # Z, and T
    "X": (lambda i, x: x[i], lambda i, x: 0 * x[i]),
    "joint(X, exposure(W))": (
        lambda i, x: np.where(x[i] == exposed(i, x), x[i], -1),
        lambda i, x: 0 * x[i],
    ),
    "exposure(W) | X": (exposed, lambda i, x: x[i]),
    "exposure(W) | X == 0": (lambda i, x: np.where(x[i], -1, exposed(i, x)), lambda i, x: 0 * x[i]),
}
OUTCOMES = np.array([[1, 0], [1, 1], [0, 1], [0, 0], [1, 0], [0, 1]])
"""Of an unaffected unit, by its T. An affected one has Y = 1 exactly when it is exposed."""
each_experiment = pytest.mark.parametrize(("design", "estimand"), [*product(DESIGNS, ESTIMANDS)])


@cache
def tables(design, estimand):
    """The probabilities as seen from each assignment, with the units' T."""
    listed, (arm, held) = DESIGNS[design][1], ESTIMANDS[estimand]
    found = []
    for number, (_, x, _) in enumerate(listed):
        seen = brute.Enumeration(
            listed, number, UNIT, lambda i, x, _: arm(i, x), lambda i, x, _: held(i, x), 0, True
        )
        found.append((seen, np.array([held(i, x) for i in seen.units])))
    return found


class Draw:
    """The proof's quantities under one assignment. `u` and `r` are arms by units."""

    def __init__(self, seen, held, affected, positive):
        self.seen, self.n, self.clear = seen, seen.n, ~np.isin(seen.units, affected)
        own = OUTCOMES[seen.units, held]
        self.y = np.where(self.clear, own, seen.a == positive)
        self.u = self.clear * np.array([own == positive, own != positive])
        self.in_arm = np.array([seen.a == 0, seen.a == 1])
        self.phi = (self.u * self.in_arm).sum(axis=0)
        self.cells = seen.table[:2, :2]
        self.together = self.cells.sum(axis=(0, 1))
        self.never_together = (self.together == 0).sum(axis=1).max()

    def xi(self, m):
        """By arm and unit."""
        return self.in_arm * (self.u - m[:, None]) / self.seen.pi.T

    def terms(self, m):
        """G r r, by cell and pair."""
        r = self.u - m[:, None]
        return self.seen.g * r[:, None, :, None] * r[None, :, None, :]

    def pooled(self, m):
        pairs = np.outer(self.seen.a >= 0, self.seen.a >= 0)
        return (self.terms(m).sum(axis=(0, 1))[pairs] / self.together[pairs]).sum()

    def residual(self, m):
        met = self.in_arm[:, None, :, None] & self.in_arm[None, :, None, :]
        total = (self.terms(m)[met] / self.cells[met]).sum() + 2 * self.n * m[0] * m[1]
        for a, b, i, _, margin in self._impossible():
            h = self.phi[i] * self.in_arm[a, i] / margin if margin else 1
            total += 2 * m[b] * h - m[a] * m[b]
        return total

    def given_away(self, m):
        """What the residual variance adds for the impossible cells of two units."""
        return sum(
            self.u[a, i] * self.u[b, j] + (0 if margin else 2 * m[b] * (1 - self.u[a, i]))
            for a, b, i, j, margin in self._impossible()
        )

    def _impossible(self):
        for a, b, i, j in zip(*np.nonzero(self.cells == 0)):
            if i != j:
                yield a, b, i, j, self.seen.table[a, 2, i, j]


def worlds(design, estimand):
    """For some sets of affected units and both directions: chances, draws and the true means."""
    chance = np.array([draw[0] for draw in DESIGNS[design][1]])
    for affected, positive in [((), True), ((2,), False), ((0, 4), True)]:
        draws = [Draw(*each, affected, positive) for each in tables(design, estimand)]
        yield chance, draws, chance @ [draw.u.mean(axis=1) for draw in draws]


@each_experiment
def test_step_2_the_error_is_a_centred_sum(design, estimand):
    for chance, draws, m in worlds(design, estimand):
        clear, n = draws[0].clear, draws[0].n
        for draw in (draw for draw in draws if draw.seen.estimable):
            shrink = n / (draw.in_arm / draw.seen.pi.T).sum(axis=1)
            error = shrink @ draw.xi(m).sum(axis=1)
            assert draw.seen.b @ draw.phi == pytest.approx(clear.sum() + error)
        xi = np.array([draw.xi(m).sum(axis=0) for draw in draws])
        held = np.array([values for _, values in tables(design, estimand)])
        for i in range(n):
            for given in (held[:, i] == value for value in set(held[:, i])):
                mean = np.average(xi[given, i], weights=chance[given])
                assert mean == pytest.approx(clear[i] - clear.mean(), abs=1e-12)


@each_experiment
def test_step_3_its_variance(design, estimand):
    for chance, draws, m in worlds(design, estimand):
        variance = chance @ [draw.xi(m).sum() ** 2 for draw in draws]
        assert variance > 0.1
        assert chance @ [draw.terms(m).sum() for draw in draws] == pytest.approx(variance)


@each_experiment
def test_step_4_both_estimates_reach_the_variance(design, estimand):
    for chance, draws, m in worlds(design, estimand):
        variance = chance @ [draw.xi(m).sum() ** 2 for draw in draws]
        extra = chance @ [draw.given_away(m) for draw in draws]
        assert extra >= 0
        assert chance @ [draw.residual(m) for draw in draws] == pytest.approx(variance + extra)

        unseen = [draw.terms(m).sum(axis=(0, 1))[draw.together == 0].sum() for draw in draws]
        assert chance @ [draw.pooled(m) for draw in draws] == pytest.approx(
            variance - chance @ unseen
        )
        for draw, lost in zip(draws, unseen):
            assert lost <= 2 * draw.never_together * (~draw.clear).sum() ** 2 / draw.n + 1e-12


def test_the_term_in_d_is_needed():
    """Of a matched pair, only one is ever untreated."""
    *_, (chance, draws, m) = worlds("pairs", "exposure(W) | X == 0")
    assert {draw.never_together for draw in draws} == {1}
    variance = chance @ [draw.xi(m).sum() ** 2 for draw in draws]
    assert chance @ [draw.pooled(m) for draw in draws] < variance - 0.1


def test_the_experiments_have_both_kinds_of_impossible_cell():
    margins = [
        cell[-1]
        for design, estimand in product(DESIGNS, ESTIMANDS)
        for cell in next(worlds(design, estimand))[1][0]._impossible()
    ]
    assert min(margins) == 0 < max(margins)


@pytest.mark.filterwarnings("ignore::agnostic_interference.InterferenceWarning")
@each_experiment
def test_the_library_has_these_variances_at_the_fitted_means(design, estimand):
    public, listed = DESIGNS[design]
    *_, (_, draws, _) = worlds(design, estimand)
    usable = [k for k, draw in enumerate(draws) if draw.seen.estimable]
    for number in usable[:: -(-len(usable) // 3)]:
        draw, (_, x, shares) = draws[number], listed[number]
        seen, y = draw.seen, np.zeros(N)
        y[seen.units] = draw.y
        columns = {"Y": y, "X": x, "s": shares, "p": RATES, "pair": PAIR, "c": CLUSTER}
        model = ai.InterferenceModel(
            f"Y ~ {estimand}", pd.DataFrame(columns).assign(W=FRIENDS), public
        )
        result = model.fit(cov_type="score", direction="positive", moments="exact")
        score = result._fit.rows[0].analysis.inference

        by_arm = draw.in_arm @ (seen.b * draw.phi) / draw.n
        assert score.residual.form.at(draw.phi[:, None]).item() == pytest.approx(
            draw.residual(by_arm), abs=1e-9
        )
        w = (seen.a >= 0) / seen.pi.sum(axis=1)
        pooled = draw.u @ w / w.sum()
        r = (draw.u - pooled[:, None]) * (seen.a >= 0)
        times = score.pooled.kernel.times
        form = sum(r[a] @ times(ONE_ARM[a], ONE_ARM[b], r[b]) for a, b in np.ndindex(2, 2))
        assert form == pytest.approx(draw.pooled(pooled), abs=1e-9)
        assert score.never_together == draw.never_together
        if (t := draw.n * w[~draw.clear].sum() / w.sum()) <= score.estimate(0):
            assert score.null.variance[0] + score.pooled.cap(0).rise(t, draw.n) >= form - 1e-9
