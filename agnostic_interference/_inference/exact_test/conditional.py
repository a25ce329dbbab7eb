"""The p-value where one set of outcomes is fixed in every assignment compared.

The statistic is the sum of score times arm. Centred at its mean over the assignments, that is
sum_i e_i (Z_i - pi_i), which weighs each unit by the variance of its arm and not by an inverse
propensity. It is defined for every assignment, even one with an empty arm.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._arrays import Array
from ..._design.draws import Assignment
from .reference import Reference, arm_variance
from .scores import Scoring, Units, residuals
from .view import View

Advance = Callable[[float], None]
"""Reports that this further share of the work is done."""

TIE = 1e-9
"""Statistics this close, for their scale, are taken as equal."""


def conditional_pvalue(
    view: View, units: Units, reference: Reference, known: Array, sign: int, advance: Advance
) -> float | None:
    """The share of assignments at least as extreme, or None if the statistic never changes.

    `sign` is the direction, or 0 for either.
    """
    scoring = Scoring.of(units.outcome, units.values[known & ~np.isnan(units.values)])
    sums, noise = statistics(view, units, scoring, reference, known, advance)
    # The mean and the spread treat all assignments alike, the observed one among them.
    mass = reference.mass
    sums -= np.average(sums, axis=0, weights=mass)
    spread = np.sqrt(np.average(sums**2, axis=0, weights=mass))
    if not (varies := spread > noise).any():
        return None
    signed = sums[:, varies] / spread[varies]
    z = sign * signed if sign else np.abs(signed)
    # A mixture of normal likelihood ratios. For one column it orders assignments as z does.
    evidence = np.logaddexp.reduce(z * np.abs(z) / 2 + np.log(scoring.weight[varies]), axis=1)
    tie = TIE * (1 + abs(evidence[0]))
    extreme = evidence >= evidence[0] - tie
    (opposite,) = np.nonzero(signed @ signed[0] < 0)
    if not sign and mass[0] and len(opposite):
        # The mean of draws is off by about 1 / sqrt(draws). That would let the seed decide whether
        # the observed value's mirror image counts, so it always does.
        gap = evidence[opposite] - evidence[0]
        nearest = gap[np.abs(gap).argmin()]
        if abs(nearest) <= 6 * z[0].max() / np.sqrt(len(mass)):
            extreme[opposite[gap >= nearest - tie]] = True
    return min(float(mass[extreme].sum() / mass.sum()), 1.0)


def statistics(
    view: View, units: Units, scoring: Scoring, reference: Reference, known: Array, advance: Advance
) -> tuple[Array, Array]:
    """Assignments (the observed one first) by columns, and each column's rounding error at most."""
    chances = reference.chances()
    scores = residuals(units, scoring, known, arm_variance(chances))
    (used,) = np.nonzero(scores.any(axis=1))
    scores, chances = scores[used], chances[used] + 1e-6
    # Under joint(...), a unit that is not compared counts as the mean of the two arms.
    between = scores * (chances[:, 1] / chances.sum(axis=1))[:, None]

    def sums(drawn: Assignment) -> Array:
        arms = view.term.arms(drawn)[used]
        total = scores.T @ (arms == 1).astype(float)
        if len(view.term.contrast) > 1:
            total += between.T @ (arms < 0).astype(float)
        return total.T

    found = [sums(view.observed)]
    for drawn in reference.batches():
        found.append(sums(drawn))
        advance(len(found[-1]) / reference.count)
    return np.vstack(found), TIE * np.abs(scores).sum(axis=0)
