"""Records to built-in types and back, so that a pickle opens under any numpy, scipy or pandas."""

from __future__ import annotations

import datetime
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
import scipy.sparse as sp

_KIND = "__kind__"
_BUILT_IN = (str, int, float, bool, bytes, type(None), Decimal, UUID)
_BUILT_IN_TIMES = (datetime.datetime, datetime.date, datetime.time, datetime.timedelta)


def to_plain(record: Any) -> Any:
    """The record in built-in types. An array that stands in several places is stored once."""
    seen: dict[int, tuple[Any, Any]] = {}

    def encode(value: Any) -> Any:
        if type(value) in _BUILT_IN or type(value) in _BUILT_IN_TIMES:
            return value
        if isinstance(value, dict):
            return {key: encode(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return (list if isinstance(value, list) else tuple)(map(encode, value))
        if id(value) not in seen:  # holding the value keeps its id from being used again
            seen[id(value)] = value, encode(_parts(value))
        return seen[id(value)][1]

    return encode(record)


def _parts(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        shape = tuple(map(int, value.shape))
        return {_KIND: "array", "dtype": value.dtype.str, "shape": shape, "bytes": value.tobytes()}
    if sp.issparse(value):
        matrix = sp.csr_array(value)
        arrays = (matrix.data, matrix.indices, matrix.indptr)
        return {_KIND: "sparse", "arrays": arrays, "shape": tuple(map(int, matrix.shape))}
    if isinstance(value, pd.RangeIndex):
        return {_KIND: "range", "range": (value.start, value.stop, value.step)}
    if isinstance(value, pd.Index):
        numeric = isinstance(value.dtype, np.dtype) and value.dtype.kind in "iuf"
        return {_KIND: "index", "labels": value.to_numpy() if numeric else value.tolist()}
    if value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, pd.Timestamp | np.datetime64):
        moment = pd.Timestamp(value)
        zone = None if moment.tz is None else str(moment.tz)
        return {_KIND: "timestamp", "text": moment.isoformat(), "zone": zone}
    if isinstance(value, pd.Timedelta | np.timedelta64):
        return {_KIND: "timedelta", "text": pd.Timedelta(value).isoformat()}
    if isinstance(value, pd.Interval):
        return {_KIND: "interval", "parts": (value.left, value.right, value.closed)}
    if isinstance(value, pd.Period):
        return {_KIND: "period", "ordinal": value.ordinal, "freq": value.freqstr}
    return value.item() if isinstance(value, np.generic) else str(value)


def from_plain(stored: Any) -> Any:
    """The record again."""
    seen: dict[int, Any] = {}

    def decode(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return type(value)(map(decode, value))
        if not isinstance(value, dict):
            return value
        if id(value) not in seen:
            parts = {key: decode(item) for key, item in value.items()}
            seen[id(value)] = _whole(parts) if _KIND in parts else parts
        return seen[id(value)]

    return decode(stored)


def _whole(parts: dict[str, Any]) -> Any:
    match parts[_KIND]:
        case "array":
            return np.frombuffer(parts["bytes"], parts["dtype"]).reshape(parts["shape"]).copy()
        case "sparse":
            return sp.csr_array(parts["arrays"], shape=parts["shape"])
        case "range":
            return pd.RangeIndex(*parts["range"])
        case "index":
            return pd.Index(parts["labels"])
        case "timedelta":
            return pd.Timedelta(parts["text"])
        case "interval":
            return pd.Interval(*parts["parts"])
        case "period":
            return pd.Period(ordinal=parts["ordinal"], freq=parts["freq"])
    moment = pd.Timestamp(parts["text"])
    try:
        return moment.tz_convert(parts["zone"]) if parts["zone"] else moment
    except (KeyError, ValueError):  # a zone unknown here: the offset still names the same instant
        return moment
