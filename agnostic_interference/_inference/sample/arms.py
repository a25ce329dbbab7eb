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
class Recentring:
    """How doses and ranks weigh the analysed units.

    Attributes
    ----------
    signed
        g: an exposed unit's weight, or less an unexposed one's.
    compared
        omega: one over the probability of being compared if the unit is, and else 0.
    part
        The own treatment, if the treated and the untreated are compared apart; else 0.
    inflation
        With covariates, the larger of the parts' n / (n - q).
    excess
        For a dose, how far it is above its expectation, in its own units.
    amount
        For a dose, c itself.
    """

    signed: Array
    compared: Array
    part: Array
    inflation: float = 1.0
    excess: Array | None = None
    amount: Array | None = None

    @cached_property
    def _totals(self) -> Array:
        """The weight of each arm, by part."""
        cell = 2 * self.part + (self.signed > 0)
        return np.bincount(cell, np.abs(self.signed), 4).reshape(2, 2)

    @cached_property
    def parts(self) -> list[Array]:
        """A mask of each part that has units in both arms. The others add nothing."""
        return [self.part == part for part in (0, 1) if self._totals[part].all()]

    @cached_property
    def sizes(self) -> Array:
        """H of each of those: the harmonic mean of its arms' weights."""
        return 2 / (1 / self._totals[self._totals.all(axis=1)]).sum(axis=1)

    @property
    def total(self) -> float:
        """H."""
        return float(self.sizes.sum())

    def shares(self) -> Array:
        """Weights that sum to 1 in each arm, of which each part has its share of H."""
        shares = np.zeros(len(self.signed))
        for part, size in zip(self.parts, self.sizes):
            for arm in (part & (self.signed < 0), part & (self.signed > 0)):
                shares[arm] = self.signed[arm] / self.signed[arm].sum() * size / self.total
        return shares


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
    recentring
        For doses and ranks. A dose's pi is one over the mean square of that arm's weight.
    """

    rows: Array
    arm: Array
    propensity: Array
    cluster: Array | None
    basis: Array | None
    raked: Array | None
    leverage: float = field(default=0.0, kw_only=True)
    recentring: Recentring | None = field(default=None, kw_only=True)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def is_dose(self) -> bool:
        """Whether the arms are the two sides of a dose's expectation."""
        return self.recentring is not None and self.recentring.excess is not None

    def take(self, units: Array) -> Arms:
        """Some of the units, without any covariates."""
        if (found := self.recentring) is not None:
            found = Recentring(found.signed[units], found.compared[units], found.part[units])
        cluster = None if self.cluster is None else self.cluster[units]
        some = self.rows[units], self.arm[units], self.propensity[units]
        return Arms(*some, cluster, None, None, recentring=found)

    def with_outcome(self, outcome: Array) -> Sample:
        """Together with a yes/no outcome."""
        return Sample(**{f.name: getattr(self, f.name) for f in fields(Arms)}, outcome=outcome)

    @cached_property
    def inverse(self) -> Array:
        """1 / pi for the arm that the unit is in, and 0 if it is not compared. For a dose, |g|."""
        if self.recentring is not None:
            return np.abs(self.recentring.signed)
        own = self.propensity[np.arange(len(self)), np.maximum(self.arm, 0)]
        return (self.arm != NOT_COMPARED) / own

    @cached_property
    def weight(self) -> Array:
        """The paper's b: inverse propensities, scaled (or raked) to sum to N in each arm."""
        if self.raked is not None:
            return self.raked
        if self.recentring is not None:
            return len(self) * self.recentring.shares()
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
        by_count = self.inflation_by_count if self.recentring is None else self.recentring.inflation
        return max(by_count, 1 / max(1 - self.leverage, LEAST_LEFT) ** 2)

    @property
    def inflation_by_count(self) -> float:
        """n / (n - q), for the smaller arm."""
        smaller = min(map(self.effective_size, (0, 1)))
        return smaller / (smaller - (self.design.shape[1] - 1))


@dataclass(frozen=True)
class Sample(Arms):
    """The analysed units with a yes/no `outcome` (or a rank), which is -1 where it is missing."""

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
