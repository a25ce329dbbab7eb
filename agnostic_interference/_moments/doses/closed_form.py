"""A dose's moments under a design of pools. The mean, and whether it can vary, are always exact."""

from __future__ import annotations

from functools import cache, cached_property

import numpy as np
import scipy.sparse as sp

from ..._arrays import (
    Array,
    Sparse,
    divide,
    entries_at,
    membership,
    ragged_index,
    rows_of,
    with_data,
)
from ..._design.draws import Assignment
from ..._design.pools import Pools
from ..._design.remaining import Remaining
from ..._errors import NotEstimableError
from ..._exposure.specification import Specification
from ..._exposure.weights import Weights
from ..._limits import check_limit
from ..factored import FactoredMatrix, scale_rows
from ..recentred import TIE, Covariance, Recentred, arm_propensities
from ..tables import Propensities
from .binomial import Binomial
from .covariance import (
    Doses,
    PairsInPools,
    Terms,
    across_clusters,
    as_coins,
    given_own,
    of_saturation,
)
from .fourier import CountsByPool, spread

QUICK_PAIRS, QUICK_LINKS = 5e6, 5e5
"""Beyond so many pairs in pools, or links, a fixed count is approximated if its pools are large."""
LARGE_POOL = 50
"""A large pool has this many members for each that a unit fixes."""
BINOMIAL_LINKS = 1e5
"""Beyond so many links, counts that are nearly binomial are taken to be so."""
LARGE_STRATUM = 40
"""Among so many clusters or more, K can take the permutation of saturations to first order."""

Alone = tuple[Array, Array, Array, Array]
"""Each dose's mean, its variance, m, and its mean squares below and above the mean."""

_ROUGH_SCALE = "each dose's mean distance from its expectation, which sets the units' weights"
_AS_COINS = "the covariances of doses, which take fixed treatments to say nothing of the others"
_PERMUTED = "how permuting the saturations ties the doses that reach other clusters"


