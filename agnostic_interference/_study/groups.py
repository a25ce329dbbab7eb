"""The subgroups that are analysed apart."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array
from .._checks.baseline import check_names, check_values
from .._checks.guards import check_population
from .._errors import DataError, DataWarning, OptionError, show, some, warn
from .._inputs.data.frames import as_list, get_column
from .columns import read_levels
from .experiment import Experiment
from .outcomes import Outcome

MAX_GROUPS = 200
_ROLE = "used in by="


@dataclass(frozen=True)
class Subgroup:
    """The `rows` of the subset that have one `label` in a `column`."""

    column: str
    label: Any
    rows: Array


def read_groups(
    experiment: Experiment, by: Any, outcomes: Sequence[Outcome]
) -> tuple[Subgroup, ...]:
    """The groups of a baseline column, in order. It may not be a recoding of `outcomes`."""
    if by is None:
        return ()
    table, rows = experiment.table, experiment.subset
    if len(names := as_list(by)) != 1:
        raise OptionError(
            f"by takes one column, not {show(by)}. For combinations, join the labels in a new "
            "column, as in data.sex + ', ' + data.region."
        )
    (name,) = names
    is_flag = get_column(table.frame, name).dtype.kind == "b"
    check_names(experiment, [name], _ROLE)
    places, labels = read_levels(table, name, rows)
    if not labels:
        raise DataError(f"by={show(name)} is missing for every unit to be analysed.")
    if len(labels) > min(MAX_GROUPS, max(rows.sum() // 4, 2)):
        raise DataError(
            f"by={show(name)} parts {rows.sum():,} units into {len(labels):,} groups "
            f"({some(labels)}), which is too many to analyse apart. Merge them, or bin a number "
            f"with pandas.qcut. To adjust for it instead, pass covariates={show(name)}."
        )
    check_values(experiment, outcomes, name, np.where(places < 0, np.nan, places)[rows], _ROLE)
    if (missing := rows & (places < 0)).any():
        warn(
            f"by={show(name)} is missing for {table.who(missing)}. They are in no group and are "
            "not analysed, but stay in the design and the network. To analyse them, give them a "
            "label of their own.",
            DataWarning,
        )
    groups = tuple(
        Subgroup(str(name), bool(label) if is_flag else _plain(label), rows & (places == place))
        for place, label in enumerate(labels)
    )
    printed = Counter(str(group.label) for group in groups)
    if alike := [text for text, times in printed.items() if times > 1]:
        raise DataError(
            f"by={show(name)} holds {some(alike)} both as text and as another type, so it is "
            "unclear whether that is one group. Convert the column to one type, as with "
            ".astype(str)."
        )
    for group in groups:
        what = f"the group {name} = {show(group.label)}"
        if check_population(experiment, group.rows, what, tests=len(groups)):
            break
    return groups


def _plain(label: Any) -> Any:
    return label if isinstance(label, str | int | float) else str(label)
