"""How an engine declines work, and what the user is told when a size limit was the reason."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import ParamSpec, TypeVar

from .._errors import TooLargeError
from .._limits import Excess

_P = ParamSpec("_P")
_T = TypeVar("_T")


@dataclass(frozen=True)
class Declined:
    """An engine's answer in place of probabilities. It has an `excess` if a size limit is `why`."""

    why: str
    excess: Excess | None = None


def declines_beyond_limits(entry: Callable[_P, _T]) -> Callable[_P, _T | Declined]:
    """Mark an engine's entry point. A size limit that is passed inside comes out as `Declined`."""

    @wraps(entry)
    def guarded(*args: _P.args, **options: _P.kwargs) -> _T | Declined:
        try:
            return entry(*args, **options)
        except TooLargeError as error:
            return Declined(str(error), error._excess)

    return guarded


def or_refuse(answer: _T | Declined) -> _T:
    """The answer of an engine that has no substitute."""
    if isinstance(answer, Declined):
        error = TooLargeError(answer.why)
        error._excess = answer.excess
        raise error
    return answer


@dataclass(frozen=True)
class LimitNote:
    """Says that a size limit changed the numbers. It is a warning if the user `lowered` it."""

    text: str
    lowered: bool


def limit_notes(excess: Excess | None, effect: str, also: str = "") -> tuple[LimitNote, ...]:
    """The note on a limit that had this `effect`, if one did. `also` ends the advice."""
    if excess is None:
        return ()
    text = (
        f"the size limit {excess.limit}={excess.allowed:,.0f} {effect}. To avoid this, raise it "
        f"with set_limits({excess.limit}={max(excess.suggested, excess.default):.2g}){also}."
    )
    return (LimitNote(text, excess.allowed < excess.default),)
