"""What each member got less what it could expect, in the data and in redraws of the design."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._arrays import Array, divide


@dataclass(frozen=True)
class Residuals:
    """One stage as it fell, and as it might have.

    Attributes
    ----------
    member
        For each row, the unit or cluster that was randomized for it; -1 if none was.
    residual
        For each member, what it got less what it could expect.
    redraw
        ``redraw(rng, first, count)`` gives such residuals, members by draws.
    unstratified
        Whether the residuals are all but independent.
    available
        How many redraws there are, if they come from a matrix.
    """

    noun: str
    member: Array
    residual: Array
    redraw: Callable[[np.random.Generator, int, int], Array]
    unstratified: bool = False
    available: int | None = None


def places(kept: Array) -> Array:
    """Each entry's place among those kept, or -1. Entry -1 has -1."""
    return np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)


def centred(values: Array) -> Array:
    """Without the overall excess of treated, which says nothing about neighbours."""
    values -= values.mean(axis=0)
    return values


def tossed(member: Array, won: Array, rate: Array) -> Residuals:
    """For independent coins."""

    def redraw(rng: np.random.Generator, first: int, count: int) -> Array:
        return centred(((rng.random((count, len(rate))) < rate) - rate).T)

    return Residuals("treatment", member, centred(won - rate), redraw, True)


def shuffled(noun: str, member: Array, values: Array, pool: Array) -> Residuals:
    """For values that were permuted within pools."""
    residual = values - divide(np.bincount(pool, values), np.bincount(pool))[pool]
    residual[np.abs(residual) < 1e-9] = 0
    # With members in the order of their pools, sorting random keys shuffles each pool in place.
    order = np.argsort(pool, kind="stable")
    place = np.full(len(pool) + 1, -1)
    place[order] = np.arange(len(pool))
    residual, pool = residual[order], pool[order]

    def redraw(rng: np.random.Generator, first: int, count: int) -> Array:
        if pool[0] == pool[-1]:
            return rng.permuted(np.tile(residual, (count, 1)), axis=1).T
        return residual[np.argsort(pool + rng.random((count, len(pool))), axis=1)].T

    return Residuals(noun, place[member], residual, redraw, pool[0] == pool[-1])
