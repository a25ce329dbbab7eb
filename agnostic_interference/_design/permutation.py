"""Shares that are permuted among pools, as saturations are among the clusters of a stratum."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Array, firsts, offsets


@dataclass(frozen=True)
class Permutation:
    """The pools of each `stratum` exchange their `share` at random. Both are by pool.

    A *level* is a distinct share of one stratum. Levels are in order of stratum, then share.
    """

    stratum: Array
    share: Array

    @cached_property
    def level(self) -> Array:
        """The level of each pool's `share`."""
        rank = np.unique(self.share, return_inverse=True)[1]
        return np.unique(self.stratum * len(rank) + rank, return_inverse=True)[1]

    @cached_property
    def level_share(self) -> Array:
        """The share that each level stands for."""
        return self.share[firsts(self.level)]

    @cached_property
    def copies(self) -> Array:
        """How many pools get each level."""
        return np.bincount(self.level)

    @cached_property
    def starts(self) -> Array:
        """Where each stratum's levels begin."""
        return offsets(np.bincount(self.stratum[firsts(self.level)]))

    @cached_property
    def size(self) -> Array:
        """The pools in each stratum."""
        return np.bincount(self.stratum)

    def draw(self, rng: np.random.Generator, draws: int) -> Array:
        """Shares, pools by draws."""
        shares = np.repeat(self.share[:, None], draws, axis=1)
        moving = np.flatnonzero(self.size[self.stratum] > 1)
        stratum = self.stratum[moving]
        if np.count_nonzero(self.size > 1) <= 1:
            shares[moving] = rng.permuted(shares[moving], axis=0)
        else:
            order = np.argsort(stratum + rng.random((draws, len(moving))), axis=1)
            shares[moving[np.argsort(stratum, kind="stable")]] = self.share[moving[order.T]]
        return shares
