"""The analysed units, and the weighted contrasts between their arms."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Array
from .._specification.sets import NOT_COMPARED


@dataclass(frozen=True)
class Sample:
    """The N analysed units of one term.

    Attributes
    ----------
    rows
        Their rows in the data.
    arm, outcome
        The observed Z and Y; -1 for "not compared" and for a missing outcome.
    propensity
        pi: the probability of arm 0 and of arm 1, given the observed T.
    cluster
        Their clusters in a clustered or two-stage design.
    """

    rows: Array
    arm: Array
    outcome: Array
    propensity: Array
    cluster: Array | None

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def inverse(self) -> Array:
        """1 / pi for the arm that the unit is in, and 0 if it is not compared."""
        own = self.propensity[np.arange(len(self)), np.maximum(self.arm, 0)]
        return (self.arm != NOT_COMPARED) / own

    @cached_property
    def weight(self) -> Array:
        """The paper's b: inverse propensities, scaled to sum to N in each arm."""
        arm = np.maximum(self.arm, 0)
        return self.inverse * len(self) / np.bincount(arm, self.inverse, 2)[arm]

    def active(self, positive: bool) -> Array:
        """The units whose outcome goes against a positive (or negative) contrast, or might."""
        against = (self.outcome != self.arm) if positive else (self.outcome != 1 - self.arm)
        return np.flatnonzero(against & (self.arm != NOT_COMPARED))

    def leaning(self, direction: str) -> bool:
        """Whether the bound is taken in the positive direction (the paper's k = 2)."""
        if direction != "either":
            return direction == "positive"
        return bool(self.weight[self.active(True)].sum() <= self.weight[self.active(False)].sum())

    def means(self, positive: bool, weighting: str) -> tuple[float, float]:
        """The weighted mean outcome of each arm, with missing ones set against the direction."""
        outcome = np.where(self.outcome < 0, self.arm != positive, self.outcome)
        weight = self.weight if weighting == "hajek" else self.inverse
        unexposed, exposed = np.bincount(np.maximum(self.arm, 0), weight * outcome, 2) / len(self)
        return float(unexposed), float(exposed)

    def effective_size(self, arm: int) -> float:
        """The n_a of the residual variance: the smaller of what the data and the design say."""
        weights = self.inverse * (self.arm == arm)
        observed = kish(weights if self.cluster is None else np.bincount(self.cluster, weights))
        expected = len(self) ** 2 / np.minimum(1 / self.propensity[:, arm], len(self)).sum()
        return min(observed, float(expected))


def kish(weights: Array) -> float:
    """How many equal weights would be as informative as these."""
    return float(weights.sum() ** 2 / (weights @ weights))
