"""From the program to the lower bound at a level, and to the p-value."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass

from ..._options import Settings
from ..answers import NOTHING_REMOVED, Bound, Floor, Test, normal_tail
from .maximize import maximize
from .program import Point, Program

SOLVER_P = 1e-4
"""A p-value already proved to be below this is not sharpened with a solver."""


def z_for_rise(rise: float, variance: float, allowance: float) -> float:
    """The z at which z sqrt(max(variance, 0) + z^2 allowance) equals `rise`."""
    return Point(NOTHING_REMOVED, 0.0, float(variance), float(allowance)).z_reaching(rise)


@dataclass(frozen=True)
class Problem:
    """The program of the one direction that can give a positive bound, for `size` units.

    The weights of the two directions sum to at least 2 `size`, so the other never does.
    """

    program: Program
    size: int
    floor: Floor
    settings: Settings

    @property
    def estimate(self) -> float:
        """The point estimate, in units."""
        estimate = self.size - self.program.total
        return estimate if estimate > 1e-12 * self.size else 0.0

    def bound(self, alpha: float, seconds: float) -> Bound:
        """The bound at level 1 - alpha."""
        program, solver = self.program, self.settings.solver
        z, start = self.settings.critical_value(alpha), time.monotonic()
        found = maximize(program, z, solver, start + seconds, self.size)
        floor = self.floor.width(z)
        worst, at_floor = found.best, program.total + floor
        if at_floor > worst.value(z):
            worst = program.all_ones
        lower, highest = (
            min(max(self.size - max(value, at_floor), 0.0), self.estimate)
            for value in (found.upper, found.best.value(z))
        )
        return Bound(
            alpha,
            lower,
            highest - lower,
            max(worst.deviation(z), floor / z),
            max(self.estimate - lower, worst.value(z) - program.total, floor),
            worst.removed,
            found.status,
            found.closed or highest - lower <= solver.tol,
            time.monotonic() - start - found.waited,
        )

    def test(self, at_most: float, known: Bound) -> Test:
        """Test that at most this many units are affected."""
        room = self.estimate - at_most
        if room <= 1e-9 * self.size:
            return Test(1.0, 0.0, True)
        z, closed = self._critical_z(room, known)
        return Test.at(min(z, self.floor.z_within(room)), closed, self.settings, known, at_most)

    def _critical_z(self, room: float, known: Bound) -> tuple[float, bool]:
        """A proven lower limit on the z at which the maximum has risen by `room`.

        Any phi gives an upper limit, which Dinkelbach's iteration lowers. The maximum is convex
        in z, so an upper bound on it at one z gives a lower limit along the chord from z = 0.
        """
        program, settings, solver = self.program, self.settings, self.settings.solver
        deadline = time.monotonic() + max(solver.time_limit - known.seconds, 0)

        def chord(z: float, rise: float) -> float:
            return z * room / rise if rise > room else z

        def negligible(z: float) -> bool:
            return settings.tails * normal_tail(z) < SOLVER_P

        target, low = program.total + room, 0.0
        if known.lower > 0:
            low = chord(settings.critical_value(known.alpha), self.estimate - known.lower)
        if not len(program.weight):
            return program.all_ones.z_reaching(target), True
        tried = (program.point(known.removed), program.all_ones)
        high = min(point.z_reaching(target) for point in tried)
        trial, call_solver = (high if high < math.inf else 10.0), False
        for _ in range(10):
            found = maximize(program, trial, solver, deadline, call_solver=call_solver)
            deadline += found.waited
            low = max(low, chord(trial, found.upper - program.total))
            high = min(high, found.best.z_reaching(target))
            if high == math.inf:  # no phi with any variance has turned up yet
                trial *= 4
            elif not math.isclose(high, trial, rel_tol=1e-9):
                trial = high
            elif found.closed or call_solver or negligible(low):
                return low, found.closed or negligible(low)
            else:
                call_solver = True
        return low, negligible(low)
