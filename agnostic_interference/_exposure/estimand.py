"""What a formula counts, in plain words."""

from __future__ import annotations

from dataclasses import dataclass

from .._inputs.formula.syntax import Formula, Group, Neighbors, Own
from .specification import Specification


@dataclass(frozen=True)
class Estimand:
    """The units counted are those that, `when` something holds, are affected `by` something."""

    when: str
    by: str

    @property
    def predicate(self) -> str:
        """What follows "units" in a sentence."""
        return f"{f', {self.when},' if self.when else ''} are affected by {self.by}"

    @property
    def label(self) -> str:
        """The estimand as a noun phrase."""
        return f"units affected by {self.by}{f' {self.when}' if self.when else ''}"


def describe(formula: Formula, specification: Specification, untreatable: bool) -> Estimand:
    """The estimand, which the part after the bar decides.

    If the chosen units are `untreatable`, their own treatment is fixed without any bar.
    """
    states = [
        ("treated" if level else "untreated") if isinstance(r.factor, Own) else r.span.text
        for r, (_, level) in zip(formula.restrictions, specification.required)
    ]
    when = f"when {' and '.join(states)}" if states else ""
    own = untreatable or any(
        isinstance(p, Own) for p in [*formula.given, *(r.factor for r in formula.restrictions)]
    )
    others = [part for part in formula.given if not isinstance(part, Own)]
    if not others:
        return Estimand(when, "the treatment of others" if own else "treatment (own or others')")
    only = others[0]
    if own and len(others) == 1 and isinstance(only, Neighbors) and only.among is None:
        if not isinstance(only.network, Group):
            if only.distance == 1:
                return Estimand(when, "treatment beyond their neighbours")
        elif only.network.adjacent is None:
            group = " and ".join(column.value for column in only.network.columns)
            return Estimand(when, f"treatment outside their own {group}")
    given = " + ".join(part.span.text for part in formula.given)
    return Estimand(when, f"treatment in ways that {given} leaves out")
