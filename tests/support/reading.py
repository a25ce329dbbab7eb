"""The readers of outcomes, covariates and subgroups, called and checked as the model does."""

import agnostic_interference as ai
from agnostic_interference._checks.guard import Evidence
from agnostic_interference._pipeline import read_columns
from agnostic_interference._study.experiment import read_experiment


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


def _read(frame, formula, covariates=None, by=None, cuts=None, **options):
    evidence = Evidence(experiment(frame, formula, **options), planning=False, missing="drop")
    return read_columns(evidence, covariates, by, cuts)[0]


def outcomes(frame, formula="Y ~ X", cuts=None, **options):
    return _read(frame, formula, cuts=cuts, **options).outcomes


def covariates(frame, given, formula="Y ~ X", **options):
    return _read(frame, formula, covariates=given, **options).covariates


def groups(frame, by, formula="Y ~ X", **options):
    return _read(frame, formula, by=by, **options).groups
