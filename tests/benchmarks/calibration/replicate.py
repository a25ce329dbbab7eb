"""One setting of the study: drawn from the seed, and replicated with each of its scenarios."""

import time
import warnings
from collections import Counter

import numpy as np

import agnostic_interference as ai

from .dose_families import DOSE_FAMILIES
from .dose_world import DoseWorld, dose_scenarios
from .families import FAMILIES, GENERAL, ORDINARY, SETTINGS
from .library import impatient
from .scenarios import draw_scenario
from .settings import deal, draw_setting
from .verdicts import CALLS, COUNTS, verdicts
from .world import Call, World

LEAST_UNITS = 20
FULL = {"score": 10, "trimmed": 2, "default": 2}
FULL_IF_ORDINARY = {"score": 50, "trimmed": 50, "default": 2}
FULL_IF_DOSE = {"score": 3, "trimmed": 1, "default": 0}
"""So many of the first replications are public fits whatever their bound. They count warnings."""
COMPARED = 3
"""So many compare the score bound with the residual one, where a tenth or more are affected."""


def build(seed, number):
    """A setting and its scenarios. One that the design leaves too few units to analyse is redrawn.

    That depends on the design alone, and on no outcome or verdict.
    """
    name, turn = SETTINGS[number]
    family = FAMILIES[name]
    for attempt in range(200):
        rng = np.random.default_rng([seed, 1, number, attempt])
        if name == GENERAL:
            *_, card = deal(np.random.default_rng([seed, 0]), turn + 1)
            setting = draw_setting(rng, card)
        else:
            setting = family.draw(rng, name, turn)
        if name in DOSE_FAMILIES:
            with impatient(setting.approximate):
                world = DoseWorld(setting, setting.lottery.draw(rng))
                if len(world.engine.analysed(world.everyone, "auto")) >= LEAST_UNITS:
                    return world, dose_scenarios(rng, world, family.recipe, family.scenarios)
            continue
        world = World(setting, setting.lottery.draw(rng))
        if len(world.engine.analysed(world.everyone, "auto")) >= LEAST_UNITS:
            propensity = world.lowest_propensities()
            return world, [
                draw_scenario(rng, setting, propensity, family.recipe, tightest=not k)
                for k in range(family.scenarios)
            ]
    raise RuntimeError(f"No setting of the kind {setting.card} has units to analyse.")


def assignments(world, seed, number, replications):
    """Move the world through these replications. Each has a seed of its own."""
    for replication in replications:
        rng = np.random.default_rng([seed, 2, number, replication])
        world.assign(world.setting.lottery.draw(rng))
        yield replication


def describe(world, scenario):
    setting, rows = world.setting, world.analysed(scenario, CALLS["score"])
    return {
        **vars(setting.card),
        "formula": setting.right_side,
        "kind": f"ranked {scenario.kind}" if scenario.ranked else scenario.kind,
        "response": getattr(scenario, "response", ""),
        "missing": scenario.missing,
        "pattern": scenario.pattern,
        "placement": scenario.placement,
        "chases": scenario.chases,
        "direction": scenario.direction,
        "covariates": 0 if scenario.covariates is None else scenario.covariates.shape[1],
        "groups": len(rows),
        "n": sum(map(len, rows)),
        "truth": int(world.truth(scenario, CALLS["score"]).sum()),
    }


def compared_bounds(world, scenario):
    """The score and residual bounds in units, with `min_propensity="auto"`; 0 if refused."""
    with world.engine.reusing_probabilities():
        fits = [world.fit(scenario, Call(method, "auto")) for method in ("score", "residual")]
    return [0.0 if seen is None else seen.lower.sum() for seen in fits]


def replicate(seed, number, replications, only=None):
    """A record for each scenario and call of a setting: what it is, and its counts.

    `only` maps some of the scenarios, by number, to the calls that are wanted of them.
    """
    start = time.process_time()
    world, scenarios = build(seed, number)
    only = only or dict.fromkeys(range(len(scenarios)), tuple(CALLS))
    described = {k: describe(world, scenarios[k]) for k in only}
    counts = {(k, call): Counter() for k, calls in only.items() for call in calls}
    bounds = {k: [] for k in only}
    first = FULL_IF_ORDINARY if world.setting.card.family == ORDINARY else FULL
    compared = COMPARED
    if world.setting.card.family in DOSE_FAMILIES:  # they have no residual bound
        first, compared = FULL_IF_DOSE, 0
    with impatient(world.setting.approximate), warnings.catch_warnings():
        warnings.simplefilter("ignore", ai.InterferenceWarning)
        for replication in assignments(world, seed, number, replications):
            full = [call for call in CALLS if replication < first[call]]
            for k, calls in only.items():
                for call, found in verdicts(world, scenarios[k], full, calls).items():
                    counts[k, call] += found
                if replication < compared and described[k]["truth"] >= described[k]["n"] / 10:
                    bounds[k].append(compared_bounds(world, scenarios[k]))
    seconds, records = (time.process_time() - start) / len(counts), []
    for (k, call), found in counts.items():
        record = {"setting": number, "scenario": k, "call": call, **described[k]}
        record |= {"draws": len(replications), "seconds": seconds}
        record |= {name: int(found[name]) for name in COUNTS}
        if bounds[k]:
            means = np.mean(bounds[k], axis=0) / record["n"]
            record |= zip(("score_bound", "residual_bound"), means.tolist())
        records.append(record)
    return records
