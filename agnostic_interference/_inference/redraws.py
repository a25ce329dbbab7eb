"""An approximate pair table, checked against redraws of the design (ours).

Fix any numbers v. With xi_i = 1{Z_i = 1} / pi_i1 - 1{Z_i = 0} / pi_i0 and t_i the observed T_i,

    L = sum of v_i xi_i 1{T_i = t_i} / P(T_i = t_i)

has mean 0, and its variance is the sum of v_i v_j (G^11 - G^10 - G^01 + G^00)_ij / rho_ij. That is
an identity in the tables of the observed T, so redraws of L test them with no approximation of
their own. The v are the outcome's residuals, which makes L the contrast to first order where nobody
is affected. Every method estimates that variance, so one check serves them all.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from .._arrays import Array, less_weighted_fit, positions
from .._design.draws import Assignment, seeded_draws
from .._design.law import Law
from .._errors import DataWarning, warn
from .._exposure.specification import Specification
from .._moments.chooser import approximation_notes
from .._moments.moments import ExactMoments
from .._moments.pair_matrix import PairMatrix
from .._moments.simulation.draws import Draws
from .._moments.tables import MARGIN, Background, PairTable
from .._options import Simulated
from .._progress import report
from .methods.forms import CONTRAST
from .sample.case import Case

LOOKS = (300, 600, 1200, 2400, 4800)
"""The redraws so far at each look. A variance that agrees at one look needs no further one."""
CHANCE = 2.0
"""A variance agrees with the redraws' if it is within this many of their standard errors,"""
TOLERANCE = (0.97**2, 1.10**2)
"""or if its ratio to theirs is in this range."""
RARE = 0.02
"""A few hundred draws say little of an arm with a smaller chance, so its unit is weighed down."""

_SEED = 20_240_917
_TOO_HIGH = (
    "Redraws of the design show that they overstate a variance here, so the bound is lower than it "
    "need be."
)
_WIDENED = (
    "Redraws of the design show that they understate a variance here, so it was raised to theirs."
)


def checked(
    moments: ExactMoments,
    case: Case,
    specification: Specification,
    law: Law,
    assignment: Assignment,
) -> ExactMoments:
    """The moments to use for this case.

    Exact ones, and approximate ones that agree with redraws, are kept. Others give way to exact
    tables if these can be had on a larger budget, and else are widened where they fall short.
    """
    table = moments.table
    if table.approximation is None:
        return moments
    report("checking the pair probabilities")
    v, chance = _residuals(case), case.arms.propensity * table.ratio[table.own, None]
    v *= np.minimum(chance.min(axis=1, keepdims=True) / RARE, 1)
    claimed = (v * PairMatrix.over_ratio(table).times(CONTRAST, CONTRAST, v)).sum(axis=0)
    redraws = _Redraws(specification, law, assignment, case.arms.rows, chance)
    doubted, found, error = _compare(claimed, redraws.looks(v, moments.redrawn))
    if not doubted.any():
        return moments
    if isinstance(exact := moments.exact_table, PairTable):
        return ExactMoments(moments.propensity, lambda: exact)
    if (short := doubted & (claimed < found)).any():
        warn(
            f"The approximate pair probabilities give too small a variance for "
            f"{case.splits.name!r}: {(claimed / found)[short].min():.0%} of what {LOOKS[-1]:,} "
            "redraws of the design show. Exact ones would be slow, so the variance was raised to "
            "that of the redraws. Confirm the bound with moments=Simulated() or moments='exact'.",
            DataWarning,
        )
        table = _widened(table, v[:, short], (found + CHANCE * error - claimed)[short])
    table = table.noting(approximation_notes(exact.excess))
    note = f"{table.approximation} {_WIDENED if short.any() else _TOO_HIGH}"
    return ExactMoments(moments.propensity, partial(replace, table, approximation=note))


def _residuals(case: Case) -> Array:
    """By split: the outcome less its fit, over the chance of being compared; 0 if it is not."""
    arms = case.arms
    weight = ((arms.arm >= 0) / arms.propensity.sum(axis=1))[:, None]
    e = less_weighted_fit(case.filled.astype(float), arms.design, weight[:, 0])
    return weight * e * (np.abs(e) > 1e-9)


class _Redraws:
    """Redraws of L for the units in `rows`, which have this `chance` of each arm with their T."""

    def __init__(
        self,
        specification: Specification,
        law: Law,
        assignment: Assignment,
        rows: Array,
        chance: Array,
    ) -> None:
        self._draws = Draws(specification, law, Simulated(LOOKS[-1]), rows)
        self._sampler, self._chance = law.sampler(), chance
        observed = Assignment(assignment.treated[:, None])
        self._condition = self._draws.seen_through(observed).condition

    def _hits(self, start: int, stop: int) -> Iterator[Array]:
        """``[arm, unit, draw]``: whether the unit is in that arm and has its observed T."""
        for drawn in seeded_draws(self._sampler, self._draws.size, _SEED, start, stop):
            chunk = self._draws.seen_through(drawn)
            hit = chunk.arm == np.arange(MARGIN, dtype=np.int8)[:, None, None]
            yield hit if chunk.condition is None else hit & (chunk.condition == self._condition)

    def looks(self, v: Array, first: list[Array]) -> Iterator[Array]:
        """L by columns of v and draws, at each look. The `first` look's hits are kept for reuse."""
        if not first:
            first[:] = list(self._hits(0, LOOKS[0]))
        weights = (v.T * (CONTRAST / self._chance).T[:, None]).astype(np.float32)
        values: list[Array] = []
        for start, stop in zip((0, *LOOKS), LOOKS):
            for hit in self._hits(start, stop) if start else first:
                values.append((weights @ hit.astype(np.float32)).sum(axis=0))
            yield np.hstack(values).astype(float)


def _compare(claimed: Array, looks: Iterator[Array]) -> tuple[Array, Array, Array]:
    """Which variances disagree at every look; and the last look's variances, with their errors."""
    doubted = np.ones(len(claimed), dtype=bool)
    for values in looks:
        found = (values**2).mean(axis=1)
        error = np.sqrt(np.maximum((values**2).var(axis=1), 2 * found**2) / values.shape[1])
        doubted &= np.abs(claimed - found) > CHANCE * error
        doubted &= (claimed < TOLERANCE[0] * found) | (claimed > TOLERANCE[1] * found)
        if not doubted.any():
            break
    return doubted, found, error


def _widened(table: PairTable, v: Array, shortfall: Array) -> PairTable:
    """With further factors in the background, which raise each column's variance by so much."""
    columns, shortfall = [], shortfall.copy()
    while shortfall[worst := shortfall.argmax()] > 0:
        columns.append(v[:, worst] * np.sqrt(shortfall[worst]) / (v[:, worst] @ v[:, worst]))
        shortfall -= (columns[-1] @ v) ** 2
        shortfall[worst] = 0
    factors = np.column_stack(columns)
    loadings = tuple(sp.csr_array(factors * sign / 2) for sign in (*CONTRAST, 0))
    added = Background(loadings, np.ones(len(columns)))
    background = added if table.background is None else table.background.plus(added)
    return replace(table, background=background, twins=positions(len(v)))
