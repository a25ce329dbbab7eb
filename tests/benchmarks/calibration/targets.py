"""The targets, and which scenarios need more draws to be judged against them.

A call's run settles a scenario if the exact one-sided upper limit for its error rate is within the
target. Otherwise the scenario has a longer run, on fresh assignments. Only its last run is
reported, so the bad luck that sent it on does not count against it. One that truly misses a target
is settled by the first run with a chance of at most `RISK`. Later runs are dear, so after them a
scenario goes on only if its error rate is above the target, or within `NEAR` of it.
"""

import numpy as np
import pandas as pd
from scipy.stats import beta

KEY = ["setting", "scenario", "call"]
RUNS = (150, 500, 2000)
RISK, NEAR = 0.025, 0.01
SCORE_WRONG, SCORE_SCENARIOS, SCORE_UNWARNED = 0.06, 0.99, 0.065
DEFAULT_UNWARNED = 0.07
ORDINARY_WARNED = 0.10
LEAST_FITTED = 0.1
"""A scenario with a smaller share of its first run unrefused is not judged, but listed apart."""


def upper_limit(count, fits):
    """Clopper and Pearson's."""
    return np.where(count < fits, beta.isf(RISK, count + 1, np.maximum(fits - count, 1)), 1.0)


def lower_limit(count, fits):
    return 1 - upper_limit(fits - count, fits)


def too_few(run):
    return run["fits"] < LEAST_FITTED * run["draws"]


def unsettled(run, first=True):
    """A score call within its target for coverage is within the one for unwarned errors too."""
    default = run["call"] == "default"
    errors = run["unwarned"].where(default, run["wrong"])
    target = np.where(default, DEFAULT_UNWARNED, SCORE_WRONG)
    if first:
        return upper_limit(errors, run["fits"]) > target
    return errors > (target - NEAR) * run["fits"]


def to_run_again(run, first):
    """By setting and scenario, the calls that this run leaves open."""
    again = {}
    open_ = unsettled(run) & ~too_few(run) if first else unsettled(run, first=False)
    for setting, scenario, call in run.loc[open_, KEY].to_numpy().tolist():
        again.setdefault(setting, {}).setdefault(scenario, []).append(call)
    return again


def final(runs):
    """A row for each scenario and call: the errors of its last run, and all else from its first."""
    first = runs[0].set_index(KEY)
    last = pd.concat(runs).drop_duplicates(KEY, keep="last").set_index(KEY)
    found = first.assign(judged=~too_few(first), refused=1 - first["fits"] / first["draws"])
    for column in ("draws", "fits", "wrong", "unwarned", "sum_unwarned", "approximate"):
        found[column] = last[column]
    for column in ("wrong", "unwarned", "sum_unwarned", "approximate"):
        found[f"{column}_rate"] = found[column] / found["fits"]
    return found.reset_index()
