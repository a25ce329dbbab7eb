"""Approximate pair tables (ours). Each unit's own probabilities stay exact.

A near pair starts from its table under a stand-in design of independent coins. The real
design gives the two counts other means, variances and another correlation, all known exactly. The
table is moved by what that change would do to normal counts: its margins on the probit scale, and
its association on the scale of the log odds ratio. Discreteness and impossible cells come from
the stand-in, so only the error of a difference is left. Where the move is large, the exact table
is wanted after all.

Any other pair is weakly dependent, through the pools alone. Replacing each unit's event by its
regression on the count and the own treatment gives their covariance to first order, as a
background with one column for each pool. Large neighbourhoods add a few for the second order.

A variance adds up to N^2 of these terms, with both signs, so a small error that is common to many
pairs can swamp it. Every pair, near or not, therefore has the same first-order term. Where members
have weights, the "count" here is the exposure's regression on them: see `weighted`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
import scipy.sparse as sp
from scipy.special import ndtr

from ..._arrays import Array, Sparse, chunks, divide, firsts, membership
from ..._limits import Excess
from ..declining import Declined, declines_beyond_limits, limit_notes
from ..fourier import affordable_coins
from ..near_pairs import CountedUnits, Pairs
from ..products import products_above, row_products
from ..tables import ARMS, FLOOR, MARGIN, Background, PairTable
from .anchors import Anchored
from .copula import CURVED, LEAST_SHARE, density, in_steps, log_odds, odds_of, probit, with_odds
from .covariances import CountCovariances, PooledCovariances
from .stand_ins import BinomialStandIn, StandIn, StandInTables, WeightedStandIn, margins

STRONG = 0.15
"""Pairs whose correlation through the pools may be above this get a table of their own."""
_FAINT = 0.1
_CHUNK = 2**14


APPROXIMATION = (
    "Pair probabilities are approximate, as exact ones would be slow: overlapping neighbourhoods "
    "have a normal correction to independent coins, and the other pairs a first-order term for "
    "fixed counts. Propensities are exact, and the variance was checked against redraws of the "
    'design. moments="exact" avoids this.'
)
DOUBTFUL = 0.5
"""A pair with a cell that keeps less than this share of its stand-in's chance is done exactly."""

ExactTables = Callable[[Array], tuple[Array, Array, Excess | None]]
"""From pairs of units, one a row, to the exact cells and rho of as many of them as are quick;
and the size limit, if one allowed fewer."""


@declines_beyond_limits
def pair_table(units: CountedUnits, exact_tables: ExactTables) -> PairTable | Declined:
    """The approximate table, with `exact_tables` for the most doubtful pairs."""
    counts, tied = units.counts, None
    if fixed_counts := counts.pools.negative_covariance.any():
        if is_coarse(covariances := CountCovariances(counts)):
            return Declined("The counts take too few values for a normal approximation.")
        tied = cache(partial(tied_pairs, covariances))
    near = units.near_pairs(counts, tied) if fixed_counts else units.overlapping
    most, coin_excess = affordable_coins(counts, near)
    anchored = Anchored.of(counts, {v: units.exposure_chances(v) for v in set(counts.own_levels)})
    if anchored.summed.any():
        near = units.near_pairs(anchored.counts, tied)
    normal = NormalApproximation(anchored, most)

    covariances, lead = normal.covariances, firsts(units.kind)
    pairs, shape = units.shapes(near, alike=counts.same_members)
    direct, pooled = covariances.direct(pairs), covariances.pooled(pairs.first, pairs.second)
    kept = np.ones(len(pairs))

    def joint(arms: tuple[int, ...]) -> Array:
        found, share = normal.tables(pairs, arms, direct, pooled)
        np.minimum(kept, share, out=kept)
        return found

    table, (worst,) = units.table(near, pairs, shape, joint), np.nonzero(kept < DOUBTFUL)
    worst = worst[np.argsort(kept[worst], kind="stable")]
    profiles = np.column_stack([pairs.first[worst], pairs.second[worst]])
    cells, ratio, excess = exact_tables(firsts(units.profile)[profiles])
    mended = len(lead) + worst[: len(cells)]
    table.cells[mended], table.ratio[mended] = cells, ratio
    background = (
        normal.background(lead, pairs, pooled).take(units.profile) if fixed_counts else None
    )
    if not (fixed_counts and counts.unweighted):  # else no table comes from a Fourier expansion
        excess = excess or coin_excess
    notes = limit_notes(excess, "left more of the pair probabilities approximate")
    return replace(table, background=background, approximation=APPROXIMATION, limit_notes=notes)


