"""Running a solver through Pyomo, and taking from it only a bound that it has proved.

Pyomo keeps its temporary files and stale flags in globals, so one thread at a time may use it.
"""

from __future__ import annotations

import logging
import math
import os
import re
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..._errors import OptionError, nearest

AUTOMATIC = ("gurobi", "highs", "scip", "cbc", "glpk")
"""Tried in this order when no solver is named."""

_DIRECT = {
    "highs": "highs",
    "scip": "scip_direct",
    "gurobi": "gurobi_direct",
    "xpress": "xpress_direct",
}
_ALIASES = {"appsi_highs": "highs", "gurobi_direct": "gurobi", "scip_direct": "scip"}
_REMOTE = re.compile(r"neos|sas|cuopt")
_STOPPED = ("maxTimeLimit", "intermediateNonInteger", "feasible", "maxIterations")


@dataclass(frozen=True)
class Answer:
    """What a solver made of a minimisation. `bound` is a proven lower limit, or -inf."""

    bound: float
    finished: bool
    has_solution: bool


class SolverFailed(Exception):
    """The solver is absent, raised, or ended in a state that proves nothing."""


def check_name(name: str | None) -> None:
    """Refuse a name that is no local solver of Pyomo's."""
    if name is None or name.casefold() in AUTOMATIC:
        return
    if _REMOTE.search(name.casefold()):
        raise OptionError(f"The solver {name!r} may send the program elsewhere. Use a local one.")
    with exclusive_pyomo():
        from pyomo.environ import SolverFactory
    if name.casefold() not in SolverFactory or name.startswith("_"):
        known = [*AUTOMATIC, "cplex", "xpress"]
        raise OptionError(f"Pyomo knows no solver {name!r}. {nearest(name, known)}")


def candidates(name: str | None) -> list[str]:
    """The solvers to try, in order."""
    if name is not None:
        return [_ALIASES.get(name.casefold(), name.casefold())]
    return [name for name in AUTOMATIC if name != "gurobi" or not _gurobi_is_remote()]


def _gurobi_is_remote() -> bool:
    """Whether Gurobi's licence sends models to a compute server or to its cloud."""
    folders = (Path(os.path.expanduser("~")), "/opt/gurobi", "/Library/gurobi", "C:/gurobi")
    named = os.environ.get("GRB_LICENSE_FILE")
    for path in [Path(named)] if named else [Path(folder, "gurobi.lic") for folder in folders]:
        try:
            text = path.read_text(errors="replace")
        except OSError:
            continue
        if re.search(r"^\s*(COMPUTESERVER|CSMANAGER|CLOUD)", text, re.MULTILINE | re.IGNORECASE):
            return True
    return False


def run(name: str, model: Any, seconds: float, gap: float) -> Answer:
    """Minimise for at most `seconds`, and load the best solution, if any, into the model."""
    try:
        with exclusive_pyomo(), _interruptible():
            if name in _DIRECT:
                return _run_direct(_DIRECT[name], model, seconds, gap)
            return _run_classic(name, model, seconds)
    except subprocess.TimeoutExpired:
        return Answer(-math.inf, False, False)
    except SolverFailed:
        raise
    except Exception as error:  # solvers raise what they like: licences, sizes, crashes
        reason = (str(error).strip() or type(error).__name__).splitlines()[0]
        raise SolverFailed(reason[:120]) from error


@contextmanager
def _interruptible() -> Iterator[None]:
    """Make Ctrl-C reach the caller. HiGHS stops on it, but swallows it and reports an error."""
    previous, pressed = signal.getsignal(signal.SIGINT), threading.Event()
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return

    def note(number: int, frame: Any) -> None:
        try:
            previous(number, frame)
        except KeyboardInterrupt:
            pressed.set()
            raise

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if pressed.is_set():
            raise KeyboardInterrupt from None


def _run_direct(name: str, model: Any, seconds: float, gap: float) -> Answer:
    """Through Pyomo's newer interface, which reads the bound from the solver itself.

    No thread count is set: HiGHS fails if that changes within a process.
    """
    from pyomo.contrib.solver.common.factory import SolverFactory
    from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition

    solver = SolverFactory(name)
    if solver is None or not solver.available():
        raise SolverFailed("not installed")
    options = _silence(name, solver)
    with streams_untouched():
        results = solver.solve(
            model,
            time_limit=min(seconds, 1e9),
            rel_gap=0.0,
            abs_gap=min(gap, 1e9),
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            **options,
        )
    ending = results.termination_condition
    if ending == TerminationCondition.interrupted:
        raise KeyboardInterrupt  # SCIP and Gurobi catch Ctrl-C themselves
    solved = results.solution_status in (SolutionStatus.optimal, SolutionStatus.feasible)
    bound = -math.inf if results.objective_bound is None else float(results.objective_bound)
    stopped = ending == TerminationCondition.maxTimeLimit
    # Pyomo has no name for SCIP reaching its gap, so a closed gap counts as finishing.
    closed = solved and results.incumbent_objective - bound <= gap + 1e-6
    if not (stopped or closed or ending == TerminationCondition.convergenceCriteriaSatisfied):
        raise SolverFailed(f"ended with status {ending.name}")
    if solved:
        results.solution_loader.load_vars()
    return Answer(bound, not stopped, solved)


