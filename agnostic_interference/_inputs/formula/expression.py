"""Calls and conditions, read through an allow-list of Python's syntax."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ..._errors import FormulaError

MAX_LENGTH = 5000
MAX_DEPTH = 20

QUOTED = r"""`[^`]*`|'[^'\n]*'|"[^"\n]*\""""
_TOKEN = re.compile(
    rf"""(?P<space>\s+)|(?P<quoted>{QUOTED})
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))
    |(?P<word>[^\W\d][\w.\u0300-\u036f]*)
    |(?P<symbol>\*\*|==|!=|<=|>=|&&|\|\||%in%|[-+*/<>=&|~!,()\[\]])""",
    re.VERBOSE,
)
# As `and` and `or`, these bind looser than comparisons, which is how R users read them.
_SYMBOLS = {"&": "and", "&&": "and", "|": "or", "||": "or", "~": "not", "!": "not", "%in%": "in"}
_TRUTH = {"True": True, "TRUE": True, "False": False, "FALSE": False}
_OPERATORS = {
    ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=",
    ast.In: "in", ast.NotIn: "not in", ast.And: "and", ast.Or: "or", ast.Not: "not",
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**",
}  # fmt: skip


@dataclass(frozen=True)
class Span:
    """A stretch of the user's text."""

    source: str
    start: int
    stop: int

    @property
    def text(self) -> str:
        """The stretch itself, on one line."""
        return " ".join(self.source[self.start : self.stop].split())

    def error(self, message: str) -> FormulaError:
        """An error that underlines the stretch."""
        left = max(0, self.start - 60)
        line = re.sub(r"\s", " ", self.source[left : self.start + 80])
        marks = "^" * max(1, min(self.stop - self.start, 80))
        return FormulaError(f"{message}\n\n    {line}\n    {' ' * (self.start - left)}{marks}")


@dataclass(frozen=True)
class Node:
    """A parsed expression.

    `kind` is "name", "literal", "call", "keyword", "list" or an operator. `value` is the name or
    the literal.
    """

    kind: str
    span: Span
    value: Any = None
    parts: tuple[Node, ...] = ()

    def walk(self) -> Iterator[Node]:
        """This node and all below it."""
        yield self
        for part in self.parts:
            yield from part.walk()


def whole(text: Any, what: str) -> Span:
    """The span of a formula or condition, once it is known to be text of a sane length."""
    if not isinstance(text, str):
        raise FormulaError(f"The {what} must be text, not {type(text).__name__}.")
    if len(text) > MAX_LENGTH:
        raise FormulaError(
            f"The {what} is too long: {len(text):,} characters, and the limit is {MAX_LENGTH:,}. "
            "Compute what it describes as a column of the data."
        )
    return Span(text, 0, len(text))


def parse_expression(span: Span) -> Node:
    """Read one expression.

    Names and literals are replaced by placeholders before Python's parser sees them, so a column
    may be called anything, and all that can come back is the shape of the expression.
    """
    code, places, atoms = _to_python(span)
    try:
        tree = ast.parse(code, mode="eval").body
    except SyntaxError as error:
        place = places[min(max((error.offset or len(code)) - 1, 0), len(places) - 1)]
        hint = " To compare, write ==." if place.text == "=" else ""
        raise place.error(f"Cannot read the expression at {place.text!r}.{hint}") from None
    except (RecursionError, MemoryError):
        raise span.error("The expression is nested too deeply.") from None

    def convert(node: Any, depth: int) -> Node:
        start, stop = places[node.col_offset].start, places[node.end_col_offset - 1].stop
        here = Span(span.source, start, stop)
        if depth > 2 * MAX_DEPTH:
            raise here.error("The expression is nested too deeply.")

        def branch(kind: str, children: list[Any], value: Any = None) -> Node:
            return Node(kind, here, value, tuple(convert(child, depth + 1) for child in children))

        match node:
            case ast.Name(id=placeholder):
                return atoms[placeholder]
            case ast.keyword(arg=str(placeholder)):
                return branch("keyword", [node.value], atoms[placeholder].value)
            case ast.Call(func=ast.Name(id=placeholder)) if atoms[placeholder].kind == "name":
                return branch("call", [*node.args, *node.keywords], atoms[placeholder].value)
            case ast.List() | ast.Tuple():
                return branch("list", node.elts)
            case ast.UnaryOp(op=ast.USub()):
                (operand,) = branch("-", [node.operand]).parts
                if operand.kind == "literal" and not isinstance(operand.value, str):
                    return Node("literal", here, -operand.value)
                return Node("-", here, None, (Node("literal", here, 0), operand))
            case ast.UnaryOp(op=ast.Not()):
                return branch("not", [node.operand])
            case ast.BoolOp():
                return branch(_OPERATORS[type(node.op)], node.values)
            case ast.BinOp() if type(node.op) in _OPERATORS:
                return branch(_OPERATORS[type(node.op)], [node.left, node.right])
            case ast.Compare():
                sides = [node.left, *node.comparators]
                links = tuple(
                    branch(_OPERATORS[type(op)], sides[i : i + 2]) for i, op in enumerate(node.ops)
                )
                return links[0] if len(links) == 1 else Node("and", here, None, links)
        raise here.error("This is not allowed here. A formula never runs code.")

    return convert(tree, 0)


def _to_python(span: Span) -> tuple[str, list[Span], dict[str, Node]]:
    """Python source of the same shape, the origin of each character, and the placeholders."""
    code, position, depth, after_value = "", span.start, 0, False
    places: list[Span] = []
    atoms: dict[str, Node] = {}
    while position < span.stop:
        match = _TOKEN.match(span.source, position, span.stop)
        if match is None:
            raise _unreadable(Span(span.source, position, position + 1))
        here, text, position = Span(span.source, *match.span()), match.group(), match.end()
        if match.lastgroup == "space":
            continue
        depth += (text in "([") - (text in ")]")
        if depth > MAX_DEPTH:
            raise here.error(f"Brackets are nested more than {MAX_DEPTH} deep.")
        # Where an operator cannot stand, `in`, `and` and `or` are columns like any other.
        operator = text == "not" or (
            text in ("and", "or", "in") and (after_value or code.endswith("not "))
        )
        if match.lastgroup == "symbol" or operator:
            piece, after_value = _SYMBOLS.get(text, text), text in ")]"
        else:
            piece, after_value = f"v{len(atoms)}", True
            atoms[piece] = _atom(str(match.lastgroup), text, here)
        code += piece + " "
        places += [here] * (len(piece) + 1)
    if not code:
        raise span.error("Something is missing here.")
    return code, places, atoms


def _atom(kind: str, text: str, span: Span) -> Node:
    if kind == "number":
        return Node(
            "literal", span, int(text) if text.isdigit() and len(text) < 40 else float(text)
        )
    if kind == "quoted":
        return Node("name" if text[0] == "`" else "literal", span, text[1:-1])
    return Node("literal", span, _TRUTH[text]) if text in _TRUTH else Node("name", span, text)


def _unreadable(span: Span) -> FormulaError:
    if span.text and span.text in "`'\"":
        return span.error("This quotation mark is never closed.")
    return span.error(
        f"{span.source[span.start]!r} is not allowed here. "
        "Put an unusual column name in backticks, as in `take up`."
    )


def check_condition(node: Node) -> Node:
    """Refuse calls in a condition on columns."""
    for part in node.walk():
        if part.kind == "call" and part.value != "c":
            raise part.span.error(
                f"{part.value}(...) is not allowed: a condition compares columns and never runs "
                "code. Compute it as a column of the data first."
            )
    return node


def parse_condition(text: Any) -> Node:
    """Read a condition on columns, such as ``round == 2 & age > 30``."""
    return check_condition(parse_expression(whole(text, "condition")))