def is_coarse(covariances: CountCovariances) -> bool:
    """Whether fixed counts leave the units' counts only a few values, as small compact strata do.

    Then many cells are impossible that coins would allow, and the approximation fails. Exact tables
    are cheap there, as few outcomes need to be listed.
    """
    counts = covariances.counts
    squares = counts.weights.power(2)
    as_coins, left = squares @ (counts.rate * (1 - counts.rate)), covariances.deviation**2
    in_members = divide(left * counts.degree, squares.sum(axis=1))
    return bool(divide(left, as_coins)[as_coins > 0].mean() < 0.75 and in_members.mean() < 2.5)


def tied_pairs(covariances: CountCovariances) -> Sparse:
    """The strongly correlated pairs. A unit's faint stakes in a pool are left out of the search."""
    counts, root = covariances.counts, np.sqrt(covariances.kappa)
    of_count = _scaled(counts.by_pool, divide(np.ones(len(counts)), covariances.deviation), root)
    own = np.sqrt(divide(covariances.own_kappa, covariances.own_variance))
    stakes = of_count.maximum(membership(counts.own_pool, len(root), own))
    return products_above(stakes * (stakes > _FAINT), STRONG)


def _scaled(matrix: Sparse, rows: Array, columns: Array) -> Sparse:
    return sp.diags_array(rows) @ matrix @ sp.diags_array(columns)


@dataclass(frozen=True)
class _Gaussian:
    """Two standard counts, once both own treatments are known: `mean` and `scale` are by side."""

    mean: Array
    scale: Array
    correlation: Array

    @classmethod
    def given_owns(
        cls, counts: Array, cross: Array, owns: Array | float, value: Array
    ) -> _Gaussian:
        """From the correlations of the `counts`, of each with the other's own treatment (`cross`),
        and of the `owns`, whose standard `value` is by side. A count has none with its own.

        These are the usual formulas of regression on two variables.
        """
        free = 1 - np.square(owns)
        gain = cross * divide(np.ones_like(cross[0]), free * (free > 1e-9))
        scale = np.sqrt(np.maximum(1 - gain * cross, 0.01))
        correlation = (counts + owns * gain[0] * cross[1]) / (scale[0] * scale[1])
        return cls(gain * (value[::-1] - owns * value), scale, np.clip(correlation, -1, 1))


