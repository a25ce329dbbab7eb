"""What an inference method offers. Results, tables and planning see nothing else of it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Protocol

from ..._arrays import Array
from ..._moments.tables import PairTable
from ..optimiser.problem import Bound, Test
from ..sample.case import Case
from ..sample.diagnostics import Diagnostics


class Moments(Protocol):
    """The joint probabilities of a case's units."""

    @property
    def table(self) -> PairTable:
        """Their pair table."""

    @property
    def pooled(self) -> PairTable:
        """The same, for dividing by the sum of a table's cells. Only from draws does it differ."""

    def literal(self, units: Array) -> Array | None:
        """The paper's Q for these units from draws of the design; None if there are no draws."""


class Inference(ABC):
    """One method, fitted to a case. It answers for each yes/no split of the outcome, in units.

    Attributes
    ----------
    label
        Its `cov_type`.
    note
        What every summary says of it.
    expansion
        What the summary adds to "exact", if the method approximates beyond the probabilities.
    adjusts
        Whether it can use covariates.
    literal, every_pair
        Whether, given draws, it takes the literal moments; or a table for every pair, if that fits.
    recommended
        Whether it is the method that the others are checked against.
    """

    label: ClassVar[str]
    note: ClassVar[str | None] = None
    expansion: ClassVar[str | None] = None
    adjusts: ClassVar[bool] = True
    literal: ClassVar[bool] = False
    every_pair: ClassVar[bool] = False
    recommended: ClassVar[bool] = False

    case: Case

    @classmethod
    @abstractmethod
    def fit(cls, case: Case, moments: Moments) -> Inference:
        """Take from the probabilities all that any later question needs."""

    def estimate(self, split: int) -> float:
        """The point estimate."""
        return float(self.case.estimates[split])

    @abstractmethod
    def bound(self, split: int, alpha: float, seconds: float) -> Bound:
        """The lower bound at level 1 - alpha, with its standard error, within so many seconds."""

    @abstractmethod
    def test(self, split: int, at_most: float, known: Bound, seconds: float) -> Test:
        """The test that at most so many units are affected. `known` is a bound already found."""

    @abstractmethod
    def ceilings(self, z: float) -> Array:
        """For every split, a cheap upper limit on its bound at this z, not cut off at 0."""

    @abstractmethod
    def replay(self, split: int, bound: Bound) -> float:
        """The bound, not cut off at 0, at the worst case that a fit on other draws found."""

    @abstractmethod
    def warnings(self, diagnostics: Diagnostics, split: int) -> list[str]:
        """A sentence on each way in which the data are too thin for this method."""

    @abstractmethod
    def record(self) -> dict[str, Any]:
        """The stored form: plain containers, arrays and sparse matrices."""

    @classmethod
    @abstractmethod
    def restore(cls, case: Case, record: dict[str, Any]) -> Inference:
        """From the stored form."""
