"""From the program to the lower bound at a level, and to the p-value.

Both rest on a proven upper bound on the program's maximum: presolve, then a solver for the rest.
"""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace

from ..._options import Settings, Solver
from ..._progress import report
from ..answers import NOTHING_REMOVED, Bound, Floor, Test, normal_tail
from . import solvers
from .milp import Milp, OutOfTime
from .presolve import Presolved, presolve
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


MOST_VARIABLES = 3000
"""A larger remainder keeps its solver-free bound: no solver would improve on it in time."""
ROUNDS = 12
"""The most solves, each with one more tangent."""
_NOISE = 1e-4
"""The relative error allowed to a solver's floating-point tolerances."""


@dataclass(frozen=True)
class Maximum:
    """The maximum lies from the value of `best` to `upper`.

    `status` says how that was found. Unless `closed`, the gap may be wider than was asked for.
    `waited` is the seconds spent behind other threads' solvers, which no time limit counts.
    """

    best: Point
    upper: float
    status: str
    closed: bool
    waited: float = 0.0


def maximize(
    program: Program,
    z: float,
    solver: Solver,
    deadline: float,
    enough: float = math.inf,
    *,
    call_solver: bool = True,
) -> Maximum:
    """Bound the maximum by `deadline`. Once a phi reaches `enough`, no solver is troubled."""
    left = presolve(program, z, solver.tol, deadline, enough, reduce=solver.presolve)
    best = program.point(left.removed)
    found = Maximum(best, max(left.upper, best.value(z)), "solved in presolve", True)
    if not len(left.free) or best.value(z) >= enough:
        return found
    found = replace(found, closed=False)
    if not call_solver or len(left.free) > MOST_VARIABLES:
        return replace(found, status=f"{len(left.free):,} variables are too many for a solver")
    if time.monotonic() >= deadline:
        return replace(found, status="time limit reached")
    with solvers.exclusive_pyomo() as waited:
        found = replace(found, waited=waited)
        try:
            return _solve(program, z, solver, deadline + waited, left, found)
        except OutOfTime:
            return replace(found, status="time limit reached")


def _solve(
    program: Program, z: float, solver: Solver, deadline: float, left: Presolved, found: Maximum
) -> Maximum:
    """Narrow `found` with the first solver that works, adding tangents until the gap closes."""
    report("solving")
    start = time.monotonic()
    milp = Milp(program, z, left.free, left.budget, deadline)
    # A phi is worth total - cost + z * root. To beat the best it needs
    # root > (best - total + cost) / z, and its cost is at least the smallest free weight. It is
    # worth at most `upper` and costs at most the budget, so root <= (upper - total + budget) / z.
    # This range only places the tangents, each of which is valid everywhere.
    lowest = (found.best.value(z) - program.total + program.weight[left.free].min()) / z
    highest = (found.upper - program.total + left.budget) / z
    # Half of the tolerance goes to the tangents (z times their error), and half to the solver.
    milp.cover(lowest, max(highest, lowest), solver.tol / (2 * z))
    # Pyomo hands the model over outside the solver's own clock, at about twice the cost so far.
    handover = 2 * (time.monotonic() - start)

    failures = []
    for name in solvers.candidates(solver.name):
        try:
            for _ in range(ROUNDS):
                seconds = 0.95 * (deadline - time.monotonic()) - handover
                if seconds <= 0:
                    return replace(found, status=f"{name}: time limit reached")
                answer = solvers.run(name, milp.model, seconds, solver.tol / 2)
                point = program.point(milp.solution()) if answer.has_solution else None
                known = [p for p in (found.best, program.all_ones, point) if p is not None]
                # The model minimises cost - z * root, which is total less the objective.
                claimed = _checked(milp, program.total - answer.bound, known, program.total)
                best = max(known, key=lambda p: p.value(z))
                # The solver's bound covers the phi in its model, and `settled` all others, so the
                # larger of the two covers every phi. So did the previous limit: keep the smaller.
                upper = max(min(found.upper, max(claimed, left.settled)), best.value(z))
                found = replace(found, best=best, upper=upper)
                if found.upper - found.best.value(z) <= solver.tol + 1e-9:
                    return replace(found, status=f"{name}: optimal", closed=True)
                if not answer.finished:
                    return replace(found, status=f"{name}: time limit reached")
                if point is None or not milp.add_tangent(point.deviation(z)):
                    break
            if found.upper - found.best.value(z) <= solver.tol + _NOISE * (1 + highest * z):
                return replace(found, status=f"{name}: optimal", closed=True)
            raise solvers.SolverFailed("could not close the gap")
        except solvers.SolverFailed as failure:
            failures.append(f"{name}: {failure}")
    return replace(found, status=f"no solver succeeded ({'; '.join(failures)})")


def _checked(milp: Milp, claimed: float, known: list[Point], total: float) -> float:
    """A solver's bound on the maximum, unless a phi that its model contains disproves it."""
    reached = max(milp.value(point) for point in known)
    if not claimed >= reached - _NOISE * (1 + abs(reached - total)):
        raise solvers.SolverFailed("reported a bound that a known solution beats")
    return claimed
