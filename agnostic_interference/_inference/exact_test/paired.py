"""The p-value from observed the observed assignment against each other one in turn.

Each pair is judged by D = sum_i y_i g_i, over the units whose outcome the hypothesis fixes in both.
g is the observed arm less the other, with T and the covariates projected out. Exchanging the two
assignments changes the sign of D and nothing else. Because D is linear in the scores y, it can be
bounded over all fillings of the missing outcomes.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._arrays import Array, membership
from .conditional import TIE, Advance
from .constructions import Construction
from .scores import Scoring, Units, standardized
from .view import View


def paired_pvalue(
    view: View, units: Units, plan: Construction, worst: bool, sign: int, advance: Advance
) -> float | None:
    """The p-value, or None if D is always 0. With `worst`, no filling gives a larger one."""
    reference, missing = plan.reference, np.isnan(units.values)
    usable = view.meeting if plan.known is None else plan.known
    (used,) = np.nonzero(usable & (worst | ~missing))
    if not len(used):
        return None
    judge = _Judge(units, used)
    observed = _signs(view.term.arms(view.observed)[used])
    found, varies = [], False
    for drawn in reference.batches():
        change = observed - _signs(view.term.arms(drawn)[used])
        common = np.ones(change.shape, dtype=bool)
        if plan.known is None:
            common = view.term.agrees(drawn, view.observed)[used]
        low, high = judge(change, common)
        sides = {1: [low <= 0], -1: [high >= 0], 0: [low <= 0, high >= 0]}
        found.append(np.hstack(sides[sign]))
        varies = varies or bool((np.abs(low + high) > 1e-6).any())
        advance(len(low) / reference.count)
    if not varies:
        return None
    unbeaten, own, total = np.vstack(found), reference.mass[0], reference.mass.sum()
    tests, least = unbeaten.shape[1], (reference.mass[1:] @ unbeaten).min()
    if plan.known is not None:
        return float(min(tests * (own + least) / total, 1))
    # Of two assignments at most one beats the other. So among m that each fail to beat at most c
    # others, m (m - 1) / 2 <= m c: at most 2 c + 1 of them, for each of the tests.
    return float(min((2 * tests * least + max(tests, 2)) / total, 1))


class _Judge:
    """Bounds on D for the `used` units, over all fillings of their missing outcomes."""

    def __init__(self, units: Units, used: Array) -> None:
        values, outcome = units.values[used], units.outcome
        self._missing = np.isnan(values)
        distinct, place = np.unique(values[~self._missing], return_inverse=True)
        label = np.full(len(values), -1)
        label[~self._missing] = place
        self._by_value = membership(label, len(distinct)).T.tocsr().astype(float)
        levels = np.arange(2.0 if outcome.levels is None else len(outcome.levels))
        if outcome.cuts is None and len(levels) == 2 and np.isin(distinct, levels).all():
            outcome = replace(outcome, cuts=(0,))  # the same test as by ranks, with tighter bounds
        scoring = Scoring.of(outcome, levels)
        self._scores = None if scoring.by_rank else scoring.columns(distinct)
        self._conditions = units.conditions[used]
        self._products = np.einsum("ia,ib->abi", self._conditions, self._conditions)
        # Scaled over all units, since which ones are used depends on the observed assignment.
        basis, strength, _ = np.linalg.svd(standardized(units.covariates), full_matrices=False)
        basis = basis[:, strength > 1e-7 * strength.max(initial=0)]
        self._basis = basis[used] * np.sqrt(len(basis))

    def __call__(self, change: Array, common: Array) -> tuple[Array, Array]:
        """The least and the greatest D, both by draws and columns, widened by rounding error."""
        inside = common.astype(float)
        g = self._projected((change * common).astype(float), inside)
        size, sums = inside.sum(axis=0), self._by_value @ g
        lost = g[self._missing]
        weight = np.abs(lost).sum(axis=0)
        if self._scores is not None:
            # A missing score lies between 0 and 1: it is 1/2, give or take 1/2.
            lead = sums.T @ self._scores + lost.sum(axis=0)[:, None] / 2
            doubt = (weight / 2 + TIE * size)[:, None]
            return lead - doubt, lead + doubt
        # With ranks among the common units, D is the sum over pairs of sign(y_i - y_j) (g_i - g_j).
        counts = self._by_value @ inside
        below_less_above = 2 * np.cumsum(counts, axis=0) - counts - counts.sum(axis=0)
        lead = np.einsum("vd,vd->d", sums, below_less_above)
        # A missing outcome t adds its g times a sum of size - 1 signs, and takes away
        # H(t) = sum of sign(t - y_i) g_i over the recorded i, which is extreme between two values.
        doubt = weight * (size - 1) + TIE * size**2
        low, high = lead - doubt, lead + doubt
        if len(lost):
            below, missing = np.cumsum(sums, axis=0), inside[self._missing].sum(axis=0)
            low -= missing * (2 * below.max(axis=0, initial=0) - sums.sum(axis=0))
            high -= missing * (2 * below.min(axis=0, initial=0) - sums.sum(axis=0))
        return low[:, None], high[:, None]

    def _projected(self, g: Array, inside: Array) -> Array:
        if q := self._basis.shape[1]:
            # The basis is nearly orthogonal on the common units, which spares a fit for each draw.
            g -= inside * (self._basis @ (self._basis.T @ g / (inside.sum(axis=0) + q)))
        gram = np.moveaxis(self._products @ inside, -1, 0)
        inverse = np.linalg.pinv(gram, 1e-12, hermitian=True)
        fit = self._conditions @ np.einsum("dab,bd->ad", inverse, self._conditions.T @ g)
        fit *= inside
        g -= fit
        return g


def _signs(arms: Array) -> Array:
    """1 if exposed, -1 if unexposed, 0 if not compared."""
    return (arms == 1).astype(np.int8) - (arms == 0)
