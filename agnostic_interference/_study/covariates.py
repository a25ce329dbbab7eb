"""Baseline covariates, as a matrix by row."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array
from .._checks.baseline import check_balance, check_names, check_span, check_values
from .._errors import OptionError, count_of, show
from .._inputs.data.frames import find_column, get_column
from .._inputs.data.table import Table
from .._inputs.formula.expression import Node, Span
from .experiment import Experiment
from .factors import check_finite, read_column, read_factor
from .outcomes import Outcome
from .terms import expand, parse_terms

_ROLE = "a covariate"


@dataclass(frozen=True)
class Covariates:
    """The columns that the weights balance.

    Attributes
    ----------
    names
        Each column's name, as formulaic would give it.
    matrix
        Rows of the table by columns, without a constant or a NaN. Rows outside the subset are 0.
    notes
        What the summary must say about how they were read.
    """

    names: tuple[str, ...]
    matrix: Array
    notes: tuple[str, ...] = ()


def read_covariates(
    experiment: Experiment, covariates: Any, outcomes: Sequence[Outcome]
) -> Covariates | None:
    """Read a list of columns or a formula's right side. None may be a recoding of `outcomes`."""
    table, rows = experiment.table, experiment.subset
    if not (pieces := _pieces(covariates, table)):
        return None
    terms = parse_terms(pieces)
    if not terms.factors:
        return None
    columns = terms.columns(table)
    notes = check_names(experiment, columns, _ROLE)
    factors = [read_factor(node, table, rows) for node in terms.factors]
    read = {factor.name: factor for factor in factors}
    read |= {str(c): read_column(c, table, rows) for c in columns if str(c) not in read}
    for factor in factors:
        check_finite(factor.name, np.isinf(factor.values), table, rows)
    for factor in read.values():
        check_values(experiment, outcomes, factor.name, factor.values, _ROLE)
    if not (blocks := expand(terms, factors)):
        return None

    names = [name for _, labels, _ in blocks for name in labels]
    parts, patterns = [block for _, _, block in blocks], set()
    for term, _, block in blocks:
        if not (missing := np.isnan(block[:, 0])).any():
            continue
        block[missing] = 0 if missing.all() else block[~missing].mean(axis=0)
        notes.append(
            f"The covariate {term} is missing for {count_of(int(missing.sum()), 'unit')}. It is "
            "set to its mean there, and an indicator of being missing is balanced too."
        )
        # With the indicator in the span, the value filled in has no effect on the weights.
        if not missing.all() and (pattern := missing.tobytes()) not in patterns:
            patterns.add(pattern)
            names.append(f"{term}[missing]")
            parts.append(missing[:, None])
    chosen = np.vstack([part.T for part in parts]).T  # each column in one piece of memory
    check_span(experiment, outcomes, chosen)
    matrix = chosen
    if not rows.all():
        matrix = np.zeros((len(table), len(names)), order="F")
        matrix[rows] = chosen
    check_balance(experiment, names, matrix)
    return Covariates(tuple(names), matrix, tuple(notes))


def _pieces(covariates: Any, table: Table) -> list[str | Node]:
    """Each entry as a column's name, if it is one, and otherwise as formula text."""
    if covariates is None:
        return []
    entries = [covariates] if isinstance(covariates, str) else covariates
    if isinstance(entries, set | frozenset):
        entries = sorted(entries, key=str)
    is_list = isinstance(entries, Iterable) and not (
        isinstance(entries, Mapping | bytes) or hasattr(entries, "columns")
    )
    entries = list(entries) if is_list else [None]
    if not all(isinstance(entry, str | int) for entry in entries):
        raise OptionError(
            "covariates must name columns of the data, as a list or as in 'age + C(region)', not "
            f"{show(covariates)}. Put the values in the data and pass their names."
        )
    pieces: list[str | Node] = []
    for entry in entries:
        if isinstance(entry, int) or find_column(table.frame, entry) is not None:
            get_column(table.frame, entry)
            pieces.append(Node("name", Span(str(entry), 0, len(str(entry))), entry))
        elif entry.strip():
            pieces.append(entry)
    return pieces
