"""Random programs, and their maxima by trying every phi."""

from functools import cache

import numpy as np
import scipy.sparse as sp

from agnostic_interference._inference.optimiser import solvers
from agnostic_interference._inference.optimiser.program import Program, Quadratic


def random_program(seed, size=14):
    """Indefinite, with a sparse and a low-rank part. Often V is negative at phi = 1."""
    rng = np.random.default_rng(seed)
    scale = rng.choice([0.5, 3, 20])
    upper = np.triu(
        rng.normal(size=(size, size)) * (rng.random((size, size)) < rng.uniform(0.1, 0.8)), 1
    )
    sparse = scale * (upper + upper.T + np.diag(rng.normal(rng.choice([0, 2]), 1, size)))
    loadings = rng.normal(rng.choice([0, 1]), 0.5, (size, 2))
    core = scale * np.diag(rng.normal(-0.2, 0.3, 2))
    weight = rng.choice([np.full(size, 2.0), rng.uniform(0.3, 4, size)])
    quadratic = Quadratic.of(sp.csr_array(sparse), [(loadings, core)])
    return Program(
        weight, quadratic, rng.choice([0, 0, 0.7])
    ), sparse + loadings @ core @ loadings.T


def brute_force(program, matrix, z):
    """The maximum, and V at every phi."""
    size = len(matrix)
    phi = (np.arange(2**size)[:, None] >> np.arange(size) & 1).astype(float)
    variance = ((phi @ matrix) * phi).sum(axis=1)
    spread = np.sqrt(np.maximum(variance, 0) + z * z * program.allowance)
    return (phi @ program.weight + z * spread).max(), variance


@cache
def installed(name):
    """Whether this solver is there. If it is, it must solve a trivial model."""
    import pyomo.environ as pyo

    model = pyo.ConcreteModel()
    model.x = pyo.Var(domain=pyo.Binary)
    model.rule = pyo.Constraint(expr=2 * model.x >= 1)
    model.objective = pyo.Objective(expr=model.x)
    try:
        solvers.run(name, model, 5, 0)
    except solvers.SolverFailed as failure:
        if "not installed" in str(failure):
            return False
        raise
    return True
