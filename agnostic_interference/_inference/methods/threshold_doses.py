"""A contrast that is 0 or 1, seen as a dose. That is how ranks are compared by it."""

from __future__ import annotations

from ..._moments.factored import FactoredMatrix
from ..._moments.recentred import Covariance
from ..._moments.tables import ARMS, PairTable
from ..sample.case import Case
from .forms import CONTRAST, ONE_ARM
from .pooled import Pooled


def threshold_covariance(case: Case, table: PairTable) -> Covariance:
    """From the pair table. The recentred dose is +-(pi_0 + pi_1) / pi in the two arms."""
    kernel, propensity = Pooled.of(case, table).kernel, case.arms.propensity
    compared = case.arms.arm >= 0
    chance = propensity.sum(axis=1) * compared
    variance = chance * (1 / propensity).sum(axis=1)
    matrix = FactoredMatrix(kernel.products(CONTRAST, CONTRAST), (chance, chance))
    if (propensity.sum(axis=1) > 1 - 1e-9).all():
        return Covariance(matrix, variance, None)
    shifts = tuple(
        term.scaled(columns=propensity[:, arm])
        for arm in ARMS
        for term in kernel.products(CONTRAST, ONE_ARM[arm])
    )
    return Covariance(matrix, variance, FactoredMatrix(shifts, (chance, 1.0 * compared)))
