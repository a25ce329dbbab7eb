"""The pairs of units that rest on a common member or pool, and the pair table that lists them.

The binomial, Fourier and normal engines differ only in how they work out a pair's two exposures.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import product

import numpy as np

from .._arrays import (
    Array,
    Sparse,
    chunks,
    divide,
    entries_at,
    firsts,
    membership,
    number_distinct,
    positions,
    with_data,
)
from .one_exposure import Counts
from .products import check_meetings, ones_of, upper_entries
from .tables import ARMS, FLOOR, MARGIN, Layer, PairTable, check_tables

_CHUNK = 2**15


@dataclass(frozen=True)
class Pairs:
    """Pairs of units, in order of `first`, that count `shared` members in common.

    `forward` is the weight of the second's own member in the first's count, and `backward` the
    reverse. Own members are never among the shared ones.
    """

    first: Array
    second: Array
    shared: Array
    forward: Array
    backward: Array

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, index: Array | slice) -> Pairs:
        return Pairs(*(getattr(self, field.name)[index] for field in fields(self)))

    def weighed(self, counts: Counts) -> Pairs:
        """With each unit's weight on the other's own member, where it has one, from `counts`."""
        if counts.unweighted:
            return self
        forward, backward = (
            entries_at(counts.weights, i, np.where(counted, counts.own[j], -1))
            for i, j, counted in (
                (self.first, self.second, self.forward),
                (self.second, self.first, self.backward),
            )
        )
        return replace(self, forward=forward, backward=backward)

    def needs(self, counts: Counts, arms: tuple[int, ...]) -> tuple[Array, Array]:
        """By side, what the other members must add up to, given the own treatments of these arms.

        And what they would have to if the other unit's own treatment were the opposite.
        """
        sides, known = list(zip((self.first, self.second), arms)), [self.forward, self.backward]
        need = np.array([counts.need(a)[i] for i, a in sides])
        value = np.array([counts.own_value[i, a] for i, a in sides[::-1]])
        return need - known * value, need - known * (1 - value)


class NearPairs:
    """Every unit with itself, and then the near pairs, each with a code for how the two overlap.

    The code is ``shared + base * (forward + 2 backward)``, for members that count once. One sparse
    product gives it, if the own member has the value 2 base on the left and base on the right.
    Two units with the same own member get 2 base^2, which is dropped from the code.

    The near pairs are those with a member in common, and any others that `tied` marks. Until they
    are turned, they are in order of `first`, which is below `second`. Too many are refused, and
    sooner if they will need a `table_each`.
    """

    def __init__(
        self, counts: Counts, tied: Callable[[], Sparse] | None = None, *, table_each: bool
    ) -> None:
        self._counts, self._base = counts, max(int(counts.degree.max()) + 1, 2)
        self._same_own = 2 * self._base**2
        own = membership(counts.own, counts.weights.shape[1])
        marks = ones_of(counts.weights) + 2 * own
        check_meetings(marks, table_each=table_each)
        left, right = (
            with_data(marks, np.where(marks.data == 1, 1, times * self._base)) for times in (2, 1)
        )
        also = None if tied is None else tied() * self._same_own
        units = positions(len(counts))
        blocks = [(units, units, units[:0])]
        blocks += [(i, j, code % self._same_own) for i, j, code in upper_entries(left, right, also)]
        first, second, self._code = (np.concatenate(column) for column in zip(*blocks))
        self.ends = first, second
        self.first, self.second = first[len(units) :], second[len(units) :]

    def __len__(self) -> int:
        return len(self._code)

    @property
    def shared(self) -> Array:
        """The members that both units of each pair count."""
        return self._code % self._base

    def turn(self, kind: Array) -> Array:
        """Put each pair's lower kind first, and number the pairs that then look alike."""
        own, base, kinds = self._counts.own, self._base, int(kind.max()) + 1
        if kinds * kinds * 8 * base >= 2**63:
            return positions(len(self))
        together = np.bincount(own + 1)[1:].max(initial=0) > 1
        kind = kind.astype(np.min_scalar_type(kinds))  # a short table stays in the cache
        key = np.empty(len(self), dtype=np.int64)
        for k in chunks(len(self), _CHUNK):
            first, second, code = self.first[k], self.second[k], self._code[k]
            a, b = kind.take(first), kind.take(second)
            (t,) = np.nonzero(a > b)
            first[t], second[t] = second[t], first[t]
            code[t] += np.array([0, base, -base, 0]).take(code[t] // base)
            pair = np.minimum(a, b).astype(np.int64) * kinds + np.maximum(a, b)
            key[k] = (pair * 4 * base + code) * 2 + (together and own[first] == own[second])
        return number_distinct(key)

    def pairs(self, index: Array | slice = slice(None)) -> Pairs:
        """Some of the pairs, decoded."""
        owns, shared = np.divmod(self._code[index], self._base)
        found = Pairs(self.first[index], self.second[index], shared, owns & 1, owns >> 1)
        return found.weighed(self._counts)


class CountedUnits:
    """The analysed units behind `counts`, which have these propensities, ready for a pair table.

    Attributes
    ----------
    profile
        By unit, a number shared by those whose T and Z are the same function of the assignment.
    counts, kind
        By profile. Profiles of one kind differ only by exchanging members within pools.
    varied
        Whether the kinds are so many that each near pair may as well have its own table.
    """

    def __init__(self, counts: Counts, propensity: Array) -> None:
        self.profile = counts.profiles()
        lead = firsts(self.profile)
        self.counts, self._propensity = counts.take(lead), propensity[lead]
        self.kind = self.counts.kinds()
        self.varied = bool(2 * self.kind.max() > len(self.kind) > 100)

    def near_pairs(self, counts: Counts, tied: Callable[[], Sparse] | None = None) -> NearPairs:
        """Those of `counts`, which are these or a variant of them."""
        return NearPairs(counts, tied, table_each=self.varied or not self.counts.same_members)

    @cached_property
    def overlapping(self) -> NearPairs:
        """The pairs with a member in common. Under independent coins no others are dependent."""
        return self.near_pairs(self.counts)

    def exposure_chances(self, level: int) -> Array:
        """The exact chances of exposure 0 and 1, given the own treatment of this level."""
        counts, known = self.counts, {}
        for arm, e in zip(ARMS, counts.term.reached):
            if counts.own_levels[arm] == level:
                own = 1 if counts.term.own is None else counts.own_chance(arm)
                known[e] = np.minimum(self._propensity[:, arm] / own, 1)
        return np.array([known[e] if e in known else 1 - known[1 - e] for e in (0, 1)])

    def shapes(self, near: NearPairs, *, alike: bool) -> tuple[Pairs, Array]:
        """The pairs that need a table, and which of these tables each near pair has.

        If members are `alike`, pairs of the same kinds that overlap alike share a table.
        """
        if not alike or self.varied:
            check_tables(len(near))
            return near.pairs(), positions(len(near))
        shape = near.turn(self.kind)
        check_tables(int(shape.max(initial=-1)) + 1)
        return near.pairs(firsts(shape)), shape

    def table(
        self,
        near: NearPairs,
        pairs: Pairs,
        shape: Array,
        joint: Callable[[tuple[int, ...]], Array],
    ) -> PairTable:
        """`joint` gives the table of the two exposures at the own treatments of two arms."""
        counts, kind, profile, pi = self.counts, self.kind, self.profile, self._propensity.T
        lead = firsts(kind)
        i, j = (np.concatenate([lead, side]) for side in (pairs.first, pairs.second))
        first, second = pi.take(i, axis=1), pi.take(j, axis=1)
        cells, ratio = np.ones((MARGIN + 1, MARGIN + 1, len(i))), np.ones(len(i))
        cells[:MARGIN, MARGIN], cells[MARGIN, :MARGIN] = first, second
        # The first tables are those of each kind with itself.
        cells[:MARGIN, :MARGIN, : len(lead)] = np.eye(MARGIN)[:, :, None] * pi[:, lead]
        others, reached = cells[:, :, len(lead) :], counts.term.reached
        for levels in counts.own_level_pairs:
            table, chance = joint(levels), counts.both_own_chance(pairs.first, pairs.second, levels)
            if counts.term.given_own:
                own = counts.own_chance(0)
                ratio = own[i] * divide(own[j], np.concatenate([own[lead], chance]))
                others[:MARGIN, MARGIN], others[MARGIN, :MARGIN] = table.sum(1), table.sum(0)
            elif counts.term.own is not None:
                table *= chance
            for a, b in product(ARMS, repeat=2):
                if (counts.own_levels[a], counts.own_levels[b]) == levels:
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
