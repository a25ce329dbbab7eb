"""The term under test, the test's random streams, and the assignments that it compares with.

Throughout this package an :class:`Assignment` is by member, with one column a draw.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..._arrays import Array, chunks
from ..._design.draws import Assignment
from ..._design.lottery import Lottery
from ..._exposure.specification import Specification


@dataclass(frozen=True)
class TermUnderTest:
    """A term's `specification` at the units under test, and the `observed` assignment."""

    specification: Specification
    observed: Assignment

    def __len__(self) -> int:
        return len(self.specification.contrast[0].threshold)

    @property
    def width(self) -> int:
        """About how many numbers one draw takes."""
        return max(len(self), len(self.observed.treated))

    @property
    def meets_restriction(self) -> Array:
        """The units that meet the restriction after the bar (R) in the data."""
        return self.specification.meets(self.observed)

    @property
    def reads_treatments(self) -> bool:
        """Whether the term or its bar rests on anything but the clusters' assigned shares."""
        counts = any(indicator.saturation is None for indicator in self.specification.indicators)
        return counts or bool(self.specification.given_treatments)

    @property
    def conditions(self) -> Array:
        """Units by columns: a constant, and the observed T in a few numbers."""
        specification, observed = self.specification, self.observed
        counts = [weights.total(observed.treated) for weights in specification.given_treatments]
        values = [indicator.value(observed) for indicator in specification.given_exposures]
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
    def key_without_assignment(self) -> tuple[int, ...]:
        """The seed and the repeat without the assignment, for choices that must not see it."""
        return (self.key[0], self.repeat) if self.repeat else ()


@dataclass(frozen=True)
class ReferenceSet:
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
    def drawn(cls, term: TermUnderTest, draw: Draw, streams: Streams) -> ReferenceSet:
        """Independent draws."""

        def batches() -> Iterator[Assignment]:
            rng = streams.rng(0)
            return (
                draw(rng, part.stop - part.start) for part in in_batches(streams.draws, term.width)
            )

        return cls(batches, np.ones(streams.draws + 1), lambda: pilot_chances(term, draw))

    @classmethod
    def of_lottery(cls, term: TermUnderTest, lottery: Lottery, streams: Streams) -> ReferenceSet:
        """Every assignment if they are no more than the draws, and otherwise draws."""
        if (listed := lottery.listing(streams.draws)) is None:
            return cls.drawn(term, lottery.draw, streams)
        patterns, mass = listed

        def batches() -> Iterator[Assignment]:
            parts = in_batches(len(mass), term.width)
            return (lottery.completed(patterns[:, part]) for part in parts)

        return cls(batches, np.append(0, mass), lambda: pilot_chances(term, lottery.draw))

    @classmethod
    def stored(
        cls,
        term: TermUnderTest,
        take: Callable[[int, int], Assignment],
        stored: int,
        streams: Streams,
    ) -> ReferenceSet:
        """A run of the rows of a shuffled matrix of draws, each at most once."""
        count = min(streams.draws, stored)
        first = int(streams.rng(0).integers(stored - count + 1))

        def batches() -> Iterator[Assignment]:
            parts = in_batches(count, term.width)
            return (take(first + part.start, part.stop - part.start) for part in parts)

        def chances() -> Array:
            # There are no draws to spare for a pilot. Which arms occur at all is symmetric in the
            # assignments, whether or not the matrix lists the observed one.
            seen = sum(_arm_counts(term, drawn) for drawn in batches())
            return (seen + _arm_counts(term, term.observed) > 0) / 2

        return cls(batches, np.ones(count + 1), chances)


def in_batches(count: int, width: int) -> Iterator[slice]:
    """The draws in batches of bounded size, if one draw takes `width` numbers."""
    return chunks(count, max(_CELLS // max(width, 1), 16))


def pilot_rng(key: tuple[int, ...] = ()) -> np.random.Generator:
    """The stream for choices that rest on the design alone, and so need not vary with the seed."""
    return np.random.default_rng([_PILOT_SEED, *key])


def pilot_chances(
    term: TermUnderTest, draw: Draw, draws: int = _PILOT_DRAWS, key: tuple[int, ...] = ()
) -> Array:
    """By unit and arm, the share of a few draws that put the unit in the arm."""
    rng, counts = pilot_rng(key), np.zeros((len(term), 2))
    for part in in_batches(draws, term.width):
        counts += _arm_counts(term, draw(rng, part.stop - part.start))
    return counts / draws


def arm_variance(chances: Array) -> Array:
    """For each unit, the chance that it is compared times the variance of its arm if it is."""
    return chances.prod(axis=1) / np.maximum(chances.sum(axis=1), 1e-300)


def _arm_counts(term: TermUnderTest, drawn: Assignment) -> Array:
    arms = term.specification.arms(drawn)
    return np.column_stack([(arms == arm).sum(axis=1) for arm in (0, 1)])
