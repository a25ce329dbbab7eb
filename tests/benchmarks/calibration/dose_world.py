"""The outcomes of the families for doses and ranks.

An affected unit responds to its recentred dose, (c - mu) / m. Whatever its T, that can be above 1
and below -1, so a response that turns between the two makes the unit truly affected.
"""

from dataclasses import dataclass, replace

import numpy as np

from .dose_library import DoseEngine
from .scenarios import BINARY, Recipe, Scenario, draw_scenario, pick
from .world import World

PILOT_DRAWS = 10


@dataclass(frozen=True)
class DoseRecipe(Recipe):
    """`ranked` is the share of `rank(Y)` among the outcomes that are not binary.

    With `built`, the setting's data say who `responds`, and all others always have the outcome 1.
    """

    ranked: float = 1.0
    responses: tuple = ("sharp", "sharp", "linear")
    built: bool = False


@dataclass(frozen=True)
class DoseScenario(Scenario):
    """A "sharp" response turns at the mean dose. A "linear" one adds a multiple of the dose.

    A binary outcome is linear on average: each unit turns at its own point of the dose's range.
    """

    response: str = "sharp"
    turns_at: np.ndarray | float = 0.0


class DoseWorld(World):
    """A setting whose `respond` gives no exposure responds to the dose."""

    engine_type = DoseEngine

    def assign(self, columns):
        super().assign(columns)
        if self.exposed is None:
            self.exposed = self.engine.recentred > 0

    def outcome(self, scenario):
        dose = self.engine.recentred
        if dose is None:
            return super().outcome(scenario)
        if scenario.response == "linear" and scenario.kind not in BINARY:
            slope = scenario.affected * scenario.sign * scenario.level / 5
            return scenario.latent + 0.7 * self.held + slope * dose
        high = dose > scenario.turns_at if scenario.response == "linear" else self.exposed
        return scenario.outcome(high, self.held, dose).astype(float)

    def dose_range(self, rng):
        """The least and greatest recentred doses that each unit is known to reach or pass."""
        low, high = -np.ones(len(self.arm)), np.ones(len(self.arm))
        for _ in range(PILOT_DRAWS):
            self.assign(self.setting.lottery.draw(rng))
            dose = self.engine.recentred
            low, high = np.minimum(low, dose), np.maximum(high, dose)
        return low, high


def built_scenarios(world):
    responds = world.setting.lottery.data["responds"].to_numpy()
    ones = np.ones(len(responds))
    given = "binary", "always 1", "built", ones, responds, ones, False, 0.0
    return [DoseScenario(*given, direction, None, None) for direction in ("positive", "either")]


def dose_scenarios(rng, world, recipe, count):
    """Under a threshold, every outcome is ranked."""
    if recipe.built:
        return built_scenarios(world)
    propensity, threshold = world.lowest_propensities(), world.engine.recentred is None
    found, limits = [], None
    for k in range(count):
        drawn = draw_scenario(rng, world.setting, propensity, recipe, not k and not threshold)
        ranked = threshold or (drawn.kind not in BINARY and rng.random() < recipe.ranked)
        scenario = replace(DoseScenario(**vars(drawn)), ranked=ranked)
        can_be_linear = drawn.kind in (*BINARY, "shift") and drawn.affected.any() and not threshold
        if can_be_linear and pick(rng, recipe.responses) == "linear":
            limits = limits or world.dose_range(rng)
            scenario = replace(scenario, response="linear", turns_at=rng.uniform(*limits))
        found.append(scenario)
    return found
