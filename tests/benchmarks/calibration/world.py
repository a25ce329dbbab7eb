"""A setting under one assignment after another: its outcomes, and the fits a user would make."""

import warnings
from dataclasses import dataclass

import numpy as np

import agnostic_interference as ai

from .library import SOLVER, Engine


@dataclass(frozen=True)
class Call:
    """The options by which the fits under study differ."""

    cov_type: str
    min_propensity: float | str = 0.0


@dataclass(frozen=True)
class Seen:
    """What a user sees: each row's simultaneous bound and size, and any warning about a bound."""

    lower: np.ndarray
    size: np.ndarray
    warned: bool


def doubts_the_bound(warning):
    """Notes on the data, and a solver that stopped early, are no warning of a false finding."""
    return issubclass(warning.category, ai.SmallSampleWarning) or "too high" in str(warning.message)


class World:
    """A setting, read once. `assign` moves it to another assignment."""

    engine_type = Engine

    def __init__(self, setting, columns):
        self.setting, self.columns = setting, columns
        self.everyone = np.ones(len(setting.degree), dtype=bool)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ai.InterferenceWarning)
            self.engine = self.engine_type(self.model({"Y": 0.0}))
        self.assign(columns)

    def assign(self, columns):
        self.columns = columns
        self.exposed, self.held = self.setting.respond(columns)
        self.arm = self.engine.assign(columns["X"], columns.get("share"))

    def lowest_propensities(self):
        """By row and arm, and NaN without positivity."""
        rows, found = self.engine.analysed(self.everyone, 0.0), np.full((len(self.arm), 2), np.nan)
        found[rows] = self.engine.propensities(rows, lowest=True)
        return found

    def outcome(self, scenario):
        """The scenario's outcomes under the present assignment, before any go missing."""
        rows, contrast = self.engine.analysed(self.everyone, "auto"), np.zeros(len(self.arm))
        arm, propensity = self.arm[rows], self.engine.propensities(rows)
        contrast[rows] = (arm == 1) / propensity[:, 1] - (arm == 0) / propensity[:, 0]
        return scenario.outcome(self.exposed, self.held, contrast).astype(float)

    def observed(self, scenario):
        """The outcomes as the user has them."""
        return scenario.observed(self.outcome(scenario), self.exposed, self.columns["X"])

    def analysed(self, scenario, call):
        """The units of each row of the result."""
        return [self.engine.analysed(mask, call.min_propensity) for mask in scenario.candidates]

    def truth(self, scenario, call):
        """How many of them are affected, for each row."""
        return np.array([scenario.affected[rows].sum() for rows in self.analysed(scenario, call)])

    def model(self, more, ranked=False, **options):
        """The model that a user would write for the present assignment, with `more` columns."""
        setting, lottery = self.setting, self.setting.lottery
        data, right_side = lottery.data.assign(**self.columns, **more), setting.right_side
        if "arm" in self.columns:
            data["X"] = data.pop("arm")
            right_side = right_side.replace("X == 0", "X == 'none'")
            right_side = right_side.replace("X == 1", "X == 'cash'")
        return ai.InterferenceModel(
            f"{'rank(Y)' if ranked else 'Y'} ~ {right_side}",
            data,
            lottery.design,
            treatment="X",
            networks=setting.networks,
            **lottery.options,
            **options,
        )

    def fit(self, scenario, call):
        """A public fit, and its `confint` with Bonferroni's rule. None if it is refused."""
        y = self.observed(scenario)
        more = {"Y": y if scenario.levels is None else np.array(scenario.levels)[y.astype(int)]}
        options = {"min_propensity": call.min_propensity, "missing": scenario.missing or "raise"}
        if scenario.covariates is not None:
            columns = {f"c{k}": column for k, column in enumerate(scenario.covariates.T)}
            more, options["covariates"] = more | columns, list(columns)
        if scenario.group is not None:
            more["part"], options["by"] = scenario.group, "part"
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                model = self.model(more, scenario.ranked, **options)
                caught.clear()
                result = model.fit(
                    cov_type=call.cov_type,
                    direction=scenario.direction,
                    solver=SOLVER,
                    progress=False,
                )
            except ai.InterferenceError:
                return None
            bounds = result.confint(scale="units", adjust="bonferroni").fillna(0)
        warned = any(map(doubts_the_bound, caught))
        return Seen(bounds["lower"].to_numpy(), bounds["upper"].to_numpy(), warned)
