"""What presolve leaves, as a mixed-integer linear program in Pyomo."""

from __future__ import annotations

import math
import time
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._arrays import Array, Sparse
from .program import Point, Program, Quadratic, interactions

ALL_PRODUCTS = 40
"""Up to this many variables, every product gets a variable of its own, which is tightest."""
MOST_TANGENTS = 40


class OutOfTime(Exception):
    """The time limit passed while the model was being built."""


class Milp:
    """Minimise cost - z * deviation over the sets of `free` variables that fit `budget`.

    `deviation` lies under tangents of sqrt(V + c), and is free below, so a phi with a negative
    variance stays feasible. The objective carries no constant, which would loosen a relative gap,
    and is minimised, because CBC misreports its bound when maximising.

    With x = 1 - phi marking the removed variables, and x_i^2 = x_i,

        phi' Q phi = 1' Q 1 + sum_i (Q_ii - 2 (Q 1)_i) x_i + sum_{i != j} Q_ij x_i x_j.

    A larger variance only helps the objective, so each product needs a limit from above alone.
    """

    def __init__(
        self, program: Program, z: float, free: Array, budget: float, deadline: float
    ) -> None:
        import pyomo.environ as pyo

        self._pyo, self._deadline, self.free = pyo, deadline, free
        self._program, self._z = program, z
        self._tangents: list[float] = []
        self.model = m = pyo.ConcreteModel()
        m.removed = pyo.Var(range(len(free)), domain=pyo.Binary)
        m.helpers, m.rules = pyo.VarList(), pyo.ConstraintList()
        m.variance, m.deviation, m.all_ones = pyo.Var(), pyo.Var(), pyo.Var(bounds=(0, 1))
        self._removed = list(m.removed.values())
        self._weight, self._budget = program.weight[free], budget

        quadratic = program.quadratic.take(free)
        if len(free) <= ALL_PRODUCTS:
            quadratic = Quadratic.of(sp.csr_array(quadratic.dense()))
        products = sp.triu(quadratic.sparse, k=1, format="coo")
        if products.nnz > ALL_PRODUCTS * len(free) / 2:
            products = sp.coo_array(products.shape)
        else:
            quadratic = Quadratic(sp.csr_array(products.shape), quadratic.factors)
        variance, gain = program.start(z)
        singly = self._linear(gain[free], self._removed)
        cost = self._linear(self._weight, self._removed)
        self._add(
            m.variance == variance + singly + self._products(products) + self._rows(quadratic)
        )
        self._add(cost <= budget * (1 + 1e-9) + 1e-7)
        # This is 1 where nothing is removed. Elsewhere it may be 0, which the solver prefers.
        self._add(m.all_ones >= 1 - pyo.quicksum(self._removed))
        m.objective = pyo.Objective(expr=cost - z * m.deviation, sense=pyo.minimize)

    def cover(self, low: float, high: float, error: float) -> None:
        """Add tangents that overstate the root by about `error` at most, from `low` to `high`."""
        # The tangent at t overstates the root s by (s - t)^2 / 2t. With steps of h in sqrt(t),
        # neighbouring t are about 2 h sqrt(t) apart, so s is within h sqrt(t) of one of them and
        # the error is at most h^2 / 2. Hence h = sqrt(2 * error).
        steps = (math.sqrt(high) - math.sqrt(low)) / math.sqrt(2 * max(error, 1e-12))
        for root in np.linspace(
            math.sqrt(low), math.sqrt(high), min(int(steps) + 2, MOST_TANGENTS)
        ):
            self.add_tangent(float(root) ** 2)

    def add_tangent(self, deviation: float) -> bool:
        """Make the model exact where the root has this value. False if it already is."""
        if deviation <= 0 or any(math.isclose(deviation, t, rel_tol=1e-7) for t in self._tangents):
            return False
        self._tangents.append(deviation)
        # (s - t)^2 >= 0 gives 2 t s <= s^2 + t^2, with equality at s = t. At phi = 1 the root may
        # be near 0, where tangents are poor; but there it is known, so the excess is taken off.
        # Where V < 0 the true root is that of c alone, and the tangent may lie below it. Such a
        # phi is worth less than phi = 1, which has more weight and no smaller root.
        m, ones = self.model, self._program.all_ones
        excess = 2 * deviation * max(self._tangent(ones, deviation) - ones.deviation(self._z), 0)
        self._add(2 * deviation * m.deviation <= m.variance + deviation**2 - excess * m.all_ones)
        return True

    def value(self, point: Point) -> float:
        """What the model makes of b.phi + z * deviation at a phi; -inf if it lacks that phi."""
        cost = self._program.total - point.weight
        if cost > self._budget or not np.isin(point.removed, self.free).all():
            return -math.inf
        deviation = min(
            point.deviation(self._z), *(self._tangent(point, t) for t in self._tangents)
        )
        return point.weight + self._z * deviation

    def _tangent(self, point: Point, at: float) -> float:
        return (point.variance + self._z**2 * point.allowance + at**2) / (2 * at)

    def solution(self) -> Array:
        """The variables that the loaded solution removes. Rounding keeps it a true phi."""
        return self.free[[(variable.value or 0) > 0.5 for variable in self._removed]]

    def _products(self, upper: Any) -> Any:
        """Twice the sum of Q_ij x_i x_j, with only the side of each product that can bind.

        For binary x, x_i x_j = min(x_i, x_j) = max(x_i + x_j - 1, 0). The solver pushes a product
        up to the first where Q_ij > 0, and down to the second elsewhere.
        """
        helpers = []
        for i, j, value in zip(upper.row, upper.col, upper.data):
            both = self._helper(0, 1)
            helpers.append(both)
            if value > 0:
                self._add(both <= self._removed[i])
                self._add(both <= self._removed[j])
            else:
                self._add(both >= self._removed[i] + self._removed[j] - 1)
        return self._linear(2 * upper.data, helpers)

    def _rows(self, quadratic: Quadratic) -> Any:
        """The sum of x_i times its row of the rest of Q, through the factors' few totals.

        Within the budget, the row r_i = sum_{j != i} Q_ij x_j lies from least_i to most_i. So
        x_i r_i = min(most_i x_i, r_i - least_i (1 - x_i)): at x_i = 1 that is min(most_i, r_i),
        which is r_i, and at x_i = 0 it is min(0, r_i - least_i), which is 0.
        """
        if not quadratic.sparse.nnz and not quadratic.core.nnz:
            return 0
        totals = self._images(sp.csr_array(quadratic.loadings.T), self._removed)
        mixed = self._images(quadratic.core, totals)
        own = quadratic.sparse.diagonal() + quadratic.factor_diagonal()
        rows = sp.hstack([quadratic.sparse - sp.diags_array(own), quadratic.loadings], format="csr")
        pairs, budget = interactions(quadratic), np.full(len(own), self._budget)
        least, most = pairs.least(), pairs.most(self._weight, budget)
        terms, variables = [], self._removed + mixed
        for i, x in enumerate(self._removed):
            term = self._helper(None, None)
            terms.append(term)
            self._add(term <= float(most[i]) * x)
            self._add(term <= self._row(rows, i, variables) - float(least[i]) * (1 - x))
        return self._linear(np.ones(len(terms)), terms)

    def _images(self, matrix: Sparse, variables: list[Any]) -> list[Any]:
        images = [self._helper(None, None) for _ in range(matrix.shape[0])]
        for i, image in enumerate(images):
            self._add(image == self._row(matrix, i, variables))
        return images

    def _row(self, matrix: Sparse, i: int, variables: list[Any]) -> Any:
        span = slice(matrix.indptr[i], matrix.indptr[i + 1])
        return self._linear(matrix.data[span], [variables[j] for j in matrix.indices[span]])

    def _linear(self, coefficients: Array, variables: list[Any]) -> Any:
        return self._pyo.quicksum(c * v for c, v in zip(coefficients.tolist(), variables))

    def _helper(self, low: float | None, high: float | None) -> Any:
        variable = self.model.helpers.add()
        variable.bounds = (low, high)
        return variable

    def _add(self, constraint: Any) -> None:
        if time.monotonic() > self._deadline:
            raise OutOfTime
        self.model.rules.add(constraint)
