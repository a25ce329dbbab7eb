"""A second opinion from the score method, for the methods that it was built to mend."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..._errors import SimulationError, TooLargeError
from ..._moments.tables import PairMoments
from ..answers import Bound, Test
from ..sample.case import Case
from .null_test import NullTest
from .pooled import Pooled
from .score import Score

LENIENCY = 5 / 6
"""A bound is materially too high if the score bound is lower even with z shrunk by this factor.

At the usual level, that compares a 95% bound with the 90% score bound.
"""
NARROWER = 0.75
"""The score bound is looked at only if its null width is below this share of the other's width."""
FAR_HIGHER = 0.25
"""It is far higher if it gains this share of the other bound, or of that bound's half-width."""


@dataclass(frozen=True)
class SecondOpinion:
    """What the score method says of another method's bound.

    Attributes
    ----------
    pvalue
        Its p-value for "nobody is affected", unless that could not be had.
    higher
        Its bound at the fit's level, if that is far higher.
    score
        The fitted method, which can judge a bound at any level. Draws that are too few for it, and
        results stored before it was kept, leave only the p-value.
    """

    pvalue: float | None
    higher: float | None = None
    score: Score | None = None

    def doubts_any(self, alpha: float) -> bool:
        """Whether, at this level, the score test finds nobody affected."""
        return self.pvalue is not None and self.pvalue >= alpha

    def doubts_so_many(self, lower: float, alpha: float) -> bool:
        """Whether a bound of `lower` units at this level is materially above the score bound."""
        if self.score is None:
            return False
        z = LENIENCY * self.score.case.critical_value(alpha)
        return self.score.without_solver(z, enough=lower) < lower

    def record(self) -> dict[str, Any] | None:
        """The stored form of `score`."""
        return None if self.score is None else self.score.record()


def second_opinion(case: Case, moments: PairMoments, split: int, bound: Bound) -> SecondOpinion:
    """Fit the score method beside the one whose best split gave this `bound`."""
    try:
        pooled = Pooled.of(case, moments.pooled)
    except (SimulationError, TooLargeError):
        return SecondOpinion(None)
    null, settings = NullTest.of(pooled), case.settings
    z = max(null.z(k, estimate) if estimate else 0.0 for k, estimate in enumerate(case.estimates))
    pvalue = (
        Test.of(z, True, settings.tails).bonferroni(case.splits.multiplicity, settings.tails).pvalue
    )
    try:
        score = Score.from_null(pooled, null, moments)
    except (SimulationError, TooLargeError):
        return SecondOpinion(pvalue)
    return SecondOpinion(pvalue, _far_higher(score, split, bound), score)


def _far_higher(score: Score, split: int, bound: Bound) -> float | None:
    """The score bound of this split, if it is far above `bound`."""
    case = score.case
    z = case.settings.critical_value(bound.alpha)
    width = max(score.null.widths(z)[split], case.floor.width(z))
    wanted = bound.lower + FAR_HIGHER * min(bound.lower, bound.half_width)
    if width > NARROWER * bound.half_width or case.estimates[split] - width <= wanted:
        return None
    lower = score.bound(split, bound.alpha, seconds=0.0).lower
    return lower if lower > wanted else None
