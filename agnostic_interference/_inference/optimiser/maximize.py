"""A proven upper bound on the program's maximum: presolve, then a solver for the rest."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace

from ..._options import Solver
from ..._progress import report
from . import solvers
from .milp import Milp, OutOfTime
from .presolve import Presolved, presolve
from .program import Point, Program
from .turns import turn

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
    with turn() as waited:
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
