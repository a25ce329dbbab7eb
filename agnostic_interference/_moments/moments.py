"""What an inference method is handed: the probabilities of the analysed units, made on demand."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

from .._arrays import Array
from .._progress import report
from .declining import Declined, LimitNote
from .recentred import Recentred
from .simulation.drawn_tables import DrawnTables
from .simulation.engine import Simulation
from .tables import PairTable


@dataclass
class ExactMoments:
    """Probabilities from the design's mechanism. The pair table is made when first needed.

    `second_try` gives the exact table in place of an approximate one, on a larger budget.
    `redrawn` keeps the redraws that an approximate table was checked against.
    """

    propensity: Array
    make_table: Callable[[], PairTable]
    second_try: Callable[[], PairTable | Declined] = lambda: Declined("It has been tried.")
    redrawn: list[Array] = field(default_factory=list)
    draws = None

    def take(self, places: Array) -> ExactMoments:
        """Those of some of the units."""

        def second_try() -> PairTable | Declined:
            found = self.exact_table
            return found if isinstance(found, Declined) else found.take(places)

        return ExactMoments(self.propensity[places], lambda: self.table.take(places), second_try)

    @cached_property
    def exact_table(self) -> PairTable | Declined:
        """The outcome of the second try."""
        report("exact pair probabilities")
        return self.second_try()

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

    @property
    def limit_notes(self) -> tuple[LimitNote, ...]:
        """How size limits changed the table, if one was made."""
        return self.table.limit_notes if "table" in vars(self) else ()


@dataclass
class SharedDraws:
    """What the replicates of a simulation share, for its analysed `units`.

    `notes` say why it is a simulation, if a size limit is the reason. With a `dense_note`, a
    limit forbids a table for every pair.
    """

    source: Simulation
    units: Array
    notes: tuple[LimitNote, ...]
    dense_note: tuple[LimitNote, ...]
    made: dict[bool, DrawnTables] = field(default_factory=dict)
    literals: dict[bytes, Callable[[int | None], Array]] = field(default_factory=dict)

    def tables(self, every_pair: bool) -> DrawnTables:
        if every_pair not in self.made:
            report("pair probabilities")
            strict = every_pair and not self.dense_note
            self.made[every_pair] = self.source.tables(self.units, strict=strict)
        return self.made[every_pair]

    def literal(self, active: Array) -> Callable[[int | None], Array]:
        if (key := active.tobytes()) not in self.literals:
            self.literals = {key: self.source.literal(self.units, active)}
        return self.literals[key]


@dataclass(frozen=True)
class DrawnMoments:
    """Probabilities from all the draws of a simulation but one `fold`, if any."""

    simulation: SharedDraws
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

    @property
    def limit_notes(self) -> tuple[LimitNote, ...]:
        """How size limits changed the probabilities."""
        shared = self.simulation
        return shared.notes + (shared.dense_note if self.every_pair else ())


@dataclass(frozen=True)
class DoseMoments:
    """Those of a dose, which has covariances and no pair table."""

    doses: Recentred
    limit_notes: tuple[LimitNote, ...] = ()

    @property
    def propensity(self) -> Array:
        """One over the mean square of each arm's weight."""
        return self.doses.propensities.observed

    @property
    def approximation(self) -> str | None:
        """What the summary must say of the covariances."""
        return self.doses.covariance.approximation
