"""Everything that a fit produced, as one frozen value."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._arrays import Array
from .._bound.inference import Bound, Test
from .._data.frames import get_column
from .._data.table import Table
from .._errors import DataError, SolverWarning, nearest, show, warn
from .._estimation.analysis import Analysis
from .._networks.links import Links
from .._options import Settings
from .._specification.estimand import Estimand


@dataclass(frozen=True)
class Term:
    """One row of the result: its `analysis`, or the reason for `failure`."""

    label: str
    analysis: Analysis | None
    failure: str | None
    excluded_ids: list[Any]
    excluded_reasons: list[str]
    links: Links | None


@dataclass(frozen=True)
class Groupings:
    """The ways in which the data's columns group its rows, without the values themselves."""

    codes: dict[Any, Array]

    @classmethod
    def of(cls, table: Table) -> Groupings:
        """From the columns that could be groups: those whose values mostly repeat."""
        codes = {}
        for name in [*table.frame.columns, *filter(None, table.frame.index.names)]:
            try:
                if get_column(table.frame, name).nunique() <= 0.75 * len(table):
                    labels = table.labels([name])
                    codes[name] = labels.codes.astype(np.min_scalar_type(-len(labels.names) - 1))
            except (ValueError, TypeError, NotImplementedError):
                continue  # lists, repeated names or ambiguous labels: no grouping
        return cls(codes)

    def labels(self, name: Any) -> Array:
        """One column's groups."""
        if name not in self.codes:
            raise DataError(
                f"There is no column of groups {show(name)}. {nearest(name, self.codes)}"
            )
        return self.codes[name].astype(np.int64)


@dataclass(frozen=True)
class Fit:
    """A fitted model. Bounds at other levels, and tests, are worked out once, when asked for."""

    formula: str
    outcome: str
    treatment: str
    design: str
    estimand: Estimand
    n_rows: int
    n_subset: int
    settings: Settings
    terms: tuple[Term, ...]
    notes: tuple[str, ...]
    bounds: dict[tuple[str, float], Bound] = field(default_factory=dict)
    tests: dict[tuple[str, float], Test] = field(default_factory=dict)

    def bound(self, term: Term, alpha: float) -> Bound:
        """An estimable term's bound at level 1 - alpha."""
        assert term.analysis is not None
        if alpha == self.settings.alpha:
            return term.analysis.bound
        if (term.label, alpha) not in self.bounds:
            self.bounds[term.label, alpha] = term.analysis.problem.bound(alpha, self.settings)
            warn_if_open(term.label, self.bounds[term.label, alpha])
        return self.bounds[term.label, alpha]

    def test(self, term: Term, share: float = 0.0) -> Test:
        """An estimable term's test that at most this share is affected."""
        assert term.analysis is not None
        if (term.label, share) not in self.tests:
            problem, known = term.analysis.problem, term.analysis.bound
            test = problem.test(share * problem.size, self.settings, known)
            self.tests[term.label, share] = test
            if known.closed and not test.closed:
                warn(f"{term.label}: {ROUGH_PVALUE}", SolverWarning)
        return self.tests[term.label, share]

    def concerns(self, term: Term) -> str | None:
        """The small-sample warning of a term, if it has one."""
        found = term.analysis and term.analysis.diagnostics.concerns(self.settings.cov_type)
        if not found:
            return None
        return f"Small sample for {term.label}, so the bound may be too high. {found}"


ROUGH_PVALUE = "the search for the p-value stopped early, so it is valid but may be too large."


def open_gap(label: str, bound: Bound) -> str:
    """What to say of a maximisation that did not close its gap."""
    return (
        f"{label}: the maximisation stopped early ({bound.status}). The bound is valid, but up to "
        f"{bound.gap:,.1f} units lower than it could be. A longer Solver(time_limit=...) or "
        "another solver may raise it."
    )


def warn_if_open(label: str, bound: Bound) -> None:
    """Warn of a maximisation that did not close its gap."""
    if not bound.closed:
        warn(open_gap(label, bound), SolverWarning)
