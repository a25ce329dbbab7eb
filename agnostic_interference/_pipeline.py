"""The steps from the user's inputs to a bound, for a real experiment and a simulated one alike.

1. `read_study` reads and checks the inputs.
2. `TermPipeline` gets a term's probabilities, picks each row's units, and analyses each outcome.

`fit` takes every row of a study through them once. Planning does so for each draw of the design.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from ._arrays import Array
from ._checks import registry as checks
from ._checks.guard import Evidence
from ._checks.registry import run_checks
from ._design.draws import Assignment
from ._errors import NotEstimableError, SimulationError, gathering, recording
from ._inference.analysis import Analysis, ObservedTerm, analyse
from ._inference.methods.protocol import Inference
from ._inference.methods.registry import choose_method
from ._inference.sample.population import REASONS, Population, choose
from ._inference.sample.splits import is_binary
from ._inputs.networks.doubts import NO_LINKS, has_no_links
from ._limits import memory_guard
from ._moments.chooser import Probabilities, or_simulated
from ._moments.tables import Needs
from ._options import Settings
from ._progress import progress_bar
from ._results.fit import WARNING, Fit, FittedRow
from ._study.covariates import Covariates, read_covariates
from ._study.experiment import Comparison, Experiment, read_experiment
from ._study.outcomes import Outcome, read_outcome, with_cuts
from ._study.rows import Row, Subgroup, list_rows, read_groups


@dataclass(frozen=True)
class Study:
    """All the inputs, read and checked. A planned study has no outcomes yet, and so no `rows`."""

    experiment: Experiment
    covariates: Covariates | None
    groups: tuple[Subgroup, ...]
    rows: tuple[Row, ...]
    notes: tuple[str, ...]

    def method_for(self, outcome: Outcome, cov_type: str) -> type[Inference]:
        """The inference method that a `cov_type` comes to for this outcome."""
        binary = is_binary(outcome, self.experiment.subset)
        return choose_method(cov_type, binary, self.covariates is not None)

    def under(self, assignment: Assignment) -> Study:
        """The same study, had the design drawn this assignment."""
        law = self.experiment.law.given_counts(assignment)
        return replace(self, experiment=replace(self.experiment, law=law, assignment=assignment))


def read_study(
    formula: str,
    data: Any,
    design: Any,
    *,
    covariates: Any,
    by: Any,
    cuts: Any = None,
    missing: str = "drop",
    planning: bool = False,
    **options: Any,
) -> Study:
    """The `options` are those of `read_experiment`."""
    with memory_guard(), recording() as warned, gathering():
        experiment = read_experiment(formula, data, design, planning=planning, **options)
        evidence, found = read_columns(
            Evidence(experiment, planning, missing), covariates, by, cuts
        )
    notes = (
        *(WARNING + text for text in warned),
        *experiment.notes,
        *(note for outcome in evidence.outcomes for note in outcome.notes),
        *(evidence.covariates.notes if evidence.covariates else ()),
        *found,
        *run_checks(checks.MISSING_OUTCOMES, evidence),
    )
    rows = list_rows(experiment, evidence.outcomes, evidence.groups, missing)
    return Study(experiment, evidence.covariates, evidence.groups, rows, notes)


def read_columns(
    evidence: Evidence, covariates: Any, by: Any, cuts: Any
) -> tuple[Evidence, list[str]]:
    """Add the outcomes, the covariates and the subgroups, checking each step before the next.

    Also returns the notes of the checks.
    """
    experiment = evidence.experiment
    notes = run_checks(checks.EXPERIMENT, evidence)

    if not evidence.planning:
        outcomes: tuple[Outcome, ...] = ()
        for node in experiment.formula.outcomes:
            outcomes += (read_outcome(node, experiment),)
            notes += run_checks(checks.EACH_OUTCOME, replace(evidence, outcomes=outcomes[-1:]))
        notes += run_checks(checks.ALL_OUTCOMES, replace(evidence, outcomes=outcomes))
        outcomes = with_cuts(outcomes, cuts, experiment.subset, experiment)
        evidence = replace(evidence, outcomes=outcomes)

    evidence = replace(evidence, covariates=read_covariates(experiment, covariates))
    notes += run_checks(checks.COVARIATES, evidence)

    evidence = replace(evidence, groups=read_groups(experiment, by))
    notes += run_checks(checks.WHOLE_STUDY, evidence)
    return evidence, notes


class TermPipeline:
    """One term under the study's assignment. Its outcomes and subgroups share the probabilities.

    `candidates` marks the rows of the data that any of them may use. `literal` is the most units
    of any that will take the paper's moments from draws.
    """

    def __init__(
        self,
        study: Study,
        comparison: Comparison,
        settings: Settings,
        candidates: Array,
        literal: int = 0,
    ) -> None:
        self._study, self._comparison, self._settings = study, comparison, settings
        self._candidates, experiment = candidates, study.experiment
        assert experiment.assignment is not None
        self._probabilities = Probabilities(
            experiment,
            comparison.specification,
            experiment.assignment,
            candidates,
            settings,
            literal,
        )

    def under(self, study: Study) -> TermPipeline:
        """The same term under another assignment, with these probabilities if they still hold."""
        vary = self._comparison.specification.conditional or self._settings.simulated
        if vary or not study.experiment.law.draws_like(self._study.experiment.law):
            return TermPipeline(study, self._comparison, self._settings, self._candidates)
        same = copy(self)
        same._study = study
        return same

    def forget(self) -> None:
        """Let go of the pair tables made so far."""
        self._probabilities.forget()

    def population(self, group: Subgroup | None, candidates: Array | None = None) -> Population:
        """The units of the subgroup, or of the subset, that are analysed. It may be empty.

        The `candidates` are those of them that have an outcome; by default all.
        """
        experiment, source = self._study.experiment, self._probabilities
        chosen = experiment.subset if group is None else group.rows
        candidates = chosen if candidates is None else candidates
        least = experiment.min_propensity
        return choose(source.propensities, source.rows, chosen, candidates, least)

    def analyse(
        self,
        population: Population,
        outcome: Outcome,
        cov_type: str,
        *,
        among: Array | None = None,
        brief: bool = False,
    ) -> Analysis:
        """Estimate and bound, or raise NotEstimableError.

        Populations that lie `among` the same rows share one pair table. `brief` skips what only a
        summary shows.
        """
        study, links = self._study, self._comparison.links
        if not len(population.rows) and links is not None and has_no_links(links):
            raise NotEstimableError(NO_LINKS)
        population.check()
        experiment, specification = study.experiment, self._comparison.specification
        assert experiment.assignment is not None
        observed = ObservedTerm(
            specification,
            experiment.law,
            experiment.assignment,
            experiment.subset,
            study.covariates,
        )
        moments = self._probabilities.moments(population.rows, among)
        method = study.method_for(outcome, cov_type)
        return analyse(observed, population, moments, outcome, method, self._settings, brief=brief)


_Attempt = tuple[Population | None, Analysis | Exception]


def fit(study: Study, settings: Settings, progress: bool | str) -> Fit:
    """Analyse every row, and warn of what the user must know. Some rows may fail, but not all."""
    experiment, rows, attempts = study.experiment, study.rows, dict[str, _Attempt]()
    with memory_guard(), recording() as warned, progress_bar(progress, len(rows), "term") as bar:
        for comparison in experiment.comparisons:
            attempts |= or_simulated(
                partial(_fit_term, study, comparison), settings, experiment.law
            )
            bar.done = len(attempts)
    terms = tuple(_result_row(experiment, row, *attempts[row.label]) for row in rows)
    if not any(term.analysis for term in terms):
        error = attempts[rows[0].label][1]
        assert isinstance(error, Exception)
        raise type(error)("\n".join(f"{term.label}: {term.failure}" for term in terms))
    fitted = Fit(
        experiment.formula.text,
        str(experiment.treatment),
        experiment.law.description,
        experiment.estimand,
        len(experiment.table),
        int(experiment.subset.sum()),
        settings,
        terms,
        (*study.notes, *(WARNING + text for text in warned)),
        study.groups[0].column if study.groups else None,
        study.covariates.names if study.covariates else (),
    )
    fitted.warn()
    return fitted


def _fit_term(study: Study, comparison: Comparison, settings: Settings) -> Mapping[str, _Attempt]:
    """The rows of one term, by label."""
    rows = [row for row in study.rows if row.comparison is comparison]
    candidates = np.any([row.candidates for row in rows], axis=0)
    try:
        term = TermPipeline(
            study, comparison, settings, candidates, _literal(study, rows, settings)
        )
    except SimulationError as error:
        return {row.label: (None, error) for row in rows}
    attempts: dict[str, _Attempt] = {}
    for group in sorted(study.groups, key=lambda group: group.rows.argmax()) or (None,):
        own = [(row, term.population(group, row.candidates)) for row in rows if row.group is group]
        among = reduce(np.union1d, (population.rows for _, population in own))
        for row, population in own:
            try:
                found = term.analyse(population, row.outcome, settings.cov_type, among=among)
                attempts[row.label] = population, found
            except (NotEstimableError, SimulationError) as error:
                attempts[row.label] = population, error
            if settings.simulated and not all(np.array_equal(p.rows, among) for _, p in own):
                term.forget()  # from draws, each population has tables of its own
        term.forget()
    return attempts


def _literal(study: Study, rows: Sequence[Row], settings: Settings) -> int:
    """The most candidates of any row that takes the paper's moments from draws."""
    sizes = [
        int(row.candidates.sum())
        for row in (rows if settings.simulated else ())
        if study.method_for(row.outcome, settings.cov_type).needs is Needs.LITERAL
    ]
    return max(sizes, default=0)


def _result_row(
    experiment: Experiment, row: Row, population: Population | None, found: Analysis | Exception
) -> FittedRow:
    return FittedRow(
        row.label,
        row.outcome.name,
        row.comparison.label,
        row.group and row.group.label,
        found if isinstance(found, Analysis) else None,
        None if isinstance(found, Analysis) else str(found),
        [] if population is None else experiment.table.ids.labels[population.left_out].tolist(),
        [] if population is None else [REASONS[reason] for reason in population.reason],
        row.comparison.links if isinstance(found, Analysis) else None,
    )
