"""Repeatable passes over draws of the design, in bounded memory."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._arrays import Array
from ..._design.draws import Assignment, seeded_draws
from ..._design.law import Law
from ..._errors import SimulationError
from ..._exposure.specification import Specification
from ..._options import Simulated
from ..._progress import report

DEFAULT_DRAWS = 20_000
FOLDS = 10
"""The draws come in this many folds, which the jackknife leaves out in turn."""


@dataclass(frozen=True)
class Chunk:
    """Some draws, units by draws: Z, and a code that tells values of T apart (None if constant)."""

    treated: Array
    arm: Array
    condition: Array | None


class Draws:
    """The draws, seen through a specification at the units in `rows`."""

    def __init__(
        self,
        specification: Specification,
        law: Law,
        simulated: Simulated,
        rows: Array,
    ) -> None:
        stored = law.stored_draws
        self.count = simulated.draws or stored or DEFAULT_DRAWS
        if stored is not None and self.count > stored:
            raise SimulationError(
                f"Simulated asks for {self.count:,} draws, but the Custom matrix has {stored:,}. "
                "Leave out draws= to use each row once, or give Custom more rows or a sampler."
            )
        self._specification = specification
        self._sampler = law.sampler()
        self._seed, self._rows = simulated.seed, rows
        self.size = len(specification.contrast[0].threshold)
        # T is told apart by a random 64-bit checksum of the pinned treatments and held indicators.
        salt = np.random.default_rng(0).integers(-(2**63), 2**63 - 1, (3, max(self.size, 64)))
        self._pin_salt, self._unit_salt, self._held_salt = salt[0, : self.size], salt[1], salt[2]

    def fold(self, fold: int) -> Iterator[Chunk]:
        """One fold of the draws. Every call gives the same ones."""
        start, stop = (self.count * f // FOLDS for f in (fold, fold + 1))
        report(f"simulating {self.count:,} draws")
        return map(
            self.seen_through, seeded_draws(self._sampler, self.size, self._seed, start, stop)
        )

    def seen_through(self, assignment: Assignment) -> Chunk:
        """Z and T under assignments with one column a draw."""
        specification, rows = self._specification, self._rows
        arm = specification.arms(assignment)[rows]
        if not specification.conditional:
            return Chunk(assignment.treated, arm, None)
        code = np.zeros(arm.shape, dtype=np.int64) + self._unit_salt[rows, None]
        for sets in specification.given_treatments:
            code += sets.total(assignment.treated * self._pin_salt[:, None])[rows]
        for indicator, salt in zip(specification.given_exposures, self._held_salt):
            code += indicator.value(assignment)[rows] * salt
        return Chunk(assignment.treated, arm, code)
