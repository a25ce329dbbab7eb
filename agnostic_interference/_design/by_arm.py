"""Probabilities and shares, which with several arms are given by label."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from .._arrays import Array, ragged_index
from .._errors import DesignError, is_number, show, some
from .._inputs.data.values import clean
from .arm_labels import find_arm
from .arms import Treatment
from .pools import Pools

Rate: TypeAlias = float | str | Mapping[Any, float | str]

_ROUNDING = 0.0151
"""How far from 1 the arms' probabilities may sum, so that thirds can be typed as 0.33."""


def read_rate(name: str, value: Any) -> Any:
    """Refuse anything but a number from 0 to 1, a column name, or a dict of these by arm."""
    if not isinstance(value, Mapping):
        if not (isinstance(value, str) or (is_number(value) and 0 <= value <= 1)):
            raise DesignError(
                f"{name} must be a number from 0 to 1 or the name of a column (with several arms, "
                f"a dict of these by label), not {show(value)}."
            )
        return value
    plain = all(map(pd.api.types.is_scalar, value))
    keys = set(map(clean, value)) - {None} if plain else set()
    if len(keys) < max(len(value), 2) or any(isinstance(v, Mapping) for v in value.values()):
        raise DesignError(
            f"{name} needs one entry for each of two or more arms, as in "
            f"{{'cash': 0.25, 'info': 0.25, 'control': 0.5}}. Got {show(value)}."
        )
    rates = {label: read_rate(f"{name}[{show(label)}]", rate) for label, rate in value.items()}
    check_total(name, np.array([sum(filter(is_number, rates.values()))]), complete=False)
    return rates


def shown_rate(rate: Rate) -> str:
    """A probability, for a description."""
    if isinstance(rate, Mapping):
        return ", ".join(f"{shown_rate(value)} ({label})" for label, value in rate.items())
    return rate if isinstance(rate, str) else f"{float(rate):g}"


def check_labels(name: str, rates: Mapping[Any, Any], treatment: Treatment) -> bool:
    """Refuse rates that leave out a compared arm. Returns whether they list the held ones too."""
    arms = treatment.arms
    if lacking := [a for a in (*arms.treated, *arms.control) if find_arm(a, rates) is None]:
        raise DesignError(
            f"{name} has no entry for {some(lacking)} of column {show(treatment.column)}. It lists "
            f"{some(rates)}. Give every arm's, under the label that the column uses."
        )
    return all(find_arm(label, rates) is not None for label in arms.held)


def check_total(name: str, total: Array, complete: bool) -> None:
    """Refuse rates that sum to more than 1 or, if they cover all arms, to less."""
    if (odd := (total > 1 + _ROUNDING) | (complete & (total < 1 - _ROUNDING))).any():
        raise DesignError(
            f"{name} must sum to 1 over the arms, but sums to {total[odd][0]:.4g}. Give every "
            "arm's, also of those that are not compared."
        )


def draw_arms(arms: list[Pools], rng: np.random.Generator) -> Array:
    """Each row's arm, or -1 if it is not eligible. `arms` has each arm's design against the rest.

    A member takes the arm whose stretch of [0, 1) holds its point. Independent points give
    independent arms. A pool's points (rank + u) / size, in random order, put in each arm its share
    of the members, rounded up or down at random.
    """
    first = arms[0]
    members = np.unique(first.follows[first.follows >= 0])
    ends = np.cumsum([pools.pool_rate[pools.pool[members]] for pools in arms], axis=0)
    check_total("p" if first.independent else "share", ends[-1], complete=True)
    point = rng.random(len(members))
    if not first.independent:
        order = np.argsort(first.pool[members] + point)
        pool, rank = ragged_index(first.size)
        point[order] = (rank + rng.random(len(first.size))[pool]) / first.size[pool]
    arm = np.full(len(first.pool) + 1, -1)
    arm[members] = (point >= ends[:-1] / ends[-1]).sum(axis=0)
    return arm[first.follows]
