"""The law of a design that is known only by its draws."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._arrays import Array
from .draws import Assignment, Sampler, seeded_draws
from .law import Law
from .lockstep import moving_together
from .lottery import Imbalance, Stage
from .residuals import Residuals, centred, places

_PROBES = 2000
"""The first fold of the default simulation, so that a default fit needs no further draws."""
_DRAWS, _DRAWN_CELLS = 500, 2e7
_DRAWS_FOR_RATES = 32


@dataclass(frozen=True)
class SampledLaw(Law):
    """`source` draws assignments of `size` rows. Any design can be stated so."""

    description: str
    source: Sampler
    size: int
    stored_draws: int | None = None

    @cached_property
    def member(self) -> Array:
        return np.arange(self.size)

    @cached_property
    def moving_together(self) -> Array | None:
        count = min(_PROBES, self.stored_draws or _PROBES)
        drawn = seeded_draws(self.source, self.size, 0, 0, count)
        return moving_together(np.hstack([np.packbits(d.treated, axis=1) for d in drawn]), count)

    def reordered(self, order: Array) -> SampledLaw:
        if (np.diff(order) > 0).all():
            return self  # which may have found the rows that move together already
        return replace(self, source=partial(_in_order, self.source, order))

    def draw(self, rng: np.random.Generator, first: int, count: int) -> Assignment:
        return self.source(rng, first, count)

    def sampler(self) -> Sampler:
        return self.source  # it lasts as long as the model, so a slow one is asked only once

    def stages(self, observed: Assignment) -> list[Stage]:
        return [DrawnStage(self, observed.treated)]

    def residuals(
        self, observed: Assignment, rng: np.random.Generator, least: int
    ) -> list[Residuals]:
        left = None if self.stored_draws is None else self.stored_draws - _DRAWS_FOR_RATES
        if left is not None and left < least:
            return []
        known = observed.treated >= 0
        rate = self.draw(rng, 0, _DRAWS_FOR_RATES).treated[known].mean(axis=1)

        def redraw(rng: np.random.Generator, first: int, count: int) -> Array:
            drawn = self.draw(rng, _DRAWS_FOR_RATES + first, count).treated[known]
            return centred(drawn - rate[:, None])

        residual = centred(observed.treated[known] - rate)
        return [Residuals("treatment", places(known)[:-1], residual, redraw, False, left)]


def _in_order(
    source: Sampler, order: Array, rng: np.random.Generator, first: int, count: int
) -> Assignment:
    return source(rng, first, count).take(order)


@dataclass(frozen=True)
class DrawnStage:
    """The `Stage` of the treatment, with moments from some draws. `treated` is -1 if not known."""

    law: SampledLaw
    treated: Array
    saturation_won = None

    @cached_property
    def _draws(self) -> Array:
        count = int(np.clip(_DRAWN_CELLS // self.law.size, 100, _DRAWS))
        count = min(count, self.law.stored_draws or count)
        return self.law.draw(np.random.default_rng(1), 0, count).treated

    @property
    def member(self) -> Array:
        return self.law.member

    @property
    def won(self) -> Array:
        return self.treated == 1

    @property
    def rate(self) -> Array:
        return self._draws.mean(axis=1)

    @property
    def random(self) -> Array:
        return self.law.left_to_chance

    def imbalance(self, values: Array) -> Imbalance:
        """The draws' tails need not be normal, so the p-value is at least their own."""
        values = values * (self.treated >= 0)
        rows = np.flatnonzero(values)
        sums, seen = np.einsum("i,ij->j", values[rows], self._draws[rows]), values @ self.won
        if (deviation := sums.std()) <= 1e-9 * np.abs(values).max(initial=0):
            return Imbalance(0.0, 1.0)
        z = (seen - sums.mean()) / deviation
        as_far = np.mean(np.abs(sums - sums.mean()) >= (abs(z) - 1e-9) * deviation)
        return Imbalance(float(z), max(math.erfc(abs(z) / math.sqrt(2)), float(as_far)))
