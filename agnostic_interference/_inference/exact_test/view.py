"""One term at the units under test, as a function of the members that were randomized.

Throughout this package an :class:`Assignment` is by member, with one column a draw.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array
from ..._design.draws import Assignment
from ..._exposure.specification import Specification


@dataclass(frozen=True)
class View:
    """A `term` by member, with the assignment that was `observed`."""

    term: Specification
    observed: Assignment

    def __len__(self) -> int:
        return len(self.term.contrast[0].threshold)

    @property
    def width(self) -> int:
        """About how many numbers one draw takes."""
        return max(len(self), len(self.observed.treated))

    @property
    def meeting(self) -> Array:
        """The units for which R holds in the data."""
        return self.term.meets(self.observed)

    @property
    def reads_treatments(self) -> bool:
        """Whether the term or its bar rests on anything but the clusters' assigned shares."""
        counts = any(indicator.saturation is None for indicator in self.term.indicators)
        return counts or bool(self.term.given_treatments)

    @property
    def conditions(self) -> Array:
        """Units by columns: a constant, and the observed T in a few numbers."""
        counts = [weights.total(self.observed.treated) for weights in self.term.given_treatments]
        values = [indicator.value(self.observed) for indicator in self.term.given_exposures]
        return np.hstack([np.ones((len(self), 1)), *counts, *values])
