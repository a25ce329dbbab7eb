"""Settling the program, or most of it, without a solver.

Think of phi as all ones less a removed set. Removing costs weight and can only pay by raising the
variance, so a better phi has a limited *budget* of weight. Within a range of budgets, each row of
Q can add only so much. That bounds the objective, and shows that most variables stay at 1 in every
optimum. Ranges, and then variables, are split a limited number of times. All rules use the true
square root, so what they fix is fixed for good, not just under one tangent.

The rules rest on one identity. Removing a set R of the free variables gives

    V = variance + sum over i in R of (gain_i + sum over the other j in R of Q_ij),

and the inner sum is at most `reach_i`, the most that row i can add within the budget. The
objective, less the sum of all weights, is z s - cost, where s is the root of V.
"""

from __future__ import annotations

import heapq
import math
import time
from dataclasses import dataclass, replace
from functools import cache
from itertools import count

import numpy as np

from ..._arrays import Array
from .program import Dense, Program, Structured, interactions

ENUMERATE = 10
"""With this many free variables, every choice is tried."""
EFFORT = 400
"""The search stops after this many nodes, a large node counting as several."""
SLACK = 1e-9
"""The allowance for rounding error, always on the side of ruling less out."""


@dataclass(frozen=True)
class SearchNode:
    """The phi that remove `removed`, and some of `free`, at a total cost from `low` to `high`.

    `variance` is V + c with only `removed` gone, which cost `paid`. `gain` is what removing each
    free variable next would add to it. `bound` limits the objective, less the sum of all weights.
    """

    removed: Array
    free: Array
    paid: float
    variance: float
    gain: Array
    pairs: Dense | Structured
    low: float
    high: float
    bound: float

    def keeping(self, keep: Array) -> SearchNode:
        """With only these of the free variables left free, and the others at 1."""
        (index,) = np.nonzero(keep)
        return replace(
            self, free=self.free[index], gain=self.gain[index], pairs=self.pairs.take(index)
        )

    def removing(self, index: Array, weight: Array) -> SearchNode:
        """With these of the free variables at 0."""
        shift = self.pairs.column_sum(index)
        keep = np.ones(len(self.free), dtype=bool)
        keep[index] = False
        return replace(
            self,
            removed=np.concatenate([self.removed, self.free[index]]),
            paid=self.paid + float(weight[self.free[index]].sum()),
            variance=self.variance + float((self.gain + shift)[index].sum()),
            gain=self.gain + 2 * shift,
        ).keeping(keep)


@dataclass(frozen=True)
class Presolved:
    """The best removed set found, a limit on the maximum, and where a better phi might still be.

    `settled` limits the objective everywhere else. Both limits include the sum of all weights.
    """

    removed: Array
    upper: float
    settled: float
    free: Array
    budget: float


def presolve(
    program: Program, z: float, tol: float, deadline: float, enough: float, *, reduce: bool = True
) -> Presolved:
    """Search until the gap is within `tol`, the effort is spent, or a phi reaches `enough`.

    Without `reduce`, nothing is fixed, and the limit is only the one that needs no search.
    """
    search, n = _Search(program, z), len(program.weight)
    root = search.root()
    if not reduce:
        upper = program.total + max(search.best, search.ceiling(root)[0].max(initial=0))
        return Presolved(
            search.removed, upper, program.total + search.best, root.free, program.total
        )
    queue: list[tuple[float, int, SearchNode]] = []
    order, effort = count(), 0.0
    pending = [root] if n else []
    while True:
        for node in pending:
            effort += 1 + (len(node.free) / 150) ** 2 if len(node.free) < 1000 else 40
            if (tight := search.tighten(node)) is not None:
                heapq.heappush(queue, (-tight.bound, next(order), tight))
        if not queue or -queue[0][0] <= search.best + tol:
            break
        decided = program.total + search.best >= enough
        if effort > (EFFORT / 20 if decided else EFFORT) or time.monotonic() > deadline:
            break
        pending = search.split(heapq.heappop(queue)[2])
    nodes = [node for _, _, node in queue]
    left = [node for node in nodes if node.bound > search.best + tol]
    settled = max([search.best, *(n.bound for n in nodes if n.bound <= search.best + tol)])
    return Presolved(
        search.removed,
        program.total + max([settled, *(node.bound for node in left)]),
        program.total + settled,
        np.unique(
            np.concatenate([np.zeros(0, int), *(v for n in left for v in (n.removed, n.free))])
        ),
        max((node.high for node in left), default=0.0),
    )


