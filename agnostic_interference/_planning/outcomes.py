"""The outcomes of a simulated experiment, from the simple model or from the user's."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._design.draws import Assignment
from .._errors import OptionError
from .._exposure.specification import Specification
from .._inference.sample.splits import is_binary
from .._study.experiment import Experiment
from .._study.outcomes import MAX_LEVELS, Outcome, with_cuts

Outcomes = Callable[[Array, np.random.Generator], tuple[Any, Any]]


@dataclass(frozen=True)
class Scenarios:
    """The `grid` of (share affected, base rate), or else the user's `model` and `cuts`.

    With `raising`, exposure turns an affected unit's outcome to 1 in the simple model; else to 0.
    """

    experiment: Experiment
    grid: tuple[tuple[float, float], ...]
    model: Outcomes | None
    cuts: Any
    raising: bool

    def __post_init__(self) -> None:
        if self.cuts is not None and self.model is None:
            raise OptionError("cuts needs your own outcomes=: the simple model's are 0 and 1.")

    def draw(
        self,
        specification: Specification,
        assignment: Assignment,
        rows: Array,
        rng: np.random.Generator,
    ) -> Iterator[tuple[dict[str, float], Outcome, Array]]:
        """Each scenario with each outcome and its affected units. `rows` are those analysed."""
        size = len(assignment.treated)
        names = [node.span.text for node in self.experiment.formula.outcomes]
        if self.model is not None:
            drawn = self.model(assignment.treated.copy(), rng)
            if not isinstance(drawn, tuple | list) or len(drawn) != 2:
                raise _malformed(size)
            outcomes = tuple(_outcome(name, _part(drawn[0], name), size) for name in names)
            for outcome in self._cut(outcomes):
                affected = np.asarray(_part(drawn[1], outcome.name))
                if affected.shape != (size,) or not np.isin(affected, (0, 1)).all():
                    raise _malformed(size)
                yield {}, outcome, affected
            return
        # The same random numbers serve every scenario, which makes their differences more precise.
        rank, luck = np.full(size, size), rng.random(size)
        rank[rows] = rng.permutation(len(rows))
        response = specification.arms(assignment) == int(self.raising)
        for share, base_rate in self.grid:
            affected = rank < round(share * len(rows))
            values = np.where(affected, response, luck < base_rate).astype(float)
            for name in names:
                yield {"affected": share, "base_rate": base_rate}, Outcome(name, values), affected

    def _cut(self, outcomes: tuple[Outcome, ...]) -> tuple[Outcome, ...]:
        """Attach the cuts. In one replication a cut may split nothing, which is no error."""
        cuts, subset = self.cuts, self.experiment.subset
        if cuts is not None and not isinstance(cuts, Mapping):
            takers = [y for y in outcomes if y.ordered and not is_binary(y, subset)]
            cuts = {outcome.name: cuts for outcome in takers or outcomes}
        return with_cuts(outcomes, cuts, np.zeros_like(subset))


def _part(drawn: Any, name: str) -> Any:
    if not isinstance(drawn, Mapping | pd.DataFrame):
        return drawn
    if name not in drawn:
        raise OptionError(f"outcomes returned {list(drawn)}, but the formula has {name!r}.")
    return drawn[name]


def _outcome(name: str, drawn: Any, size: int) -> Outcome:
    if np.shape(drawn) != (size,) or pd.isna(drawn := pd.Series(drawn).infer_objects()).any():
        raise _malformed(size)
    if drawn.dtype.kind in "iufb":
        return Outcome(name, drawn.to_numpy(dtype=float))
    labels = pd.Categorical(drawn)
    if not labels.ordered and len(labels.categories) > MAX_LEVELS:
        raise OptionError(f"outcomes may return at most {MAX_LEVELS} levels that have no order.")
    levels = tuple(map(str, labels.categories))
    return Outcome(name, labels.codes.astype(float), levels, bool(labels.ordered))


def _malformed(size: int) -> OptionError:
    return OptionError(
        f"outcomes must return (outcome, affected): an outcome for each of the {size:,} rows, none "
        "missing, and as many zeros and ones."
    )
