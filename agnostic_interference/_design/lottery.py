"""The observed assignment as lotteries among members, and how surprising a sum over them is."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Array, firsts
from .base import Randomization
from .pools import Pools

_NORMAL_UP_TO = 3.0
"""Within this many standard deviations the normal tail is used; no warning rests on it."""


@dataclass(frozen=True)
class Imbalance:
    """How far a sum over the treated is from what the design gives: its z, and a two-sided p."""

    z: float
    pvalue: float


@dataclass(frozen=True)
class Lottery:
    """Members that each win or lose.

    Attributes
    ----------
    member
        Each row's member.
    won, rate
        For each member, its result and its chance. The chance is 0 if the result is not known.
    pool
        Each member's pool, in which the number of winners is fixed; None if they are independent.
    """

    member: Array
    won: Array
    rate: Array
    pool: Array | None = None

    @classmethod
    def counted(cls, member: Array, won: Array, known: Array, pool: Array) -> Lottery:
        """Given how many of each pool's known members won, any of them are as likely to."""
        share = np.bincount(pool, won & known) / np.maximum(np.bincount(pool, known), 1)
        return cls(member, won, share[pool] * known, pool)

    @cached_property
    def random(self) -> Array:
        """The members whose result was left to chance."""
        return (self.rate > 0) & (self.rate < 1)

    @cached_property
    def freedom(self) -> Array:
        """For each member, the share (n - 1) / n of its variance that a fixed count leaves."""
        if self.pool is None:
            return np.ones(len(self.rate))
        return (1 - 1 / np.maximum(np.bincount(self.pool, self.random), 2))[self.pool]

    def imbalance(self, values: Array) -> Imbalance:
        """That of the sum of the rows' values over the winners."""
        a: Array = np.bincount(self.member, values, len(self.won)) * self.random
        scale = np.abs(a).max(initial=0)
        if self.pool is not None:  # a fixed count makes a pool's mean irrelevant
            mean = np.bincount(self.pool, a) / np.maximum(np.bincount(self.pool, self.random), 1)
            a = (a - mean[self.pool]) * self.random
        excess = float(a @ (self.won - self.rate))
        # Drawing k of n gives centred values n / (n - 1) times the variance that coins do.
        a = a / np.sqrt(self.freedom)
        deviation = math.sqrt(a**2 @ (self.rate * (1 - self.rate)))
        if deviation <= 1e-9 * scale:
            return Imbalance(0.0, 1.0)
        z = root = excess / deviation
        if abs(z) > _NORMAL_UP_TO:
            root = _signed_root(a[self.random] / deviation, self.rate[self.random], z)
        return Imbalance(z, math.erfc(abs(root) / math.sqrt(2)))


def _signed_root(a: Array, rate: Array, z: float) -> float:
    """The normal deviate with the same Chernoff bound as ``a @ (coins - rate)`` has at z.

    That bound is exp(-max_t [t z - K(t)]), with K the cumulant generating function; for a normal
    deviate r it is exp(-r^2 / 2). So a rare arm or one huge cluster does not pass for evidence, as
    it would by z alone. Searching t on a grid only errs towards no surprise.
    """
    log_one, log_zero, mean = np.log(rate), np.log1p(-rate), a @ rate

    def exponent(step: int) -> float:
        t = z * 2 ** (step / 4)
        return float(t * (z + mean) - np.logaddexp(log_zero, log_one + t * a).sum())

    best = exponent(0)  # t = z is best for a normal, and the exponent is concave in t
    for steps in (range(1, 9), range(-1, -33, -1)):
        for step in steps:
            if (value := exponent(step)) < best:
                break
            best = value
    return math.sqrt(2 * max(best, 0))


def treatment_lottery(pools: Pools, observed: Array) -> Lottery:
    """Who was treated. `observed` is 1, 0 or -1 for missing. Saturations are taken as they fell."""
    known = np.bincount(pools.member, (observed >= 0) & (pools.follows >= 0), len(pools.pool)) > 0
    won = pools.treated_members(observed) == 1
    if pools.independent:
        return Lottery(pools.member, won, pools.pool_rate[pools.pool] * known)
    return Lottery.counted(pools.member, won, known, pools.pool)


def saturation_lotteries(design: Randomization, pools: Pools, observed: Array) -> list[Lottery]:
    """In a two-stage design, which clusters got a share: one lottery for each of the commonest."""
    if design.saturation is None:
        return []
    share, c = design.saturation[firsts(pools.pool)], pools.components
    known = np.bincount(pools.pool, observed >= 0) > 0
    levels, copies = np.unique(share[known], return_counts=True)
    lotteries = []
    for level in levels[np.argsort(-copies, kind="stable")[: 1 if len(levels) == 2 else 8]]:
        # Of two levels, the higher is the win, so that z keeps the sign that treatment gives it.
        level = levels[1] if len(levels) == 2 else level
        if pools.permutation is None:
            chance = np.bincount(c.pool, c.mass * (c.share == level)) * known
            lotteries.append(Lottery(pools.pool, share == level, chance.round(12)))
        else:
            stratum = pools.permutation.stratum
            lotteries.append(Lottery.counted(pools.pool, share == level, known, stratum))
    return lotteries


def drawn_imbalance(draws: Array, treated: Array, values: Array) -> Imbalance:
    """The same from draws of the design (rows by draws), whose tails need not be normal."""
    rows = np.flatnonzero(values)
    sums, seen = np.einsum("i,ij->j", values[rows], draws[rows]), float(values @ treated)
    if (deviation := sums.std()) <= 1e-9 * np.abs(values).max(initial=0):
        return Imbalance(0.0, 1.0)
    z = (seen - sums.mean()) / deviation
    as_far = np.mean(np.abs(sums - sums.mean()) >= (abs(z) - 1e-9) * deviation)
    return Imbalance(float(z), max(math.erfc(abs(z) / math.sqrt(2)), float(as_far)))
