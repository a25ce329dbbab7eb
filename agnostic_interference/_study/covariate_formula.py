"""The covariate formula: checked and evaluated here, and expanded into columns by formulaic.

formulaic would run whatever stands in a call. So each variable is read through the allow-list, and
formulaic sees only placeholders joined by the operators of its own algebra.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._errors import DataError, FormulaError, nearest, show
from .._inputs.data.conditions import column_name, numbers
from .._inputs.data.frames import get_column
from .._inputs.data.rounding import ARITHMETIC
from .._inputs.data.table import Table
from .._inputs.formula.expression import (
    QUOTED,
    Node,
    Span,
    check_condition,
    parse_expression,
    whole,
)
from .columns import holds_numbers, meant_as_numbers, present, read_levels, without_noise

_NUMPY = ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "square", "arcsinh")
_FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "I": lambda x: x,
    "center": lambda x: x - np.nanmean(x),
    "scale": lambda x: (x - np.nanmean(x)) / (np.nanstd(x, ddof=1) or 1),
    "standardize": lambda x: (x - np.nanmean(x)) / (np.nanstd(x) or 1),
    **{prefix + name: getattr(np, name) for name in _NUMPY for prefix in ("np.", "")},
}

MAX_COLUMNS = 2000
_TOKEN = re.compile(
    r"(?P<space>\s+)|(?P<name>`[^`]*`|[^\W\d][\w.\u0300-\u036f]*)(?P<call>\s*\()?"
    r"|(?P<algebra>\*\*|[-+*:/^()]|[0-9](?![\w.]))"
)
_BRACKETS = re.compile(rf"{QUOTED}|[()]")


@dataclass(frozen=True)
class Variable:
    """A column or a call, over the chosen rows: numbers or places in `levels`, NaN if missing."""

    name: str
    values: Array
    levels: list[str] | None = None


def name_of(node: Node, table: Table) -> Any:
    """The column that a name stands for. A list may name one by a whole number."""
    return column_name(node, table) if isinstance(node.value, str) else node.value


def read_column(name: Any, table: Table, rows: Array, *, as_levels: bool = False) -> Variable:
    """Numbers and dates as numbers; text and categoricals as levels."""
    column = get_column(table.frame, name)
    if not (as_levels or isinstance(column.dtype, pd.CategoricalDtype)):
        if pd.api.types.infer_dtype(column) in ("date", "datetime"):
            column = pd.to_datetime(column, utc=True)
        if column.dtype.kind in "mM":
            days = (column - column.min()) / pd.Timedelta(days=1)
            return Variable(str(name), days.to_numpy(dtype=float, na_value=np.nan)[rows])
        if holds_numbers(table, name) or meant_as_numbers(present(table, name)):
            return Variable(str(name), table.numbers(name)[rows])
    places, levels = read_levels(table, name, rows)
    return Variable(str(name), np.where(places < 0, np.nan, places)[rows], list(map(str, levels)))


def read_variable(node: Node, table: Table, rows: Array) -> Variable:
    """Evaluate one variable."""
    if node.kind == "name":
        return read_column(name_of(node, table), table, rows)
    if node.value != "C":
        return Variable(node.span.text, _calculate(node, table, rows))
    if len(node.parts) != 1:
        raise node.span.error(
            "C(...) takes one argument here. The coding of the levels does not change the result."
        )
    if (inner := node.parts[0]).kind == "name":
        variable = read_column(name_of(inner, table), table, rows, as_levels=True)
        return Variable(node.span.text, variable.values, variable.levels)
    values = _calculate(inner, table, rows)
    levels = np.unique(values[~np.isnan(values)])
    places = np.where(np.isnan(values), np.nan, np.searchsorted(levels, values))
    return Variable(node.span.text, places, [f"{level:.15g}" for level in levels])


def _calculate(node: Node, table: Table, rows: Array) -> Array:
    """A call or arithmetic. Differences that are equal on paper make one level, or a constant."""
    values, kinds = _in_floats(node, table, rows), {part.kind for part in node.walk()}
    if node.kind in ARITHMETIC and "call" not in kinds:
        values, known = without_noise(node, table)[rows], ~np.isnan(values)
        check_finite(node.span.text, ~np.isfinite(values) & known, table, rows)
    return values


def _in_floats(node: Node, table: Table, rows: Array) -> Array:
    if node.kind == "call":
        if node.value not in _FUNCTIONS:
            raise node.span.error(
                f"{node.value}(...) is not allowed here: a formula never runs code. Compute it as "
                f"a column of the data first. {nearest(node.value, ['C', *_FUNCTIONS])}"
            )
        if len(node.parts) != 1 or node.parts[0].kind == "keyword":
            raise node.span.error(f"{node.value}(...) takes one argument.")
        function: Callable[..., Array] = _FUNCTIONS[node.value]
    elif node.kind in ARITHMETIC:
        function = ARITHMETIC[node.kind]
    else:
        return numbers(check_condition(node), table)[rows]
    has_call = any(part.kind == "call" for part in node.walk())
    parts = [(_calculate if has_call else _in_floats)(part, table, rows) for part in node.parts]
    missing = np.isnan(parts).any(axis=0)
    if missing.all():
        return np.full_like(parts[0], np.nan)
    with np.errstate(all="ignore"):
        values = np.where(missing, np.nan, function(*parts))
    check_finite(node.span.text, ~np.isfinite(values) & ~missing, table, rows)
    return values


def check_finite(name: str, bad: Array, table: Table, rows: Array) -> None:
    """Refuse a covariate that is infinite or undefined in the chosen rows marked `bad`."""
    if bad.any():
        marked = rows.copy()
        marked[rows] = bad
        raise DataError(
            f"The covariate {show(name)} is infinite or undefined for {table.who(marked)}. Recode "
            "these as NaN, or use a form that is finite, such as np.log1p(x) for np.log(x)."
        )


@dataclass(frozen=True)
class CovariateFormula:
    """The formula as formulaic's algebra on ``f0, f1, ...``, which stand for `variables`."""

    algebra: str
    variables: list[Node]

    def columns(self, table: Table) -> list[Any]:
        """The columns of the data that it reads."""
        names = (part for node in self.variables for part in node.walk() if part.kind == "name")
        return list(dict.fromkeys(name_of(node, table) for node in names))


