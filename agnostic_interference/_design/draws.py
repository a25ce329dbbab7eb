"""Assignments, and seeded draws of them that are remembered, since a sampler may be slow."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from .._arrays import Array

_CHUNK_CELLS = 1_000_000
_CACHE_CELLS = 2**28


@dataclass(frozen=True)
class Assignment:
    """Treatments by row and, in a two-stage design, each row's assigned share.

    Both have one column a draw when there are several draws.
    """

    treated: Array
    saturation: Array | None = None

    def take(self, rows: Array) -> Assignment:
        """Of these rows, in this order."""
        return Assignment(
            self.treated[rows], None if self.saturation is None else self.saturation[rows]
        )


Sampler = Callable[[np.random.Generator, int, int], Assignment]
"""``sampler(rng, first, count)``. Only a stored matrix of draws looks at `first`."""


_remembered: WeakKeyDictionary[Sampler, tuple[int, dict[tuple[int, int], Array]]]
_remembered = WeakKeyDictionary()
"""For each living sampler: the last seed, and the packed treatments by (first draw, count)."""


def seeded_draws(
    sampler: Sampler, size: int, seed: int, start: int, stop: int
) -> Iterator[Assignment]:
    """The draws from `start` to `stop` of `size` rows. The same arguments give the same draws."""
    last, known = _remembered.get(sampler, (seed, {}))
    known = known if last == seed else {}
    _remembered[sampler] = seed, known
    step, room = max(_CHUNK_CELLS // size, 64), _CACHE_CELLS // size
    room -= sum(count for _, count in list(known))
    for first in range(start, stop, step):
        count = min(step, stop - first)
        if (first, count) in known:
            yield Assignment(np.unpackbits(known[first, count], axis=1, count=count).view(bool))
            continue
        drawn = sampler(np.random.default_rng([seed, first]), first, count)
        treated = np.ascontiguousarray(drawn.treated)
        if drawn.saturation is None and (room := room - count) >= 0:
            known[first, count] = np.packbits(treated, axis=1)
        yield Assignment(treated, drawn.saturation)
