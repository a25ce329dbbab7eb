"""One simulated experiment, analysed exactly as a real one would be."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._design.base import Assignment
from .._errors import NotEstimableError
from .._inference.analysis import Setting, analyse
from .._inference.cautions import cautions
from .._inference.eate import Pairing, effect_row
from .._inference.methods.registry import choose_method
from .._inference.sample.population import Population, choose
from .._inference.sample.splits import is_binary
from .._limits import using_limits
from .._moments.chooser import DrawnMoments, ExactMoments, Probabilities, or_simulated
from .._options import Settings
from .._study.covariates import Covariates
from .._study.experiment import Comparison, Experiment
from .._study.groups import Subgroup
from .._study.outcomes import Outcome
from .._study.rows import label
from .outcomes import Scenarios

_Analysed = list[tuple[Subgroup | None, Population, ExactMoments | DrawnMoments]]


@dataclass(frozen=True)
class Plan:
    """What to simulate, and how to analyse it. `methods` are values of `cov_type`."""

    experiment: Experiment
    settings: Settings
    methods: tuple[str, ...]
    scenarios: Scenarios
    groups: tuple[Subgroup, ...]
    covariates: Covariates | None
    eate_bandwidth: int | None
    seed: int
    limits: dict[str, float]


def replicate(plan: Plan, numbers: Sequence[int]) -> list[dict[str, Any]]:
    """These replications. Each has its own seed, so it does not matter who runs it, or when."""

    def run(settings: Settings) -> list[dict[str, Any]]:
        known: dict[str, tuple[bytes | None, _Analysed]] = {}
        chosen = replace(plan, settings=settings)
        return [row for number in numbers for row in _one(chosen, number, known)]

    with using_limits(plan.limits):
        return or_simulated(run, plan.settings, plan.experiment.randomization)


def _one(
    plan: Plan, number: int, known: dict[str, tuple[bytes | None, _Analysed]]
) -> Iterator[dict[str, Any]]:
    design = plan.experiment.randomization
    assignment = design.sample_one(np.random.default_rng([plan.seed, number, 0]))
    design = design.given(assignment)
    experiment = replace(plan.experiment, randomization=design)
    several = len(experiment.formula.outcomes) > 1
    for comparison in experiment.comparisons:
        specification = comparison.specification
        # With nothing held fixed, exact probabilities are the same for every draw of the design.
        key = None
        if design.pools is not None and not (specification.conditional or plan.settings.simulated):
            key = design.pools.components.count.tobytes()
        if key is None or known.get(comparison.label, (None,))[0] != key:
            known[comparison.label] = key, _populations(plan, experiment, comparison, assignment)
        analysed = known[comparison.label][1]
        setting = Setting(specification, design, assignment, experiment.subset, plan.covariates)
        rows = np.sort(np.concatenate([population.rows for _, population, _ in analysed]))
        rng = np.random.default_rng([plan.seed, number, 1])
        for scenario, outcome, affected in plan.scenarios.draw(
            specification, assignment, rows, rng
        ):
            for group, population, moments in analysed:
                term = label(outcome.name if several else None, comparison.label, group)
                row = {"term": term, **scenario, "rep": number, "n": len(population.rows)}
                row["truth"] = float(affected[population.rows].mean())
                for figures in _analyses(plan, setting, comparison, population, moments, outcome):
                    yield row | figures


def _populations(
    plan: Plan, experiment: Experiment, comparison: Comparison, assignment: Assignment
) -> _Analysed:
    specification, subset = comparison.specification, experiment.subset
    source = Probabilities(experiment, specification, assignment, subset, plan.settings)
    analysed: _Analysed = []
    for group in plan.groups or (None,):
        rows = subset if group is None else group.rows
        population = choose(source.propensities, source.rows, rows, rows, experiment.min_propensity)
        if len(population.rows):
            analysed.append((group, population, source.moments(population.rows)))
    if not analysed:
        population.check()
    return analysed


def _analyses(
    plan: Plan,
    setting: Setting,
    comparison: Comparison,
    population: Population,
    moments: ExactMoments | DrawnMoments,
    outcome: Outcome,
) -> Iterator[dict[str, Any]]:
    """The figures of one outcome under each method."""
    n, alpha, effect = len(population.rows), plan.settings.alpha, dict[str, float]()
    kind = is_binary(outcome, setting.subset), plan.covariates is not None
    for method in dict.fromkeys(choose_method(name, *kind).label for name in plan.methods):
        settings = replace(plan.settings, cov_type=method)
        try:
            fitted = analyse(setting, population, moments, outcome, settings, brief=True)
        except NotEstimableError:
            yield {"cov_type": method, "estimable": False, "lower": 0.0, "warned": True}
            continue
        if plan.eate_bandwidth is not None and not effect:
            arms, values = fitted.case.arms, fitted.case.scaled(fitted.split)
            row, _ = effect_row(arms, values, comparison.links, Pairing(plan.eate_bandwidth), alpha)
            effect = {"eate": row["estimate"], "eate_half_width": row["upper"] - row["estimate"]}
        yield {
            "cov_type": method,
            "estimable": True,
            "estimate": fitted.estimate / n,
            "lower": fitted.bound.lower / n,
            "half_width": fitted.bound.half_width / n,
            "gap": fitted.bound.gap,
            "warned": bool(cautions(fitted, [alpha])),
            **effect,
        }
