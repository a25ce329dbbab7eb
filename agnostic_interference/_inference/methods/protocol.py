"""What an inference method offers. Results, tables and planning see nothing else of it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..._arrays import Array
from ..._moments.tables import Needs, PairMoments
from ..answers import Bound, Test
from ..sample.case import Case
from ..sample.diagnostics import Diagnostics


@dataclass
class Inference(ABC):
    """One method, fitted to a `case`. It answers for each yes/no split of the outcome, in units.

    A method needs only a `label`, `bound` and `test`. The rest has defaults that suit a method
    which works from the units' propensities alone.

    Attributes
    ----------
    label
        Its `cov_type`.
    needs
        The probabilities that it asks for. No others are computed.
    note
        What every summary says of it.
    expansion
        What the summary adds to "exact", if the method approximates beyond the probabilities.
    adjusts
        Whether it can use covariates.
    floors
        Whether it applies the `case`'s variance floor. If not, ``variance_floor=True`` is refused.
    recommended
        Whether it is the method that the others with a variance are checked against.
    """

    label: ClassVar[str]
    needs: ClassVar[Needs] = Needs.PROPENSITIES
    note: ClassVar[str | None] = None
    expansion: ClassVar[str | None] = None
    adjusts: ClassVar[bool] = False
    floors: ClassVar[bool] = False
    recommended: ClassVar[bool] = False

    case: Case

    @abstractmethod
    def bound(self, split: int, alpha: float, seconds: float) -> Bound:
        """The lower bound at level 1 - alpha. A search for it may take so many seconds.

        alpha has paid for the other splits, but not for the ``case.settings.tails`` directions.
        """

    @abstractmethod
    def test(self, split: int, at_most: float, known: Bound) -> Test:
        """The test that at most so many units are affected. `known` is the bound of the fit."""

    @classmethod
    def fit(cls, case: Case, moments: PairMoments) -> Inference:
        """Take from the pair probabilities all that any later question needs."""
        return cls(case)

    def record(self) -> dict[str, Any]:
        """What `fit` took, for storing: plain containers, arrays and sparse matrices."""
        return {}

    @classmethod
    def restore(cls, case: Case, record: dict[str, Any]) -> Inference:
        """From the stored form."""
        return cls(case)

    def estimate(self, split: int) -> float:
        """The point estimate."""
        return float(self.case.estimates[split])

    def ceilings(self, z: float) -> Array:
        """For every split, a cheap upper limit on its bound at this z. It saves trying them all."""
        return np.array([self.estimate(split) for split in range(len(self.case.splits))])

    def replay(self, split: int, bound: Bound) -> float:
        """The bound, not cut off at 0, given that a fit on other simulated draws found `bound`."""
        seconds = self.case.settings.solver.time_limit
        return self.estimate(split) - self.bound(split, bound.alpha, seconds).half_width

    def warnings(self, diagnostics: Diagnostics, split: int) -> list[str]:
        """A sentence on each way in which the data are too thin for this method."""
        return []
