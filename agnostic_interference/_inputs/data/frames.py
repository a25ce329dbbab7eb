"""Any supported data frame as a pandas frame of our own."""

from __future__ import annotations

import unicodedata
from typing import Any

import pandas as pd

from ..._errors import DataError, nearest, show
from .layout import misread_header


def copy_frame(data: Any, what: str = "data") -> pd.DataFrame:
    """A private pandas copy of the user's frame."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=True)
    import narwhals as nw

    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        raise DataError(
            f"{what} must be a data frame (pandas, polars or the like), not "
            f"{type(data).__name__}. Wrap it in pandas.DataFrame(...)."
        )
    return pd.DataFrame({name: _to_pandas(frame[name]) for name in frame.columns}, copy=True)


def _to_pandas(column: Any) -> pd.Series:
    """A narwhals column, without the need for pyarrow."""
    import narwhals as nw

    dtype = column.dtype
    # Through numpy, whole numbers with nulls would become floats and lose digits.
    if dtype.is_float() or (
        (dtype.is_integer() or dtype == nw.Boolean) and not column.null_count()
    ):
        return pd.Series(column.to_numpy())
    if dtype == nw.Date or (dtype == nw.Datetime and dtype.time_zone is None):
        return pd.Series(column.to_numpy().astype("datetime64[us]"))
    if dtype == nw.Enum:
        # Older versions of narwhals do not give the type its categories.
        order = getattr(dtype, "categories", None) or column.cat.get_categories().to_list()
        return pd.Series(pd.Categorical(column.to_list(), list(order), ordered=True))
    return pd.Series(column.to_list(), dtype="category" if dtype == nw.Categorical else object)


def _spelling(name: Any) -> str:
    text = str(name).removeprefix("\xef\xbb\xbf").lstrip("\ufeff")  # a byte-order mark
    return text.strip() if text.isascii() else unicodedata.normalize("NFKC", text).strip()


def find_column(frame: pd.DataFrame, name: Any) -> pd.Series | None:
    """The column, or index level, of this name. Stray spaces in a header do not count."""
    places = [i for i, label in enumerate(frame.columns) if label == name] or [
        i for i, label in enumerate(frame.columns) if _spelling(label) == _spelling(name)
    ]
    if len(places) > 1:
        raise DataError(
            f"{len(places)} columns are called {show(name)}. Rename or drop the others."
        )
    if places:
        return frame.iloc[:, places[0]]
    if name is not None and name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name), index=frame.index)
    return None


def no_such_column(frame: pd.DataFrame, name: Any) -> str:
    """The message for a column that is not there."""
    hint = nearest(name, frame.columns)
    cause = misread_header(frame, name)
    if cause:
        hint = f"{hint} {cause}" if "index_col" in cause else cause
    return f"The data has no column {show(name)}. {hint}"


def get_column(frame: pd.DataFrame, name: Any) -> pd.Series:
    """The column of this name, or an error that suggests the nearest."""
    if not isinstance(name, str | int):
        raise DataError(
            f"Expected the name of a column, not a {type(name).__name__}. "
            "Put the values in the data and pass the column's name."
        )
    column = find_column(frame, name)
    if column is None:
        raise DataError(no_such_column(frame, name))
    return column


def as_list(names: Any) -> list[Any]:
    """One column name or several, as a list."""
    return list(names) if isinstance(names, list | tuple | pd.Index) else [names]
