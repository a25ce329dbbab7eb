"""A specification read as one weighted count of members against a threshold.

This is the usual case, and the only one that the binomial, Fourier and normal engines take.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from .._arrays import Array, Sparse, entries_at, membership, number_distinct, number_rows, positions
from .._design.draws import Assignment
from .._design.pools import Pools
from .._exposure.specification import Indicator, Specification
from .._exposure.weights import Weights
from .._limits import check_limit
from .tables import ARMS


@dataclass(frozen=True)
class OneExposure:
    """Arm a is: the `exposure` has the value ``reached[a]``, and the own treatment is ``own[a]``.

    `own` is None if the own treatment plays no part, or is part of T (`given_own`).
    """

    exposure: Indicator
    reached: tuple[int, ...]
    own: tuple[int, ...] | None
    given_own: bool

    @classmethod
    def of(cls, specification: Specification) -> OneExposure | None:
        """None unless there is one exposure, and at most one mention of the own treatment."""
        indicators, given = specification.indicators, specification.given_treatments
        if specification.given_exposures or any(i.saturation is not None for i in indicators):
            return None
        own = [_is_own(i.weights) and bool((i.threshold == 1).all()) for i in indicators]
        if own.count(False) != 1 or sum(own) + len(given) > 1 or not all(map(_is_own, given)):
            return None
        required = [level for _, level in specification.required]
        values = list(zip(*([arm] * len(specification.contrast) + required for arm in ARMS)))
        exposure = own.index(False)
        return cls(
            indicators[exposure],
            values[exposure],
            values[own.index(True)] if any(own) else None,
            bool(given),
        )


def _is_own(sets: Weights) -> bool:
    listed, size = sets.listed, sets.listed.shape[0]
    if sets.groups is not None or listed.nnz != size:
        return False
    return bool((listed.diagonal() == 1).all())


@dataclass(frozen=True)
class Counts:
    """What each of some units counts. Members whose treatment is certain are in the threshold.

    Attributes
    ----------
    rows
        The units' rows in the data.
    weights
        Units by members: how many of the unit's neighbours follow that member. The unit's own
        member is kept out of this, in `own_weight`.
    own
        The own member, or -1 if its treatment is certain or plays no part.
    own_value
        By unit and arm, the own treatment that the arm goes with.
    """

    term: OneExposure
    pools: Pools
    rows: Array
    weights: Sparse
    threshold: Array
    own: Array
    own_weight: Array
    own_rate: Array
    own_value: Array

    @classmethod
    def of(cls, term: OneExposure, pools: Pools, assignment: Assignment, rows: Array) -> Counts:
        """For the units in `rows`."""
        sets, size = term.exposure.weights, len(pools.pool)
        random = np.append(pools.is_random[pools.pool], False)[pools.follows]
        member = np.where(random, pools.follows, -1)
        certain = ~random & (pools.row_rate > 0.5)
        threshold = term.exposure.threshold[rows].astype(np.int64)
        if certain.any():
            threshold -= sets.total(certain.astype(np.int64))[rows]
        weights = _by_member(sets, rows, member, size)

        own, rate, value = (
            np.full(len(rows), -1),
            np.zeros(len(rows)),
            np.zeros((len(rows), 2), int),
        )
        if term.given_own or term.own is not None:
            own, rate = member[rows], np.where(random, pools.row_rate, certain)[rows]
            value += assignment.treated[rows, None] if term.own is None else term.own
        own_weight = entries_at(weights, positions(len(rows)), own)
        if own_weight.any():
            weights = weights - membership(own, size, own_weight)
        weights.sum_duplicates()
        return cls(term, pools, rows, weights, threshold, own, own_weight, rate, value)

    def __len__(self) -> int:
        return len(self.own)

    def take(self, units: Array) -> Counts:
        """Some of the units, in increasing order."""
        if len(units) == len(self):
            return self
        columns = ("rows", "weights", "threshold", "own", "own_weight", "own_rate", "own_value")
        return replace(self, **{name: getattr(self, name)[units] for name in columns})

    def profiles(self) -> Array:
        """A number shared by units whose T and Z are the same function of the assignment."""
        if self.own.min() >= 0 and np.bincount(self.own).max() == 1:
            return positions(len(self))
        return number_distinct(number_rows(self.weights), self.own, self._terms())

    def kinds(self) -> Array:
        """A number shared by units that differ only by exchanging members within pools."""
        if not self.unweighted:
            return positions(len(self))
        spread = self.degree if len(self.pools.size) == 1 else number_rows(self.by_pool)
        return number_distinct(spread, self.own_pool, self._terms())

    def _terms(self) -> Array:
        certain = (self.own < 0) & (self.own_rate == 1)
        return number_distinct(self.threshold, self.own_weight, certain, *self.own_value.T)

    @cached_property
    def degree(self) -> Array:
        """The members that each unit counts."""
        return np.diff(self.weights.indptr).astype(np.int64)

    @cached_property
    def rate(self) -> Array:
        """Each member's probability of treatment."""
        return self.pools.pool_rate[self.pools.pool]

    @cached_property
    def own_pool(self) -> Array:
        """The pool of the own member, or -1."""
        return np.append(self.pools.pool, -1)[self.own]

    @cached_property
    def by_pool(self) -> Sparse:
        """Units by pools: the weight that the unit counts in each."""
        totals = self.weights @ membership(self.pools.pool, len(self.pools.size))
        totals.sum_duplicates()
        return totals

    @cached_property
    def unweighted(self) -> bool:
        """Whether every member counts once, as when units are randomized one by one."""
        return bool((self.weights.data == 1).all())

    @cached_property
    def common_rate(self) -> float | None:
        """The rate of all members that are left to chance, if they have one in common."""
        rates = self.pools.pool_rate[self.pools.is_random]
        return float(rates[0]) if len(rates) and np.ptp(rates) <= 1e-15 * rates[0] else None

    def need(self, arm: int) -> Array:
        """What `weights` must add up to for exposure, at the own treatment of this arm."""
        return self.threshold - self.own_weight * self.own_value[:, arm]

    def own_chance(self, arm: int) -> Array:
        """The probability of the own treatment that this arm goes with."""
        return np.where(self.own_value[:, arm], self.own_rate, 1 - self.own_rate)

    def both_own_chance(self, first: Array, second: Array, arms: tuple[int, ...]) -> Array:
        """The probability of the two own treatments that these arms go with."""
        a, b = arms
        apart = self.own_chance(a)[first] * self.own_chance(b)[second]
        sign = np.where(self.own_value[first, a] == self.own_value[second, b], 1, -1)
        chance = apart + sign * self.own_covariance(first, second)
        return np.where(chance > 1e-9 * apart, chance, 0)

    def own_covariance(self, first: Array, second: Array) -> Array:
        """The covariance of the own treatments."""
        pooled = self.own_kappa[first] * (self.own_pool[first] == self.own_pool[second])
        return np.where(self.own[first] == self.own[second], self.own_variance[first], -pooled)

    @cached_property
    def own_variance(self) -> Array:
        """The variance of the own treatment."""
        return self.own_rate * (1 - self.own_rate)

    @cached_property
    def own_kappa(self) -> Array:
        """Minus the covariance of the own treatment with any other in its pool."""
        return np.append(self.pools.negative_covariance, 0)[self.own_pool]

    @cached_property
    def common_member_covariance(self) -> Array:
        """What each member adds to the covariance of two counts by being in both."""
        pools, p = self.pools, self.pools.pool_rate
        return (p * (1 - p) + pools.negative_covariance)[pools.pool]

    @cached_property
    def same_members(self) -> bool:
        """Whether that is the same for all members that are counted."""
        added = self.common_member_covariance[self.weights.indices]
        return self.unweighted and self.common_rate is not None and bool((added == added[:1]).all())

    @property
    def own_levels(self) -> tuple[int, ...]:
        """Each arm's *level* of the own treatment, numbered by the first arm that has it.

        Arms with the same level share all work.
        """
        return (0, int(self.term.own is not None and self.term.own[0] != self.term.own[1]))

    @property
    def own_level_pairs(self) -> list[tuple[int, ...]]:
        """The distinct levels of two units."""
        return list(product(sorted(set(self.own_levels)), repeat=2))


def _by_member(weights: Weights, rows: Array, member: Array, size: int) -> Sparse:
    """The rows' weights on members, written out."""
    weights = weights.take(rows).summed(member, size)
    check_limit(
        "overlaps",
        weights.entries_in_groups,
        "The groups span very many strata, clusters or treatment probabilities",
        "Use smaller groups or a subset",
    )
    matrix = weights.written_out().astype(np.int64)
    matrix.eliminate_zeros()
    return matrix
