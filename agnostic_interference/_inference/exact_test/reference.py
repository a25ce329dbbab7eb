"""One term at the units under test, as a function of the members that were randomized.

Throughout this package an :class:`Assignment` is by member, with one column a draw.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..._arrays import Array
from ..._design.draws import Assignment
from ..._design.lottery import Lottery
from ..._exposure.specification import Specification


@dataclass(frozen=True)
class View:
    """A `term` by member, with the assignment that was `observed`."""

    term: Specification
    observed: Assignment

    def __len__(self) -> int:
        return len(self.term.contrast[0].threshold)

    @property
    def width(self) -> int:
        """About how many numbers one draw takes."""
        return max(len(self), len(self.observed.treated))

    @property
    def meeting(self) -> Array:
        """The units for which R holds in the data."""
        return self.term.meets(self.observed)

    @property
    def reads_treatments(self) -> bool:
        """Whether the term or its bar rests on anything but the clusters' assigned shares."""
        counts = any(indicator.saturation is None for indicator in self.term.indicators)
        return counts or bool(self.term.given_treatments)

    @property
    def conditions(self) -> Array:
        """Units by columns: a constant, and the observed T in a few numbers."""
        counts = [weights.total(self.observed.treated) for weights in self.term.given_treatments]
        values = [indicator.value(self.observed) for indicator in self.term.given_exposures]
        return np.hstack([np.ones((len(self), 1)), *counts, *values])


Draw = Callable[[np.random.Generator, int], Assignment]

_CELLS = 1_000_000
_PILOT_DRAWS = 256
_PILOT_SEED = 0x9170757


@dataclass(frozen=True)
class Streams:
    """The test's randomness: how many `draws`, and from which seed.

    The observed assignment enters the seed. Otherwise an experiment randomized with the same seed
    could be handed its own assignment as a draw, and every analysis at the default seed would
    break its ties the same way. Each `repeat` of the test has streams of its own.
    """

    draws: int
    key: tuple[int, ...]
    repeat: int = 0

    @classmethod
    def of(cls, draws: int, seed: int, assignment: Assignment) -> Streams:
        """From the user's arguments and the assignment by row."""
        digest = hashlib.sha256(np.packbits(assignment.treated == 1).tobytes())
        if assignment.saturation is not None:
            digest.update(np.round(assignment.saturation * 1e6).astype("<i8").tobytes())
        return cls(draws, (seed, int.from_bytes(digest.digest()[:16], "little")))

    def rng(self, *purpose: int) -> np.random.Generator:
        """A stream of its own for each purpose, the same at every call."""
        key = (*self.key, self.repeat) if self.repeat else self.key
        return np.random.default_rng(np.random.SeedSequence(key, spawn_key=purpose))

    @property
    def blind_key(self) -> tuple[int, ...]:
        """What tells this repeat from the first, for choices that must not see the assignment."""
        return (self.key[0], self.repeat) if self.repeat else ()


@dataclass(frozen=True)
class Reference:
    """Assignments to compare with.

    Attributes
    ----------
    batches
        Gives them, the same at every call.
    mass
        The weight of the observed assignment, and then of each of these. Draws all weigh the
        same as the observed one. A full listing has it among the rest, so it adds nothing.
    chances
        Gives, by unit and arm, about how likely the arm is. It sets weights in the statistic, and
        does not tell the observed assignment from the others.
    """

    batches: Callable[[], Iterator[Assignment]]
    mass: Array
    chances: Callable[[], Array]

    @property
    def count(self) -> int:
        """How many assignments there are."""
        return len(self.mass) - 1

    @classmethod
    def drawn(cls, view: View, draw: Draw, streams: Streams) -> Reference:
        """Independent draws."""

        def batches() -> Iterator[Assignment]:
            rng = streams.rng(0)
            return (
                draw(rng, stop - start) for start, stop in in_batches(streams.draws, view.width)
            )

        return cls(batches, np.ones(streams.draws + 1), lambda: pilot_chances(view, draw))

    @classmethod
    def of_lottery(cls, view: View, lottery: Lottery, streams: Streams) -> Reference:
        """Every assignment if they are no more than the draws, and otherwise draws."""
        if (listed := lottery.listing(streams.draws)) is None:
            return cls.drawn(view, lottery.draw, streams)
        patterns, mass = listed

        def batches() -> Iterator[Assignment]:
            parts = in_batches(len(mass), view.width)
            return (lottery.completed(patterns[:, start:stop]) for start, stop in parts)

        return cls(batches, np.append(0, mass), lambda: pilot_chances(view, lottery.draw))

    @classmethod
    def stored(
        cls, view: View, take: Callable[[int, int], Assignment], stored: int, streams: Streams
    ) -> Reference:
        """A run of the rows of a shuffled matrix of draws, each at most once."""
        count = min(streams.draws, stored)
        first = int(streams.rng(0).integers(stored - count + 1))

        def batches() -> Iterator[Assignment]:
            parts = in_batches(count, view.width)
            return (take(first + start, stop - start) for start, stop in parts)

        def chances() -> Array:
            # There are no draws to spare for a pilot. Which arms occur at all is symmetric in the
            # assignments, whether or not the matrix lists the observed one.
            seen = sum(_arm_counts(view, drawn) for drawn in batches())
            return (seen + _arm_counts(view, view.observed) > 0) / 2

        return cls(batches, np.ones(count + 1), chances)


def in_batches(count: int, width: int) -> Iterator[tuple[int, int]]:
    """Where each batch starts and stops, if one draw takes `width` numbers."""
    step = max(_CELLS // max(width, 1), 16)
    return ((start, min(start + step, count)) for start in range(0, count, step))


def pilot_rng(key: tuple[int, ...] = ()) -> np.random.Generator:
    """The stream for choices that rest on the design alone, and so need not vary with the seed."""
    return np.random.default_rng([_PILOT_SEED, *key])


def pilot_chances(
    view: View, draw: Draw, draws: int = _PILOT_DRAWS, key: tuple[int, ...] = ()
) -> Array:
    """By unit and arm, the share of a few draws that put the unit in the arm."""
    rng, counts = pilot_rng(key), np.zeros((len(view), 2))
    for start, stop in in_batches(draws, view.width):
        counts += _arm_counts(view, draw(rng, stop - start))
    return counts / draws


def arm_variance(chances: Array) -> Array:
    """For each unit, the chance that it is compared times the variance of its arm if it is."""
    return chances.prod(axis=1) / np.maximum(chances.sum(axis=1), 1e-300)


def _arm_counts(view: View, drawn: Assignment) -> Array:
    arms = view.term.arms(drawn)
    return np.column_stack([(arms == arm).sum(axis=1) for arm in (0, 1)])
