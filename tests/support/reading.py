"""The readers of outcomes, covariates and subgroups, called as the model calls them."""

import agnostic_interference as ai
from agnostic_interference._study.covariates import read_covariates
from agnostic_interference._study.experiment import read_experiment
from agnostic_interference._study.groups import read_groups
from agnostic_interference._study.outcomes import read_outcomes


def experiment(frame, formula="Y ~ X", design=None, subset=None):
    return read_experiment(
        formula,
        frame,
        design or ai.Complete(),
        treatment="X",
        treated=None,
        networks=None,
        ids=None,
        subset=subset,
        min_propensity=0,
    )


def outcomes(frame, formula="Y ~ X", cuts=None, **options):
    return read_outcomes(experiment(frame, formula, **options), cuts)


def covariates(frame, given, formula="Y ~ X", **options):
    read = experiment(frame, formula, **options)
    return read_covariates(read, given, read_outcomes(read))


def groups(frame, by, formula="Y ~ X", **options):
    read = experiment(frame, formula, **options)
    return read_groups(read, by, read_outcomes(read))