def parse_covariates(pieces: list[str | Node]) -> CovariateFormula:
    """The sum of some pieces, each a formula's right side or the name of a column."""
    variables: dict[Any, Node] = {}

    def placeholder(node: Node) -> str:
        key = (node.value,) if node.kind == "name" else _shape(node)
        variables.setdefault(key, node)
        return f"f{list(variables).index(key)}"

    sums = [placeholder(p) if isinstance(p, Node) else _algebra(p, placeholder) for p in pieces]
    return CovariateFormula(" + ".join(sums), list(variables.values()))


def _shape(node: Node) -> tuple[Any, ...]:
    return node.kind, node.value, *map(_shape, node.parts)


def _algebra(text: str, placeholder: Callable[[Node], str]) -> str:
    whole(text, "covariate formula")
    position, tokens = len(text) - len(text.lstrip().removeprefix("~")), []
    while position < len(text):
        if (match := _TOKEN.match(text, position)) is None:
            raise Span(text, position, position + 1).error(
                f"{text[position]!r} is not allowed here. Covariates are written as in 'age + "
                "C(region) + I(age**2) + age:sex', with an unusual column name in backticks."
            )
        stop = _closing(text, match.end()) if match["call"] else match.end()
        if match["name"]:
            here = Span(text, position, stop)
            node = parse_expression(here) if match["call"] else None
            tokens.append(placeholder(node or Node("name", here, match["name"].strip("`"))))
        elif match["algebra"]:
            tokens.append(match["algebra"])
        position = stop
    algebra = " ".join(tokens)
    if power := re.search(r"(?<![\w.])([\w.]+)\s*(?:\*\*|\^)\s*[0-9]", _outside_calls(text)):
        raise Span(text, *power.span()).error(
            f"In a formula a power means interactions, so this is just {power[1]}. For the power "
            f"of a number, write I({power[1]}**{power[0][-1]})."
        )
    try:
        _width(algebra, lambda name: 1)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise Span(text, 0, len(text)).error(
            "Cannot read the covariates. Join them with +, : or *, and put arithmetic in I(...)."
        ) from None
    return algebra


