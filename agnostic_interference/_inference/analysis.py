"""One row of the result, from its population to its bound."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array
from .._design.base import Assignment, Randomization
from .._errors import DataWarning, NotEstimableError, OptionError, warn
from .._exposure.specification import Specification
from .._moments.chooser import DrawnMoments, ExactMoments
from .._moments.simulation.draws import FOLDS
from .._numbers import rounded_down
from .._options import Settings
from .._progress import report
from .._study.covariates import Covariates
from .._study.outcomes import Outcome
from .methods.check import Check, second_opinion
from .methods.pooled import Pooled
from .methods.protocol import Inference
from .methods.registry import choose_method
from .methods.search import Search
from .optimiser.problem import Bound
from .redraws import checked
from .sample.arms import Arms
from .sample.case import Case
from .sample.diagnostics import ARM_NAMES, Diagnostics, diagnose
from .sample.population import Population
from .sample.raking import Balance, adjust
from .sample.splits import split_outcome


class NoFloorError(OptionError, NotEstimableError):
    """One row cannot have the variance floor."""


@dataclass(frozen=True)
class SimulationNoise:
    """Standard errors, in shares, that come from using `draws` draws and not all assignments."""

    draws: int
    estimate: float
    lower: float


@dataclass(frozen=True)
class Analysis:
    """A fitted row.

    Attributes
    ----------
    split
        The split that gave the bound at the fit's alpha.
    waste, best_size
        As in `Population`.
    check
        The score method's second opinion, if this is another method.
    balance, narrowing
        With covariates: their means, and the half-width over what it is without them.
    approximation
        What the summary must say of the pair probabilities.
    """

    search: Search
    split: int
    diagnostics: Diagnostics
    waste: float = 1.0
    best_size: int = 0
    check: Check | None = None
    balance: Balance | None = None
    narrowing: float | None = None
    noise: SimulationNoise | None = None
    approximation: str | None = None

    @property
    def inference(self) -> Inference:
        """The fitted method."""
        return self.search.inference

    @property
    def case(self) -> Case:
        """The units and the splits."""
        return self.inference.case

    @property
    def size(self) -> int:
        """N."""
        return len(self.case.arms)

    @property
    def estimate(self) -> float:
        """The estimate, in units."""
        return self.inference.estimate(self.split)

    @property
    def bound(self) -> Bound:
        """The bound at the fit's alpha."""
        return self.search.split_bound(self.split, self.case.settings.alpha)


@dataclass(frozen=True)
class Setting:
    """What the analyses of one term share. `subset` marks the rows that the user chose."""

    specification: Specification
    design: Randomization
    assignment: Assignment
    subset: Array
    covariates: Covariates | None

    def arms(self, rows: Array, propensity: Array) -> Arms:
        """These units with the design's weights, or NotEstimableError if an arm is empty."""
        arm, clusters = self.specification.arms(self.assignment)[rows], self.design.clusters
        for which, name in enumerate(ARM_NAMES):
            if not (arm == which).any():
                raise NotEstimableError(
                    f"The {name} arm is empty: none of the {len(rows):,} analysed units is in it. "
                    f"Choose a {'lower' if which else 'higher'} threshold or a larger subset."
                )
        return Arms(rows, arm, propensity, None if clusters is None else clusters[rows], None, None)

    def adjusted(self, arms: Arms) -> tuple[Arms, Balance | None]:
        """The same units, raked to the covariates if there are any."""
        if self.covariates is None:
            return arms, None
        return adjust(arms, self.covariates.names, self.covariates.matrix)


def analyse(
    setting: Setting,
    population: Population,
    moments: ExactMoments | DrawnMoments,
    outcome: Outcome,
    settings: Settings,
    *,
    brief: bool = False,
) -> Analysis:
    """Estimate and bound, or raise NotEstimableError. `brief` skips what only a summary shows."""
    outcome.check_direction(settings.direction)
    plain = setting.arms(population.rows, moments.propensity)
    arms, balance = setting.adjusted(plain)
    case = Case(arms, split_outcome(outcome, arms, setting.subset), settings)
    if settings.variance_floor:
        case = replace(case, groups=_floor_groups(case, setting))
    method = choose_method(settings.cov_type, case.splits.binary, setting.covariates is not None)
    if isinstance(moments, DrawnMoments):
        moments = replace(moments, every_pair=method.every_pair)
    else:
        moments = checked(moments, case, setting.specification, setting.design, setting.assignment)
    if arms.basis is not None:
        arms = replace(arms, leverage=Pooled.of(case, moments.pooled).leverage())
        case = replace(case, arms=arms)
    search = Search(method.fit(case, moments))
    report("maximising")
    split, bound = search.best(settings.alpha)
    analysis = Analysis(
        search,
        split,
        diagnose(case.sample(split), setting.specification, setting.design),
        population.waste,
        population.best,
        balance=balance,
    )
    if not method.recommended and (bound.lower > 0 or not brief):
        analysis = replace(analysis, check=second_opinion(case, moments, split, bound))
    if brief:
        return analysis

    def refit(arms: Arms, moments: ExactMoments | DrawnMoments) -> Inference:
        """The reported split alone, in the same direction, under other weights."""
        alone = Case(arms, case.splits.only(split), settings, case.groups, case.positive[[split]])
        return method.fit(alone, moments)

    if arms.basis is not None:
        without = refit(plain, moments).bound(0, bound.alpha, settings.solver.time_limit)
        analysis = replace(analysis, narrowing=bound.half_width / without.half_width)
    if isinstance(moments, DrawnMoments):

        def replicate(fold: int) -> Inference:
            rest = replace(moments, fold=fold)
            weighted = setting.adjusted(replace(plain, propensity=rest.propensity))[0]
            return refit(replace(weighted, leverage=arms.leverage), rest)

        analysis = replace(analysis, noise=_jackknife(analysis, replicate, moments.draws))
    return replace(analysis, approximation=moments.approximation)


def _floor_groups(case: Case, setting: Setting) -> int:
    groups = diagnose(case.sample(0), setting.specification, setting.design).groups
    if groups is None or groups < 2:
        raise NoFloorError(
            "variance_floor needs the number of independent groups, which for the analysed units "
            f"in this design is {'unknown' if groups is None else 'one'}. Fit without the floor."
        )
    return groups


def _jackknife(
    analysis: Analysis, replicate: Callable[[int], Inference], draws: int
) -> SimulationNoise:
    """Leave out each fold of the draws in turn, keeping the worst phi as it is."""
    bound, size = analysis.bound, analysis.size
    fits = map(replicate, range(FOLDS))
    values = np.array([(fit.case.contrasts[0], fit.replay(0, bound)) for fit in fits])
    noise = SimulationNoise(draws, *(np.sqrt((FOLDS - 1) * values.var(axis=0)) / size).tolist())
    lower, width = bound.lower / size, (analysis.estimate - bound.lower) / size
    if lower > 0 and noise.lower > min(lower / 3, width / 5):
        warn(
            f"The simulation error of a bound ({noise.lower:.4f}) is large beside the bound "
            f"({rounded_down(lower, 4)}) or its distance from the estimate ({width:.4f}), so it "
            "may be too high. Use more draws (four times as many halve the error), or exact "
            "moments.",
            DataWarning,
        )
    return noise