class _Search:
    """The rules, and the best phi so far: `removed`, worth `best` beyond the sum of all weights."""

    def __init__(self, program: Program, z: float) -> None:
        self._program, self._weight, self._z = program, program.weight, z
        self.removed = np.zeros(0, dtype=np.int64)
        self.best = z * program.all_ones.deviation(z)
        self._explored = False

    def root(self) -> SearchNode:
        """Every phi."""
        p = self._program
        variance, gain = p.start(self._z)
        pairs = interactions(p.quadratic) if len(gain) <= 100 else Structured(p.quadratic)
        return SearchNode(
            self.removed, np.arange(len(gain)), 0.0, variance, gain, pairs, 0.0, p.total, math.inf
        )

    def tighten(self, node: SearchNode) -> SearchNode | None:
        """Apply the rules until they stall. None if the node holds nothing better than `best`."""
        z = self._z
        while True:
            self._offer(node.removed, node.variance, node.paid)
            b = self._weight[node.free]
            if not (affordable := node.paid + b <= node.high + SLACK).all():
                node, b = node.keeping(affordable), b[affordable]
            if not len(b):
                return None
            if len(b) <= ENUMERATE and isinstance(node.pairs, Dense):
                self._enumerate(node, node.pairs.matrix)
                return None
            values, edges, multiplier, reach = self.ceiling(node)
            (hopeful,) = np.nonzero(values > self.best + SLACK)
            if not len(hopeful):
                return None
            low, high = edges[hopeful[0]], edges[hopeful[-1] + 1]
            # To beat `best`, the cost must be below z s - best, with s at its very largest.
            high = min(
                high,
                z * math.sqrt(max(node.variance + np.maximum(node.gain + reach, 0).sum(), 0))
                - self.best,
            )
            shrunk = high - node.paid < 0.8 * (node.high - node.paid)
            node = replace(node, low=low, high=high, bound=min(node.bound, float(values.max())))

            # In an optimum, putting a removed variable back must not help. That saves b and lowers
            # V by some D <= gain + 2 reach, so z (s - sqrt(s^2 - D)) >= b, which is
            # D >= (b/z)(2 s - b/z). And s >= (best + cost) / z, or it would not beat `best`.
            cost = np.maximum(low, node.paid + b)
            keep = node.gain + 2 * reach > b / z * (2 * (self.best + cost) - b) / z - SLACK
            # And removing it must leave the ceiling above the best value known. For any Lagrange
            # multiplier m, V <= variance + m (cost - paid) + the surpluses of what is removed: at
            # most all the positive ones, and this variable's in any case.
            surplus = node.gain + reach - multiplier * b
            base = node.variance + np.maximum(surplus, 0).sum() + np.minimum(surplus, 0)
            keep &= (
                _peak(z, base - multiplier * node.paid, multiplier, cost, np.maximum(high, cost))
                > self.best
            )
            if keep.mean() < 0.9 or (not keep.all() and isinstance(node.pairs, Dense)):
                node = node.keeping(keep)
                if keep.mean() < 0.9 or shrunk:
                    continue
                return node if len(node.free) else None
            if shrunk:
                continue
            if not self._explored:
                self._explored = True
                self._explore(node)
                continue
            if not isinstance(node.pairs, Dense):
                return node
            # Nor may removing one more help. It raises V by some D >= gain + 2 least, which pays if
            # D > (b/z)(2 s + b/z). Within this node s <= (bound + high) / z.
            widest = (node.bound + high) / z
            must = node.gain + 2 * node.pairs.least() > b / z * (2 * widest + b / z) + SLACK
            if not must.any():
                return node
            node = node.removing(np.flatnonzero(must), self._weight)
            if node.paid > node.high + SLACK:
                return None

    def ceiling(self, node: SearchNode) -> tuple[Array, Array, float, Array]:
        """An upper limit on the objective in each of consecutive ranges of cost.

        Also the ranges' edges, the variance per unit of cost at the highest limit, and the most
        that each free variable's row can add. V is at most a fractional knapsack in gain + reach:
        a concave, piecewise linear function of the cost, with the steepest variables first.
        """
        b = self._weight[node.free]
        reach = node.pairs.most(b, np.maximum(node.high - node.paid - b, 0)) if len(b) else b
        ratio = (node.gain + reach) / b
        order = np.argsort(-ratio)[: np.count_nonzero(ratio > 0)]
        slope = np.append(ratio[order], 0.0)
        start = node.paid + np.concatenate([[0], np.cumsum(b[order])])
        level = node.variance + np.concatenate([[0], np.cumsum(slope[:-1] * b[order])])
        edges = np.clip(np.append(start, np.inf), max(node.low, node.paid), node.high)
        values = _peak(self._z, level - slope * start, slope, edges[:-1], edges[1:])
        beyond = (start > node.high + SLACK) | (np.append(start[1:], np.inf) < node.low - SLACK)
        values[beyond] = -np.inf
        return values, edges, float(slope[values.argmax()]), reach

    def split(self, node: SearchNode) -> list[SearchNode]:
        """Halve a wide range of costs, or else decide the most promising variable."""
        b = self._weight[node.free]
        low = max(node.low, node.paid)
        wide = node.high - low > max(1.5 * float(np.median(b)), 0.2 * (node.high - node.paid))
        if wide or not isinstance(node.pairs, Dense):
            middle = (low + node.high) / 2
            return [replace(node, high=middle), replace(node, low=middle)]
        reach = node.pairs.most(b, np.maximum(node.high - node.paid - b, 0))
        chosen = int(np.argmax(node.gain + reach))
        others = np.arange(len(b)) != chosen
        return [node.removing(np.array([chosen]), self._weight), node.keeping(others)]

    def _offer(self, removed: Array, variance: float, paid: float) -> None:
        value = self._z * math.sqrt(max(variance, 0)) - paid
        if value > self.best:
            self.best, self.removed = value, removed

    def _enumerate(self, node: SearchNode, matrix: Array) -> None:
        choices = _choices(len(matrix))
        variance = node.variance + choices @ node.gain + ((choices @ matrix) * choices).sum(axis=1)
        paid = node.paid + choices @ self._weight[node.free]
        top = int(np.argmax(self._z * np.sqrt(np.maximum(variance, 0)) - paid))
        removed = np.concatenate([node.removed, node.free[choices[top] > 0]])
        self._offer(removed, variance[top], paid[top])

    def _explore(self, node: SearchNode) -> None:
        """Look for a good phi: remove greedily, through losses too, as all ones can be a trap."""
        b, gain = self._weight[node.free], node.gain.copy()
        variance, paid, path = node.variance, node.paid, [node.removed]
        dense = isinstance(node.pairs, Dense)
        for step in range(len(b) if dense else 30):
            ratio = gain / b
            size = 1 if dense else min(int(1.4**step), len(b) - 1)
            index = np.argpartition(-ratio, size - 1)[:size]
            index = index[ratio[index] > 0]
            if not len(index) or paid > node.high:
                return
            shift = node.pairs.column_sum(index)
            inner = shift[index] - (0 if dense else self._program.diagonal[node.free[index]])
            variance += float((gain[index] + inner).sum())
            paid += float(b[index].sum())
            gain += 2 * shift
            gain[index] = -np.inf
            path.append(node.free[index])
            self._offer(np.concatenate(path), variance, paid)


def _peak(z: float, intercept: Array, slope: Array | float, low: Array, high: Array) -> Array:
    """The maximum of z sqrt(intercept + slope x) - x from low to high, where the root is real.

    It is concave, and its derivative is 0 where the root is z slope / 2.
    """
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        top = np.where(slope > 0, z * z * slope / 4 - intercept / slope, low)
    x = np.clip(top, low, high)
    return z * np.sqrt(np.maximum(intercept + slope * x, 0)) - x


@cache
def _choices(size: int) -> Array:
    return (np.arange(2**size)[:, None] >> np.arange(size) & 1).astype(float)
