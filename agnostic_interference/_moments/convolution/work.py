"""Counting steps, so that whether work is begun rests on its size and never on the clock."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._arrays import Array, batches, offsets, positions
from ..._limits import check_limit, within_limit

BATCH = 1_000_000
"""Steps that are done at once. A step is the handling of one outcome of one law."""
TABLE_EFFORT, ENTRY_EFFORT, PART_EFFORT, OVERLAP_EFFORT = 10, 1.2, 9, 2.5
"""The effort for a table, each member and each pool behind it, and each member a pair shares."""
_RUN, _FIRST_BATCH, _PROBE = 4_000, 20_000, 2e6
_GOLDEN = (5**0.5 - 1) / 2


class OverBudget(Exception):
    """Leaves the loops of a job that is beyond its budget. It never gets past `Convolution`."""


@dataclass
class Work:
    """Counts work before it is done, and projects its total from the share begun.

    `steps` are what the limit on operations counts. *Effort* weighs them, and the bookkeeping
    around them, by their measured cost, in units of about 0.1 microseconds. `overhead` is the
    effort that is known beforehand. `total` is the size of the whole job and `begun` that of its
    batches so far, in any one unit.
    """

    budget: float = math.inf
    total: float = 0.0
    begun: float = 0.0
    overhead: float = 0.0
    steps: float = 0.0
    effort: float = 0.0

    def foresee(self, effort: float) -> None:
        """Give up if this effort, and the overhead so far, exceed the budget."""
        if self.overhead + effort > self.budget:
            raise OverBudget

    def add_overhead(self, effort: float) -> None:
        """Count effort that needs no projecting."""
        self.foresee(effort)
        self.overhead += effort

    def stages(self, sizes: Array) -> Iterator[Array]:
        """Cut a job into batches. They start small, so that the projection comes early.

        A large job is taken in scattered runs, so that its first batches are typical of it.
        """
        order = positions(len(sizes))
        if sizes.sum() > 4 * BATCH:
            run = np.cumsum(sizes) // _RUN
            order = np.argsort(run * _GOLDEN % 1, kind="stable")
        ends, start = offsets(sizes[order]), 0
        self.total = max(self.total, self.begun + float(ends[-1]))
        while start < len(sizes):
            most = min(max(_FIRST_BATCH, 2 * self.begun), BATCH)
            stop = max(int(ends.searchsorted(ends[start] + most, side="right")) - 1, start + 1)
            self.begun += float(ends[stop] - ends[start])
            yield order[start:stop]
            start = stop

    def charge(self, steps: float, effort: float) -> None:
        """Count work that is about to be done, and stop if the whole job would be too much."""
        self.steps += steps
        self.effort += effort
        # The first small batches share little work, so they would project too much.
        scale = self.total / self.begun if self.effort > _PROBE and self.begun else 1
        self.foresee(scale * self.effort)
        # An early projection is rough, and late in a job a refusal wastes what is done.
        lenient = scale > 1 and not 4 * _PROBE < self.effort < 15 * _PROBE
        if not within_limit("operations", scale * self.steps / (3 if lenient else 1)):
            check_limit(
                "operations",
                scale * self.steps,
                "Exact probabilities would take too long: the exposures count many units, in many "
                "different arrangements over the strata or clusters",
                "Use moments=Simulated(...), smaller neighbourhoods or a subset",
                margin=10,
            )

    def batches(self, costs: Array, weight: float = 2.5) -> Iterator[slice]:
        """Charge these steps, each of this effort, and cut them into batches that fit in memory."""
        self.charge(steps := float(costs.sum()), weight * steps)
        return batches(costs, BATCH)
