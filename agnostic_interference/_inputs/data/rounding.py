"""Arithmetic on columns, judged as on paper: in floats 0.4 - 0.1 is above 0.3.

Floats settle every comparison that rounding could not have changed. The few rows left are worked
out again in fractions, from the decimals that were typed. A column that was itself computed, and
so has no short decimals, is only known to its last digit; there, what rounding explains is a tie.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array, firsts, number_distinct
from ..formula.expression import Node

ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv,
    "**": operator.pow,
}  # fmt: skip

_EPSILON, _TINIEST = float(np.finfo(float).eps), 5e-324
_WHOLE_UP_TO = 2**53
_TYPED_DIGITS, _TYPED_DIGITS_32 = 15, 7
_MOST_BITS = 10_000


@dataclass(frozen=True)
class Quantity:
    """Floats by row, with a first-order bound on their `error` against decimal arithmetic.

    It is either an `operation` on two `parts`, or was read from the `column` or from a literal.
    """

    values: Array
    error: Array
    operation: str | None = None
    parts: tuple[Quantity, ...] = ()
    column: pd.Series | int | None = None

    @classmethod
    def given(cls, values: Array, source: Any = None, *, as_stored: bool = True) -> Quantity:
        """Numbers that were read from a column or a whole number, `source`.

        With `as_stored`, a float32 column is only as precise as its type.
        """
        narrow = as_stored and _is_float32(source)
        epsilon, whole_up_to = (2.0**-23, 2**24) if narrow else (_EPSILON, _WHOLE_UP_TO)
        whole = (values == np.round(values)) & (np.abs(values) < whole_up_to)
        return cls(values, np.where(whole, 0, epsilon * np.abs(values)), column=source)

    def combined(self, operation: str, other: Quantity) -> Quantity:
        """The result of an operation. A divisor or a base that is 0 on paper is taken as 0."""
        a = self._snapped_to_zero() if operation == "**" else self.values
        b = other._snapped_to_zero() if operation == "/" else other.values
        with np.errstate(all="ignore"):
            values = ARITHMETIC[operation](a, b)
            # Each operand's error passes on at the rate of the result's derivative in it.
            if operation == "*":
                rates: tuple[Any, Any] = b, a
            elif operation == "/":
                rates = 1 / b, values / b
            elif operation == "**":
                rates = b * a ** (b - 1), values * np.log(np.abs(a))
            else:
                rates = 1, 1
            passed = np.abs(rates[0]) * self.error, np.abs(rates[1]) * other.error
            error = _EPSILON * np.abs(values) + np.nansum(passed, axis=0) + _TINIEST
        if operation in ("+", "-", "*"):
            whole = (self.error == 0) & (other.error == 0) & (np.abs(values) < _WHOLE_UP_TO)
            error = np.where(whole, 0, error)
        return Quantity(values, error, operation, (self, other))

    def _snapped_to_zero(self) -> Array:
        if self.operation is None:
            return self.values
        return np.where(sign(self, Quantity.given(np.zeros(len(self.values)))), self.values, 0)

    def leaves(self) -> list[Quantity]:
        """The columns and literals, from left to right."""
        return [leaf for part in self.parts for leaf in part.leaves()] or [self]


def calculate(node: Node, read: Callable[[Node], Quantity]) -> Quantity:
    """An expression, with whatever is not arithmetic left to `read`."""
    if node.kind not in ARITHMETIC:
        return read(node)
    left, right = (calculate(part, read) for part in node.parts)
    return left.combined(node.kind, right)


def sign(left: Quantity, right: Quantity) -> Array:
    """By row, -1, 0 or 1 as `left` is below, at or above `right` on paper. NaN if either is."""
    a, b, error = left.values, right.values, left.error + right.error
    with np.errstate(all="ignore"):
        signs = np.where(a == b, 0, np.sign(a - b))
        close = np.isfinite(a) & np.isfinite(b) & (np.abs(a - b) <= error) & (error > 0)
    if left.operation is None and right.operation is None:
        # Nothing was rounded, except whole numbers too long for floats.
        (rows,) = np.nonzero(close & (a == b) & (np.abs(a) >= _WHOLE_UP_TO))
    else:
        (rows,) = np.nonzero(close)
    if len(rows):
        signs[rows] = _exact_signs(left, right, rows)
    return signs


def _exact_signs(left: Quantity, right: Quantity, rows: Array) -> Array:
    """The signs in fractions; 0 where an operand is no typed decimal or the result no fraction."""
    leaves = [*left.leaves(), *right.leaves()]
    typed = [_typed(leaf, rows) for leaf in leaves]
    if any(each is None for each in typed):
        return np.zeros(len(rows))
    read = {id(leaf): each for leaf, each in zip(leaves, typed) if each is not None}

    def exact(quantity: Quantity, place: int) -> Fraction:
        if quantity.operation is None:
            codes, fractions = read[id(quantity)]
            return fractions[codes[place]]
        a, b = (exact(part, place) for part in quantity.parts)
        if quantity.operation == "**":
            bits = max(a.numerator.bit_length(), a.denominator.bit_length())
            if b.denominator != 1 or bits * abs(b) > _MOST_BITS:
                raise ArithmeticError
        return ARITHMETIC[quantity.operation](a, b)

    def decided(place: int) -> int:
        try:
            a, b = exact(left, place), exact(right, place)
        except ArithmeticError:
            return 0
        return 0 if a == b else 1 if a > b else -1

    case = number_distinct(*(codes for codes, _ in read.values()))
    return np.array([decided(place) for place in firsts(case).tolist()])[case]


def _typed(leaf: Quantity, rows: Array) -> tuple[Array, list[Fraction]] | None:
    """Codes for these rows and the decimals behind them, unless some are too long to be typed."""
    source = leaf.column
    if isinstance(source, int):
        return np.zeros(len(rows), dtype=np.int64), [Fraction(source)]
    if source is not None and source.dtype.kind in "iu":
        codes, whole = pd.factorize(source.iloc[rows], use_na_sentinel=False)
        return None if pd.isna(whole).any() else (codes, list(map(Fraction, whole.tolist())))
    codes, distinct = pd.factorize(leaf.values[rows], use_na_sentinel=False)
    if not np.isfinite(distinct).all():
        return None
    digits, fractions = _TYPED_DIGITS_32 if _is_float32(source) else _TYPED_DIGITS, []
    for value, error in zip(distinct.tolist(), leaf.error[rows[firsts(codes)]].tolist()):
        text = f"{value:.{digits}g}" if error else repr(value)
        if float(text) != value:
            return None
        fractions.append(Fraction(Decimal(text)))
    return codes, fractions


def _is_float32(source: Any) -> bool:
    dtype = getattr(source, "dtype", None)
    return bool(getattr(dtype, "numpy_dtype", dtype) == np.float32)
