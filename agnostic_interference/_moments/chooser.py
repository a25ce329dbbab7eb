"""Picking the engine, exact or simulated, and sharing its work between the rows of one term."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

import numpy as np

from .._arrays import Array
from .._design.draws import Assignment
from .._design.law import Law
from .._errors import TooLargeError
from .._exposure.specification import Specification
from .._options import Settings
from .._progress import report
from .._study.experiment import Experiment
from .exact import ExactProbabilities
from .simulation.drawn_tables import DrawnTables
from .simulation.simulated import SimulatedProbabilities
from .tables import PairTable

_T = TypeVar("_T")


class Probabilities:
    """One term's probabilities under one assignment, for the rows in the mask `candidates`.

    `literal` is the most units of any row that will use the paper's variance.
    """

    def __init__(
        self,
        experiment: Experiment,
        specification: Specification,
        assignment: Assignment,
        candidates: Array,
        settings: Settings,
        literal: int = 0,
    ) -> None:
        report("propensities")
        self._experiment, self._specification = experiment, specification
        self._assignment, self._settings, self._literal = assignment, settings, literal
        self.rows, pools = np.flatnonzero(candidates), experiment.law.closed_form
        self._draws: SimulatedProbabilities | None = None
        self._made: dict[bytes, ExactMoments | DrawnMoments] = {}
        if pools is None or (settings.simulated and pools.permutation is not None):
            self._draws = self._simulate(self.rows)
            self.propensities = self._draws.estimated_positivity()
        else:
            self._exact = ExactProbabilities(specification, pools, assignment, self.rows)
            self.propensities = self._exact.propensities()

    def _simulate(self, rows: Array) -> SimulatedProbabilities:
        experiment, simulated = self._experiment, self._settings.simulated
        assert simulated is not None
        design, names = experiment.law, experiment.table.ids.labels[rows]
        return SimulatedProbabilities(
            self._specification,
            design,
            self._assignment,
            rows,
            simulated,
            names,
            literal=self._literal,
        )

    def moments(self, rows: Array, among: Array | None = None) -> ExactMoments | DrawnMoments:
        """Those of the analysed `rows`. Calls with the same wider set `among` share one table."""
        if self._settings.simulated is None and among is not None and len(among) > len(rows):
            wider, places = self.moments(among), np.searchsorted(among, rows)
            assert isinstance(wider, ExactMoments)
            return wider.take(places)
        if (key := rows.tobytes()) not in self._made:
            self._made[key] = self._moments(rows)
        return self._made[key]

    def forget(self) -> None:
        """Let go of the moments made so far, which may be large."""
        self._made.clear()

    def _moments(self, rows: Array) -> ExactMoments | DrawnMoments:
        units = np.searchsorted(self.rows, rows)
        if self._settings.simulated is None:
            exact = self._settings.exact
            return ExactMoments(
                self.propensities.observed[units],
                lambda: self._exact.pair_table(units, exact=exact),
                lambda: self._exact.patient_table(units),
            )
        draws = self._draws
        if draws is None:  # the exact design has already said who has positivity
            draws, units = self._simulate(rows), np.arange(len(rows))
        draws.check_units(units)
        return DrawnMoments(_Simulation(draws, units))


@dataclass
class ExactMoments:
    """Probabilities from the design's mechanism. The pair table is made when first needed.

    `redrawn` keeps the redraws that an approximate table was checked against.
    """

    propensity: Array
    make_table: Callable[[], PairTable]
    make_patient_table: Callable[[], PairTable | None] = lambda: None
    redrawn: list[Array] = field(default_factory=list)
    draws = None

    def take(self, places: Array) -> ExactMoments:
        """Those of some of the units."""
        return ExactMoments(
            self.propensity[places],
            lambda: self.table.take(places),
            lambda: self.patient_table and self.patient_table.take(places),
        )

    @cached_property
    def patient_table(self) -> PairTable | None:
        """The exact table where `table` is approximate, if more patience gives one."""
        report("exact pair probabilities")
        return self.make_patient_table()

    @cached_property
    def table(self) -> PairTable:
        """The pair table."""
        report("pair probabilities")
        return self.make_table()

    @property
    def pooled(self) -> PairTable:
        """The same table."""
        return self.table

    def literal(self, units: Array) -> None:
        """There are no draws."""

    @property
    def approximation(self) -> str | None:
        """What the summary must say of the table."""
        return self.table.approximation


@dataclass
class _Simulation:
    """What the replicates of a simulation share, for its analysed `units`."""

    source: SimulatedProbabilities
    units: Array
    made: dict[bool, DrawnTables] = field(default_factory=dict)
    literals: dict[bytes, Callable[[int | None], Array]] = field(default_factory=dict)

    def tables(self, every_pair: bool) -> DrawnTables:
        if every_pair not in self.made:
            report("pair probabilities")
            self.made[every_pair] = self.source.tables(self.units, every_pair=every_pair)
        return self.made[every_pair]

    def literal(self, active: Array) -> Callable[[int | None], Array]:
        if (key := active.tobytes()) not in self.literals:
            self.literals = {key: self.source.literal(self.units, active)}
        return self.literals[key]


@dataclass(frozen=True)
class DrawnMoments:
    """Probabilities from all the draws of a simulation but one `fold`, if any."""

    simulation: _Simulation
    fold: int | None = None
    every_pair: bool = False

    @property
    def draws(self) -> int:
        """How many draws there are."""
        return int(self.simulation.source.draws.count)

    @property
    def propensity(self) -> Array:
        """Each unit's chance of each arm."""
        return self.simulation.source.propensities(self.fold)[self.simulation.units]

    @cached_property
    def table(self) -> PairTable:
        """The pair table, fit for dividing by a cell."""
        return self.simulation.tables(self.every_pair).table(self.fold)

    @cached_property
    def pooled(self) -> PairTable:
        """The pair table, fit for dividing by the sum of its cells."""
        return self.simulation.tables(self.every_pair).pooled(self.fold)

    def literal(self, units: Array) -> Array:
        """The paper's Q for these of the units."""
        return self.simulation.literal(units)(self.fold)

    @property
    def approximation(self) -> str | None:
        """What the summary must say of the table, if one was made."""
        made = self.simulation.made.get(self.every_pair)
        return None if made is None else made.approximation


def or_simulated(work: Callable[[Settings], _T], settings: Settings, law: Law) -> _T:
    """Do the work; from draws, if permuted saturations prove too varied for exact probabilities."""
    try:
        return work(settings)
    except TooLargeError:
        permuted = law.closed_form is not None and law.closed_form.permutation is not None
        if not permuted or settings.exact or settings.simulated:
            raise
    return work(settings.simulating())