class ClosedFormDoses:
    """For the units in `rows`. With `exact`, nothing is approximated to save time."""

    def __init__(
        self,
        specification: Specification,
        pools: Pools,
        assignment: Assignment,
        rows: Array,
        *,
        exact: bool,
        two_stage: bool = False,
    ) -> None:
        self._pools, self._rows, self._exact = pools, rows, exact
        self._two_stage = two_stage
        self._rough: list[str] = []
        self._treated = pools.treated_members(assignment.treated)
        random = np.append(pools.is_random[pools.pool], False)[pools.follows]
        self._member = np.where(random, pools.follows, -1)
        (dose,) = specification.contrast

        # T fixes the `given` members as they fell, and R the own member at the `wanted` value.
        nothing = sp.csr_array((len(rows), len(pools.pool)))
        given = sum(map(self._on_members, specification.given_treatments), nothing)
        self._given = with_data(given, np.ones(given.nnz))
        wanted = {value for _, value in specification.required}
        self._wanted = max(wanted, default=None)
        own = self._member[rows] if wanted else np.full(len(rows), -1)
        self._own, self._contradictory = own, len(wanted) > 1
        fixed = self._given + membership(own, len(pools.pool))
        self._fixed = with_data(fixed, np.ones(fixed.nnz))
        self._meets = np.ones(len(rows), dtype=bool)
        if wanted:
            self._meets = assignment.treated[rows] == self._wanted

        self._counted = self._on_members(dose.weights) if dose.saturation is None else nothing
        self._free = self._counted
        if self._fixed.nnz and (overlap := self._counted * self._fixed).nnz:
            self._free = self._counted - overlap
        self._saturation = None
        if dose.saturation is not None:
            assert assignment.saturation is not None
            self._saturation = assignment.saturation[rows]

    def _on_members(self, weights: Weights) -> Sparse:
        """The units' weights on the members that are left to chance."""
        weights = weights.take(self._rows).summed(self._member, len(self._pools.pool))
        check_limit(
            "overlaps",
            weights.entries_in_groups,
            "A dose lists each unit's group-mates, and the groups are large",
            "Use smaller groups or a subset",
        )
        matrix = weights.written_out().astype(float)
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def _doses(self) -> Doses:
        return Doses(self._pools, self._free, self._fixed, self._treated)

    # What the bar fixes, pool by pool.

    @cached_property
    def _fixes_one(self) -> bool:
        return bool(np.diff(self._fixed.indptr).max(initial=0) <= 1)

    @cached_property
    def _given_by_pool(self) -> tuple[Sparse, Sparse]:
        """Units by pools: how many members T fixes, and how many of them are treated."""
        pool, size = self._pools.pool, len(self._pools.size)
        given = (
            self._given @ membership(pool, size),
            self._given @ membership(pool, size, self._treated),
        )
        return given

    def _fixed_in(self, unit: Array, pool: Array) -> tuple[Array, Array, Array]:
        """How many members T fixes in these pools, how many are treated, and if R fixes one."""
        if self._pools.independent or not self._fixed.nnz:  # then they say nothing of the others
            return (np.zeros(len(unit), dtype=np.int64),) * 3
        own = np.append(self._pools.pool, -1)[self._own][unit] == pool
        if not self._given.nnz:
            return 0 * own, 0 * own, 1 * own
        if self._fixes_one:
            member = Doses(self._pools, self._free, self._given, self._treated).own
            known = (np.append(self._pools.pool, -1)[member][unit] == pool).astype(np.int64)
            return known, known * self._treated[member][unit], 1 * own
        known, ones = (entries_at(m, unit, pool).astype(np.int64) for m in self._given_by_pool)
        return known, ones, 1 * own

    def _remaining(
        self, pool: Array, known: Array, ones: Array, own: Array
    ) -> tuple[Remaining, Array]:
        """Given T, and that R holds."""
        return Remaining.of(self._pools, pool, known + own, ones + own * (self._wanted or 0))

    def _other_ones(self, pool: Array, known: Array, ones: Array) -> Array:
        """The T beside the observed one at which the least propensities are taken.

        That is the only other one for a single fixed member. For several, a typical one stands for
        all, so that who is analysed rests on the design alone.
        """
        if self._fixes_one:
            return known - ones
        return np.round(known * self._pools.pool_rate[pool]).astype(np.int64)

    def _chance_of_r(self) -> tuple[Array, Array, Array]:
        """P(R | T) at the observed T and at the other; and whether it is positive at every T."""
        size, own = len(self._rows), self._own
        if self._wanted is None:
            return np.ones(size), np.ones(size), np.ones(size, dtype=bool)
        unit, pool = np.arange(size), self._pools.pool[own]
        known, ones, _ = self._fixed_in(unit, pool)

        def chance(unit: Array, ones: Array) -> tuple[Array, Array]:
            remaining, case = Remaining.of(self._pools, pool[unit], known[unit], ones)
            rate = remaining.rate[case]
            found = np.where(own[unit] < 0, self._meets[unit], rate if self._wanted else 1 - rate)
            return found * (found > 1e-12), np.isfinite(remaining.log_chance[case])

        each, value = ragged_index(known + 1)
        found, possible = chance(each, value)
        always = np.bincount(each, possible & (found == 0), size) == 0
        always &= (entries_at(self._given, unit, own) == 0) & (not self._contradictory)
        return chance(unit, ones)[0], chance(unit, self._other_ones(pool, known, ones))[0], always

    # Each unit's dose by itself.

    @cached_property
    def _layout(self) -> tuple[Array, Array, Sparse]:
        """For each part, its unit and its pool; and the parts' weights."""
        pools, free = self._pools, self._free
        row, pool = rows_of(free), pools.pool[free.indices]
        order: Array | slice = slice(None)
        if len(pools.size) > 1:
            order = np.argsort(row * len(pools.size) + pool, kind="stable")
            pool = pool[order]
        (starts,) = np.nonzero((np.diff(row, prepend=-1) != 0) | (np.diff(pool, prepend=-1) != 0))
        arrays = free.data[order], free.indices[order], np.append(starts, free.nnz)
        return row[starts], pool[starts], sp.csr_array(arrays, (len(starts), free.shape[1]))

    @cached_property
    def _home(self) -> Array:
        """Each unit's own pool."""
        return self._pools.pool[self._pools.member[self._rows]]

    def _queries(self) -> tuple[Array, Array]:
        """The units and the pools that their doses rest on."""
        if self._saturation is None:
            return self._layout[:2]
        return np.arange(len(self._rows)), self._home

    def _moments(self, remaining: Remaining, case: Array) -> Alone:
        if self._saturation is None:
            unit, _, weights = self._layout
            parts = CountsByPool(unit, weights, remaining, case, len(self._rows))
            found = spread(parts, exact=self._exact)
            self._rough += [] if found.exact else [_ROUGH_SCALE]
            return parts.mean, parts.variance, found.above, found.squares
        mass, mean = remaining.mass, (remaining.mass * remaining.share).sum(axis=1)
        excess = remaining.share - mean[:, None]
        excess *= np.abs(excess) > TIE
        below, above = np.maximum(-excess, 0), np.maximum(excess, 0)
        squares = np.column_stack([(mass * side**2).sum(axis=1) for side in (below, above)])
        return (
            mean[case],
            squares.sum(axis=1)[case],
            (mass * above).sum(axis=1)[case],
            squares[case],
        )

    def _always_varies(self, known: Array, own: Array) -> Array:
        """The units with a pool whose part of the dose varies, whatever T is."""
        unit, pool = self._queries()
        part, ones = ragged_index(known + 1)
        remaining, case = self._remaining(pool[part], known[part], ones, own[part])
        if self._saturation is None:
            parts = CountsByPool(unit, self._layout[2], remaining, case, len(self._rows))
            total, squares = parts.total[part], parts.squares[part]
            varies = remaining.variance(case, total, squares) > 1e-13 * squares
        else:
            shares = np.ma.masked_array(remaining.share, remaining.mass == 0)
            varies = (shares.max(axis=1) - shares.min(axis=1)).filled(0)[case] > TIE
        stuck = np.bincount(part, np.isfinite(remaining.log_chance[case]) & ~varies, len(unit))
        return np.bincount(unit, stuck == 0, len(self._rows)) > 0

    def _by_pools(self) -> tuple[Alone, Alone | None, Array]:
        """The moments at the observed T; at the other, if they differ; and who always varies."""
        unit, pool = self._queries()
        known, ones, own = self._fixed_in(unit, pool)
        observed = self._moments(*self._remaining(pool, known, ones, own))
        if not self._given.nnz or self._pools.independent:
            return observed, None, observed[1] > 0
        other = self._remaining(pool, known, self._other_ones(pool, known, ones), own)
        return observed, self._moments(*other), self._always_varies(known, own)

    def _as_binomial(self) -> tuple[Alone, Alone | None, Array] | None:
        """The same for a large network, if every count is nearly binomial."""
        if self._exact or self._free.nnz <= BINOMIAL_LINKS or not self._fixes_one:
            return None
        if (counts := Binomial.of(self._doses)) is None:
            return None
        own = self._treated[self._doses.own] if self._wanted is None else self._wanted
        own = np.broadcast_to(own, len(self._rows)).astype(np.int64)
        differs = self._given.nnz and not self._pools.independent
        observed, other = counts.moments(own), counts.moments(1 - own) if differs else None
        if observed is None or (differs and other is None):
            return None
        if not (
            self._pools.independent and np.ptp(self._pools.pool_rate[self._pools.is_random]) == 0
        ):
            self._rough.append(_ROUGH_SCALE)
        return observed, other, (observed[1] > 0) & (other is None or other[1] > 0)

    def recentred(self) -> Recentred:
        """The units' recentred doses and their propensities."""
        (mean, variance, scale, squares), other, varies = self._as_binomial() or self._by_pools()
        chance, other_chance, positive = self._chance_of_r()
        lowest = observed = arm_propensities(scale, squares, chance)
        if other is not None:
            lowest = arm_propensities(*other[2:], other_chance)
            if self._fixes_one:
                lowest = np.minimum(lowest, observed)
            else:  # the typical T may be one that cannot occur
                lowest = np.where(lowest > 0, lowest, 1 / len(self._rows))
        positive = positive & varies
        if self._saturation is None:
            excess = self._free @ self._treated - mean - self._drift_elsewhere()
            excess *= np.abs(excess) > TIE * self._counted.sum(axis=1)
        else:
            self._fixed_pool()
            excess = (self._saturation - mean) * (np.abs(self._saturation - mean) > TIE)
        compared = divide(1.0 * self._meets, chance) * (scale > 0)
        whole = cache(lambda: self._covariance(divide(1.0 * (compared > 0), scale), variance))
        return Recentred(
            excess * (compared > 0),
            scale,
            compared,
            Propensities(observed, lowest * positive[:, None]),
            lambda units: whole().take(units),
        )

    # Permuted saturations.

    @property
    def needs_drawn_covariance(self) -> bool:
        """Whether saturations are permuted among too few clusters for this engine's K.

        Two units' fixed treatments then say much about every cluster of their stratum. K allows
        for that exactly only if a unit fixes one treatment, and its dose stays in its own cluster.
        """
        if (p := self._pools.permutation) is None or not self._fixed.nnz:
            return False
        small = ((p.size > 1) & (p.size < LARGE_STRATUM) & (np.diff(p.starts) > 1))[p.stratum]
        if self._fixes_one:
            return bool(self._by_cluster[1].nnz and small.any())
        return bool(small.any())

    def _fixed_pool(self) -> None:
        """Refuse permuted saturations if the bar fixes treatments outside the own cluster."""
        pools, fixed = self._pools, self._fixed
        if (
            pools.permutation is None
            or (pools.pool[fixed.indices] == self._home[rows_of(fixed)]).all()
        ):
            return
        raise NotEstimableError(
            "With permuted saturations, a dose cannot be taken given neighbours in other clusters: "
            "their treatments say something of every cluster's saturation. Hold only the own "
            "treatment fixed, as in '| X', or compare by exposure(...)."
        )

    @cached_property
    def _at_home(self) -> tuple[Remaining, Array]:
        """The law of the own cluster, given what is fixed in it."""
        return self._remaining(self._home, *self._fixed_in(np.arange(len(self._rows)), self._home))

    @cached_property
    def _by_cluster(self) -> tuple[Array, Sparse]:
        """The free weight in the own cluster, and units by clusters, that in the others."""
        by_pool = self._doses.by_pool
        home = by_pool.indices == self._home[rows_of(by_pool)]
        own = np.bincount(rows_of(by_pool), by_pool.data * home, len(self._rows))
        return own, scale_rows(with_data(by_pool, by_pool.data * ~home), np.ones(len(own)))

    def _drift_elsewhere(self) -> Array | float:
        """What is learned of the own cluster's saturation moves the others' the opposite way."""
        if (p := self._pools.permutation) is None:
            return 0.0
        self._fixed_pool()
        (remaining, case), away, stratum = self._at_home, self._by_cluster[1], p.stratum[self._home]
        learned = (remaining.mass * remaining.share).sum(axis=1)[case]
        learned -= (np.bincount(p.stratum, p.share) / p.size)[stratum]
        row = rows_of(away)
        nearby = np.bincount(row, away.data * (p.stratum[away.indices] == stratum[row]), len(case))
        blocks = away @ membership(p.stratum, len(p.size))
        if nearby.any() or blocks.nnz < away.nnz or (away.nnz and self._fixed.nnz):
            self._rough.append(_PERMUTED)
        return -divide(learned * nearby, p.size[stratum] - 1)

    def _across_clusters(self, compared: Array) -> Terms:
        (remaining, case), (at_home, away) = self._at_home, self._by_cluster
        values = remaining.rates if self._saturation is None else remaining.share
        moves = remaining.mass * (values - (remaining.mass * values).sum(axis=1, keepdims=True))
        weight = (at_home if self._saturation is None else 1.0) * compared
        own = self._doses.own
        x = np.where((own >= 0) & self._fixes_one, self._treated[own], -1)
        self._rough += [] if self._fixes_one else [_PERMUTED]
        moves = moves[case] * weight[:, None]
        return across_clusters(self._pools, self._home, x, moves, scale_rows(away, compared))

    # Pairs.

    def _covariance(self, inverse: Array, variance: Array) -> Covariance:
        """`inverse` is 1 / m for the compared units, and else 0."""
        pools, compared = self._pools, inverse > 0
        free, fixed = (
            m if compared.all() else scale_rows(m, compared) for m in (self._free, self._fixed)
        )
        home = None if self._saturation is None else self._home
        terms, shifts = self._terms(Doses(pools, free, fixed, self._treated, home))
        if pools.permutation is not None:
            more = self._across_clusters(compared)
            terms, shifts = terms + more[0], shifts + more[1]
        can_fail = (self._own >= 0).any()
        shift = (
            FactoredMatrix(tuple(shifts), scales=(inverse, 1.0 * compared)) if can_fail else None
        )
        note = None
        if rough := list(dict.fromkeys(self._rough)):
            note = f"These are approximate: {'; and '.join(rough)}. The expected doses are exact."
        return Covariance(
            FactoredMatrix(tuple(terms), (inverse, inverse), variance * inverse**2),
            variance * inverse**2,
            shift,
            None
            if home is not None
            else scale_rows(self._by_cluster_or_unit(self._counted), inverse),
            note,
        )

    def _by_cluster_or_unit(self, weights: Sparse) -> Sparse:
        """Where a pool draws a saturation, the weights on its members added up."""
        return (
            weights
            if not self._two_stage
            else weights @ membership(self._pools.pool, len(self._pools.size))
        )

    def _terms(self, doses: Doses) -> Terms:
        """The one place that chooses how the covariances are worked out."""
        pools, fixed = self._pools, doses.fixed
        only_own = np.array_equal(fixed.indices, self._member[self._rows][rows_of(fixed)])
        if doses.home is not None and only_own:
            return of_saturation(doses)
        if pools.independent or not fixed.nnz:
            return as_coins(doses)
        most_fixed = np.diff(fixed.indptr).max()
        large = pools.steady and pools.size[pools.is_random].min() >= LARGE_POOL * most_fixed
        pairs = None if self._fixes_one and doses.home is None else PairsInPools(doses)
        slow = doses.weights.nnz > QUICK_LINKS if pairs is None else pairs.count > QUICK_PAIRS
        if large and slow and not self._exact:
            self._rough.append(_AS_COINS)
            return as_coins(doses)
        if pairs is None:
            return given_own(doses)
        check_limit(
            "overlaps",
            2 * pairs.count,
            "With neighbours held fixed, every two units that rest on one stratum or cluster are "
            "worked out apart, and there are many",
            "Analyse a subset, or hold only the own treatment fixed",
        )
        return pairs.terms()
