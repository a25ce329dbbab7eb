"""The rows of a result: each outcome with each term, in each subgroup."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from .._arrays import Array
from .experiment import Comparison, Experiment
from .groups import Subgroup
from .outcomes import Outcome


@dataclass(frozen=True)
class Row:
    """One analysis to be made. `candidates` marks the rows of the data that it may use."""

    label: str
    outcome: Outcome
    comparison: Comparison
    group: Subgroup | None
    candidates: Array


def list_rows(
    experiment: Experiment,
    outcomes: Sequence[Outcome],
    usable: Sequence[Array],
    groups: Sequence[Subgroup],
) -> tuple[Row, ...]:
    """Every combination. `usable` marks, for each outcome, the units that may be analysed."""
    return tuple(
        Row(
            label(outcome.name if len(outcomes) > 1 else None, comparison.label, group),
            outcome,
            comparison,
            group,
            units if group is None else units & group.rows,
        )
        for outcome, units in zip(outcomes, usable)
        for comparison in experiment.comparisons
        for group in groups or (None,)
    )


def label(outcome: str | None, term: str, group: Subgroup | None = None) -> str:
    """A row's name in every table, as in "y ~ X [region = north]"."""
    text = term if outcome is None else f"{outcome} ~ {term}"
    return text if group is None else f"{text} [{group.column} = {group.label}]"
