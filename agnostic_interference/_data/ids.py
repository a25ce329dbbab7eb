"""Matching ids between tables."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._errors import DataError, show, some
from .values import check_digits, clean, distinct, unpadded

UNKNOWN = -1
BLANK = -2


def _integers(values: Any) -> Array | None:
    """The values as int64, where that is their exact meaning already."""
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind == "i":
        return np.asarray(values, dtype=np.int64)
    return None


def _objects(keys: list[Any]) -> pd.Index:
    return pd.Index(keys, dtype=object, tupleize_cols=False)


class Ids:
    """The identifiers of the rows (or of groups), which must be present and distinct."""

    def __init__(self, labels: pd.Index, what: str, remedy: str = "") -> None:
        self.labels, self.what, self._remedy = labels, what, remedy

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def keys(self) -> pd.Index:
        """The ids in clean form. Asking for them checks them."""
        if (whole := _integers(self.labels)) is not None:
            keys = pd.Index(whole)
        else:
            codes, raw = distinct(self.labels, self.what)
            check_digits(raw, self.what)
            cleaned = [clean(value) for value in raw]
            keys = _objects([*cleaned, None])[codes]
            if keys.hasnans:
                raise DataError(
                    f"{self.what} is missing in rows {some(np.flatnonzero(keys.isna()))} "
                    "(counting from 0). Give every unit an id."
                )
            numbers = {key for value, key in zip(raw, cleaned) if not isinstance(value, str)}
            for key in cleaned:
                if unpadded(key) != key and unpadded(key) in numbers:
                    raise self._ambiguous(self.what, unpadded(key), key)
        if not keys.is_unique:
            raise DataError(
                f"{self.what} has repeated ids: {some(self.labels[keys.duplicated()].unique())}. "
                f"Each unit needs one row and an id of its own. {self._remedy}".rstrip()
            )
        return keys

    def checked(self) -> Ids:
        """These ids, once they are known to be present and distinct."""
        _ = self.keys
        return self

    def locate(self, values: Any, what: str) -> Array:
        """The row of each value: UNKNOWN if there is none, BLANK if the value is missing."""
        whole = _integers(values)
        if whole is not None and self.keys.dtype == np.int64:
            return self.keys.get_indexer(whole)
        codes, raw = distinct(values, what)
        check_digits(raw, what)
        wanted = [clean(value) for value in raw]
        rows = _objects(list(self.keys)).get_indexer(_objects(wanted))
        for value, key, row in zip(raw, wanted, rows):
            # As text, "7" names the id "7". As a number it may just as well once have been "007".
            if (row < 0 or not isinstance(value, str)) and unpadded(key) in self._padded:
                raise self._ambiguous(what, value, self._padded[unpadded(key)])
            if row < 0 and unpadded(key) != key and unpadded(key) in self.keys:
                raise self._ambiguous(what, value, unpadded(key))
        rows[[key is None for key in wanted]] = BLANK
        return np.append(rows, BLANK)[codes]

    @cached_property
    def _padded(self) -> dict[int, str]:
        return {unpadded(key): key for key in self.keys if unpadded(key) != key}

    def _ambiguous(self, what: str, value: Any, other: Any) -> DataError:
        return DataError(
            f"Ids are ambiguous: {what} has {show(value)} and {self.what} has {show(other)}, "
            "which may or may not be the same unit. Write ids the same way everywhere, for "
            "instance by reading every id column with dtype=str."
        )
