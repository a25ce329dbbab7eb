"""The outcomes of a simulated experiment, from the simple model or from the user's."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._design.draws import Assignment
from .._errors import OptionError
from .._exposure.specification import Specification
from .._inference.sample.splits import is_binary
from .._inputs.formula.expression import Node
from .._inputs.formula.syntax import is_ranked
from .._study.experiment import Experiment
from .._study.outcomes import MAX_LEVELS, Outcome, with_cuts

Outcomes = Callable[[Array, np.random.Generator], tuple[Any, Any]]

_DRAWS_FOR_SHARES = 50
"""Enough to meet the lowest and the highest share, since every draw has many clusters."""


@dataclass(frozen=True)
class Scenarios:
    """The `grid` of (share affected, base rate), or else the user's `model` and `cuts`.

    With `raising`, exposure raises an affected unit's outcome in the simple model; else it lowers
    it. The outcome is continuous if there is an `effect_size`, and otherwise 0 or 1.
    """

    experiment: Experiment
    grid: tuple[tuple[float, float], ...]
    model: Outcomes | None
    cuts: Any
    raising: bool
    effect_size: float | None = None

    def __post_init__(self) -> None:
        if self.cuts is not None and self.model is None and self.effect_size is None:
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
        nodes = self.experiment.formula.outcomes
        if self.model is not None:
            drawn = self.model(assignment.treated.copy(), rng)
            if not isinstance(drawn, tuple | list) or len(drawn) != 2:
                raise _malformed(size)
            outcomes = tuple(_outcome(node, _part(drawn[0], node), size) for node in nodes)
            for node, outcome in zip(nodes, self._cut(outcomes)):
                affected = np.asarray(_part(drawn[1], node))
                if affected.shape != (size,) or not np.isin(affected, (0, 1)).all():
                    raise _malformed(size)
                yield {}, outcome, affected
            return
        # The same random numbers serve every scenario, which makes their differences more precise.
        rank, luck = np.full(size, size), rng.random(size)
        rank[rows] = rng.permutation(len(rows))
        response = self._response(specification, assignment)
        for share, base_rate in self.grid:
            affected = rank < round(share * len(rows))
            if self.effect_size is None:
                scenario = {"affected": share, "base_rate": base_rate}
                values = (luck < np.where(affected, response, base_rate)).astype(float)
            else:
                from scipy.special import ndtri  # scipy.special is slow to import

                scenario = {"affected": share}
                values = ndtri(luck) + self.effect_size * affected * (response - 0.5)
            outcomes = tuple(Outcome(y.span.text, values, ranked=is_ranked(y)) for y in nodes)
            for outcome in self._cut(outcomes):
                yield scenario, outcome, affected

    def _response(self, specification: Specification, assignment: Assignment) -> Array:
        """From 0 to 1: how far each unit's exposure pushes its outcome up, if it is affected."""
        if not specification.dose:
            return specification.arms(assignment) == int(self.raising)
        (dose,) = specification.contrast
        if dose.saturation is None:
            free = self.experiment.law.left_to_chance.astype(float)
            reached = dose.weights.total(free * (assignment.treated == 1))
            span = dose.weights.total(free)
        else:
            lowest, highest = self._share_range
            reached, span = dose.amount(assignment) - lowest, np.array(highest - lowest)
        fraction = np.nan_to_num(reached / np.where(span > 0, span, np.inf)).clip(0, 1)
        return fraction if self.raising else 1 - fraction

    @cached_property
    def _share_range(self) -> tuple[float, float]:
        """The lowest and the highest share that a two-stage design assigns."""
        rng = np.random.default_rng(0)
        shares = self.experiment.law.draw(rng, 0, _DRAWS_FOR_SHARES).saturation
        assert shares is not None
        return float(np.nanmin(shares)), float(np.nanmax(shares))

    def _cut(self, outcomes: tuple[Outcome, ...]) -> tuple[Outcome, ...]:
        """Attach the cuts. In one replication a cut may split nothing, which is no error."""
        cuts, subset = self.cuts, self.experiment.subset
        if cuts is not None and not isinstance(cuts, Mapping):
            takers = [y for y in outcomes if y.ordered and not (y.ranked or is_binary(y, subset))]
            cuts = {outcome.name: cuts for outcome in takers or outcomes}
        return with_cuts(outcomes, cuts, np.zeros_like(subset))


def _part(drawn: Any, node: Node) -> Any:
    """What the user's model gave for one outcome. ``rank(Y)`` may stand under ``Y``."""
    if not isinstance(drawn, Mapping | pd.DataFrame):
        return drawn
    name = node.span.text
    if name not in drawn and is_ranked(node):
        name = node.parts[0].span.text
    if name not in drawn:
        raise OptionError(f"outcomes returned {list(drawn)}, but the formula has {name!r}.")
    return drawn[name]


def _outcome(node: Node, drawn: Any, size: int) -> Outcome:
    name, ranked = node.span.text, is_ranked(node)
    if np.shape(drawn) != (size,) or pd.isna(drawn := pd.Series(drawn).infer_objects()).any():
        raise _malformed(size)
    if drawn.dtype.kind in "iufb":
        return Outcome(name, drawn.to_numpy(dtype=float), ranked=ranked)
    labels = pd.Categorical(drawn)
    if ranked and not labels.ordered:
        raise OptionError(
            f"{name} needs an order, and outcomes returned levels that have none. Return numbers, "
            "or pandas.Categorical(..., categories=[...], ordered=True)."
        )
    if not labels.ordered and len(labels.categories) > MAX_LEVELS:
        raise OptionError(f"outcomes may return at most {MAX_LEVELS} levels that have no order.")
    levels = tuple(map(str, labels.categories))
    return Outcome(name, labels.codes.astype(float), levels, bool(labels.ordered), ranked=ranked)


def _malformed(size: int) -> OptionError:
    return OptionError(
        f"outcomes must return (outcome, affected): an outcome for each of the {size:,} rows, none "
        "missing, and as many zeros and ones."
    )
