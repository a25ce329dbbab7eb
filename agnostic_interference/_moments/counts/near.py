"""The pairs of units that rest on a common member or pool, found by sparse matrix products."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np

from ..._arrays import (
    Array,
    Sparse,
    chunks,
    entries_at,
    membership,
    number_distinct,
    positions,
    with_data,
)
from ..products import check_meetings, ones_of, upper_entries
from .reading import Counts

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


class Near:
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
