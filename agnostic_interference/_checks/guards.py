"""Warnings for data that is possible under the stated design, but suggests another one."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._arrays import Array, firsts
from .._design.arms import Treatment, example_call
from .._design.base import Design
from .._design.draws import Assignment
from .._design.law import Law
from .._design.lottery import Imbalance, Lottery, Stage
from .._errors import DataWarning, count_of, show, some, warn
from .._exposure.specification import Specification
from .._inputs.data.table import Table
from .._inputs.data.values import clean
from .repeats import find_repeats

if TYPE_CHECKING:
    from .._study.experiment import Experiment

LEVEL = 1e-3
"""An imbalance is reported if its p-value, times the number looked at, is below this."""

_MOST_ARMS = 12


@dataclass(frozen=True)
class Observed:
    """The assignment that came up, beside the design that is said to have produced it."""

    table: Table
    treatment: Treatment
    law: Law

    @cached_property
    def assignment(self) -> Assignment:
        """With -1 for a treatment that is not known."""
        return self.law.observed(self.treatment.values)

    @cached_property
    def stages(self) -> list[Stage]:
        """That of the treatment, then those of any saturations."""
        return self.law.stages(self.assignment)

    def imbalance(self, values: Array) -> tuple[Imbalance, Stage]:
        """That of the values in the stage where it is greatest, and that stage."""
        each = [(stage.imbalance(values), stage) for stage in self.stages]
        worst, stage = min(each, key=lambda found: found[0].pvalue)
        return Imbalance(worst.z, min(1.0, worst.pvalue * len(each))), stage


def imbalance(experiment: Experiment, values: Array, rows: Array | None = None) -> Imbalance:
    """How far a column's balance in the marked rows is from what the design gives.

    The rows are by default the subset. NaN is left out. z is positive if the treated are higher.
    """
    used = (experiment.subset if rows is None else rows) & ~np.isnan(values)
    if experiment.observed is None or not used.any() or np.ptp(values[used]) == 0:
        return Imbalance(0.0, 1.0)
    return experiment.observed.imbalance(np.where(used, values - values[used].mean(), 0.0))[0]


def check_population(experiment: Experiment, mask: Array, what: str, *, tests: int = 1) -> bool:
    """Warn if the assignment in the marked rows could hardly have come from the design.

    `what` names the rows, and `tests` is how many masks are checked in all. Returns if it warned.
    """
    observed = experiment.observed
    if observed is None or (mask | ~observed.treatment.free).all():
        return False
    found, stage = observed.imbalance(mask.astype(float))
    if found.pvalue * tests >= LEVEL:
        return False
    warn(
        f"The design could hardly have produced the assignment in {what}: "
        f"{_evidence(observed, mask, stage)} (z = {found.z:.1f}). If who is among them depends on "
        f"the assignment, the bound can be too high. {_remedy(observed, mask)}",
        DataWarning,
    )
    return True


def _evidence(observed: Observed, mask: Array, stage: Stage) -> str:
    """How many of the marked rows won in this stage, and how many should have."""
    members = stage.member[mask & stage.random[stage.member]]
    won, rate = stage.won[members], stage.rate[members]
    state = "are in treated clusters" if observed.law.treats_clusters else "are treated"
    if stage.saturation_won is not None:
        state = f"have saturation {stage.saturation_won:g}"
    units = count_of(len(won), "unit")
    return f"{won.sum():,} of its {units} {state}, where about {rate.sum():,.0f} were expected"


def _remedy(observed: Observed, mask: Array) -> str:
    """The right call if some column of arms made both the treatment and the mask; else advice."""
    frame, x = observed.table.frame, observed.treatment.values
    for place in range(frame.shape[1] if not observed.treatment.arms.several else 0):
        try:
            codes, labels = pd.factorize(frame.iloc[:, place])
        except (TypeError, NotImplementedError):
            continue
        if not 2 < len(labels) <= _MOST_ARMS or (codes < 0).any():
            continue
        first = firsts(codes)
        left_out = np.bincount(codes, mask) == 0
        if np.array_equal(x, x[first][codes]) and left_out.any():
            ones, zeros = (
                tuple(clean(label) for label in labels[~left_out & (x[first] == side)])
                for side in (1, 0)
            )
            if ones and zeros:
                return (
                    f"To compare some of the arms in column {show(frame.columns[place])}, do not "
                    "pick them as a subset: make that column the treatment, with "
                    f"{example_call(ones, zeros, ())}."
                )
    return (
        "Check that what picks them (a condition, a group, the links) was settled before "
        "randomizing, and that the design has all its strata and clusters. To compare two of "
        "several arms, use treated= and control=; if some units could not be treated, the "
        "design's eligible=."
    )


def check_populations(experiment: Experiment) -> None:
    """Check the subset and, for each term, who can be exposed and who has neighbours at all.

    Links that the assignment had a hand in show best among all units, held neighbours included.
    """
    assert experiment.observed is not None
    free, held = experiment.observed.treatment.free, experiment.observed.treatment.held
    masks = {"the subset": experiment.subset}
    for comparison in experiment.comparisons:
        reach, linked = _reach(comparison.specification, free)
        for who, mask in (("can be exposed", reach & experiment.subset), ("has links", linked)):
            mask = mask & ~held
            if not any(np.array_equal(mask, other) for other in masks.values()):
                masks[f"the population that {who} under {comparison.label}"] = mask
    masks = {what: mask for what, mask in masks.items() if not (mask | ~free).all()}
    for what, mask in masks.items():
        if check_population(experiment, mask, what, tests=len(masks)):
            return


def _reach(specification: Specification, free: Array) -> tuple[Array, Array]:
    """The rows for which enough can be treated to meet every threshold, and those with links."""
    reach, linked = np.ones((2, len(free)), dtype=bool)
    for indicator in specification.contrast:
        if indicator.saturation is None:
            links = indicator.weights.total(np.ones(len(free), dtype=np.int32))
            treatable = links if free.all() else indicator.weights.total(free.astype(np.int32))
            reach &= treatable >= indicator.threshold
            linked &= links > 0
    return reach, linked


def check_clusters(observed: Observed, design: Design, randomized: Collection[Any]) -> bool:
    """Warn if rows that the design randomizes apart share a treatment. Returns if it warned."""
    law, lottery = observed.law, observed.stages[0]
    if not isinstance(lottery, Lottery):  # the chance of the repeats needs a closed form
        return False
    rows = np.flatnonzero(lottery.random)
    if law.treats_clusters:
        rows = firsts(lottery.member)[rows]
    found = find_repeats(observed.table.frame, rows, lottery, randomized)
    if not found:
        return False
    first, others = found[0], [other.name for other in found[1:] if other.name is not None]
    where = "the data's index" if first.name is None else f"column {show(first.name)}"
    noun = "clusters" if law.treats_clusters else "rows"
    call = _clustered(design, "unit" if first.name is None else first.name)
    if first.name is None:
        call += " on data.reset_index(names='unit')"
    instead = "keep one row for each" if law.assigns_saturations else f"use {call}"
    warn(
        f"Treatment {show(observed.treatment.column)} never varies within {where}: "
        f"{first.groups:,} values are repeated, over {first.rows:,} {noun}, and each has one "
        f"treatment. {design!r} would do that with a chance near "
        f"1e{first.log_chance / math.log(10):.0f}. "
        + (f"The same holds for {some(others, 3)}. " if others else "")
        + f"If these are clusters that were randomized as a whole, {instead}. If the data is a "
        "panel, with a unit's rows repeated, keep one row a unit (with an outcome such as "
        "I(after - before)), or treat its rows as a cluster in the same way. As it stands, the "
        "bound can be far too high. If that column was made from the treatment, drop it.",
        DataWarning,
    )
    return True


def _clustered(design: Design, column: Any) -> str:
    """The design as it would be written had it treated the column's groups."""
    given = ((name, getattr(design, name, None)) for name in ("p", "strata", "eligible"))
    shown = [
        f"{name}={'...' if isinstance(value, np.ndarray | pd.Series) else repr(value)}"
        for name, value in given
        if value is not None
    ]
    return f"Clustered({', '.join([show(column), *shown])})"
