"""The analysed units, their weights, and the weighted contrast between their arms."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np

from ..._arrays import Array
from ..._exposure.specification import NOT_COMPARED

LEAST_LEFT = 0.05
"""Keeps the variance finite where the covariates use up every group."""


@dataclass(frozen=True)
class Arms:
    """The N analysed units of one row of the result, before any outcome is seen.

    Attributes
    ----------
    rows
        Their rows in the data.
    arm
        The observed Z; -1 for "not compared".
    propensity
        pi: the probability of arm 0 and of arm 1, given the observed T.
    cluster
        Their clusters in a clustered or two-stage design.
    basis, raked
        With covariates: these, centred and orthonormal, and the weights that balance them.
    leverage
        With covariates: the share of the variance of pure noise that fitting them removes.
    """

    rows: Array
    arm: Array
    propensity: Array
    cluster: Array | None
    basis: Array | None
    raked: Array | None
    leverage: float = field(default=0.0, kw_only=True)

    def __len__(self) -> int:
        return len(self.rows)

    def with_outcome(self, outcome: Array) -> Sample:
        """Together with a yes/no outcome."""
        return Sample(**{f.name: getattr(self, f.name) for f in fields(Arms)}, outcome=outcome)

    @cached_property
    def inverse(self) -> Array:
        """1 / pi for the arm that the unit is in, and 0 if it is not compared."""
        own = self.propensity[np.arange(len(self)), np.maximum(self.arm, 0)]
        return (self.arm != NOT_COMPARED) / own

    @cached_property
    def weight(self) -> Array:
        """The paper's b: inverse propensities, scaled (or raked) to sum to N in each arm."""
        if self.raked is not None:
            return self.raked
        arm = np.maximum(self.arm, 0)
        return self.inverse * len(self) / np.bincount(arm, self.inverse, 2)[arm]

    @cached_property
    def design(self) -> Array:
        """x: a constant, and then the covariates."""
        ones = np.ones((len(self), 1))
        return ones if self.basis is None else np.hstack([ones, self.basis])

    def fitting(self, places: Array, at: Array | None = None) -> Array:
        """The A for which A' y are the coefficients of the b-weighted fit of y on x in `places`.

        It has a row for each of the places, or for those of them that are `at`.
        """
        x = self.design[places]
        weighted = x * self.weight[places, None]
        inverse = np.linalg.pinv(x.T @ weighted, 1e-10, hermitian=True)
        return (weighted if at is None else self.design[at] * self.weight[at, None]) @ inverse

    def effective_size(self, arm: int) -> float:
        """n_a: the smaller of what the weights and the design say that an arm is worth."""
        weights = (self.inverse if self.raked is None else self.raked) * (self.arm == arm)
        observed = kish(weights if self.cluster is None else np.bincount(self.cluster, weights))
        expected = len(self) ** 2 / np.minimum(1 / self.propensity[:, arm], len(self)).sum()
        return min(observed, float(expected))

    @cached_property
    def allowance(self) -> float:
        """c over z squared: the allowance for small arms, as in Wilson's interval."""
        return sum((len(self) / self.effective_size(arm)) ** 2 for arm in (0, 1)) / 4

    @cached_property
    def inflation(self) -> float:
        """What makes up for the variance that fitting q covariates hides.

        n / (n - q) counts units. Covariates that are constant within the groups that are exposed
        together use up groups instead, which the leverage sees.
        """
        if self.basis is None:
            return 1.0
        smaller = min(map(self.effective_size, (0, 1)))
        left = max(1 - self.leverage, LEAST_LEFT)
        return max(smaller / (smaller - self.basis.shape[1]), 1 / left**2)


@dataclass(frozen=True)
class Sample(Arms):
    """The analysed units with a yes/no `outcome`, which is -1 where it is missing."""

    outcome: Array

    def means(self, positive: bool, weighting: str) -> tuple[float, float]:
        """The weighted mean outcome of each arm, with missing ones set against the direction."""
        outcome = np.where(self.outcome < 0, self.arm != positive, self.outcome)
        weight = self.weight if weighting == "hajek" else self.inverse
        unexposed, exposed = np.bincount(np.maximum(self.arm, 0), weight * outcome, 2) / len(self)
        return float(unexposed), float(exposed)


def kish(weights: Array) -> float:
    """How many equal weights would be as informative as these."""
    return float(weights.sum() ** 2 / (weights @ weights))