def _outside_calls(text: str) -> str:
    """The text with its calls and quoted names blanked out."""
    while match := re.search(r"`[^`]*`|(?P<call>[\w.]+\s*\()", text):
        stop = _closing(text, match.end()) if match["call"] else match.end()
        text = text[: match.start()] + "?" * (stop - match.start()) + text[stop:]
    return text


def _closing(text: str, start: int) -> int:
    """The end of the call whose bracket opens just before `start`."""
    depth = 1
    for match in _BRACKETS.finditer(text, start):
        depth += {"(": 1, ")": -1}.get(match.group(), 0)
        if not depth:
            return match.end()
    raise Span(text, start - 1, start).error("This bracket is never closed.")


def _width(algebra: str, of: Callable[[str], int]) -> int:
    """At least as many columns as the algebra expands to, found without expanding it."""

    def count(node: ast.AST) -> int:
        match node:
            case ast.Name(id=name):
                return of(name)
            case ast.Constant(value=0 | 1):
                return 0
            case ast.UnaryOp():
                return count(node.operand)
            case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=int(power))) if power:
                return int(min(count(node.left), MAX_COLUMNS + 1) ** power)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return count(node.left) + count(node.right)
            case ast.BinOp(op=ast.MatMult()):
                return count(node.left) * count(node.right)
            case ast.BinOp(op=ast.Mult() | ast.Div()):
                return (count(node.left) + 1) * (count(node.right) + 1) - 1
        raise ValueError(algebra)

    return count(ast.parse(algebra.replace(":", "@").replace("^", "**"), mode="eval").body)


def expand(
    formula: CovariateFormula, variables: list[Variable]
) -> list[tuple[str, list[str], Array]]:
    """Each term with its columns' names and values, NaN where one of its variables is missing."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    named = {f"f{number}": variable for number, variable in enumerate(variables)}
    size = len(variables[0].values)
    if _width(formula.algebra, lambda name: len(named[name].levels or [0])) > MAX_COLUMNS:
        widest = max(variables, key=lambda variable: len(variable.levels or ()))
        levels = f" {show(widest.name)} has {len(widest.levels):,} levels." if widest.levels else ""
        raise DataError(
            f"The covariates could expand to more than {MAX_COLUMNS:,} columns.{levels} Use fewer "
            "interactions or coarser levels."
        )
    frame = pd.DataFrame({name: _filled(variable) for name, variable in named.items()}, copy=False)
    try:
        # The weights always balance the constant, so levels are always coded against one.
        matrix = Formula(f"{formula.algebra} + 1").get_model_matrix(
            frame, context={}, na_action="ignore", output="pandas"
        )
    except FormulaicError:
        raise FormulaError("Cannot read the covariates. Join them with +, : or *.") from None
    spec, values, blocks = matrix.model_spec, matrix.to_numpy(dtype=float, copy=True), []

    def restored(text: str) -> str:
        def variable_name(match: re.Match[str]) -> str:
            variable = named[match[1]]
            if match[3] is None or not variable.levels:
                return variable.name
            return f"{variable.name}[{match[2] or ''}{variable.levels[int(match[3])]}]"

        return re.sub(r"(f[0-9]+)(?:\[(T\.)?([0-9]+)\])?", variable_name, text)

    for term, places in spec.term_indices.items():
        if not (used := [named[f.expr] for f in term.factors if f.expr in named]):
            continue
        name = restored(str(term))
        # A variable with one level has no column. A constant stands in, to be dropped with a note.
        block = values[:, places[0] : places[-1] + 1] if places else np.zeros((size, 1))
        block[np.any([np.isnan(variable.values) for variable in used], axis=0)] = np.nan
        blocks.append((name, [restored(spec.column_names[p]) for p in places] or [name], block))
    return blocks


def _filled(variable: Variable) -> Any:
    values = np.where(np.isnan(variable.values), 0, variable.values)
    if not variable.levels:
        return values
    return pd.Categorical.from_codes(values.astype(int), pd.RangeIndex(len(variable.levels)))
