"""Which spellings in the treatment column are one arm, and which arm a label names.

0 and "N" may both mean no, or be control and nitrogen; "a" and "A" may be a slip, or two arms.
Merging two arms credits one with the other's effect, so in doubt they stay apart.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from .._errors import some
from .._inputs.data.labels import in_words, read_as_one
from .._inputs.data.values import clean, folded, truth

_SHORTEST_WORD = 4
"""In anything shorter, letter case may be part of a code."""
_OPPOSITE = {0: 1, "n": "y", "no": "yes", "false": "true"}
_OPPOSITE |= {yes: no for no, yes in _OPPOSITE.items()}
_LETTERS = ("n", "y")


def arm_key(label: Any) -> Any:
    """The loosest form of a label, with every spelling of yes as 1 and of no as 0."""
    key = clean(label)
    return folded(key) if truth(key) is None else truth(key)


def find_arm(label: Any, arms: Iterable[Any]) -> Any:
    """The one of `arms` that is spelt most like the label. None if there is none, or a tie."""
    known, wanted = {clean(arm): arm for arm in arms}, clean(label)
    if wanted in known:
        return known[wanted]
    found = [key for key in known if folded(key) == folded(wanted)]
    if not found:
        found = [key for key in known if arm_key(key) == arm_key(wanted)]
        # Beside an arm such as "P", a letter is no longer short for yes or no.
        if any(truth(key) is None for key in known):
            found = [key for key in found if not {folded(key), folded(wanted)} & {*_LETTERS}]
    return known[found[0]] if len(found) == 1 else None


def sort_spellings(
    labels: Sequence[Any], named_apart: Sequence[Sequence[Any]], two_arms: bool
) -> dict[Any, Any]:
    """For each distinct clean label, the spelling that stands for its arm.

    Labels in different lists of `named_apart` stay apart. `two_arms` says that the call leaves one
    side unnamed, which it may only with two arms.
    """
    alike = _by(arm_key, labels)
    words = set(map(folded, labels))
    # Both answers in each wording, as after joining a file of 0/1 to one of yes/no.
    paired = len(alike) == 2 and all(_OPPOSITE.get(word) in words for word in words)
    two_arms = two_arms and len(alike) == 2
    lists = [set(map(clean, names)) for names in named_apart]

    def is_one(spellings: list[Any]) -> bool:
        named = [own for names in lists if (own := names.intersection(spellings))]
        if len(named) > 1 and len(set().union(*named)) > 1:
            return False
        first, *others = forms = set(map(folded, spellings))
        if not others:
            is_word = len(str(first)) >= _SHORTEST_WORD or first in ("no", "yes")
            return is_word or paired or two_arms
        digit_and_letter = forms in ({0, "n"}, {1, "y"})
        return paired or (two_arms and not digit_and_letter)

    stands_for = {label: label for label in labels}
    for spellings in alike:
        for part in [spellings] if is_one(spellings) else filter(is_one, _by(folded, spellings)):
            stands_for |= dict.fromkeys(part, part[-1])
    return stands_for


def _by(key: Callable[[Any], Any], labels: Iterable[Any]) -> list[list[Any]]:
    sets: dict[Any, list[Any]] = {}
    for label in labels:
        sets.setdefault(key(label), []).append(label)
    return list(sets.values())


def spelling_doubts(stands_for: dict[Any, Any], named: Iterable[Any]) -> list[str]:
    """The rest of each warning: about spellings that were merged, and those kept apart."""
    typed, doubts = set(map(clean, named)), []
    merged = [found for found in read_as_one(stands_for, stands_for.get) if not typed >= {*found}]
    if merged:
        doubts.append(
            f"{in_words(merged, 'arm')} If they are different arms, rename them, or the bound can "
            "be far too high; if not, spell them alike."
        )
    apart = [
        found
        for found in _by(arm_key, dict.fromkeys(stands_for.values()))
        if len(found) > 1
        and not typed >= {*found}
        and set(map(folded, found)) not in ({0, "n"}, {1, "y"})
    ]
    if apart:
        doubts.append(
            f"has labels that may mean the same: {'; '.join(map(some, apart[:3]))}. They count as "
            "different arms. If they are one, spell them alike or pool them in a list."
        )
    return doubts
