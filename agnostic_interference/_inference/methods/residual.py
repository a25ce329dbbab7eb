"""``cov_type="residual"`` (ours): the paper's variance, estimated from residuals."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._arrays import Array, divide, number_distinct
from ..._moments.pair_matrix import PairMatrix
from ..._moments.tables import ARMS, MARGIN, Needs, PairMoments, PairTable
from ..sample.arms import Arms
from ..sample.case import Case
from ..sample.diagnostics import Diagnostics
from .forms import ONE_ARM, Form, FormBuilder
from .thin import thin_arms
from .worst_case import WorstCase


class Residual(WorstCase):
    """Its sampling errors cancel within each arm, and it has an allowance for small arms."""

    label = "residual"
    note = "The residual variance is not in the paper. Its support is simulation."
    needs = Needs.EVERY_PAIR
    adjusts = True

    @classmethod
    def fit(cls, case: Case, moments: PairMoments) -> Residual:
        arms, table = case.arms, moments.table
        if table.remainder is not None:
            # r is a known vector less the zeros of phi: the active units, and each arm's fit.
            fits = np.kron(ONE_ARM, arms.design[:, None, :])
            known = np.concatenate([fits, np.stack([case.active] * 2, axis=1)], axis=2)
            table = table.with_remainder(
                known / arms.propensity[:, :, None], arms.arm[:, None] == ARMS
            )
        return cls(case, _form(arms, table, case.support))

    def warnings(self, diagnostics: Diagnostics, split: int) -> list[str]:
        return thin_arms(diagnostics, alike=True)


def _form(arms: Arms, table: PairTable, units: Array) -> Form:
    """V as a form in phi.

    To first order, the error of arm a is the sum over its units of r_i / pi_i, where r_i is phi_i
    less the arm's fit m_a(x_i). The variance of the two together is the sum of G_ij^ab r_i r_j over
    all pairs and cells, and a cell that is seen with chance P_ij^ab estimates its term by
    G r_i r_j / P. With S = G / P and D the covariates spread by arm, that is r' S r, where
    r = phi - D beta, and the coefficients beta = `fitting`' phi are linear in phi.

    A cell that cannot occur has G = -1 and is never seen. Its term is -(u_i - m_a)(u_j - m_b),
    with u the unknown phi in that arm. Dropping -u_i u_j only raises it. A unit's own two arms,
    summed over the units, then leave 2 m_0.m_1; other pairs are left to `_impossible_cells`.
    """
    x, arm = arms.design, arms.arm[units]
    scaled, width = PairMatrix.over_cell(table, arms.propensity), x.shape[1]
    in_arm = [np.flatnonzero(arms.arm == a) for a in ARMS]
    block = [slice(a * width, (a + 1) * width) for a in ARMS]
    core = np.kron(1 - ONE_ARM, x.T @ x)
    fitting, cross = np.zeros((2, len(units), 2 * width))
    for b in ARMS:
        fitting[arm == b, block[b]] = arms.fitting(in_arm[b], units[arm == b])
        own = x * (arms.arm == b)[:, None]
        for a in ARMS:
            sums = scaled.times(ONE_ARM[a], ONE_ARM[b], own)  # S D, for the rows of arm a
            core[block[a], block[b]] += x[in_arm[a]].T @ sums[in_arm[a]]
            cross[arm == a, block[b]] = -sums[units[arm == a]]

    assumed = np.zeros(2 * width)
    for a, b, unseen, estimated, never in _impossible_cells(table, x):
        core[block[a], block[b]] -= x.T @ unseen
        cross[arm == a, block[b]] += estimated[units[arm == a]]
        assumed[block[b]] += never
    linear = 2 * fitting @ assumed

    twins = table.twins[units]
    for column in () if arms.basis is None else arms.basis.T:
        if (twins := number_distinct(twins, column[units])).max(initial=-1) + 1 == len(units):
            break
    form, scale = FormBuilder(units, arm, twins), arms.inflation
    form.add_low_rank(fitting, scale * core, scale * cross)
    for layer in table.layers:
        form.add_layer(layer, scale * scaled.values)
    if scaled.background is not None:
        form.add_background(scaled.background, np.sqrt(scale))
    return form.form(arms.weight, scale * linear if linear.any() else None, arms.allowance)


def _impossible_cells(table: PairTable, x: Array) -> Iterator[tuple[int, int, Array, Array, Array]]:
    """The parts of 2 m_b(x_j) u_i - m_a(x_i) m_b(x_j), over impossible cells of two distinct units.

    For each cell (a, b) and unit i, three sums of x_j over such j: the plain one; the one over the
    chance of seeing i in arm a, by which phi_i estimates u_i; and, totalled over i, the one where
    that chance is 0, so that u_i is taken at its largest, 1.
    """
    impossible = (table.joint == 0) & table.between_two[:, None, None]
    if not impossible.any():
        return
    # Few tables have such a cell as a rule, so leave the others out of the sums.
    kept = impossible.any(axis=(1, 2))
    kept[table.own] = True
    table, impossible = _only(table, kept), impossible[kept]
    # Each value comes twice: for a table's first unit as i, and for its second.
    cells = table.cells
    margin = np.array([cells[:, :MARGIN, MARGIN], cells[:, MARGIN, :MARGIN]])
    impossible = np.array([impossible, impossible.swapaxes(1, 2)])

    def others(values: Array) -> Array:
        """For each i, the sum over j != i of their table's value times x_j."""
        sums = table.row_sums(values[0], values[1], x)
        return sums - own[:, None] * x if (own := values[0, table.own]).any() else sums

    for a, b in np.ndindex(2, 2):
        if (cell := impossible[:, :, a, b].astype(float)).any():
            never = cell * (margin[:, :, a] == 0)
            assumed = others(never).sum(axis=0) if never.any() else np.zeros(x.shape[1])
            yield a, b, others(cell), others(divide(cell, margin[:, :, a])), assumed


def _only(table: PairTable, kept: Array) -> PairTable:
    """With the marked tables alone, which must include each unit's own. For sums over layers."""
    number, layers = np.cumsum(kept) - 1, []
    for layer in table.layers:
        (k,) = np.nonzero(kept[layer.table])
        first, second = layer.first[k], layer.second[k]
        layers.append(replace(layer, first=first, second=second, table=number[layer.table[k]]))
    cells, first, second, ratio = (
        v[kept] for v in (table.cells, table.first, table.second, table.ratio)
    )
    return PairTable(cells, first, second, ratio, tuple(layers), number[table.own], table.twins)
