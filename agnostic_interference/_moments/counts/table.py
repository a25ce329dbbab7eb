"""From counts to propensities and to the pair table."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from ..._arrays import Array, divide, firsts, positions
from ..._limits import current_limits
from ..convolution.count_laws import FLOOR
from ..convolution.pairs import check_tables
from ..tables import ARMS, MARGIN, Layer, PairTable, Propensities
from .anchors import Anchored
from .binomial import EqualCoins, exposure_chances
from .fourier import FewCoins, most_coins
from .moments import Moments
from .near import Near, Pairs
from .reading import Counts

if TYPE_CHECKING:
    from .normal import Normal

QUICK_FOURIER = 2e8
"""Up to this many steps, about a second, a few weighted coins are worked out exactly."""
APPROXIMATION = (
    "Pair probabilities are approximate, as exact ones would be slow: overlapping neighbourhoods "
    "have a normal correction to independent coins, and the other pairs a first-order term for "
    "fixed counts. Propensities are exact, and the variance was checked against redraws of the "
    'design. moments="exact" avoids this.'
)
DOUBTFUL = 0.5
"""A pair with a cell that keeps less than this share of its stand-in's chance is done exactly."""

ExactTables = Callable[[Array], tuple[Array, Array]]
"""From pairs of units, one a row, to the exact cells and rho of as many of them as are quick."""


def equal_coin_propensities(counts: Counts) -> Propensities:
    """The propensities, where the counts are binomial."""
    rule, rate = counts.rule, np.full(len(counts), counts.common_rate)

    def chances(need: Array) -> Array:
        return exposure_chances(counts.degree, rate, need)

    by_view = {view: chances(counts.need(view)) for view in set(counts.views)}
    observed = np.column_stack([by_view[v][e] for v, e in zip(counts.views, rule.reached)])
    lowest = observed
    if rule.own is not None:
        lowest = observed = observed * np.column_stack([counts.own_chance(a) for a in ARMS])
    elif counts.own_weight.any():  # the other value of the own treatment changes what is needed
        other = counts.threshold - counts.own_weight * (1 - counts.own_value[:, 0])
        lowest = np.minimum(observed, chances(other).T)
    return Propensities(*(np.where(v > 0, np.maximum(v, FLOOR), 0) for v in (observed, lowest)))


