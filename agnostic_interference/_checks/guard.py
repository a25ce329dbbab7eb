"""What a guard is: a function that takes the `Evidence` and yields `Finding`s."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal

from .._arrays import Array
from .._design.arms import Treatment
from .._design.lottery import Imbalance, Stage
from .._study.covariates import Covariates
from .._study.experiment import Experiment
from .._study.outcomes import Outcome
from .._study.rows import Subgroup

LEVEL = 1e-3
"""An imbalance is reported if its p-value, times the number looked at, is below this."""


@dataclass(frozen=True)
class Evidence:
    """The inputs that have been read so far.

    Attributes
    ----------
    experiment
        The `table`, the `design` and its `law`, the `assignment`, the `subset` of rows to analyse,
        and the terms (`comparisons`).
    planning
        Whether the study is only planned. It then has no outcomes, and may have no assignment.
    missing
        What the user wants done about missing outcomes: "drop", "worst" or "raise".
    """

    experiment: Experiment
    planning: bool
    missing: str
    outcomes: tuple[Outcome, ...] = ()
    covariates: Covariates | None = None
    groups: tuple[Subgroup, ...] = ()

    @property
    def treatment(self) -> Treatment:
        """The treatment column, with its arms and who was eligible. Only planning can lack it."""
        assert self.experiment.assigned is not None
        return self.experiment.assigned

    def imbalance(self, values: Array) -> tuple[Imbalance, Stage]:
        """How far the sum of the rows' values over the treated is from what the design gives.

        In a design of several stages, that in the stage where it is farthest; and that stage.
        """
        each = [(stage.imbalance(values), stage) for stage in self.experiment.stages]
        worst, stage = min(each, key=lambda found: found[0].pvalue)
        return Imbalance(worst.z, min(1.0, worst.pvalue * len(each))), stage


@dataclass(frozen=True)
class Finding:
    """Something to tell the user.

    A "note" goes in the summary. A "warning" is a DataWarning, which the summary repeats. A
    "refusal" is a DataError. A warning that names a `column` may well hold for other columns too,
    so those with the same `advice` are given as one, once all the inputs are read.
    """

    kind: Literal["note", "warning", "refusal"]
    text: str
    column: str | None = None
    advice: str = ""


Guard = Callable[[Evidence], Iterable[Finding]]
