"""The two things that an inference method answers with: a bound and a test."""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from .._arrays import Array
from .._options import Settings

NOTHING_REMOVED = np.zeros(0, dtype=np.int64)


def normal_tail(z: float) -> float:
    """The chance that a standard normal exceeds z."""
    return 0.5 * math.erfc(z / math.sqrt(2))


@dataclass(frozen=True)
class Bound:
    """A lower bound in units, and how it was found.

    Attributes
    ----------
    gap
        How much higher the exact optimum could put it.
    error
        The standard error: the root of the variance at the worst case, after any floor.
    half_width
        The estimate less the bound, before the bound is cut off at 0.
    removed
        The zeros of the best phi found.
    """

    alpha: float
    lower: float
    gap: float
    error: float
    half_width: float
    removed: Array
    status: str
    closed: bool
    seconds: float

    @classmethod
    def of(cls, alpha: float, estimate: float, half_width: float, z: float) -> Bound:
        """A bound that needed no search. Its standard error is the half-width over z."""
        lower, error = max(estimate - half_width, 0.0), half_width / z
        return cls(alpha, lower, 0.0, error, half_width, NOTHING_REMOVED, "not needed", True, 0.0)


@dataclass(frozen=True)
class Test:
    """A p-value that is never too small, with its z. It is the exact one if `closed`."""

    pvalue: float
    z: float
    closed: bool

    @classmethod
    def of(cls, z: float, closed: bool, tails: int) -> Test:
        """The test with this z. One that is not positive rejects at no level."""
        return cls(tails * normal_tail(z), z, closed) if z > 0 else cls(1.0, 0.0, closed)

    @classmethod
    def of_pvalue(cls, pvalue: float, tails: int, closed: bool = True) -> Test:
        """The test with this p-value, which is cut off at 1, and the z that matches it."""
        tail = min(max(pvalue / tails, 1e-300), 0.5)
        return cls(min(pvalue, 1.0), -NormalDist().inv_cdf(tail) + 0.0, closed)

    def bonferroni(self, tests: int, tails: int) -> Test:
        """With the p-value multiplied by the number of tests of which this is the best."""
        if tests == 1:
            return self
        if (pvalue := tests * self.pvalue) < 1e-300:  # the tail is near exp(-z^2 / 2) there
            return Test(pvalue, math.sqrt(self.z**2 - 2 * math.log(tests)), self.closed)
        return Test.of_pvalue(pvalue, tails, self.closed)

    @classmethod
    def at(cls, z: float, closed: bool, settings: Settings, known: Bound, at_most: float) -> Test:
        """The test with this z, made to agree with a bound that was reported."""
        edge = settings.critical_value(known.alpha)
        if known.lower <= at_most and z >= edge:
            return cls(known.alpha, edge, closed)
        return cls.of(max(z, edge) if known.lower > at_most else z, closed, settings.tails)


@dataclass(frozen=True)
class Floor:
    """The variance floor of the paper's theorem, for `groups` independent groups; None for none."""

    size: int
    groups: int | None

    def width(self, z: float) -> float:
        """z times the root of the floor: N / (M^(2/3) sqrt(tail))."""
        if self.groups is None:
            return 0.0
        return self.size / (self.groups ** (2 / 3) * math.sqrt(max(normal_tail(z), 1e-300)))

    def z_within(self, room: float) -> float:
        """The largest z whose width is at most `room`; 0 if there is none."""
        if self.groups is None:
            return math.inf
        tail = (self.size / (self.groups ** (2 / 3) * room)) ** 2
        return -NormalDist().inv_cdf(tail) if tail < 0.5 else 0.0
