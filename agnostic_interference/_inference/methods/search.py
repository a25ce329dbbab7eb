"""The best of an outcome's splits, paying for the search by Bonferroni's rule."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ..answers import Bound, Test
from .protocol import Inference


@dataclass(frozen=True)
class Search:
    """Remembers each split's `bounds` by the outcome's alpha, and `tests` by the units allowed."""

    inference: Inference
    bounds: dict[tuple[int, float], Bound] = field(default_factory=dict)
    tests: dict[tuple[int, float], Test] = field(default_factory=dict)

    def split_bound(self, split: int, alpha: float, spent: float = 0.0) -> Bound:
        """One split's bound, at the level at which all hold together."""
        if (split, alpha) not in self.bounds:
            case = self.inference.case
            seconds = max(case.settings.solver.time_limit - spent, 0)
            self.bounds[split, alpha] = self.inference.bound(
                split, alpha / case.splits.multiplicity, seconds
            )
        return self.bounds[split, alpha]

    def best(self, alpha: float) -> tuple[int, Bound]:
        """The split with the highest bound, and that bound; if all are 0, the highest estimate."""
        case, split = self.inference.case, 0
        if len(case.splits) > 1:
            ceilings = self.inference.ceilings(case.critical_value(alpha))
            split, lower, spent = int(case.estimates.round(8).argmax()), 0.0, 0.0
            for other in np.argsort(-ceilings, kind="stable").tolist():
                if ceilings[other] <= lower:
                    break
                found = self.split_bound(other, alpha, spent)
                spent += found.seconds
                if found.lower > lower:
                    split, lower = other, found.lower
        return split, self.split_bound(split, alpha)

    def split_test(self, split: int, at_most: float) -> Test:
        """One split's test, before paying for the search."""
        if (split, at_most) not in self.tests:
            known = self.split_bound(split, self.inference.case.settings.alpha)
            self.tests[split, at_most] = self.inference.test(split, at_most, known)
        return self.tests[split, at_most]

    def test(self, at_most: float = 0.0) -> Test:
        """The test that at most so many units are affected."""
        case = self.inference.case
        tried = [self.best(case.settings.alpha)[0]]
        best = self.split_test(tried[0], at_most)
        while len(tried) < len(case.splits) and math.isfinite(best.z):
            # A split can have a larger z only if its bound at the best z so far is above at_most.
            ceilings = self.inference.ceilings(best.z)
            ceilings[tried] = -math.inf
            if ceilings.max() <= at_most:
                break
            tried.append(int(ceilings.argmax()))
            best = max(best, self.split_test(tried[-1], at_most), key=lambda test: test.z)
        return best.bonferroni(case.splits.multiplicity, case.settings.tails)
