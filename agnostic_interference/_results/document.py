"""Tables and notes, rendered as text, HTML, LaTeX or Markdown. All text is escaped."""

from __future__ import annotations

import html
import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import zip_longest

import pandas as pd

_LATEX: dict[str, str | int | None] = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}", "[": "{[}", "]": "{]}", "*": "{*}",
    **{character: "\\" + character for character in "&%$#_{}"},
}  # fmt: skip
_MARKDOWN: dict[str, str | int | None] = {
    "<": "&lt;",
    ">": "&gt;",
    "&": "&amp;",
    **{c: "\\" + c for c in "\\`*_[]|$~#"},
}
_WIDTH = 78


def _line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)


def _latex(text: str) -> str:
    return _line(text).translate(str.maketrans(_LATEX))


def _markdown(text: str) -> str:
    return _line(text).translate(str.maketrans(_MARKDOWN))


def _html(text: str) -> str:
    return html.escape(_line(text))


@dataclass(frozen=True)
class Grid:
    """A table of text, whose first column holds the row labels. `footer` rows follow a rule."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    footer: Sequence[Sequence[str]] = ()

    def lines(self, style: str, escape: Callable[[str], str]) -> list[str]:
        """The header and every row, laid out by tabulate."""
        from tabulate import tabulate

        header, *rows = (
            [escape(c) for c in row] for row in (self.header, *self.rows, *self.footer)
        )
        align = ["left"] + ["right"] * (len(header) - 1)
        return tabulate(rows, header, style, disable_numparse=True, colalign=align).splitlines()


@dataclass(frozen=True, repr=False)
class Summary:
    """A printable report, as :meth:`InterferenceResult.summary` and :func:`compare` return.

    It prints as text and shows as HTML in a notebook.

    Examples
    --------
    >>> from agnostic_interference import Complete, InterferenceModel, datasets
    >>> data = datasets.villages().data
    >>> summary = InterferenceModel("adopted ~ treated", data, Complete()).summary()
    >>> summary.as_latex().splitlines()[0]
    '\\\\begin{center}'
    """

    _title: str
    _facts: Sequence[tuple[str, str]]
    _grids: Sequence[Grid]
    _findings: Sequence[str]
    _notes: Sequence[str]

    @property
    def tables(self) -> list[pd.DataFrame]:
        """The tables, as frames of text."""
        return [
            pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], list(grid.header[1:]))
            for grid in self._grids
            for rows in [[*grid.rows, *grid.footer]]
        ]

    def as_text(self) -> str:
        """The report as plain text."""
        tables = [grid.lines("plain", _line) for grid in self._grids]
        width = max(_WIDTH, *(len(line) for table in tables for line in table))
        out = [self._title.center(width).rstrip(), "=" * width]
        if self._facts:
            out += [*self._fact_lines(width), "=" * width]
        for grid, (header, *rows) in zip(self._grids, tables):
            label = max(len(_line(row[0])) for row in (grid.header, *grid.rows, *grid.footer))
            extra = " " * (width - max(map(len, [header, *rows])))
            header, *rows = (
                line.ljust(label)[:label] + extra + line[label:] for line in (header, *rows)
            )
            if grid.footer:
                rows.insert(len(grid.rows), "-" * width)
            out += [header, "-" * width, *rows, "=" * width]
        for finding in self._findings:
            out += [*_wrap(finding, width), ""]
        if self._notes:
            out.append("Notes:")
            for number, note in enumerate(self._notes, 1):
                out += _wrap(f"[{number}] {note}", width, "    ")
        return "\n".join(line.rstrip() for line in out).rstrip()

    def _fact_lines(self, width: int) -> list[str]:
        """Two facts a line, as statsmodels sets them, where both fit."""
        label, half = max(len(name) for name, _ in self._facts) + 2, width // 2
        lines: list[str] = []
        for name, value in self._facts:
            text = f"{name}:".ljust(label) + _line(value)
            if (
                lines
                and len(lines[-1]) <= half - 2
                and lines[-1][0] != " "
                and len(text) <= width - half
            ):
                lines[-1] = lines[-1].ljust(half) + text
            else:
                lines += _wrap(text, width, " " * label)
        return lines

    def as_html(self) -> str:
        """The report as an HTML fragment."""

        def row(cells: Sequence[str], tag: str, style: str = "") -> str:
            first = (
                f'<th style="text-align:left;white-space:pre-wrap{style}">{_html(cells[0])}</th>'
            )
            rest = (f'<{tag} style="text-align:right{style}">{_html(c)}</{tag}>' for c in cells[1:])
            return f"<tr>{first}{''.join(rest)}</tr>"

        # The classes stop a notebook from reading dollar signs as mathematics.
        out = ['<div class="tex2jax_ignore mathjax_ignore" style="max-width:62em">']
        caption = f"<caption>{_html(self._title)}</caption>"
        if self._facts:
            facts = (
                f'<tr><th style="text-align:left">{_html(name)}:</th>'
                f'<td style="text-align:left">{_html(value)}</td></tr>'
                for name, value in self._facts
            )
            out += [_TABLE + caption, *facts, "</table>"]
            caption = ""
        for grid in self._grids:
            out += [f"{_TABLE}{caption}<thead>{row(grid.header, 'th')}</thead><tbody>"]
            out += [row(cells, "td") for cells in grid.rows]
            rules = zip_longest(
                grid.footer, [";border-top:1px solid"][: len(grid.footer)], fillvalue=""
            )
            out += [*(row(cells, "td", rule) for cells, rule in rules), "</tbody></table>"]
        out += [f"<p><strong>{_html(finding)}</strong></p>" for finding in self._findings]
        notes = "".join(f"<li>{_html(note)}</li>" for note in self._notes)
        return "\n".join([*out, f'<ol style="font-size:90%">{notes}</ol>', "</div>"])

    def as_latex(self) -> str:
        """The report as LaTeX. It needs no package, and fits inside a ``table`` environment."""

        def row(cells: Sequence[str]) -> str:
            return " & ".join(map(_latex, cells)) + r" \\"

        out = [r"\begin{center}", r"\small", rf"\textbf{{{_latex(self._title)}}}\par\medskip"]
        if self._facts:
            out += [r"\begin{tabular}{@{}l" + _paragraph(0.72) + "@{}}", r"\hline"]
            out += [*(row([f"{name}:", value]) for name, value in self._facts), _END]
        for grid in self._grids:
            # Long labels wrap, so that the table stays within the text.
            n = len(grid.header) - 1
            widths = [max(len(r[c]) for r in (*grid.rows, *grid.footer)) for c in range(n + 1)]
            first = _paragraph(0.3) if widths[0] > 28 else "l"
            rest = "".join(_paragraph(0.6 / n) if w > 70 / n else "r" for w in widths[1:])
            out += [rf"\begin{{tabular}}{{@{{}}{first}{rest}@{{}}}}", r"\hline"]
            out += [row(grid.header), r"\hline", *map(row, grid.rows)]
            out += [*([r"\hline"] if grid.footer else []), *map(row, grid.footer), _END]
        out += [r"\begin{minipage}{0.95\linewidth}", r"\raggedright"]
        out += [_latex(finding) + r"\par\smallskip" for finding in self._findings]
        out += [r"\footnotesize", *(_latex(note) + r"\par" for note in self._notes)]
        return "\n".join([*out, r"\end{minipage}", r"\end{center}"])

    def as_markdown(self) -> str:
        """The report as Markdown."""
        blocks = [
            f"**{_markdown(self._title)}**",
            "\n".join(f"- {_markdown(name)}: {_markdown(value)}" for name, value in self._facts),
            *("\n".join(grid.lines("pipe", _markdown)) for grid in self._grids),
            *map(_markdown, self._findings),
            "\n".join(f"{number}. {_markdown(n)}" for number, n in enumerate(self._notes, 1)),
        ]
        return "\n\n".join(block for block in blocks if block)

    def __str__(self) -> str:
        return self.as_text()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


_TABLE = '<table class="simpletable" style="margin:0 0 0.8em 0">'
_END = "\\hline\n\\end{tabular}\\par\\medskip"


def _paragraph(share: float) -> str:
    return rf"p{{{share:.2f}\linewidth}}"


def _wrap(text: str, width: int, indent: str = "") -> list[str]:
    return textwrap.wrap(
        _line(text), width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )
