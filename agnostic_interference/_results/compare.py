"""Our results and other packages' regressions in one table."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._errors import OptionError, check_whole, nearest, show, some
from .._numbers import level, rounded_down
from .document import Grid, Summary
from .fit import open_gap
from .interop import approximated_moments, reported_splits, sample_sizes
from .result import InterferenceResult
from .summary import NOT_AN_EFFECT, NOT_TWO_SE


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
        Fitted :class:`InterferenceResult` objects, and fitted results of statsmodels (or its
        marginal effects), pyfixest and linearmodels. A dict's keys name the columns.
    names : list of str, optional
        The columns' names. By default (1), (2), ...
    keep : list of str, optional
        The regression coefficients to show, for instance to hide fixed effects. By default all.
    digits : int, default 4
        Decimal places. Lower bounds are rounded down.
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
    columns = [
        _ours(r) if isinstance(r, InterferenceResult) else _read_regression(r) for r in results
    ]
    labels = list(dict.fromkeys(label for column in columns for label in column.cells))
    if keep is not None:
        keep = [keep] if isinstance(keep, str) else keep
        kept = {label for column in columns if column.is_bound for label in column.cells}
        for name in keep:
            if not (named := [label for label in labels if _is_of(label, str(name))]):
                raise OptionError(f"No result has the term {show(name)}. {nearest(name, labels)}")
            kept.update(named)
        labels = [label for label in labels if label in kept]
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


def _is_of(label: str, name: str) -> bool:
    """Whether a row is this term, or one level of it, as ``C(arm)[T.cash]`` is of ``arm``."""
    factor = re.escape(name)
    return bool(re.fullmatch(rf"{factor}|({factor}|C\({factor}(,.*)?\))\[[^]]*\]", label))


def _cell(column: Column, label: str, digits: int, stars: bool) -> tuple[str, str]:
    if label not in column.cells:
        return "", ""
    estimate, pvalue, below = column.cells[label]
    if math.isnan(estimate):
        return "not estimable", ""
    marks = "*" * sum(pvalue < cut for cut in (0.1, 0.05, 0.01)) if stars else ""
    second = f"[{rounded_down(below, digits)}, 1]" if column.is_bound else f"({below:.{digits}f})"
    return f"{estimate:.{digits}f}{marks}", second


def _ours(result: InterferenceResult) -> Column:
    fit, tidy = result._fit, result.tidy()
    notes = [
        f" estimates a lower limit on the share of {fit.estimand.label}, with a one-sided "
        f"{level(fit.settings.alpha)} interval. Design: {fit.design}."
    ]
    if fit.covariates:
        notes[0] += f" Covariates: {some(fit.covariates, 12)}."
    if len(tidy) > 1:
        notes[0] += (
            " Each interval holds by itself; confint(adjust='bonferroni') gives ones that hold "
            "together."
        )
    if splits := reported_splits(fit):
        where = "; ".join(f"{label} at {split}" for label, split in splits.items())
        notes.append(f" splits the outcome in two: {where}.")
    for what, approximated in approximated_moments(fit).items():
        rows = f" for {some(approximated)}" if len(approximated) < len(tidy) else ""
        notes.append(f" takes its variance from approximate {what}{rows}.")
    notes += [f", warning: {text}" for text in fit.warnings()]
    notes += [
        f", {open_gap(row.label, analysis.bound)}"
        for row, analysis in fit.analysed
        if not analysis.bound.closed
    ]
    return Column(
        fit.outcome,
        f"bound, {fit.cov_type}",
        "share affected",
        sample_sizes(fit, ","),
        {str(label): (row.estimate, row.pvalue, row.lower) for label, row in tidy.iterrows()},
        notes,
        True,
    )


@dataclass(frozen=True)
class Column:
    """One result. `cells` holds, for each term, the estimate, its p-value and what goes below.

    Each of the `notes` continues a sentence that starts with the column's name.
    """

    outcome: str
    method: str
    estimates: str
    n: str
    cells: dict[str, tuple[float, float, float]]
    notes: list[str]
    is_bound: bool = False


_HAVE_MODELS = {"agnostic_interference", "statsmodels", "linearmodels"}
_MEAN = "regression coefficients: changes in the mean outcome"
_LINEAR = ("OLS", "WLS", "GLS", "GLSAR", "MixedLM", "feols", "feglm-gaussian")
_SCALES = {
    "Logit": "log-odds", "feglm-logit": "log-odds",
    "Probit": "probit index", "feglm-probit": "probit index",
    "Poisson": "log rate", "fepois": "log rate", "NegativeBinomial": "log rate",
    "NegativeBinomialP": "log rate", "Log": "log",
}  # fmt: skip
_MARGINS = {
    "dydx": ("marginal effect", "marginal effects: changes in {} per unit of the regressor"),
    "eyex": ("elasticity", "elasticities: changes in the log of {} per log of the regressor"),
    "eydx": (
        "semi-elasticity (ey/dx)",
        "semi-elasticities: changes in the log of {} per unit of the regressor",
    ),
    "dyex": (
        "semi-elasticity (dy/ex)",
        "semi-elasticities: changes in {} per log of the regressor",
    ),
}


def _read_regression(result: Any) -> Column:
    """The column for another package's result."""
    packages = {kind.__module__.partition(".")[0] for kind in type(result).__mro__}
    if "pyfixest" in packages and hasattr(result, "to_list"):
        raise OptionError(
            "This pyfixest result holds several regressions. Give each a column, as in "
            "compare([result, *fits.to_list()])."
        )
    if "pyfixest" in packages and hasattr(result, "coef"):
        return _pyfixest(result)
    if "linearmodels" in packages and hasattr(result, "std_errors"):
        return _linearmodels(result)
    if hasattr(result, "margeff"):
        return _margins(result)
    if all(hasattr(result, name) for name in ("params", "bse", "pvalues", "model")):
        return _statsmodels(result)
    kind = type(result).__name__
    if callable(getattr(type(result), "fit", None)) and packages & _HAVE_MODELS:
        raise OptionError(f"compare takes fitted results, but got a {kind}. Call .fit() first.")
    raise OptionError(
        f"compare cannot read a {kind}. It takes the results of InterferenceModel.fit(), "
        "statsmodels (with standard errors), pyfixest and linearmodels."
    )


