"""Which units are analysed. The choice rests on the design alone."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np

from ..._arrays import Array
from ..._errors import NotEstimableError
from ..._moments.tables import Propensities

REASONS = (
    "missing outcome",
    "no positivity: cannot be in either arm",
    "no positivity: cannot be exposed",
    "no positivity: cannot be unexposed",
    "no positivity: what is held fixed can rule out an arm",
    "propensity at most min_propensity",
    "propensity too uneven for min_propensity='auto'",
)
WORTH_TRIMMING = 1.5
"""Warn where trimming would shrink the variance criterion by more than this factor."""


@dataclass(frozen=True)
class Population:
    """The analysed `rows`, and those `left_out`, each with its `reason` as a place in REASONS.

    `trimming_gain` is the variance criterion of `rows` over its least value, which keeping
    `trimmed_size` of them would reach.
    """

    rows: Array
    left_out: Array
    reason: Array
    trimming_gain: float
    trimmed_size: int

    def check(self) -> None:
        """Refuse an empty population."""
        if len(self.rows):
            return
        tally = Counter(REASONS[reason] for reason in self.reason)
        reasons = "; ".join(f"{count:,}: {reason}" for reason, count in tally.most_common())
        raise NotEstimableError(
            f"No unit can be analysed ({reasons}). A unit needs some chance of being exposed and "
            "of being unexposed, whatever is held fixed. Check that the contrast can vary under "
            "the condition after the bar and under the design (which may fix each group's treated "
            "count), that the threshold is within reach, and min_propensity."
        )


def choose(
    found: Propensities, rows: Array, chosen: Array, candidates: Array, least: float | str
) -> Population:
    """The `candidates` with positivity. `found` is for `rows`; the two masks are by row.

    Those of the user's `chosen` rows that are no candidates lack an outcome.
    """
    own = candidates[rows]
    rows, lowest = rows[own], found.lowest[own]
    never, low = found.observed[own] == 0, lowest.min(axis=1)
    limit = 0.0 if isinstance(least, str) else least * (1 + 1e-9)
    tests = [never.all(axis=1), never[:, 1], never[:, 0], low == 0, low <= limit]
    reason = np.zeros(len(chosen), dtype=np.int8)
    reason[rows] = np.select(tests, range(1, len(tests) + 1), -1)
    positive = reason[rows] < 0
    rows = rows[positive]
    kept, trimming_gain = trim(lowest[positive])
    if least == "auto":
        reason[rows[~kept]] = len(REASONS) - 1
        rows, trimming_gain = rows[kept], 1.0
    (left_out,) = np.nonzero(chosen & (reason >= 0))
    return Population(rows, left_out, reason[left_out], trimming_gain, int(kept.sum()))


def trim(propensity: Array) -> tuple[Array, float]:
    """The rule of Crump, Hotz, Imbens and Mitnik (2009), and what ignoring it costs.

    With g = 1 / pi_0 + 1 / pi_1, a contrast over k independent units has a variance in proportion
    to (sum of their g) / k^2. Keep the k of smallest g that make this least, ties together.
    """
    if not len(propensity):
        return np.zeros(0, dtype=bool), 1.0
    cost = 1 / propensity[:, 0] + 1 / propensity[:, 1]
    ordered = np.sort(cost)
    (ends,) = np.nonzero(np.append(ordered[1:] > ordered[:-1] * (1 + 1e-9), True))
    criterion = np.cumsum(ordered)[ends] / (ends + 1.0) ** 2
    best = np.flatnonzero(criterion <= criterion.min() * (1 + 1e-9))[-1]
    return cost <= ordered[ends[best]], float(criterion[-1] / criterion[best])
