"""Turning the rows of a fit into pandas tables."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pandas as pd

from .._inference.analysis import Analysis
from .._progress import progress_bar
from .fit import Fit, FittedRow


class RowTables:
    """What every table of a result is built on: a row a term, NaN where there is no analysis."""

    _fit: Fit
    _progress: bool | str

    def _table(
        self, row: Callable[[FittedRow, Analysis], dict[str, Any]], slow: bool = False
    ) -> pd.DataFrame:
        terms, rows = self._fit.terms, []
        with progress_bar(slow and self._progress, len(terms), "term") as progress:
            for term in terms:
                rows.append(row(term, term.analysis) if term.analysis else {})
                progress.done += 1
        return pd.DataFrame(rows, index=pd.Index([term.label for term in terms], name="term"))

    def _column(self, value: Callable[[FittedRow, Analysis], Any], slow: bool = False) -> pd.Series:
        return self._table(lambda *term: {"": value(*term)}, slow)[""].rename(None)

    def _alpha(self, alpha: float | None) -> float:
        settings = self._fit.settings
        settings.critical_value(alpha := settings.alpha if alpha is None else alpha)
        return float(alpha)


def by_arm(prefix: str, values: Any) -> dict[str, float]:
    """Two columns from a pair (unexposed, exposed)."""
    return {f"{prefix}_exposed": values[1], f"{prefix}_unexposed": values[0]}