def _cells(labels: Any, *figures: Any) -> dict[str, tuple[float, float, float]]:
    estimates, pvalues, errors = (np.asarray(values, dtype=float) for values in figures)
    return dict(zip(map(str, labels), zip(estimates, pvalues, errors), strict=True))


def _meaning(method: str, scale: str | None) -> str:
    if method in _LINEAR:
        return _MEAN
    return f"coefficients on the {scale} scale" if scale else "the model's coefficients"


def _note(meaning: str, errors: Any, absorbed: str = "") -> list[str]:
    effects = f" Absorbed fixed effects: {absorbed}." if absorbed else ""
    return [f" estimates {meaning}, with {errors} standard errors.{effects}"]


def _several_equations(method: str, remedy: str = "") -> OptionError:
    return OptionError(
        f"{method} has several equations, which compare cannot set in one column.{remedy}"
    )


def _statsmodels(result: Any) -> Column:
    model, method = result.model, type(result.model).__name__
    if np.ndim(result.params) != 1:
        raise _several_equations(method)
    labels = getattr(result.params, "index", None)
    if labels is None:  # a model of arrays; some have parameters beyond their regressors
        names = list(model.exog_names or [])[: len(result.params)]
        labels = names + [f"parameter {i + 1}" for i in range(len(names), len(result.params))]
    link = type(getattr(getattr(model, "family", None), "link", None)).__name__
    scale = _SCALES.get(method, _SCALES.get(link))
    return Column(
        str(model.endog_names),
        method,
        scale or "coefficient",
        f"{int(result.nobs):,}" if hasattr(result, "nobs") else "",
        _cells(labels, result.params, result.pvalues, result.bse),
        _note(_meaning(method, scale), getattr(result, "cov_type", "its own")),
    )


def _margins(result: Any) -> Column:
    """What statsmodels' ``get_margeff()`` returns."""
    fitted, model = _statsmodels(result.results), result.results.model
    method, at = result.margeff_options["method"], result.margeff_options["at"]
    if at == "all":
        raise OptionError(
            "Margins at='all' are one a unit and have no standard errors. Use "
            "get_margeff(at='overall') for their average."
        )
    kinds = {kind.__name__ for kind in type(getattr(model, "family", model)).__mro__}
    quantity = "the expected outcome"
    if kinds & {"CountModel", "Poisson", "NegativeBinomial"}:
        quantity = "the expected count"
    elif kinds & {"BinaryModel", "Binomial"} and np.isin(model.endog, (0, 1)).all():
        quantity = "the probability of the outcome" if method == "dydx" else "the probability"
    name, meaning = _MARGINS[method]
    where = "averaged over the units" if at == "overall" else f"at the regressors' {at}"
    return replace(
        fitted,
        estimates=name,
        cells=_cells(
            result.summary_frame().index, result.margeff, result.pvalues, result.margeff_se
        ),
        notes=[f" estimates {meaning.format(quantity)}, {where}."],
    )


def _pyfixest(result: Any) -> Column:
    """Only its coefficients are public; its own tables read these private names for the rest."""
    method, estimates = result._method + (" (IV)" if result._is_iv else ""), result.coef()
    scale, errors = _SCALES.get(method), result._vcov_type_detail
    if result._is_clustered:
        errors = f"clustered ({errors}, by {' and '.join(result._clustervar)})"
    meaning = "instrumental-variable coefficients" if result._is_iv else _meaning(method, scale)
    return Column(
        str(result._depvar),
        method,
        scale or "coefficient",
        f"{int(result._N):,}",
        _cells(estimates.index, estimates, result.pvalue(), result.se()),
        _note(meaning, errors, result._fixef if result._has_fixef else ""),
    )


def _linearmodels(result: Any) -> Column:
    if hasattr(result, "equation_labels"):
        raise _several_equations(
            f"This {result.method} system", " Give each a column: *result.equations.values()."
        )
    model = getattr(result, "model", None)
    if hasattr(result, "equation_label"):
        outcome, method, errors = result.dependent, result.method, result.cov_estimator
        instrumented = bool(result.instruments)
    elif model is not None and hasattr(model, "dependent"):
        outcome = (getattr(model.dependent, "vars", None) or model.dependent.cols)[0]
        method = type(model).__name__
        errors = getattr(result, "cov_type", None) or str(result._cov_type).lower()
        instrumented = hasattr(model, "endog") and model.endog.shape[1] > 0
        if method == "IV2SLS" and not instrumented:
            method = "OLS"
    else:
        raise _several_equations(f"A {type(result).__name__}")
    absorbed = getattr(result, "included_effects", None) or []
    return Column(
        str(outcome),
        method,
        "coefficient",
        f"{int(result.nobs):,}",
        _cells(result.params.index, result.params, result.pvalues, result.std_errors),
        _note(
            "instrumental-variable coefficients" if instrumented else _MEAN,
            errors,
            ", ".join(absorbed).lower(),
        ),
    )
