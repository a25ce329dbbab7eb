"""Analysing the rows of a model, term by term, so that rows share their probabilities."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from ._errors import NotEstimableError, SimulationError
from ._inference.analysis import Analysis, Setting, analyse
from ._inference.methods.registry import choose_method
from ._inference.sample.population import REASONS, Population, choose
from ._inference.sample.splits import is_binary
from ._inputs.networks.doubts import NO_LINKS, has_no_links
from ._moments.chooser import Probabilities
from ._options import Settings
from ._results.fit import Term
from ._study.covariates import Covariates
from ._study.experiment import Experiment
from ._study.rows import Row


def fit_term(
    experiment: Experiment, rows: Sequence[Row], covariates: Covariates | None, settings: Settings
) -> dict[str, tuple[Term, Exception | None]]:
    """The rows of one term by label, each with the error that kept it from being estimated."""
    assignment, specification = experiment.assignment, rows[0].comparison.specification
    assert assignment is not None
    candidates = np.any([row.candidates for row in rows], axis=0)
    literal = _literal_units(experiment, rows, covariates, settings)
    try:
        source = Probabilities(experiment, specification, assignment, candidates, settings, literal)
    except SimulationError as error:
        return {row.label: (_term(experiment, row, None, error), error) for row in rows}
    setting = Setting(
        specification, experiment.randomization, assignment, experiment.subset, covariates
    )
    fitted: dict[str, tuple[Term, Exception | None]] = {}
    for _, together in groupby(sorted(rows, key=_group_key), key=_group_key):
        populations = [(row, _population(experiment, source, row)) for row in together]
        among = populations[0][1].rows
        for _, population in populations[1:]:
            among = np.union1d(among, population.rows)
        for row, population in populations:
            try:
                _check(population, row)
                moments = source.moments(population.rows, among)
                found = analyse(setting, population, moments, row.outcome, settings)
                fitted[row.label] = _term(experiment, row, population, found), None
            except (NotEstimableError, SimulationError) as error:
                fitted[row.label] = _term(experiment, row, population, error), error
    return fitted


def _literal_units(
    experiment: Experiment, rows: Sequence[Row], covariates: Covariates | None, settings: Settings
) -> int:
    """The most candidates of any row that takes the paper's moments from draws."""
    sizes = [0]
    for row in rows if settings.simulated else ():
        binary = is_binary(row.outcome, experiment.subset)
        if choose_method(settings.cov_type, binary, covariates is not None).literal:
            sizes.append(int(row.candidates.sum()))
    return max(sizes)


def _group_key(row: Row) -> int:
    return -1 if row.group is None else int(row.group.rows.argmax())


def _population(experiment: Experiment, source: Probabilities, row: Row) -> Population:
    chosen = experiment.subset if row.group is None else row.group.rows
    least = experiment.min_propensity
    return choose(source.propensities, source.rows, chosen, row.candidates, least)


def _check(population: Population, row: Row) -> None:
    """Refuse an empty population, naming an empty network if that is the cause."""
    links = row.comparison.links
    if not len(population.rows) and links is not None and has_no_links(links):
        raise NotEstimableError(NO_LINKS)
    population.check()


def _term(
    experiment: Experiment, row: Row, population: Population | None, found: Analysis | Exception
) -> Term:
    return Term(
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
