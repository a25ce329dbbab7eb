"""Methods that maximise a quadratic variance over which active units are unaffected."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..._arrays import Array
from ..answers import Bound, Test
from ..optimiser.problem import Problem
from ..sample.case import Case
from .forms import Form
from .protocol import Inference

_Self = TypeVar("_Self", bound="WorstCase")


@dataclass
class WorstCase(Inference):
    """The paper's bound, under whichever variance `form` holds."""

    floors = True

    form: Form
    _problems: dict[int, Problem] = field(default_factory=dict, init=False)

    def problem(self, split: int) -> Problem:
        """The maximisation of one split."""
        if split not in self._problems:
            case = self.case
            program = self.form.program(case.active[:, split])
            self._problems[split] = Problem(program, len(case.arms), case.floor, case.settings)
        return self._problems[split]

    def bound(self, split: int, alpha: float, seconds: float) -> Bound:
        return self.problem(split).bound(alpha, seconds)

    def test(self, split: int, at_most: float, known: Bound) -> Test:
        return self.problem(split).test(at_most, known)

    @cached_property
    def all_ones(self) -> Array:
        """V of each split where no active unit is affected, and at least 0."""
        return np.maximum(self.form.at(self.case.active), 0)

    def narrowest(self, z: float) -> Array:
        """The half-width of each split at phi = 1. The maximum over phi can only be wider."""
        width = z * np.sqrt(self.all_ones + z * z * self.form.allowance)
        return np.maximum(width, self.case.floor.width(z))

    def ceilings(self, z: float) -> Array:
        return self.case.estimates - self.narrowest(z)

    def replay(self, split: int, bound: Bound) -> float:
        problem, z = self.problem(split), self.case.settings.critical_value(bound.alpha)
        return problem.size - problem.program.point(bound.removed).value(z)

    def record(self) -> dict[str, Any]:
        return {part.name: getattr(self.form, part.name) for part in fields(Form)}

    @classmethod
    def restore(cls: type[_Self], case: Case, record: dict[str, Any]) -> _Self:
        return cls(case, Form(**record))
