"""The 2 by 2 tables of two normal variables that are cut at given quantiles."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, ndtri, owens_t

from ..._arrays import Array, divide
from ..tables import FLOOR

LEAST_SHARE = 0.02
"""The estimators divide by a cell, so an approximation leaves it this share of what it had."""
CURVED = 0.2
"""Up to this correlation, a series of two terms gives the log odds ratio."""
_SHARPEST = 3.0


def density(z: Array) -> Array:
    """The standard normal density."""
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


def probit(chances: Array) -> Array:
    """The normal quantile of ``chances[1]``, worked out from the smaller of the two."""
    z = ndtri(np.maximum(np.minimum(chances[0], chances[1]), FLOOR))
    return np.where(chances[1] > chances[0], -z, z)


def in_steps(
    r: Array, z: Array, sharpness: Array, skew: Array, floor: Array | float = 0.0
) -> Array:
    """The correlation at which normal counts, cut at z, tie two exposures as sums of coins do.

    To first order the `sharpness` of both sides multiplies r. To second order, normal counts have
    z z' r^2 / 2. Of r^2, the products of a coin with itself are too much, since a coin's square
    says nothing new. They come to about `floor` plus r times the `skew` of both sides' weights.
    """
    both = np.minimum(sharpness[0] * sharpness[1], _SHARPEST)
    curvature = np.clip(z, -4, 4).prod(axis=0) / 2
    excess = np.clip(curvature * skew[0] * skew[1], -0.5, 0.5) * r + curvature * floor
    return np.tanh(both * (np.arctanh(np.clip(r, -1 + 1e-9, 1 - 1e-9)) - excess))


def log_odds(z: Array, r: Array, curved: Array) -> Array:
    """The log odds ratio of two standard normals with correlation r lying below z[0] and z[1].

    The pairs in the places `curved` get Owen's formula for the bivariate law, and others a series.
    """
    z = np.clip(z, -4, 4)
    z[np.abs(z) < 1e-6] = 1e-6
    u = ndtr(z)
    slope = density(z) / (u * (1 - u))
    skew = slope * (1 - 2 * u)
    odds = r * slope[0] * slope[1] * (1 + r * (z[0] * z[1] - skew[0] * skew[1]) / 2)
    z, (u, v), r = z.take(curved, 1), u.take(curved, 1), np.clip(r[curved], -1 + 1e-9, 1 - 1e-9)
    t = owens_t(z, (z[::-1] - r * z) / (z * np.sqrt(1 - r * r)))
    both = (u + v - (z[0] * z[1] < 0)) / 2 - t[0] - t[1]
    cells = np.maximum([both, 1 - u - v + both, u - both, v - both], 1e-13)
    odds[curved] = np.log(cells[0] * cells[1] / (cells[2] * cells[3]))
    return odds


def odds_of(table: Array) -> Array:
    """The log odds ratios of ``[e, f, pair]``. An empty cell makes them huge."""
    log = np.log(np.maximum(table, 1e-300))
    return log[0, 0] + log[1, 1] - log[0, 1] - log[1, 0]


def with_odds(chances: Array, odds: Array) -> Array:
    """The 2 by 2 tables with these margins, ``[side, e, pair]``, and these log odds ratios.

    With margins u, v and ratio t, the cell x solves x (1 - u - v + x) = t (u - x)(v - x). It is
    solved for the two smaller margins, in the form of the root that subtracts nothing.
    """
    flip = chances[:, 1] > chances[:, 0]
    u, v = chances.min(axis=1)
    t = np.exp(np.clip(np.where(flip[0] == flip[1], odds, -odds), -250, 250))
    middle = 1 - u - v + t * (u + v)
    root = np.sqrt(
        np.maximum((1 - u - v) ** 2 + 2 * t * (u * (1 - u) + v * (1 - v)) + (t * (u - v)) ** 2, 0)
    )
    x = divide(2 * t * u * v, middle + root)
    table = np.array([[1 - u - v + x, v - x], [u - x, x]])
    table = np.where(flip[0], table[::-1], table)
    return np.where(flip[1], table[:, ::-1], table)
