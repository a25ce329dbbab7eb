"""Seeded draws in chunks, remembered so that a slow sampler is asked only once for each."""

from __future__ import annotations

from collections.abc import Iterator
from weakref import WeakKeyDictionary

import numpy as np

from .._arrays import Array
from .base import Assignment, Sampler

_CHUNK_CELLS = 1_000_000
_CACHE_CELLS = 2**28

_remembered: WeakKeyDictionary[Sampler, tuple[int, dict[tuple[int, int], Array]]]
_remembered = WeakKeyDictionary()
"""For each living sampler: the last seed, and the packed treatments by (first draw, count)."""


def chunks(sampler: Sampler, size: int, seed: int, start: int, stop: int) -> Iterator[Assignment]:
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
