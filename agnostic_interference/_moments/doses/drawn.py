"""A dose's moments from draws, where the design gives them no closed form.

The bar may fix the own treatment, and no other: only then can the draws show each unit's dose under
every value of what is fixed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._arrays import Array, divide
from ..._design.draws import Assignment
from ..._design.law import Law
from ..._errors import NotEstimableError, SimulationError
from ..._exposure.specification import Specification
from ..._limits import check_limit
from ..._options import Simulated
from ..factored import FactoredMatrix, Product, scale_rows
from ..recentred import TIE, Covariance, Recentred, arm_propensities
from ..simulation.draws import FOLDS, Draws
from ..tables import Propensities

FEWEST_DRAWS = 50
"""So many draws must put an analysed unit on each side of its mean, and compare each pair."""


class DrawnDoses:
    """For the units in `rows`. Arrays with a first axis of *states* are by what the bar fixes."""

    def __init__(
        self,
        specification: Specification,
        law: Law,
        assignment: Assignment,
        rows: Array,
        simulated: Simulated,
    ) -> None:
        if len(specification.given_treatments) > specification.given_own:
            raise NotEstimableError(
                "A dose's covariances must come from draws here, as under a Custom design or with "
                "saturations permuted in small strata. Draws cannot show a dose under every "
                "treatment of neighbors(...). Hold only the own treatment fixed, as in '| X', or "
                "compare by exposure(...)."
            )
        self._draws, self._rows = Draws(specification, law, simulated, rows), rows
        self._weights = specification.contrast[0].weights.take(rows)
        self._treated, self._own = assignment.treated, assignment.treated[rows].astype(np.int64)
        self._wanted = {value for _, value in specification.required}
        self._given = specification.given_own
        self._tie = TIE * self._weights.total(np.ones(len(assignment.treated)))

    def _chunks(self) -> Iterator[tuple[Array, Array]]:
        """The doses, units by draws; and for each state, the draws that are in it and meet R."""
        for fold in range(FOLDS):
            for drawn in self._draws.assignments(fold):
                own = drawn.treated[self._rows]
                states = np.array([~own, own] if self._given else [np.ones_like(own)])
                for value in self._wanted:
                    states &= own == value
                yield self._weights.total(drawn.treated.astype(float)), states

    def _excess(self, dose: Array, mean: Array) -> Array:
        excess = dose - mean[..., None]
        return excess * (np.abs(excess) > self._tie[:, None])

    def recentred(self) -> Recentred:
        """The units' recentred doses and their propensities."""
        count, total = np.zeros((2, 1 + self._given, len(self._rows)))
        for dose, states in self._chunks():
            count += states.sum(axis=2)
            total += (states * dose).sum(axis=2)
        mean, sums = divide(total, count), np.zeros((2, 3, *count.shape))
        for dose, states in self._chunks():
            excess = self._excess(dose, mean) * states
            for arm, side in enumerate((np.maximum(-excess, 0), np.maximum(excess, 0))):
                sums[arm] += [(side > 0).sum(axis=2), side.sum(axis=2), (side**2).sum(axis=2)]
        scale, squares = divide(sums[1, 1], count), divide(sums[:, 2], count)
        chance = 1.0 * (count > 0) if self._given else count / self._draws.count
        each = np.array(
            [arm_propensities(m, s.T, p) for m, s, p in zip(scale, squares.swapaxes(0, 1), chance)]
        )
        possible = (count > 0) | bool(self._wanted)  # with R, a state that never came up fails it
        lowest = np.where(possible[:, :, None], each, np.inf).min(axis=0)

        seen = self._own * self._given, np.arange(len(self._rows))
        meets = np.all([self._own == value for value in self._wanted], axis=0)
        compared = divide(meets * (scale[seen] > 0) * 1.0, chance[seen])
        excess = self._excess(self._weights.total(self._treated[:, None] * 1.0), mean[seen])[:, 0]
        fewest = sums[:, 0].min(axis=0)[seen]

        def covariance(units: Array) -> Covariance:
            self._check(fewest[units].min(), "put one unit's dose above its mean, or below it")
            inverse = divide(1.0 * (compared > 0), scale[seen])
            return self._covariance(units, mean[seen], inverse[units])

        found = Propensities(each[seen], np.minimum(lowest, each[seen]))
        return Recentred(excess * (compared > 0), scale[seen], compared, found, covariance)

    def beside(self, exact: Recentred) -> Recentred:
        """The same doses, with only their covariances from draws."""
        mean = self._weights.total(self._treated * 1.0) - exact.excess
        inverse = divide(1.0 * (exact.compared > 0), exact.scale)

        def covariance(units: Array) -> Covariance:
            note = (
                "The saturations were permuted in small strata, so the doses' covariances come "
                f"from {self._draws.count:,} draws of the design, and their scales are "
                "approximate. The expected doses are exact."
            )
            drawn = self._covariance(units, mean, inverse[units])
            return replace(drawn, loads=exact.covariance_of(units).loads, approximation=note)

        return replace(exact, covariance_of=covariance)

    def _covariance(self, units: Array, mean: Array, inverse: Array) -> Covariance:
        """`inverse` is 1 / m for those of the units that are compared, and else 0."""
        check_limit(
            "dense",
            len(units),
            "The doses' covariances come from draws here, so every two units have their own",
            "Analyse a subset, or compare by exposure(...)",
        )
        together, product, shift = np.zeros((3, len(units), len(units)))
        state, compared = (self._own * self._given)[units], inverse > 0
        for dose, states in self._chunks():
            inside = (states[state, units] & compared[:, None]).astype(np.float32)
            recentred = self._excess(dose, mean)[units] * inverse[:, None] * inside
            product += recentred @ recentred.T
            together += inside @ inside.T if self._wanted or self._given else inside.shape[1]
            if self._wanted:
                shift += recentred @ inside.T
        self._check(
            together[compared][:, compared].min(initial=np.inf), "compared one pair of units"
        )
        product = divide(product, together)
        return Covariance(
            FactoredMatrix((Product.of(product),)),
            product.diagonal().copy(),
            FactoredMatrix((Product.of(divide(shift, together)),)) if self._wanted else None,
            scale_rows(self._weights.take(units).written_out().astype(float), inverse),
            f"The doses' expectations and covariances come from {self._draws.count:,} draws of the "
            "design, whose noise is not in the interval.",
        )

    def _check(self, fewest: float, what: str) -> None:
        if fewest < FEWEST_DRAWS:
            raise SimulationError(
                f"{self._draws.count:,} draws are too few: only {fewest:.0f} of them {what}, and "
                f"{FEWEST_DRAWS} are needed. Use moments=Simulated(draws=...) with more, or leave "
                "out the units whose doses seldom vary with min_propensity='auto'."
            )