def _silence(name: str, solver: Any) -> dict[str, Any]:
    """Turn off a solver's log, and return the arguments of `solve` that keep it off."""
    if name == "highs":
        add_block = solver.add_block

        def add_silently(block: Any) -> None:  # HiGHS logs before Pyomo passes it any option
            solver._solver_model.setOptionValue("output_flag", False)
            add_block(block)

        solver.add_block = add_silently
    elif name == "gurobi_direct":
        solver.env().setParam("OutputFlag", 0)
    elif name == "scip_direct":
        return {"solver_options": {"display/verblevel": 0}}
    elif name == "xpress_direct":  # it announces a warm start before it reads its options
        return {"solver_options": {"outputlog": 0}, "warmstart": False}
    return {}


def _run_classic(name: str, model: Any, seconds: float) -> Answer:
    """Through Pyomo's classic interface, whose bounds are read from rounded logs."""
    from pyomo.environ import SolverFactory, TerminationCondition

    names = ["cplex_direct", "cplex"] if name == "cplex" else [name]
    solver = next((s for s in map(SolverFactory, names) if s.available(False)), None)
    if solver is None:
        raise SolverFailed("not installed")
    limit = max(int(min(seconds, 1e6)), 1) if name == "glpk" else min(seconds, 1e6)
    options = {"timelimit": limit} if name.startswith("cplex") else {}
    results = solver.solve(model, timelimit=limit, options=options, load_solutions=False)
    ending, problem = results.solver.termination_condition, results.problem
    if ending == TerminationCondition.userInterrupt:
        raise KeyboardInterrupt
    bound, best = (_finite(value) for value in (problem.lower_bound, problem.upper_bound))
    if ending == TerminationCondition.optimal:
        if bound is None:
            raise SolverFailed("gave no bound that can be checked")
        model.solutions.load_from(results)
        # CBC and GLPK run without a gap. Others may call a relative gap of 1e-4 optimal.
        slack = 1e-7 if name in ("cbc", "glpk") else 1e-4
        return Answer(bound - slack * abs(bound) - 1e-5, True, True)
    if ending not in _STOPPED:
        raise SolverFailed(f"ended with status {ending}")
    # A stopped solver may repeat its incumbent as its bound, and GLPK's is never proven. Its
    # point may be fractional, so none is loaded. The margin covers the log's rounding.
    if name == "glpk" or bound is None or (best is not None and bound >= best):
        return Answer(-math.inf, False, False)
    return Answer(bound - 1e-4 * abs(bound) - 1e-3, False, False)


def _finite(value: Any) -> float | None:
    return float(value) if isinstance(value, int | float) and abs(value) < 1e30 else None


_lock = threading.RLock()


@contextmanager
def exclusive_pyomo() -> Iterator[float]:
    """Have Pyomo to this thread, with its log off. Yields the seconds that were spent waiting."""
    start = time.monotonic()
    with _lock:
        waited = time.monotonic() - start
        import pyomo.environ  # noqa: F401 (registers the solvers)

        logger = logging.getLogger("pyomo")
        level = logger.level
        logger.setLevel(logging.CRITICAL)  # the result reports what happened
        try:
            yield waited
        finally:
            logger.setLevel(level)


@contextmanager
def streams_untouched() -> Iterator[None]:
    """Stop Pyomo from diverting standard output and error to hide a solver's log.

    It diverts them for the whole process, so what other threads print or warn would be lost. Use
    this inside `exclusive_pyomo`.
    """
    from pyomo.common import tee
    from pyomo.common.enums import CaptureOutputMode

    mode, tee.OVERRIDE_CAPTURE_OUTPUT = tee.OVERRIDE_CAPTURE_OUTPUT, CaptureOutputMode.DISABLE
    try:
        yield
    finally:
        tee.OVERRIDE_CAPTURE_OUTPUT = mode


def _stop_highs_workers() -> None:
    """HiGHS keeps idle threads after a solve. A forked child would wait for them for ever."""
    if highs := getattr(sys.modules.get("highspy"), "Highs", None):
        highs.resetGlobalScheduler(True)  # those of this thread alone; the next solve starts more


def _renew_lock() -> None:
    """A forked child lacks the thread that may have held the lock, and would wait for ever."""
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_stop_highs_workers, after_in_child=_renew_lock)
