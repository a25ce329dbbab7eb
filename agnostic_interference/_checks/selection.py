"""Guards on who is analysed: a subset, a population or a subgroup that the assignment picked."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._arrays import Array, firsts
from .._design.arms import example_call
from .._design.law import Law
from .._design.lottery import Stage
from .._errors import count_of, show
from .._exposure.specification import Specification
from .._inputs.data.values import clean
from .guard import LEVEL, Evidence, Finding

_INSTEAD = "To compare only untreated units, write '... | X == 0'."
_MOST_ARMS = 12


def subset_of_one_arm(evidence: Evidence) -> Iterator[Finding]:
    """Refuse a subset that is one whole arm, or lies in one where chance would all but never."""
    x, chosen, law = (
        evidence.experiment.assigned,
        evidence.experiment.subset,
        evidence.experiment.law,
    )
    if x is None or chosen.all():
        return
    # Where every eligible unit is treated, the ineligible ones are all the untreated.
    if (
        (chosen != ~x.held).any()
        and (chosen & x.free).any()
        and any(np.array_equal(chosen, (x.values == arm) & ~x.held) for arm in (0, 1))
    ):
        yield Finding(
            "refusal",
            "subset picks exactly the units with one value of the treatment, which would "
            f"bias the bound. {_INSTEAD}",
        )
    chosen = chosen & (law.follows >= 0)
    arms = np.unique(x.values[chosen])
    if len(arms) == 1 and arms[0] >= 0 and law.chance_of_all(chosen, bool(arms[0])) < 1e-6:
        yield Finding(
            "refusal",
            f"Every unit in subset is {'treated' if arms[0] else 'untreated'}, so it seems to have "
            f"been chosen by treatment, which would bias the bound. {_INSTEAD}",
        )


def subset_chosen_by_outcome(evidence: Evidence) -> Iterator[Finding]:
    """Catch a subset, given as a mask, that was made from an outcome."""
    chosen = evidence.experiment.subset
    if chosen.all():
        return
    for outcome in evidence.outcomes:
        known = ~np.isnan(outcome.values)
        inside, outside = outcome.values[known & chosen], outcome.values[known & ~chosen]
        if len(inside) and np.array_equal(chosen, outcome.values == inside[0]):
            yield Finding(
                "refusal",
                "subset picks exactly the units with one value of the outcome, which would "
                f"bias the bound. {_INSTEAD}",
            )
        if not (outcome.ordered and len(inside) and len(outside)):
            continue
        apart = inside.min() > outside.max() or inside.max() < outside.min()
        ways = math.comb(len(inside) + len(outside), min(len(inside), len(outside), 20))
        if apart and ways > 1e6:
            yield Finding(
                "warning",
                f"subset holds exactly the units on one side of a value of {show(outcome.name)}.",
                column=show(outcome.name),
                advice="If it was chosen by the outcome, the bound is not valid.",
            )


def populations_tied_to_assignment(evidence: Evidence) -> Iterator[Finding]:
    """Check the subset and, for each term, who can be exposed and who has neighbours at all.

    Links that the assignment had a hand in show best among all units, held neighbours included.
    """
    experiment, free, held = evidence.experiment, evidence.treatment.free, evidence.treatment.held
    masks = {"the subset": experiment.subset}
    for comparison in experiment.comparisons:
        reach, linked = _reach(comparison.specification, free)
        for who, mask in (("can be exposed", reach & experiment.subset), ("has links", linked)):
            mask = mask & ~held
            if not any(np.array_equal(mask, other) for other in masks.values()):
                masks[f"the population that {who} under {comparison.label}"] = mask
    masks = {what: mask for what, mask in masks.items() if not (mask | ~free).all()}
    yield from _first_tied(evidence, list(masks.items()))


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


def units_in_no_subgroup(evidence: Evidence) -> Iterator[Finding]:
    """Warn of units that are left out for want of a label."""
    experiment, groups = evidence.experiment, evidence.groups
    if not groups:
        return
    if (missing := experiment.subset & ~np.any([group.rows for group in groups], axis=0)).any():
        yield Finding(
            "warning",
            f"by={show(groups[0].by)} is missing for {experiment.table.who(missing)}. They are in "
            "no group and are not analysed, but stay in the design and the network. To analyse "
            "them, give them a label of their own.",
        )


def subgroups_tied_to_assignment(evidence: Evidence) -> Iterator[Finding]:
    """Check the treated share of each subgroup."""
    named = [(f"the group {g.column} = {show(g.label)}", g.rows) for g in evidence.groups]
    yield from _first_tied(evidence, named)


def _first_tied(evidence: Evidence, named: list[tuple[str, Array]]) -> Iterator[Finding]:
    """Warn of the first of these masks in which the design could hardly give the assignment."""
    for what, mask in named:
        if (mask | ~evidence.treatment.free).all():
            continue
        found, stage = evidence.imbalance(mask.astype(float))
        if found.pvalue * len(named) < LEVEL:
            yield Finding(
                "warning",
                f"The design could hardly have produced the assignment in {what}: "
                f"{_winners(evidence.experiment.law, mask, stage)} (z = {found.z:.1f}). If who is "
                "among them depends on the assignment, the bound can be too high.",
                advice=_remedy(evidence, mask),
            )
            return


def _winners(law: Law, mask: Array, stage: Stage) -> str:
    """How many of the marked rows won in this stage, and how many should have."""
    members = stage.member[mask & stage.random[stage.member]]
    won, rate = stage.won[members], stage.rate[members]
    state = "are in treated clusters" if law.treats_clusters else "are treated"
    if stage.saturation_won is not None:
        state = f"have saturation {stage.saturation_won:g}"
    units = count_of(len(won), "unit")
    return f"{won.sum():,} of its {units} {state}, where about {rate.sum():,.0f} were expected"


def _remedy(evidence: Evidence, mask: Array) -> str:
    """The right call if some column of arms made both the treatment and the mask; else advice."""
    frame, x = evidence.experiment.table.frame, evidence.treatment.values
    for place in range(frame.shape[1] if not evidence.treatment.arms.several else 0):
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
