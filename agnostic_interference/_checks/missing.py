"""Units without an outcome."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._arrays import Array
from .._errors import DataError, count_of
from .._study.experiment import Experiment
from .._study.groups import Subgroup
from .._study.outcomes import Outcome
from .attrition import comparable, uneven_rates


def analysable(experiment: Experiment, outcome: Outcome, missing: str) -> Array:
    """The rows that may be analysed."""
    absent = experiment.subset & np.isnan(outcome.values)
    if absent.any() and (missing == "raise" or np.array_equal(absent, experiment.subset)):
        raise DataError(
            f"The outcome {outcome.name!r} is missing for {experiment.table.who(absent)}. "
            "Fill it in, or use missing='drop' (assumes that treatment does not affect "
            "who is missing) or missing='worst' (assumes nothing)."
        )
    return experiment.subset if missing == "worst" else experiment.subset & ~absent


def missing_outcomes(
    experiment: Experiment, outcomes: Sequence[Outcome], groups: Sequence[Subgroup], missing: str
) -> tuple[list[str], str]:
    """Notes on the missing outcomes, and one warning about them all, or "" if none is called for.

    Units that could not have been analysed anyway go unmentioned.
    """
    if not any(np.isnan(outcome.values[experiment.subset]).any() for outcome in outcomes):
        return [], ""
    rows = np.any([comparable(experiment, c.specification) for c in experiment.comparisons], axis=0)
    if groups:
        rows &= np.any([group.rows for group in groups], axis=0)
    patterns: dict[bytes, tuple[Array, list[str]]] = {}
    for outcome in outcomes:
        if (absent := rows & np.isnan(outcome.values)).any():
            patterns.setdefault(absent.tobytes(), (absent, []))[1].append(outcome.name)
    if missing == "worst":
        return [_set_against(*each, len(outcomes) > 1) for each in patterns.values()], ""

    assert experiment.observed is not None
    ineligible = rows & ~experiment.observed.treatment.eligible
    notes, problems, uneven = [], [], []
    for absent, names in patterns.values():
        surveyed = rows
        # If no ineligible unit has an outcome, treatment had no part in that.
        if ineligible.any() and absent[ineligible].all():
            surveyed, absent = rows & ~ineligible, absent & ~ineligible
            units = count_of(int(ineligible.sum()), "unit")
            notes.append(f"{_are_missing(names)} for all who are not eligible ({units}).")
        if absent.any():
            problems.append(f"{_are_missing(names)} for {experiment.table.who(absent)}.")
            if rates := uneven_rates(experiment, absent, surveyed, len(patterns)):
                uneven.append(f"{rates} for {_listed(names)}" if len(patterns) > 1 else rates)
    if not problems:
        return notes, ""
    differ = f", but the missing rates differ by arm: {'; '.join(uneven)}" if uneven else ""
    return notes, (
        f"{' '.join(problems)} They are not analysed, but stay in the design and the network. This "
        f"assumes that treatment does not affect who is missing{differ}. "
        "missing='worst' needs no such assumption."
    )


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names))


def _are_missing(names: list[str]) -> str:
    if len(names) == 1:
        return f"The outcome {names[0]!r} is missing"
    return f"The outcomes {_listed(names)} are missing"


def _set_against(absent: Array, names: list[str], several: bool) -> str:
    units, named = count_of(int(absent.sum()), "unit"), f" {_listed(names)}" if several else ""
    if len(names) > 1:
        return f"The outcomes{named} of {units} are missing, and are set against the finding."
    return f"The outcome{named} of {units} is missing, and is set against the finding."
