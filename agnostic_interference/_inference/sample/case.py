"""What every inference method starts from: the units, the splits and their estimates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._arrays import Array
from ..._options import Settings
from ..answers import Floor
from .arms import Arms, Sample
from .splits import Splits


@dataclass(frozen=True)
class Case:
    """One outcome under one term. Matrices are analysed units by splits.

    `groups` is the M of the variance floor, or None without one. `fixed` holds the direction of
    each split where it must not follow the data, as in the jackknife.
    """

    arms: Arms
    splits: Splits
    settings: Settings
    groups: int | None = None
    fixed: Array | None = None

    @property
    def floor(self) -> Floor:
        """The variance floor."""
        return Floor(len(self.arms), self.groups)

    def critical_value(self, alpha: float) -> float:
        """The z of each split, if all are to hold together at level 1 - alpha."""
        return self.settings.critical_value(alpha / self.splits.multiplicity)

    @cached_property
    def outcomes(self) -> Array:
        """Y in each split: 1, 0, or -1 if missing."""
        return self.splits.outcomes()

    def sample(self, split: int) -> Sample:
        """The units with one split as their outcome."""
        return self.arms.with_outcome(self.outcomes[:, split])

    def scaled(self, split: int) -> Array:
        """The outcome on its own scale, NaN if missing. Categories have none but a split's."""
        if self.splits.levels is None:
            return self.splits.values
        return np.where(self.outcomes[:, split] < 0, np.nan, self.outcomes[:, split])

    def _against(self, positive: Array | bool) -> Array:
        """The compared units whose outcome goes against the direction, or might."""
        arm = self.arms.arm[:, None]
        return (arm >= 0) & (self.outcomes != (arm == positive))

    def _weigh(self, marked: Array) -> Array:
        return np.array([self.arms.weight[column].sum() for column in marked.T])

    @cached_property
    def positive(self) -> Array:
        """By split, whether the bound rests on exposure raising the outcome (the paper's k = 2)."""
        if self.fixed is not None:
            return self.fixed
        if self.settings.direction != "either":
            return np.full(len(self.splits), self.settings.direction == "positive")
        return self._weigh(self._against(True)) <= self._weigh(self._against(False))

    @cached_property
    def active(self) -> Array:
        """The units that count against the finding."""
        return self._against(self.positive)

    @cached_property
    def support(self) -> Array:
        """The places of the units that are active in any split."""
        return np.flatnonzero(self.active.any(axis=1))

    @cached_property
    def contrasts(self) -> Array:
        """By split, N less the weight of the active units. Negative against a fixed direction."""
        return len(self.arms) - self._weigh(self.active)

    @cached_property
    def estimates(self) -> Array:
        """By split, the estimate in units."""
        return np.where(self.contrasts > 1e-12 * len(self.arms), self.contrasts, 0.0)

    @cached_property
    def incomplete(self) -> bool:
        """Whether a compared unit has no outcome."""
        return bool((self.outcomes[self.arms.arm >= 0, 0] < 0).any())

    @cached_property
    def filled(self) -> Array:
        """The outcomes, with missing ones set against the direction."""
        against = self.arms.arm[:, None] != self.positive
        return np.where(self.outcomes < 0, against, self.outcomes > 0)

    @cached_property
    def influence(self) -> Array:
        """What each unit adds to its arm's mean."""
        return self.filled.astype(float)
