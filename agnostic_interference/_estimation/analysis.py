"""One term, from its population to its bound."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._bound.inference import Bound, Problem
from .._bound.program import Program
from .._designs.base import Randomization
from .._errors import DataWarning, NotEstimableError, OptionError, warn
from .._options import Settings
from .._progress import report
from .._specification.sets import Specification
from .diagnostics import ARM_NAMES, Diagnostics, diagnose
from .population import REASONS, Population
from .sample import Sample


@dataclass(frozen=True)
class SimulationNoise:
    """Standard errors, in shares, that come from using `draws` draws and not all assignments."""

    draws: int
    estimate: float
    lower: float


@dataclass(frozen=True)
class Analysis:
    """A fitted term. `positive` says whether its bound rests on exposure raising the outcome."""

    sample: Sample
    positive: bool
    problem: Problem
    bound: Bound
    diagnostics: Diagnostics
    noise: SimulationNoise | None


def analyse(
    population: Population,
    sample: Sample,
    specification: Specification,
    design: Randomization,
    settings: Settings,
    *,
    jackknife: bool = True,
) -> Analysis:
    """Estimate and bound one term, or raise NotEstimableError."""
    _check_estimable(population, sample)
    diagnostics = diagnose(sample, specification, design)
    if settings.variance_floor and (diagnostics.groups or 0) < 2:
        raise OptionError(
            "variance_floor needs the number of independent groups, which in this design is "
            f"{'unknown' if diagnostics.groups is None else 'one'}. Fit without the floor."
        )
    positive = sample.leaning(settings.direction)
    programs = population.programs(sample, sample.active(positive), settings.cov_type)
    groups = diagnostics.groups if settings.variance_floor else None
    problem = Problem(next(programs), len(sample), groups)
    report("maximising")
    bound = problem.bound(settings.alpha, settings)
    noise = None
    if population.draws and jackknife:
        z = settings.critical_value(settings.alpha)
        noise = _jackknife(programs, bound, z, len(sample), population.draws)
        lower, width = (v / len(sample) for v in (bound.lower, problem.estimate - bound.lower))
        if lower > 0 and noise.lower > min(lower / 3, width / 5):
            warn(
                f"The simulation error of a bound ({noise.lower:.4f}) is large beside the bound "
                f"({lower:.4f}) or its distance from the estimate ({width:.4f}), so it may be too "
                "high. Use more draws (four times as many halve the error), or exact moments.",
                DataWarning,
            )
    return Analysis(sample, positive, problem, bound, diagnostics, noise)


def _check_estimable(population: Population, sample: Sample) -> None:
    if not len(sample):
        tally = Counter(REASONS[reason] for reason in population.exclusions.reason)
        reasons = "; ".join(f"{count:,}: {reason}" for reason, count in tally.most_common())
        raise NotEstimableError(
            f"No unit can be analysed ({reasons}). A unit needs some chance of being exposed and "
            "of being unexposed, whatever is held fixed. Check that the contrast can vary under "
            "the condition after the bar and under the design (which may fix each group's treated "
            "count), that the threshold is within reach, and min_propensity."
        )
    for arm, name in enumerate(ARM_NAMES):
        if not (sample.arm == arm).any():
            raise NotEstimableError(
                f"The {name} arm is empty: none of the {len(sample):,} analysed units is in it. "
                f"Choose a {'lower' if arm else 'higher'} threshold or a larger subset."
            )


def _jackknife(
    replicates: Iterator[Program], bound: Bound, z: float, size: int, draws: int
) -> SimulationNoise:
    """Leave out each fold of the draws in turn, keeping the worst phi as it is."""
    values = np.array([(p.total, p.point(bound.worst.removed).value(z)) for p in replicates])
    estimate, lower = np.sqrt((len(values) - 1) * values.var(axis=0)) / size
    return SimulationNoise(draws, float(estimate), float(lower))
