"""The maximisation against brute force."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agnostic_interference import Solver
from agnostic_interference._inference.optimiser import presolve, solvers
from agnostic_interference._inference.optimiser import program as program_module
from agnostic_interference._inference.optimiser.milp import Milp
from agnostic_interference._inference.optimiser.problem import maximize
from tests.support.programs import brute_force, random_program

seeds = st.integers(0, 10**6)
critical_values = st.sampled_from([0.3, 1.0, 1.96, 4.0])


def check(seed, z, solver, size=14):
    program, matrix = random_program(seed, size)
    truth, _ = brute_force(program, matrix, z)
    found = maximize(program, z, solver, math.inf)
    assert found.best.value(z) <= truth + 1e-7
    assert found.upper >= truth - 1e-6
    return found, truth


def test_the_random_programs_include_the_awkward_kinds():
    matrices = [random_program(seed)[1] for seed in range(40)]
    assert sum(matrix.sum() < 0 for matrix in matrices) >= 10
    assert sum(matrix.sum() > 0 for matrix in matrices) >= 5
    assert all(np.ptp(np.sign(np.linalg.eigvalsh(matrix))) == 2 for matrix in matrices[:10])


@settings(max_examples=60)
@given(seeds, critical_values, st.sampled_from([0, 0.1, 2]))
def test_with_presolve(seed, z, tol):
    found, truth = check(seed, z, Solver("highs", tol=tol), 16)
    assert found.closed
    assert found.upper <= truth + tol + 1e-3


@given(seeds, critical_values)
def test_without_presolve_the_solver_does_the_work(seed, z):
    found, truth = check(seed, z, Solver("highs", tol=1e-5, presolve=False), 10)
    assert found.status == "highs: optimal"
    assert found.upper == pytest.approx(truth, abs=1e-3)


@given(seeds, critical_values)
def test_the_rules_alone_without_enumeration(seed, z):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(presolve, "ENUMERATE", 0)
        patch.setattr(presolve, "EFFORT", 10**6)
        found, truth = check(seed, z, Solver(tol=0), 13)
    assert found.status == "solved in presolve"
    assert found.upper == pytest.approx(truth, abs=1e-6)


@given(seeds, critical_values, st.sampled_from([0, 5]), st.sampled_from([0, 600]))
def test_an_interrupted_presolve_hands_the_rest_to_the_solver(seed, z, effort, dense):
    """With `dense` 0 nothing is ever written out, as for a very large program."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(presolve, "EFFORT", effort)
        patch.setattr(program_module, "DENSE_SIZE", dense)
        patch.setattr("agnostic_interference._inference.optimiser.milp.ALL_PRODUCTS", 8)
        found, truth = check(seed, z, Solver("highs", tol=1e-4), 12)
    assert found.upper == pytest.approx(truth, abs=2e-3)


@given(seeds, critical_values, st.booleans())
def test_with_no_time_the_bound_is_finite_and_valid(seed, z, reduce):
    program, matrix = random_program(seed)
    found = maximize(program, z, Solver(presolve=reduce), 0.0)
    assert brute_force(program, matrix, z)[0] - 1e-7 <= found.upper < math.inf


@pytest.mark.parametrize("products", [0, 40])
@pytest.mark.parametrize("seed", range(4))
def test_the_linear_model_gives_each_phi_its_tangent(monkeypatch, products, seed):
    """With `products` 0, each row of Q has one variable; with 40, each product has."""
    monkeypatch.setattr("agnostic_interference._inference.optimiser.milp.ALL_PRODUCTS", products)
    (program, matrix), z, at = random_program(seed, 7), 2.0, 3.0
    milp = Milp(program, z, np.arange(7), program.total, math.inf)
    milp.add_tangent(at)
    extremes = [*(matrix[:2] > 0), *(matrix[:2] < 0)]  # where a row's limits bind
    for removed in (np.ones(7, bool), *extremes, *(x ^ (np.arange(7) < 2) for x in extremes)):
        if not removed.any():
            continue
        for variable, value in zip(milp.model.removed.values(), removed):
            variable.setlb(int(value))
            variable.setub(int(value))
        phi = 1.0 - removed
        tangent = (phi @ matrix @ phi + z * z * program.allowance + at**2) / (2 * at)
        bound = solvers.run("highs", milp.model, 60, 0).bound
        assert bound == pytest.approx(program.weight @ removed - z * tangent, abs=1e-4)


@pytest.mark.parametrize("holds_optimum", [True, False])
def test_the_solver_and_what_presolve_settled_cover_every_phi(monkeypatch, holds_optimum):
    """The optimum is either just within the solver's budget, or outside its model."""
    program, matrix = random_program(3, 8)
    truth, variance = brute_force(program, matrix, 4.0)
    removed = 1 - (np.arange(2**8)[:, None] >> np.arange(8) & 1)
    cost = removed @ program.weight
    top = (4 * np.sqrt(np.maximum(variance, 0) + 16 * program.allowance) - cost).argmax()
    start = program.all_ones
    assert truth > start.value(4.0) + 1
    free = np.arange(8) if holds_optimum else np.flatnonzero(1 - removed[top])
    settled = start.value(4.0) if holds_optimum else truth
    left = presolve.Presolved(start.removed, truth + 50, settled, free, cost[top])
    monkeypatch.setattr(
        "agnostic_interference._inference.optimiser.problem.presolve", lambda *_, **__: left
    )
    found = maximize(program, 4.0, Solver("highs", tol=1e-4), math.inf)
    assert found.upper == pytest.approx(truth, abs=1e-3)
    assert found.closed == holds_optimum
