"""The score test that nobody is affected (ours). Its p-value has a closed form."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._arrays import Array
from ..optimiser.problem import z_for_rise
from .pooled import Pooled

EVEN_PIECES = 25
"""Jumps are allowed for once the variance is less than this many squared jumps."""


@dataclass(frozen=True)
class NullTest:
    """An estimate E rejects at z if E^2 > z^2 (variance + z^2 allowance). Arrays are by split.

    Attributes
    ----------
    variance
        V(0): the variance of the contrast if nobody is affected.
    arm_allowance
        The allowance for small arms, scaled down where the units of a cluster are not alike.
    jump
        J: how far one draw of the design typically moves the contrast. A result stored before
        jumps were measured has None, and so keeps its numbers.
    """

    variance: Array
    arm_allowance: Array
    jump: Array | None

    @classmethod
    def of(cls, pooled: Pooled) -> NullTest:
        """In one pass. Missing outcomes leave only the line, which has the whole allowance."""
        case, variance = pooled.case, pooled.null_variance()
        likeness = np.ones(len(variance)) if case.incomplete else pooled.likeness()
        return cls(variance, likeness * case.arms.allowance, pooled.jump())

    @cached_property
    def jump_allowance(self) -> Array:
        """The allowance for a contrast that a few draws decide, however many units they move."""
        if self.jump is None:
            return np.zeros(len(self.variance))
        return np.maximum(self.jump**2 - np.maximum(self.variance, 0) / EVEN_PIECES, 0) / 4

    @cached_property
    def allowance(self) -> Array:
        """The larger of the two allowances. Both stand for the same coarseness."""
        return np.maximum(self.arm_allowance, self.jump_allowance)

    def widths(self, z: float) -> Array:
        """How large each split's estimate must be to reject."""
        return z * np.sqrt(np.maximum(self.variance, 0) + z * z * self.allowance)

    def z(self, split: int, estimate: float) -> float:
        """The z at which this estimate just rejects."""
        return z_for_rise(estimate, self.variance[split], self.allowance[split])