class CountTable:
    """Builds the pair table of the units behind `counts`, which have these propensities."""

    def __init__(self, counts: Counts, propensity: Array) -> None:
        self._profile = counts.profiles()
        lead = firsts(self._profile)
        self._counts, self._propensity = counts.take(lead), propensity[lead]
        self._moments, self._kind = Moments(self._counts), self._counts.kinds()
        self._varied = bool(2 * self._kind.max() > len(self._kind) > 100)

    def equal_coins(self) -> PairTable:
        """The exact table, where the counts are binomial."""
        near = Near(self._counts, table_each=self._varied)
        pairs, shape = self._shapes(near, alike=True)
        coins = EqualCoins(self._counts)
        return self._table(near, pairs, shape, lambda arms: coins.joint(pairs, arms))

    def few_coins(self, near: Near) -> PairTable:
        """The exact table, where the members are independent and each unit counts few."""
        pairs, shape = self._shapes(near, alike=False)
        coins = FewCoins(self._counts, self._counts.rate)
        return self._table(near, pairs, shape, lambda arms: coins.joint(pairs, arms))

    def quickest(self, exact_tables: ExactTables, *, exact: bool) -> PairTable | None:
        """An exact table if one is quick, else an approximate one; None if that will not do."""
        from .normal import Normal, is_coarse, tied_pairs  # scipy.special is slow to import

        counts, moments = self._counts, self._moments
        independent = not moments.kappa.any()
        if not independent and (exact or is_coarse(moments)):
            return None
        near_pairs = partial(
            Near,
            tied=None if independent else cache(partial(tied_pairs, moments)),
            table_each=self._varied or not moments.same_members,
        )
        near = near_pairs(counts)
        steps, quick = current_limits()["operations"], QUICK_FOURIER + 100 * len(near)
        most = most_coins(counts, near, steps if exact else min(steps, quick))
        if independent and most >= counts.degree.max():
            return self.few_coins(near)
        if exact:
            return None
        anchored = Anchored.of(counts, {view: self._chances(view) for view in set(counts.views)})
        if anchored.summed.any():
            near = near_pairs(anchored.counts)
        return self._approximate(near, Normal(anchored, most), exact_tables)

    def _approximate(self, near: Near, normal: Normal, exact_tables: ExactTables) -> PairTable:
        moments, lead = normal.moments, firsts(self._kind)
        pairs, shape = self._shapes(near, alike=self._moments.same_members)
        direct, pooled = moments.direct(pairs), moments.pooled(pairs.first, pairs.second)
        kept = np.ones(len(pairs))

        def joint(arms: tuple[int, ...]) -> Array:
            found, share = normal.tables(pairs, arms, direct, pooled)
            np.minimum(kept, share, out=kept)
            return found

        table, (worst,) = self._table(near, pairs, shape, joint), np.nonzero(kept < DOUBTFUL)
        worst = worst[np.argsort(kept[worst], kind="stable")]
        units = firsts(self._profile)[np.column_stack([pairs.first[worst], pairs.second[worst]])]
        cells, ratio = exact_tables(units)
        mended = len(lead) + worst[: len(cells)]
        table.cells[mended], table.ratio[mended] = cells, ratio
        background = None
        if moments.kappa.any():
            background = normal.background(lead, pairs, pooled).take(self._profile)
        return replace(table, background=background, approximation=APPROXIMATION)

    def _chances(self, view: int) -> Array:
        """The exact chances of exposure 0 and 1, given the own treatment of this view."""
        counts, known = self._counts, {}
        for arm, e in zip(ARMS, counts.rule.reached):
            if counts.views[arm] == view:
                own = 1 if counts.rule.own is None else counts.own_chance(arm)
                known[e] = np.minimum(self._propensity[:, arm] / own, 1)
        return np.array([known[e] if e in known else 1 - known[1 - e] for e in (0, 1)])

    def _shapes(self, near: Near, *, alike: bool) -> tuple[Pairs, Array]:
        """The pairs that need a table, and which of these tables each near pair has.

        If members are `alike`, pairs of the same kinds that overlap alike share a table.
        """
        if not alike or self._varied:
            check_tables(len(near))
            return near.pairs(), positions(len(near))
        shape = near.turn(self._kind)
        check_tables(int(shape.max(initial=-1)) + 1)
        return near.pairs(firsts(shape)), shape

    def _table(
        self,
        near: Near,
        pairs: Pairs,
        shape: Array,
        joint: Callable[[tuple[int, ...]], Array],
    ) -> PairTable:
        """`joint` gives the table of the two exposures at the own treatments of two arms."""
        counts, kind, profile, pi = self._counts, self._kind, self._profile, self._propensity.T
        lead = firsts(kind)
        i, j = (np.concatenate([lead, side]) for side in (pairs.first, pairs.second))
        first, second = pi.take(i, axis=1), pi.take(j, axis=1)
        cells, ratio = np.ones((MARGIN + 1, MARGIN + 1, len(i))), np.ones(len(i))
        cells[:MARGIN, MARGIN], cells[MARGIN, :MARGIN] = first, second
        # The first tables are those of each kind with itself.
        cells[:MARGIN, :MARGIN, : len(lead)] = np.eye(MARGIN)[:, :, None] * pi[:, lead]
        others, reached = cells[:, :, len(lead) :], counts.rule.reached
        for views in counts.view_pairs:
            table, chance = joint(views), self._moments.own_chance(pairs.first, pairs.second, views)
            if counts.rule.pinned:
                own = counts.own_chance(0)
                ratio = own[i] * divide(own[j], np.concatenate([own[lead], chance]))
                others[:MARGIN, MARGIN], others[MARGIN, :MARGIN] = table.sum(1), table.sum(0)
            elif counts.rule.own is not None:
                table *= chance
            for a, b in product(ARMS, repeat=2):
                if (counts.views[a], counts.views[b]) == views:
                    others[a, b] = table[reached[a], reached[b]]
        np.clip(cells, FLOOR, 1, out=cells, where=cells > 0)

        lone, own = np.bincount(profile) == 1, positions(len(kind))
        lone[near.first] = lone[near.second] = False
        numbers = np.concatenate([kind, shape])
        numbers[len(kind) :] += len(lead)
        layer = Layer(profile, len(kind), *near.ends, numbers)
        return PairTable(
            np.moveaxis(cells, 2, 0),
            first.T,
            second.T,
            ratio,
            (layer,),
            kind[profile],
            np.where(lone, kind, len(lead) + own)[profile],
        )
