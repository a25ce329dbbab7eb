"""The parts of a parsed formula."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from .expression import Node, Span


@dataclass(frozen=True)
class Group:
    """``group(column, ..., adjacent=)``: one's group-mates, or the members of adjacent groups."""

    columns: tuple[Node, ...]
    adjacent: Node | None


@dataclass(frozen=True)
class Neighbors:
    """``neighbors(...)``, and the units that an ``exposure(...)`` counts."""

    span: Span
    network: Node | Group
    distance: int
    among: Node | None


@dataclass(frozen=True)
class Own:
    """The treatment column, standing for the unit's own treatment."""

    span: Span
    column: str

    @property
    def node(self) -> Node:
        """The column as a name in the formula."""
        return Node("name", self.span, self.column)


@dataclass(frozen=True)
class Exposure:
    """``exposure(...)``, with a `threshold` (a count or a column) or a `share`; or ``dose(...)``.

    With `clusters`, it counts treated clusters and not units. A dose may have a `weight` column.
    """

    span: Span
    units: Neighbors
    threshold: int | Node | None
    share: float | None
    clusters: bool = False
    weight: Node | None = None


@dataclass(frozen=True)
class Saturation:
    """``saturation(at_least=)``, or as a dose ``saturation()``."""

    span: Span
    at_least: float | None


ContrastFactor = Own | Exposure | Saturation
"""Something that is 0 or 1 for each unit under each assignment, or else a dose."""


def is_dose(part: ContrastFactor | Neighbors) -> bool:
    """Whether it is an amount, and not 0 or 1."""
    if isinstance(part, Exposure):
        return part.threshold is None and part.share is None
    return isinstance(part, Saturation) and part.at_least is None


def is_ranked(outcome: Node) -> bool:
    """Whether the outcome is written ``rank(...)``."""
    return outcome.kind == "call" and outcome.value == "rank"


@dataclass(frozen=True)
class Term:
    """One contrast: exposed if all its factors are 1, unexposed if all are 0."""

    span: Span
    factors: tuple[ContrastFactor, ...]


@dataclass(frozen=True)
class Restriction:
    """``factor == value`` after the bar (or ``!=``, or ``in`` the labels of a pool)."""

    span: Span
    factor: ContrastFactor
    values: tuple[Any, ...]
    equal: bool


@dataclass(frozen=True)
class Formula:
    """``outcomes ~ terms | given + restrictions``."""

    text: str
    outcomes: tuple[Node, ...]
    terms: tuple[Term, ...]
    given: tuple[ContrastFactor | Neighbors, ...]
    restrictions: tuple[Restriction, ...]

    def parts(self) -> Iterator[ContrastFactor | Neighbors]:
        """Everything right of the tilde, the condition first."""
        yield from (restriction.factor for restriction in self.restrictions)
        yield from self.given
        for term in self.terms:
            yield from term.factors
