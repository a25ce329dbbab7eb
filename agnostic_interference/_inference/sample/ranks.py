"""``rank(Y)`` (ours): one score for each unit, in place of a search over splits."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._arrays import Array
from ..._options import Settings
from .arms import Arms, Sample
from .case import Case
from .splits import Splits, distributions


def case_of(arms: Arms, splits: Splits, settings: Settings, groups: int | None = None) -> Case:
    """The kind of case that this outcome has."""
    return (RankCase if splits.ranked else Case)(arms, splits, settings, groups)


@dataclass(frozen=True)
class RankCase(Case):
    """Its one split is the mid-rank, from 0 to 1, in the even mixture of the two weighted arms."""

    def _ranks(self, positive: bool) -> Array:
        """Each unit's mid-rank in each arm of its part. Missing outcomes go the other way."""
        arms, values = self.arms, self.splits.values
        assert arms.recentring is not None
        values = np.where(np.isnan(values), np.where(arms.arm == positive, -np.inf, np.inf), values)
        distinct, place = np.unique(values, return_inverse=True)
        ranks = np.full((2, len(arms)), 0.5)
        for part in arms.recentring.parts:
            below = distributions(place[part], len(distinct), arms.arm[part], arms.weight[part])
            ranks[:, part] = (below - np.diff(below, prepend=0) / 2)[:, place[part]]
        return ranks

    @cached_property
    def _by_direction(self) -> tuple[Array, Array]:
        positive = self._ranks(True)
        return self._ranks(False) if np.isnan(self.splits.values).any() else positive, positive

    def _contrast(self, positive: bool) -> float:
        """N times the difference of the arms' mean ranks, in this direction."""
        signed = self.arms.weight * np.where(self.arms.arm == positive, 1, -1)
        return float(signed @ self._by_direction[positive].mean(axis=0))

    @cached_property
    def positive(self) -> Array:
        if self.fixed is not None or self.settings.direction != "either":
            return super().positive
        return np.array([self._contrast(True) >= self._contrast(False)])

    @cached_property
    def contrasts(self) -> Array:
        return np.array([self._contrast(bool(self.positive[0]))])

    @cached_property
    def estimates(self) -> Array:
        """The fewest affected units that could give the contrast: those at the two ends."""
        n = len(self.arms)
        return n * (1 - np.sqrt(np.maximum(1 - 2 * super().estimates / n, 0)))

    @cached_property
    def filled(self) -> Array:
        return self._by_direction[bool(self.positive[0])].mean(axis=0)[:, None]

    @cached_property
    def influence(self) -> Array:
        """A unit moves the contrast by its rank in the other arm."""
        ranks = self._by_direction[bool(self.positive[0])]
        return np.where(self.arms.arm == 1, ranks[0], ranks[1])[:, None]

    @cached_property
    def outcomes(self) -> Array:
        return np.where(np.isnan(self.splits.values)[:, None], -1, self.filled)

    def sample(self, split: int) -> Sample:
        return self.arms.with_outcome(self.filled[:, 0])
