"""``cov_type="choi"``: the paper's variance estimator."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..._arrays import Array, divide, membership
from ..._moments.pair_matrix import Entries
from ..._moments.tables import MARGIN, Needs, PairMoments, PairTable
from ..sample.arms import Arms
from ..sample.case import Case
from ..sample.diagnostics import Diagnostics
from .forms import Form, FormBuilder
from .thin import thin_arms
from .worst_case import WorstCase


class Choi(WorstCase):
    """Q_ij is C_ij / P_ij: from draws if there are any, and else expanded to first order."""

    label = "choi"
    expansion = "first order"
    needs = Needs.LITERAL

    @classmethod
    def fit(cls, case: Case, moments: PairMoments) -> Choi:
        units = case.support
        if (literal := moments.literal(units)) is None:
            return cls(case, _first_order(case.arms, moments.table, units))
        apart = np.arange(len(units))
        grouped = ((apart, sp.csr_array(literal)),)
        return cls(case, Form(units, case.arms.weight[units], apart, grouped))

    def warnings(self, diagnostics: Diagnostics, split: int) -> list[str]:
        return thin_arms(diagnostics, alike=True, rare=True)


def _first_order(arms: Arms, table: PairTable, units: Array) -> Form:
    """With N / Nhat_a near 2 - Nhat_a / N, the paper's moments need pair tables alone.

    Then C_ij = P_ij / (pi_i pi_j) - rho_ij - delta_i[a_j] - delta_j[a_i] + s[a_i, a_j], where s is
    the covariance of the two Nhat / N, and delta_i is how far unit i's arm shifts them.
    """
    n, arm, inverse = len(arms), arms.arm[units], arms.inverse[units]
    background, joint, product = table.background, table.joint, table.product
    listed = None if background is None else background.listed
    s = table.total(table.dependence) / n**2
    delta = _shifts(table)[units, arm] / n
    if background is not None:
        # With g(A, B) its term for two events, G gains g(a, b) - g(T, T), rho loses g(T, T), and
        # the shift gains g(a, b) - g(a, T).
        mean = np.array([part.sum(axis=0) / n for part in background.loadings])
        products = mean * background.signs @ mean.T
        s = s + products[:MARGIN, :MARGIN] - products[MARGIN, MARGIN]
        if (counted_twice := background.dependence().listed) is not None:
            s -= table.total(counted_twice) / n**2
        delta += background.at(units, arm) @ (background.signs * (mean[:MARGIN] - mean[MARGIN])).T

    # Independent pairs have (s - delta_i - delta_j) / (pi_i pi_j). Dependent ones add to that.
    form = FormBuilder(units, arm, table.twins[units])
    form.add_low_rank(membership(arm, 2, inverse).toarray(), s, -delta * inverse[:, None])
    excess = divide(-table.dependence, joint)
    values = divide(table.dependence + (1 - table.ratio)[:, None, None], joint) + excess * s
    if background is not None:
        form.add_background(background, inverse)
        if listed is not None:
            values -= listed[:, :MARGIN, :MARGIN] / product
            _add_second_order(form, arms, table, units, s, delta)
    for layer in table.layers:
        form.add_layer(layer, values, -excess, delta)
    return form.form(arms.weight)


def _shifts(table: PairTable) -> Array:
    """``[i, a, b]``: the sum over the listed j of P(j in arm b | i in arm a) / pi_jb - 1."""
    listed = None if table.background is None else table.background.listed

    def shift(cells: Array, other: Array, g: Array | None) -> Array:
        margin = cells[:, :MARGIN, MARGIN:] * other[:, None, :]
        found = divide(cells[:, :MARGIN, :MARGIN] - margin, margin)
        if g is not None:
            found -= g[:, :MARGIN, :MARGIN] - (g[:, :MARGIN, MARGIN:] if g.shape[1] > MARGIN else 0)
        return found

    forward = shift(table.cells, table.second, listed)
    backward = shift(
        table.cells.swapaxes(1, 2), table.first, None if listed is None else listed.swapaxes(1, 2)
    )
    columns = [values.reshape(-1, 4) for values in (forward, backward)]
    return np.sum([layer.value_sums(*columns) for layer in table.layers], axis=0).reshape(-1, 2, 2)


def _add_second_order(
    form: FormBuilder, arms: Arms, table: PairTable, units: Array, s: Array, delta: Array
) -> None:
    """Mend the division by pi_i pi_j, where a pair in the background has P_ij = pi_i pi_j (1 + g).

    To second order, Q_ij then lacks -g (g + s - delta_i - delta_j) / (pi_i pi_j). That is tiny, but
    has one sign in most of some N^2 pairs. Its row sums h have a closed form. With w the inverse
    propensities over their total, h w' + w h' - (sum of h) w w' has the same row sums.
    """
    assert table.background is not None and table.background.listed is not None
    arm, inverse, signs = arms.arm[units], arms.inverse[units], table.background.signs
    loadings, own = table.background.at(units, arm), np.arange(len(units))
    signed, weighted = loadings @ sp.diags_array(signs), sp.diags_array(inverse) @ loadings
    squares = ((signed @ (loadings.T @ weighted)) * signed).sum(axis=1)
    # Columns: j's inverse propensity if it is in arm 0; if in arm 1; times delta_j[0]; times [1].
    x = np.hstack([membership(arm, 2).toarray(), delta]) * inverse[:, None]
    sums = signed @ (loadings.T @ x)
    for layer in table.layers:  # the listed pairs have been divided by their own P_ij
        e = Entries.of(layer, units, arm)
        g, members = (
            e.matrix(e.at(table.background.listed[:, :2, :2])),
            membership(e.label, len(e.lead)),
        )
        totals = members.T @ x
        sums -= (g @ totals)[e.label]
        squares -= (g.power(2) @ (totals[:, 0] + totals[:, 1]))[e.label]
    h = -inverse * (squares + ((s[arm] - delta) * sums[:, :2]).sum(axis=1) - sums[own, 2 + arm])
    w = inverse / inverse.sum()
    form.add_low_rank(w[:, None], np.array([[-h.sum()]]), h[:, None])
