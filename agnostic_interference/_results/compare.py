"""Our results and statsmodels' in one table."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._errors import OptionError, check_whole, nearest, show
from .document import Grid, Summary
from .result import InterferenceResult
from .summary import NOT_AN_EFFECT, NOT_TWO_SE, level

_LINEAR = ("OLS", "WLS", "GLS", "GLSAR", "MixedLM")
_SCALES = {"Logit": "log-odds", "Probit": "probit index", "Poisson": "log rate"}


@dataclass(frozen=True)
class _Column:
    """One result. `cells` holds, for each term, the estimate, its p-value and what goes below."""

    outcome: str
    method: str
    estimates: str
    n: str
    cells: dict[str, tuple[float, float, float]]
    notes: list[str]
    is_bound: bool


def compare(
    results: Sequence[Any] | Mapping[str, Any],
    *,
    names: Sequence[str] | None = None,
    keep: Sequence[str] | None = None,
    digits: int = 4,
    stars: bool = False,
) -> Summary:
    """Set results side by side, saying what each column estimates.

    Parameters
    ----------
    results : list or dict
        Fitted :class:`InterferenceResult` and statsmodels results or marginal effects.
        A dict's keys name the columns.
    names : list of str, optional
        The columns' names. By default (1), (2), ...
    keep : list of str, optional
        The statsmodels coefficients to show, for instance to hide fixed effects. By default all.
    digits : int, default 4
    stars : bool, default False
        Mark p-values below 0.1, 0.05 and 0.01.

    Returns
    -------
    Summary
        Has ``as_text``, ``as_html``, ``as_latex`` and ``as_markdown``.

    Examples
    --------
    >>> import statsmodels.formula.api as smf
    >>> from agnostic_interference import Complete, InterferenceModel, compare, datasets
    >>> data = datasets.villages().data
    >>> ours = InterferenceModel("adopted ~ treated", data, Complete()).fit()
    >>> table = compare([ours, smf.ols("adopted ~ treated", data).fit()], names=["Bound", "OLS"])
    >>> table.tables[0].loc["Estimates"].tolist()
    ['share affected', 'coefficient']
    """
    check_whole("digits", digits, 0)
    if isinstance(results, Mapping):
        names, results = names or list(results), list(results.values())
    if not isinstance(results, Sequence) or not results:
        raise OptionError("compare takes a list of fitted results, as in compare([result, ols]).")
    titles = [f"({i + 1})" for i in range(len(results))] if names is None else list(map(str, names))
    if len(titles) != len(results):
        raise OptionError(f"There are {len(results)} results but {len(titles)} names.")
    columns = [_ours(r) if isinstance(r, InterferenceResult) else _theirs(r) for r in results]
    labels = list(dict.fromkeys(label for column in columns for label in column.cells))
    if keep is not None:
        keep = [keep] if isinstance(keep, str) else keep
        for label in keep:
            if label not in labels:
                raise OptionError(f"No result has the term {show(label)}. {nearest(label, labels)}")
        ours = {label for column in columns if column.is_bound for label in column.cells}
        labels = [label for label in labels if label in ours or label in keep]
    rows = []
    for label in labels:
        above, below = zip(*(_cell(column, label, int(digits), stars) for column in columns))
        rows += [[label, *above], ["", *below]]
    footer = [
        [name, *(getattr(column, field) for column in columns)]
        for name, field in (
            ("Outcome", "outcome"),
            ("Method", "method"),
            ("Estimates", "estimates"),
            ("N", "n"),
        )
    ]
    notes = [
        f"Column {title}{note}" for title, column in zip(titles, columns) for note in column.notes
    ]
    if any(column.is_bound for column in columns):
        notes.append(
            f"In brackets: the interval for the share affected. {NOT_AN_EFFECT} {NOT_TWO_SE}"
        )
    if not all(column.is_bound for column in columns):
        notes.append("In parentheses: standard errors.")
    if stars:
        notes.append("Stars: * p < 0.1, ** p < 0.05, *** p < 0.01.")
    return Summary("Comparison of Results", [], [Grid(["", *titles], rows, footer)], [], notes)


def _cell(column: _Column, label: str, digits: int, stars: bool) -> tuple[str, str]:
    if label not in column.cells:
        return "", ""
    estimate, pvalue, below = column.cells[label]
    if math.isnan(estimate):
        return "not estimable", ""
    marks = "*" * sum(pvalue < cut for cut in (0.1, 0.05, 0.01)) if stars else ""
    second = f"[{below:.{digits}f}, 1]" if column.is_bound else f"({below:.{digits}f})"
    return f"{estimate:.{digits}f}{marks}", second


def _ours(result: InterferenceResult) -> _Column:
    fit, tidy = result._fit, result.tidy()
    notes = [
        f" estimates a lower limit on the share of {fit.estimand.label}, with a one-sided "
        f"{level(fit.settings.alpha)} interval. Design: {fit.design}."
    ]
    notes += [f", warning: {text}" for term in fit.terms if (text := fit.concerns(term))]
    return _Column(
        fit.outcome,
        f"bound, {fit.settings.cov_type}",
        "share affected",
        " / ".join(f"{n:,}" for n in tidy["n"]),
        {str(label): (row.estimate, row.pvalue, row.lower) for label, row in tidy.iterrows()},
        notes,
        True,
    )


def _marginal(result: Any) -> _Column:
    """What statsmodels' ``get_margeff()`` returns."""
    fitted = _theirs(result.results)
    values = zip(result.margeff, result.pvalues, result.margeff_se)
    cells = dict(zip(map(str, result.summary_frame().index), values))
    notes = [" estimates marginal effects: changes in the probability of the outcome."]
    return replace(fitted, estimates="marginal effect", cells=cells, notes=notes)


def _theirs(result: Any) -> _Column:
    if hasattr(result, "margeff"):
        return _marginal(result)
    if not all(hasattr(result, name) for name in ("params", "bse", "pvalues", "model")):
        raise OptionError(
            f"compare takes fitted results, but got a {type(result).__name__}. Call .fit() first."
        )
    model, method = result.model, type(result.model).__name__
    if np.ndim(result.params) != 1:
        raise OptionError(
            f"{method} has several equations, which compare cannot set in one column."
        )
    labels = getattr(result.params, "index", model.exog_names)
    link = type(getattr(getattr(model, "family", None), "link", None)).__name__
    scale = _SCALES.get(method, _SCALES.get(link))
    what = f"coefficients on the {scale} scale" if scale else "the model's coefficients"
    if method in _LINEAR:
        what = "regression coefficients: changes in the mean outcome"
    values = zip(*(np.asarray(v, dtype=float) for v in (result.params, result.pvalues, result.bse)))
    return _Column(
        str(model.endog_names),
        method,
        scale or "coefficient",
        f"{int(result.nobs):,}" if hasattr(result, "nobs") else "",
        {str(label): cell for label, cell in zip(labels, values)},
        [f" estimates {what}, with {getattr(result, 'cov_type', 'its own')} standard errors."],
        False,
    )
