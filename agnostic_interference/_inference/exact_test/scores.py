"""What the statistic multiplies arms or doses by. It reads only imputable units' outcomes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array, number_distinct, sum_by
from ..._study.outcomes import Outcome

_TAILS = (0.05, 0.2, 0.8, 0.95)
_RANK_WEIGHT = 0.75
"""The rank's part of the evidence. The rest goes to cuts in the tails, which see spread."""
_MOST_LEVELS_SPLIT = 5
_NOISE = 1e-9


@dataclass(frozen=True)
class UnitData:
    """The outcome `values`, `conditions` (T), covariates and clusters of the units under test.

    `treated` is their own treatment, if the treated and the untreated are to be ranked apart.
    """

    outcome: Outcome
    values: Array
    conditions: Array
    covariates: Array
    cluster: Array | None
    treated: Array | None = None


@dataclass(frozen=True)
class Scoring:
    """Columns of scores for an outcome, each with its `weight` in the evidence.

    With `parts`, each column marks some `levels` of an unordered outcome. With `cuts`, it marks
    the values above one. Otherwise the first is the rank, and any others mark the tails.
    """

    weight: Array
    cuts: Array | None = None
    levels: Array | None = None
    parts: Array | None = None

    @classmethod
    def of(cls, outcome: Outcome, seen: Array) -> Scoring:
        """The columns for an outcome of which these values, and no others, may be looked at."""
        levels = seen[np.sort(np.unique(seen, return_index=True)[1])]
        if not outcome.ordered:
            parts = _partitions(len(levels))
            return cls(_equal(parts.shape[1]), levels=levels, parts=parts)
        if outcome.cuts is not None:
            return cls(_equal(len(outcome.cuts)), cuts=np.array(outcome.cuts, dtype=float))
        if outcome.ranked or len(levels) <= 2:
            return cls(_equal(1))
        return cls(np.append(_RANK_WEIGHT, (1 - _RANK_WEIGHT) * _equal(len(_TAILS))))

    @property
    def by_rank(self) -> bool:
        """Whether a unit's score depends on the other outcomes."""
        return self.cuts is None and self.parts is None

    def columns(self, values: Array) -> Array:
        """Units by columns, from 0 to 1."""
        if self.levels is not None:
            return (values[:, None] == self.levels).astype(float) @ self.parts
        if self.cuts is not None:
            return (values[:, None] > self.cuts).astype(float)
        _, place, count = np.unique(values, return_inverse=True, return_counts=True)
        up_to = np.cumsum(count)
        rank = (up_to - count / 2)[place] / len(values)
        if len(self.weight) == 1:
            return rank[:, None]
        gaps = up_to[: max(len(count) - 1, 1), None] / len(values)
        return np.column_stack([rank, place[:, None] > np.abs(gaps - _TAILS).argmin(axis=0)])


def residuals(units: UnitData, scoring: Scoring, imputable: Array, variance: Array) -> Array:
    """Units by columns: the imputable units' scores less their fit on T and the covariates, else 0.

    The fit leans on the units whose arm has the most `variance`. Within clusters the residuals are
    multiplied by the inverse of an equal-correlation matrix, as in generalized least squares, so
    that a large cluster of alike units does not drown the rest.
    """
    result = np.zeros((len(imputable), len(scoring.weight)))
    imputable = imputable & ~np.isnan(units.values)
    if not imputable.any():
        return result
    values = units.values[imputable]
    scores = scoring.columns(values)
    if units.treated is not None and scoring.by_rank and len(np.unique(values)) > 2:
        for own in np.unique(treated := units.treated[imputable]):
            scores[treated == own] = scoring.columns(values[treated == own])
    fixed, covariates = units.conditions[imputable], standardized(units.covariates[imputable])
    weight = variance[imputable] + 1e-6 * (variance[imputable].max() or 1)
    left = _less_fit(scores, fixed, covariates, weight)
    if units.cluster is not None:
        cluster = number_distinct(units.cluster[imputable])
        size = np.bincount(cluster)
        alike = _correlation(left[:, 0], cluster, size)
        kept = (1 - alike) / (1 + (size - 1) * alike)  # of the cluster's mean
        left = _less_fit(scores, fixed, covariates, weight * kept[cluster])
        left -= (sum_by(cluster, left, len(size)) * ((1 - kept) / size)[:, None])[cluster]
    result[imputable] = left * (np.abs(left).max(axis=0) > _NOISE)
    return result


def standardized(matrix: Array) -> Array:
    """The columns that vary, with mean 0 and variance 1."""
    matrix = matrix[:, np.ptp(matrix, axis=0) > 0]
    matrix = matrix - matrix.mean(axis=0)
    matrix /= np.abs(matrix).max(axis=0)  # so that the squares cannot overflow
    return matrix / matrix.std(axis=0)


def _less_fit(scores: Array, fixed: Array, covariates: Array, weight: Array) -> Array:
    """Residuals, with a ridge on the covariates so that many of them cannot fit few units."""
    basis, q = np.hstack([fixed, covariates]), covariates.shape[1]
    weighted = basis.T * (weight / weight.mean())
    gram = weighted @ basis + np.diag(np.append(np.zeros(fixed.shape[1]), np.full(q, q)))
    return scores - basis @ np.linalg.lstsq(gram, weighted @ scores, rcond=1e-12)[0]


def _correlation(values: Array, cluster: Array, size: Array) -> float:
    """The share of the variance that lies between clusters."""
    if len(size) == len(values) or values.std() < _NOISE:
        return 0.0
    within = values - (np.bincount(cluster, values) / size)[cluster]
    share = 1 - within @ within / (len(values) - len(size)) / values.var(ddof=1)
    return float(np.clip(share, 0, 0.9))


def _partitions(levels: int) -> Array:
    """Levels by columns: every way to part a few levels in two, or else each against the rest."""
    if not 1 < levels <= _MOST_LEVELS_SPLIT:
        return np.eye(levels, max(levels, 1))
    return (np.arange(1, 2 ** (levels - 1)) >> np.arange(levels)[:, None]) & 1


def _equal(count: int) -> Array:
    return np.full(count, 1 / count)
