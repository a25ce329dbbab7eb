"""Checks that a covariate or a subgroup label was settled before randomizing."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from .._arrays import Array
from .._errors import DataError, DataWarning, show, some, warn, warn_of
from .._inputs.data.frames import find_column
from .._inputs.formula.expression import Node
from .._study.experiment import Experiment
from .._study.outcomes import MAX_LEVELS, Outcome
from .guards import LEVEL, imbalance

_WHY = "It must be settled before randomizing, or the bound is not valid."
_CONNECTIVES = ("call", "and", "or", "not")
_GLANCE = 256


def check_names(experiment: Experiment, names: Collection[Any], role: str) -> list[str]:
    """Refuse the columns that the randomization settled. Returns notes for the summary.

    A column that an outcome is only measured against, as `before` is in ``I(after - before)``,
    may be a baseline. The formula cannot say which of the two came first, so a note states it.
    """

    def header(name: Any) -> Any:
        column = None if name is None else find_column(experiment.table.frame, name)
        return name if column is None else column.name

    def columns(node: Node) -> set[Any]:
        return {header(part.value) for part in node.walk() if part.kind == "name"}

    given, notes = {header(name) for name in names}, []
    if header(experiment.treatment) in given:
        raise DataError(f"The treatment {show(experiment.treatment)} cannot be {role}. {_WHY}")
    for outcome in experiment.formula.outcomes:
        for quantity in _quantities(outcome):
            if not (used := sorted(given & columns(quantity), key=str)):
                continue
            if columns(quantity) <= given or not _has_two_sides(quantity):
                what = "is" if outcome.kind == "name" else "is read by"
                raise DataError(
                    f"{show(used[-1])} {what} the outcome {outcome.span.text}, so it cannot be "
                    f"{role}. {_WHY}"
                )
            notes.append(
                f"The outcome {outcome.span.text} uses {some(used)}, which is taken to have been "
                "measured before randomizing."
            )
    measured = set().union(*map(columns, experiment.formula.outcomes))
    if drawn := given & {header(name) for name in experiment.randomized} - measured:
        raise DataError(f"The design drew {some(drawn)} at random, so it cannot be {role}. {_WHY}")
    return list(dict.fromkeys(notes))


def _quantities(node: Node) -> Iterator[Node]:
    """The parts of an outcome that are numbers or comparisons of their own."""
    if node.kind in _CONNECTIVES:
        for part in node.parts:
            yield from _quantities(part)
    else:
        yield node


def _has_two_sides(node: Node) -> bool:
    """Whether columns are set against each other. A plain sum is an index of outcomes."""
    return any(
        part.kind != "+"
        and sum(any(leaf.kind == "name" for leaf in side.walk()) for side in part.parts) > 1
        for part in node.walk()
    )


def check_values(
    experiment: Experiment, outcomes: Sequence[Outcome], name: Any, values: Array, role: str
) -> None:
    """Refuse a copy or a recoding of the treatment or an outcome. `values` covers the subset."""
    rows, assignment = experiment.subset, experiment.assignment
    if assignment is None:
        return
    members = np.count_nonzero(np.bincount(experiment.law.member[rows]))
    # With few clusters, any column that is constant within them fixes every other such column.
    few = min(MAX_LEVELS, int(members) // 5)
    drawn = {"the treatment": assignment.treated, "the saturation": assignment.saturation}
    for what, settled in drawn.items():
        if settled is not None and _determines(values, settled[rows], few):
            raise DataError(
                f"{show(name)} gives away {what}, so it seems to be a recoding of it and cannot "
                f"be {role}. {_WHY}"
            )
    for outcome in outcomes:
        y = outcome.values[rows]
        fixes, follows = _determines(values, y, few), _determines(y, values, few)
        rises, rises_back = _is_monotone(values, y), _is_monotone(y, values)
        if (fixes and follows) or (rises and rises_back):
            raise DataError(
                f"{show(name)} is a copy or a recoding of the outcome {outcome.name}, so it cannot "
                f"be {role}. {_WHY}"
            )
        if rises or rises_back:
            warn_of(
                f"{show(name)} with {outcome.name}",
                f"{show(name)} puts the units in the same order as the outcome {outcome.name}, "
                "without exception, as if one were made from the other.",
                _WHY,
            )


def _steps(a: Array, b: Array) -> tuple[Array, Array]:
    """The changes in a and in b from row to row, sorted by a, over rows that have both."""
    known = ~(np.isnan(a) | np.isnan(b))
    a, b = a[known], b[known].astype(float)
    order = np.argsort(a, kind="stable")
    return np.diff(a[order]), np.diff(b[order])


def _determines(a: Array, b: Array, most: int) -> bool:
    """Whether `a` has at most this many values, and `b` is a function of it that varies."""
    for stop in (_GLANCE, None):
        along, change = _steps(a[:stop], b[:stop])
        if np.count_nonzero(along) >= most or change[along == 0].any():
            return False
    return bool(change.any())


def _is_monotone(a: Array, b: Array) -> bool:
    """Whether `b` is a monotone function of `a`, on too many rows for that to be chance."""
    for stop in (_GLANCE, None):
        along, change = _steps(a[:stop], b[:stop])
        if change[along == 0].any() or ((change > 0).any() and (change < 0).any()):
            return False
    runs = np.diff(np.flatnonzero(np.concatenate([[True], change != 0, [True]])))
    return bool(runs.sum() >= 12 and runs.sum() - runs.max() >= 5)


def check_balance(experiment: Experiment, names: Sequence[str], matrix: Array) -> None:
    """Warn of covariates that the design would hardly have left this unbalanced."""
    found = {name: imbalance(experiment, column) for name, column in zip(names, matrix.T)}
    uneven = [name for name, each in found.items() if each.pvalue * len(names) < LEVEL]
    if uneven:
        worst, *others = sorted(uneven, key=lambda name: -abs(found[name].z))
        warn(
            f"The covariate {show(worst)} is far more unbalanced than the design allows "
            f"(z = {found[worst].z:.1f})"
            + (f", as {'are' if others[1:] else 'is'} {some(others)}" if others else "")
            + f", so it may not be a baseline. {_WHY} If it was, check that the design has all "
            "its strata and clusters.",
            DataWarning,
        )


def check_span(experiment: Experiment, outcomes: Sequence[Outcome], matrix: Array) -> None:
    """Warn of covariates that add up to an outcome. `matrix` covers the subset."""
    for outcome in outcomes:
        y = outcome.values[experiment.subset]
        known = np.flatnonzero(~np.isnan(y))
        if len(known) < 2 * matrix.shape[1] + 10 or not np.ptp(y[known]):
            continue
        for rows in (known[:: max(len(known) // (_GLANCE + 2 * matrix.shape[1]), 1)], known):
            x, centred = matrix[rows] - matrix[rows].mean(axis=0), y[rows] - y[rows].mean()
            x /= np.maximum(np.abs(x).max(axis=0), 1e-300)
            left = centred - x @ np.linalg.lstsq(x, centred, rcond=None)[0]
            if left @ left > 1e-12 * (centred @ centred):
                break
        else:
            warn_of(
                outcome.name,
                f"The covariates add up to the outcome {outcome.name} exactly.",
                "Either no unit was affected, or one of them was measured after randomizing and "
                "the bound is not valid.",
            )
