"""Two counts of independent coins with any weights, as when whole clusters are randomized (ours).

A coin's effect on the exposure is not in proportion to its weight, but it is known exactly. These
effects give each unit's chances once the other's own treatment is known, and the pair's covariance
to first order. Only the higher orders are those of normal counts. Pairs of units with few coins
have their exact table, whose first order is the same.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Array, Sparse, batches, chunks, divide, entries_at, rows_of, with_data
from ..products import sparse_products
from .copula import CURVED, LEAST_SHARE, density, in_steps, log_odds, probit, with_odds
from .fourier import FewCoins
from .near import Pairs
from .pivots import pivots
from .reading import Counts
from .stand_in import StandIn

FEW = 10
"""Exact tables take 2 to the power of a unit's coins. Beyond this, normal counts do well."""
_CHUNK = 2**14


@dataclass(frozen=True)
class _Exposure:
    """Each unit's exposure, given its own treatment.

    Attributes
    ----------
    chances
        ``[e, unit]``.
    slopes
        Units by members: the exposure's regression on the standardised coins.
    deviation
        That of the regression's fit.
    """

    chances: Array
    slopes: Sparse
    deviation: Array

    @classmethod
    def of(cls, counts: Counts, view: int) -> _Exposure:
        weights, rate = counts.weights, counts.rate
        chances, pivot = pivots(weights, rate, counts.need(view))
        slopes = with_data(weights, pivot * np.sqrt(rate * (1 - rate))[weights.indices])
        return cls(chances, slopes, np.sqrt(slopes.power(2).sum(axis=1)))

    def knowing(self, units: Array, member: Array, value: Array) -> tuple[Array, Array]:
        """The chances and the deviation, given these standardised values of these members."""
        slope, chances = entries_at(self.slopes, units, member), self.chances.take(units, axis=1)
        chances = np.maximum(chances + np.outer([-1, 1], slope * value), 1e-9 * chances)
        left = self.deviation[units] ** 2 - slope**2
        return np.minimum(chances, 1), np.sqrt(np.where(left > 1e-9 * slope**2, left, 0))


class WeightedCoins:
    """The counts as independent coins. Units with at `most` so many have exact tables.

    In `linear`, a member's weight is its effect on the exposure, averaged over the views.
    """

    def __init__(self, counts: Counts, most: int, mass: Array) -> None:
        """`mass` is the weight of each view, by unit."""
        most = min(most, FEW)
        self._counts, self._many = counts, counts.degree > most
        self._few = FewCoins(counts, counts.rate, most)
        self._views = {view: _Exposure.of(counts, view) for view in set(counts.views)}
        weights, row = counts.weights, rows_of(counts.weights)
        slopes = np.sum([mass[v, row] * e.slopes.data for v, e in self._views.items()], axis=0)
        length = np.sqrt(np.bincount(row, slopes**2, len(counts)))
        self._direction = with_data(weights, divide(slopes, length[row]))
        spread = np.sqrt(counts.rate * (1 - counts.rate))[weights.indices]
        self.linear = replace(counts, weights=with_data(weights, self._direction.data / spread))
        self._deviation = (length > 0).astype(float)

    def alone(self, arm: int) -> tuple[Array, Array]:
        """Each unit's two chances, and the covariance of its exposure with its standard count."""
        exposure = self._views[arm]
        return exposure.chances, (exposure.slopes * self._direction).sum(axis=1)

    def stand_in(self, pairs: Pairs, arms: tuple[int, ...], overlap: Array) -> StandIn:
        """These coins in place of the design."""
        units, (table, kept) = np.array([pairs.first, pairs.second]), self.joint(pairs, arms)
        alone = np.array([self._views[a].chances.take(i, axis=1) for i, a in zip(units, arms)])
        return StandIn(table, alone, self._deviation[units], overlap, kept)

    def joint(self, pairs: Pairs, arms: tuple[int, ...]) -> tuple[Array, Array]:
        """The two exposures' table, given the own treatments of these arms; and `StandIn.kept`."""
        many, kept = self._many[pairs.first] | self._many[pairs.second], np.ones(len(pairs))
        if not many.any():
            return self._few.joint(pairs, arms), kept
        table = np.empty((2, 2, len(pairs)))
        table[:, :, ~many] = self._few.joint(pairs[~many], arms)
        table[:, :, many], kept[many] = self._normal(pairs[many], arms)
        return table, kept

    def _normal(self, pairs: Pairs, arms: tuple[int, ...]) -> tuple[Array, Array]:
        counts, views = self._counts, [self._views[a] for a in arms]
        covariance = sparse_products(views[0].slopes, views[1].slopes, pairs.first, pairs.second)
        sharpness = [view.deviation / density(probit(view.chances)) for view in views]
        skew = [divide(view.slopes.power(3).sum(axis=1), view.deviation**3) for view in views]
        spread = np.sqrt(counts.own_rate * (1 - counts.own_rate))
        value = [divide(counts.own_value[:, a] - counts.own_rate, spread) for a in arms]
        table, (kept, alike) = np.empty((2, 2, len(pairs))), np.empty((2, len(pairs)))
        for k in chunks(len(pairs), _CHUNK):
            part = pairs[k]
            i, j = part.first, part.second
            first = views[0].knowing(i, np.where(part.forward, counts.own[j], -1), value[1][j])
            second = views[1].knowing(j, np.where(part.backward, counts.own[i], -1), value[0][i])
            chances = np.array([first[0], second[0]])
            alike[k] = divide(covariance[k], first[1] * second[1])
            z = probit(chances.swapaxes(0, 1))
            r = in_steps(alike[k], z, *(np.array([v[0][i], v[1][j]]) for v in (sharpness, skew)))
            odds = log_odds(z, r, np.flatnonzero(r > CURVED))
            found, product = with_odds(chances, odds), chances[0][:, None] * chances[1]
            kept[k] = share = (divide(found, product) + (product == 0)).min(axis=(0, 1))
            found += divide(np.maximum(LEAST_SHARE - share, 0), 1 - share) * (product - found)
            table[:, :, k] = np.maximum(found, LEAST_SHARE * product) * (product > 0)
        _rule_out(table, counts, pairs, arms, np.flatnonzero(alike > 0.5))
        return table, kept


def _rule_out(
    table: Array, counts: Counts, pairs: Pairs, arms: tuple[int, ...], close: Array
) -> None:
    """Empty the cells beyond the counts' ranges, or in `close` pairs beyond their difference's."""
    weights, i, j = counts.weights, pairs.first, pairs.second
    total = weights.sum(axis=1)[np.array([i, j])] - [pairs.forward, pairs.backward]
    need = pairs.needs(counts, arms)[0]
    # One count can lead the other by its total less the weight that they have in common.
    for here in (close[chunk] for chunk in batches(counts.degree[i[close]], 1e6)):
        lead = total[:, here] - weights[i[here]].minimum(weights[j[here]]).sum(axis=1)
        for side, (e, f) in enumerate([(1, 0), (0, 1)]):
            never = here[lead[side] <= need[side, here] - need[1 - side, here]]
            freed, table[e, f, never] = table[e, f, never], 0
            table[0, 0, never] += freed
            table[1, 1, never] += freed
            table[f, e, never] -= np.minimum(freed, (1 - LEAST_SHARE) * table[f, e, never])
    first, second = np.array([need > 0, need <= total]).swapaxes(0, 1)
    table *= first[:, None] & second
