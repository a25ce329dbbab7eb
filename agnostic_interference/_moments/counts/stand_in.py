"""A simpler design whose tables are cheap, as a starting point for the approximate ones."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Protocol

import numpy as np

from ..._arrays import Array
from .near import Pairs


@dataclass(frozen=True)
class StandIn:
    """Pairs under the simpler design. Every cell that is 0 there is impossible in the real one.

    Attributes
    ----------
    table
        ``[e, f, pair]``: the chances of the two exposures, given both own treatments.
    alone
        ``[side, e, pair]``: each one's chances given its own treatment alone.
    deviation
        By side, the standard deviation of the count.
    correlation
        That of the two counts.
    kept
        1 if the table is exact. Else the least share of its chance that a cell has kept.
    """

    table: Array
    alone: Array
    deviation: Array
    correlation: Array
    kept: Array

    def __getitem__(self, index: slice) -> StandIn:
        return StandIn(*(getattr(self, field.name)[..., index] for field in fields(self)))


class Coins(Protocol):
    """A source of stand-ins. An `arm` fixes the own treatment."""

    def alone(self, arm: int) -> tuple[Array, Array]:
        """Each unit's two chances, and the covariance of its exposure with its standard count."""

    def stand_in(self, pairs: Pairs, arms: tuple[int, ...], overlap: Array) -> StandIn:
        """`overlap` is the correlation that the counts have through common members."""


def margins(table: Array) -> Array:
    """``[side, e, pair]`` from ``[e, f, pair]``."""
    return np.array([table[:, 0] + table[:, 1], table[0] + table[1]])
