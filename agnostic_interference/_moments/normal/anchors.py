"""For each unit, one member that an approximation keeps as a coin (ours).

Under clusters a count is far from normal, because the unit's own cluster outweighs all others.
Given that cluster it is much nearer. Where the term mentions the own treatment, tables are worked
out given it anyway. Any other unit takes its heaviest member as an *anchor*, which is treated like
an own treatment and then summed out.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Array, divide, membership, rows_of
from ..._design.draws import Assignment
from ..._exposure.specification import Indicator, Specification
from ..._exposure.weights import Weights
from ..convolution.engine import Convolution
from ..declining import or_refuse
from ..one_exposure import Counts
from ..tables import ARMS


@dataclass(frozen=True)
class Anchored:
    """`counts` in which the units that are `summed` have their anchor as the own member.

    Attributes
    ----------
    chances
        By level of these counts, ``[e, unit]``: the exact chances of the exposure.
    mass
        ``[arm, level, unit]``: the chance of the level, given the own treatment of the arm.
    """

    counts: Counts
    summed: Array
    chances: dict[int, Array]
    mass: Array

    @classmethod
    def of(cls, counts: Counts, chances: dict[int, Array]) -> Anchored:
        """Given the `chances` of the exposure by level of `counts`."""
        summed = (counts.own < 0) & (counts.degree > 0) & (not counts.unweighted)
        if not summed.any():
            mass = np.eye(2)[list(counts.own_levels), :, None] * np.ones(len(counts))
            return cls(counts, summed, chances, mass)
        weights, rate = counts.weights, counts.rate
        spread = weights.data * np.sqrt(rate * (1 - rate))[weights.indices]
        heaviest = np.lexsort((-spread, rows_of(weights)))[weights.indptr[:-1][summed]]
        own, own_weight, own_rate, own_value = (
            v.copy() for v in (counts.own, counts.own_weight, counts.own_rate, counts.own_value)
        )
        own[summed], own_weight[summed] = weights.indices[heaviest], weights.data[heaviest]
        own_rate[summed], own_value[summed] = rate[own[summed]], ARMS
        anchored = replace(
            counts,
            term=replace(counts.term, own=ARMS),
            weights=weights - membership(own, weights.shape[1], own_weight * summed),
            own=own,
            own_weight=own_weight,
            own_rate=own_rate,
            own_value=own_value,
        )
        given = {level: chances[counts.own_levels[level]].copy() for level in ARMS}
        for value in ARMS:
            given[value][:, summed] = _chances_given(
                counts, counts.rows[summed], own[summed], value
            )
        mass = np.where(summed, [anchored.own_chance(v) for v in ARMS], np.eye(2)[:, :, None])
        return cls(anchored, summed, given, mass)

    def exposure(self, arm: int) -> Array:
        """``[e, unit]``: the chances of the exposure, given only the own treatment of this arm."""
        return np.sum([self.mass[arm, v] * chance for v, chance in self.chances.items()], axis=0)


def _chances_given(counts: Counts, rows: Array, member: Array, value: int) -> Array:
    """``[e, unit]``: the exact chances of exposure in these rows, given a member's treatment."""
    pools, size = counts.pools, len(counts.pools.follows)
    follower = np.full(size, -1)
    members, first_row = np.unique(pools.follows, return_index=True)
    follower[rows] = first_row[np.searchsorted(members, member)]
    anchor = Indicator(Weights(membership(follower, size)), np.ones(size, dtype=np.int64))
    joint = Specification((counts.term.exposure,), required=((anchor, value),))
    unused = Assignment(np.zeros(size, dtype=np.int8))  # the specification has no T
    both = or_refuse(Convolution(joint, pools, unused, rows).propensities()).observed.T
    return divide(both, both.sum(axis=0))
