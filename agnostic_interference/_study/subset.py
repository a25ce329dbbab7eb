"""The units that the user chose to analyse. The choice must not depend on the randomization."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arrays import Array
from .._design.arms import Treatment
from .._design.law import Law
from .._errors import DataError
from .._inputs.data.conditions import read_selection
from .._inputs.data.table import Table

_INSTEAD = "To compare only untreated units, write '... | X == 0'."


def read_subset(subset: Any, table: Table, randomized: set[Any], x: Treatment | None) -> Array:
    """The rows to analyse: those that a condition or a mask picks, unless their arm is held."""
    chosen = read_selection(subset, table, randomized, "subset")
    if not chosen.any():
        raise DataError("subset leaves no units to analyse. Check the condition and its values.")
    if x is None:
        return chosen
    if not (chosen := chosen & ~x.held).any():
        raise DataError("subset has only units of the arms that are held. Check its condition.")
    # Where every eligible unit is treated, the ineligible ones are all the untreated.
    if (
        (chosen != ~x.held).any()
        and (chosen & x.free).any()
        and any(np.array_equal(chosen, (x.values == arm) & ~x.held) for arm in (0, 1))
    ):
        raise DataError(
            "subset picks exactly the units with one value of the treatment, which would "
            f"bias the bound. {_INSTEAD}"
        )
    return chosen


def check_not_one_arm(chosen: Array, treated: Array, law: Law) -> None:
    """Refuse a subset that holds one arm only, where chance would all but never do that."""
    if chosen.all():
        return
    chosen = chosen & (law.follows >= 0)
    arms = np.unique(treated[chosen])
    if len(arms) == 1 and arms[0] >= 0 and law.chance_of_all(chosen, bool(arms[0])) < 1e-6:
        raise DataError(
            f"Every unit in subset is {'treated' if arms[0] else 'untreated'}, so it seems to have "
            f"been chosen by treatment, which would bias the bound. {_INSTEAD}"
        )