class NormalApproximation:
    """The approximation. Units with at `most` so many weighted coins start from exact tables."""

    def __init__(self, anchored: Anchored, most: int) -> None:
        counts, chances = anchored.counts, anchored.chances
        coins: StandIn
        if counts.unweighted and not anchored.summed.any():
            coins, self.covariances = BinomialStandIn(counts), CountCovariances(counts)
        else:
            coins = WeightedStandIn(counts, most, anchored.mass.sum(axis=0))
            self.covariances = CountCovariances(coins.linear)
        covariances = self.covariances
        self._anchored, self._counts, self._coins = anchored, covariances.counts, coins
        self._chances = chances
        self._probit = {arm: probit(chance) for arm, chance in chances.items()}
        # A count that moves in steps decides its exposure more sharply than a normal one would.
        self._sharpness = {}
        for arm in chances:
            alone, covariance = coins.alone(arm)
            self._sharpness[arm] = np.clip(covariance / density(probit(alone)), 0.5, 4)
        self._inverse = divide(np.ones(len(self._counts)), covariances.deviation)
        self._own_inverse = divide(np.ones(len(self._counts)), np.sqrt(covariances.own_variance))

    def tables(
        self, pairs: Pairs, arms: tuple[int, ...], direct: Array, pooled: PooledCovariances
    ) -> tuple[Array, Array]:
        """``[e, f, pair]``: the two exposures' table, given the own treatments of these arms.

        And by pair, the least share of the stand-in's chance that a cell has kept, beyond what the
        units' own chances explain. Where that is small the cell may well be impossible.
        """
        anchored, units = self._anchored, (pairs.first, pairs.second)
        if not anchored.summed.any():
            return self._given_owns(pairs, arms, direct, pooled)
        table, kept = np.zeros((2, 2, len(pairs))), np.ones(len(pairs))
        for levels in self._counts.own_level_pairs:
            first, second = (anchored.mass[a, v, i] > 0 for a, v, i in zip(arms, levels, units))
            mass = self._counts.both_own_chance(*units, levels) * first * second
            if len(k := np.flatnonzero(mass)):
                part, share = self._given_owns(pairs[k], levels, direct[k], pooled[k])
                table[:, :, k] += mass[k] * part
                kept[k] = np.minimum(kept[k], share)
        table = divide(table, table.sum(axis=(0, 1)))
        # With the other's anchor summed out, a unit must have its own exact chances again.
        exact = [anchored.exposure(a).take(i, axis=1) for a, i in zip(arms, units)]
        chances = np.where(anchored.summed[np.array(units[::-1])][:, None], exact, margins(table))
        return np.maximum(with_odds(chances, odds_of(table)), FLOOR) * (table > 0), kept

    def _given_owns(
        self, pairs: Pairs, arms: tuple[int, ...], direct: Array, pooled: PooledCovariances
    ) -> tuple[Array, Array]:
        if isinstance(self._coins, WeightedStandIn) and not self.covariances.kappa.any():
            return self._coins.joint(pairs, arms)  # the coins are the design
        root = np.sqrt(self.covariances.direct_variance)
        overlap = divide(direct, root[pairs.first] * root[pairs.second])
        start, table = self._coins.stand_in(pairs, arms, overlap), np.empty((2, 2, len(pairs)))
        kept, pairs = np.empty(len(pairs)), pairs.weighed(self._counts)
        for k in chunks(len(pairs), _CHUNK):
            table[:, :, k] = self._moved(pairs[k], arms, direct[k], pooled[k], start[k])
            sides = zip((pairs.first[k], pairs.second[k]), arms, start.alone[..., k])
            u, v = (divide(self._chances[a].take(i, axis=1), alone) for i, a, alone in sides)
            before = start.table[..., k] * u[:, None] * v
            kept[k] = (divide(table[:, :, k], before) + (before == 0)).min(axis=(0, 1))
        return table, np.minimum(kept, start.kept)

    def _moved(
        self,
        pairs: Pairs,
        arms: tuple[int, ...],
        direct: Array,
        pooled: PooledCovariances,
        start: StandInTables,
    ) -> Array:
        counts, covariances, units = (
            self._counts,
            self.covariances,
            np.array([pairs.first, pairs.second]),
        )
        value = np.array([counts.own_value[i, a] for i, a in zip(units, arms)])
        exact, sharp = (
            np.array([by_arm[a][i] for i, a in zip(units, arms)])
            for by_arm in (self._probit, self._sharpness)
        )
        weight = np.array([pairs.forward, pairs.backward])

        # The real design. Each count is taken less its regression on the own treatment.
        drift, inverse, own_inverse = (
            covariances.drift[units],
            self._inverse[units],
            self._own_inverse[units],
        )
        owns, value = counts.own_covariance(*units), (value - counts.own_rate[units]) * own_inverse
        cross = weight * (covariances.own_variance + covariances.own_kappa)[units[::-1]]
        cross -= [pooled.forward, pooled.backward]
        both = direct - pooled.counts - (drift[::-1] * cross).sum(0) + drift.prod(0) * owns
        real = _Gaussian.given_owns(
            both * inverse[0] * inverse[1],
            (cross - drift * owns) * inverse * own_inverse[::-1],
            owns * own_inverse[0] * own_inverse[1],
            value,
        )
        coins = _Gaussian.given_owns(
            start.correlation,
            divide(weight * np.sqrt(covariances.own_variance)[units[::-1]], start.deviation),
            0.0,
            value,
        )

        sums = margins(start.table)
        before = probit(sums.swapaxes(0, 1))
        after = before + (exact + sharp * real.mean) / real.scale
        after -= (probit(start.alone.swapaxes(0, 1)) + sharp * coins.mean) / coins.scale
        tail = ndtr(-np.abs(after))
        chances = np.where(after > 0, [tail, 1 - tail], [1 - tail, tail]).swapaxes(0, 1)
        chances = np.where(sums.min(axis=1, keepdims=True) > 0, chances, sums)

        r = in_steps(real.correlation, after, sharp, covariances.skew[units], pooled.squares)
        start_r = in_steps(coins.correlation, before, sharp, covariances.coin_skew[units])
        (curved,) = np.nonzero(np.maximum(np.abs(r), np.abs(start_r)) > CURVED)
        beyond = odds_of(start.table) - log_odds(before, start_r, curved)
        # What the stand-in has beyond normal counts is of second order in its correlation. So it
        # fades where fixed counts take that correlation away, unless it is an impossible cell.
        fades = (np.abs(r) < np.abs(start_r)) & (start.table.min(axis=(0, 1)) > 0)
        odds = log_odds(after, r, curved) + beyond * np.where(fades, divide(r, start_r) ** 2, 1)
        table = with_odds(chances, odds)
        ratio = divide(chances, sums)
        least = np.maximum(LEAST_SHARE * start.table * ratio[0][:, None] * ratio[1], FLOOR)
        return np.maximum(table, least) * (start.table > 0)

    @cached_property
    def _slopes(self) -> Array:
        """By event and unit: the event over its probability, regressed on the count, on the own
        treatment, and on the standard count's square over root 2. The events are the two arms with
        the observed T, and that T alone.
        """
        counts, covariances = self._counts, self.covariances
        on_count, on_own, on_square = np.zeros((3, MARGIN + 1, len(counts)))
        for arm, e in zip(ARMS, counts.term.reached):
            chance = self._anchored.exposure(arm)[e]
            for level, chances in self._chances.items():
                mass, z = self._anchored.mass[arm, level], self._probit[level]
                covariance = (2 * e - 1) * self._sharpness[level] * density(z) * chances.all(axis=0)
                own = divide(counts.own_value[:, level] - counts.own_rate, covariances.own_variance)
                slope = divide(mass * covariance, chance)
                on_count[arm] += slope * self._inverse
                on_square[arm] -= slope * np.clip(z, -4, 4) / np.sqrt(2)
                on_own[arm] += divide(mass * chances[e], chance) * own
                on_own[MARGIN] += mass * own * (counts.term.given_own and arm == 0)
        return np.array([on_count, on_own - covariances.drift * on_count, on_square])

    def background(self, lead: Array, pairs: Pairs, pooled: PooledCovariances) -> Background:
        """The background, where the tables are those of the `lead` units alone and of the pairs."""
        counts, covariances, squares = self._counts, self.covariances, self.covariances.second_order
        listed = np.zeros((MARGIN + counts.term.given_own,) * 2 + (len(lead) + len(pairs),))
        self._first_order(lead, lead, covariances.pooled(lead, lead), listed[:, :, : len(lead)])
        self._first_order(pairs.first, pairs.second, pooled, listed[:, :, len(lead) :])
        root = np.sqrt(covariances.kappa)
        own, used = membership(counts.own_pool, len(root)), np.flatnonzero(root)
        on_count, on_own, on_square = self._slopes
        loadings = tuple(
            (_scaled(counts.by_pool, a, root) + _scaled(own, b, root))[:, used]
            for a, b in zip(on_count, on_own)
        )
        first = Background(loadings, -np.ones(len(used)), listed=np.moveaxis(listed, 2, 0))
        if not squares.shape[1]:
            return first
        i, j = np.append(lead, pairs.first), np.append(lead, pairs.second)
        at_pairs = row_products(squares, squares, i, j)

        def second_order(slopes: Array, events: int) -> Background:
            at = slopes[:events].take(i, 1)[:, None] * (slopes[:events].take(j, 1) * at_pairs)
            loadings = tuple(sp.diags_array(slope) @ squares for slope in slopes)
            return Background(loadings, np.ones(squares.shape[1]), listed=np.moveaxis(at, 2, 0))

        second = second_order(on_square, len(listed))
        square = second_order((on_count[:MARGIN] * covariances.deviation) ** 2, MARGIN)
        return replace(first.plus(second), square=square)

    def _first_order(
        self, first: Array, second: Array, pooled: PooledCovariances, out: Array
    ) -> None:
        """Fill ``out[A, B, pair]`` with what the first-order loadings give for these pairs."""
        on_count, on_own, _ = self._slopes[:, : len(out)]
        for k in chunks(len(first), _CHUNK):
            i, j, p = first[k], second[k], pooled[k]
            a, b = on_count.take(j, 1), on_own.take(j, 1)
            out[:, :, k] = -on_count.take(i, 1)[:, None] * (a * p.counts + b * p.forward)
            out[:, :, k] -= on_own.take(i, 1)[:, None] * (a * p.backward + b * p.owns)
