"""The groups that the data's columns form, for the EATE's kernel, in a live or a stored result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array, number_distinct
from .._errors import DataError, OptionError, nearest, quietly, show
from .._inputs.data.frames import as_list, find_column, get_column
from .._inputs.data.table import Table, read_labels


@dataclass(frozen=True)
class Groupings:
    """How each column groups the rows, without the values themselves.

    `codes` is None for a column in which no value repeats, and the reason for one that cannot be
    read. `given_index` and `kept` are as in `Table`, the latter None if all rows are kept.
    Format version 1 has neither.
    """

    size: int
    codes: dict[Any, Array | str | None]
    given_index: pd.Index | None = None
    kept: Array | None = None

    @classmethod
    def of(cls, table: Table) -> Groupings:
        """From every column and named level of the index."""
        names = [*table.frame.columns, *filter(None, table.frame.index.names)]
        with quietly():
            codes = {name: _codes(table, name) for name in names}
        whole = len(table) == len(table.given_index)
        return cls(len(table), codes, table.given_index, None if whole else table.kept)

    def labels(self, name: Any) -> Array:
        """One column's groups."""
        names = pd.Index(list(self.codes), dtype=object, tupleize_cols=False)
        places = pd.DataFrame([range(len(self.codes))], columns=names)
        if (found := find_column(places, name)) is None:
            raise DataError(f"The data has no column {show(name)}. {nearest(name, self.codes)}")
        codes = list(self.codes.values())[found.iloc[0]]
        if isinstance(codes, str):
            raise DataError(codes)
        return np.arange(self.size) if codes is None else codes.astype(np.int64)

    def aligned(self, values: Any, what: str) -> Any:
        """One label for each unit: from a Series by its index, and otherwise by position."""
        if self.given_index is None:
            if isinstance(values, pd.Series) or len(values) > self.size:
                raise OptionError(
                    "A result stored by release 0.1.0 cannot match labels to its rows. Name the "
                    "column, or pass an array in the order of the data."
                )
            return values
        marks = np.full(len(self.given_index), np.nan)
        # Rows that were no units are left blank, and are dropped again.
        marks[slice(None) if self.kept is None else self.kept] = 1
        frame = pd.DataFrame({"unit": marks}, self.given_index)
        with quietly():
            return Table(frame).aligned(values, what)


def _codes(table: Table, name: Any) -> Array | str | None:
    try:
        column = get_column(table.frame, name)
        numeric = isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufb"
        codes = pd.factorize(column)[0] if numeric else table.labels([name]).codes
    except (ValueError, TypeError, NotImplementedError) as error:
        return str(error)
    groups = int(codes.max()) + 1
    return None if groups == (codes >= 0).sum() else codes.astype(np.min_scalar_type(-groups - 1))


def kernel_groups(kernel: Any, source: Table | Groupings, size: int) -> Array:
    """Each row's group, from labels or from the names of columns."""
    if np.ndim(kernel) == 1 and len(kernel) >= size:
        return read_labels(source.aligned(kernel, "kernel"), "kernel").codes
    if np.ndim(kernel) > 1 or isinstance(kernel, np.ndarray | pd.Series):
        raise OptionError(f"kernel must name a column, or give a label for each of {size:,} rows.")
    if isinstance(source, Table):
        return source.labels(kernel).codes
    parts = np.array([source.labels(name) for name in as_list(kernel)])
    return np.where((parts < 0).any(axis=0), -1, number_distinct(*parts))
