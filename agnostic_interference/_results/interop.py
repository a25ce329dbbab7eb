"""What statsmodels' ``summary_col`` and maketables look for in a result.

``summary_col(info_dict=...)``, ``summary_col(fixed_effects=...)`` and ``ETable(model_stats=...)``
replace a result's own rows. That would leave our estimate over a standard error, which invites the
wrong interval. Neither package has a hook for rows that must stay, so the function that builds each
footer is wrapped, once, when it is about to meet one of our results. Other tables are unchanged.
"""

from __future__ import annotations

import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any

import pandas as pd

from .._errors import OptionError, user_frame
from .._numbers import rounded_down
from .fit import Fit


@dataclass(frozen=True)
class ModelNames:
    """The names of a model, under statsmodels' attribute names."""

    formula: str
    endog_names: str
    exog_names: list[str]


class SampleSizes(pd.Series):
    """N by term. Where all terms agree, it also passes for the number, as ``int(x.nobs)`` needs."""

    def __int__(self) -> int:
        if self.nunique() != 1:
            raise OptionError(f"The terms analyse different numbers of units: {self.tolist()}.")
        return int(self.iloc[0])

    def __float__(self) -> float:
        return float(int(self))

    def __format__(self, spec: str) -> str:
        return format(int(self), spec) if spec else str(self)


class TableProtocols(ABC):
    """Lets other packages put a result in their tables, with its bound in the footer."""

    _fit: Fit

    @property
    @abstractmethod
    def params(self) -> pd.Series:
        """The estimates."""

    @abstractmethod
    def tidy(self) -> pd.DataFrame:
        """One row a term."""

    @property
    def model(self) -> ModelNames:
        """The model's ``formula``, ``endog_names`` and ``exog_names``."""
        keep_in_summary_col(TableProtocols)  # which reads this before it builds its footer
        return ModelNames(self._fit.formula, self._fit.outcome, list(self.params.index))

    def _bound_rows(self) -> dict[str, str]:
        """The rows that must go wherever the estimates go."""
        # No percent sign: maketables would pass it to LaTeX as the start of a comment.
        terms, name = self.tidy(), f"Lower bound (alpha={self._fit.settings.alpha:g})"
        several = len(terms) > 1
        rows = {
            f"{name}: {label}" if several else name: "-"
            if pd.isna(lower)
            else rounded_down(lower, 4)
            for label, lower in terms["lower"].items()
        }
        return rows | {"Interval (not +/- 2 s.e.)": "[bound, 1]"}

    def _footer(self) -> dict[str, str]:
        several = len(self.params) > 1
        splits = {f"Split: {k}" if several else "Split": v for k, v in self._splits().items()}
        approximate = {"Pair probabilities": "approximate"} if self._fit.approximated else {}
        return self._bound_rows() | splits | approximate | {"Units analysed": self._sizes()}

    def _splits(self) -> dict[str, str]:
        """For each row whose outcome is other than 0 and 1, the split that gave its figures."""
        return {
            term.label: analysis.case.splits.describe(analysis.split)
            for term, analysis in self._fit.analysed
            if not analysis.case.splits.plain
        }

    def _sizes(self, spec: str = "") -> str:
        """Each row's N, or just one where several outcomes share it."""
        sizes = self.tidy()["n"].tolist()
        if len(self._fit.outcomes) > 1 and self._fit.by is None and len(set(sizes)) == 1:
            sizes = sizes[:1]
        return " / ".join(format(n, spec) for n in sizes)

    @property
    def default_model_infos(self) -> dict[str, Callable[[Any], str]]:
        """The footer rows of ``summary_col``: the bounds, their caveat, any splits, and N."""

        def cell(label: str) -> Callable[[Any], str]:
            return lambda result: str((own if result is self else result._footer()).get(label, ""))

        own = self._footer()
        return {label: cell(label) for label in own}

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        keep_in_maketables(TableProtocols)  # which reads this before it builds its footer
        names = {"estimate": "b", "se": "se", "z": "t", "pvalue": "p"}
        table = self.tidy()[list(names)].dropna().rename(columns=names)
        # It would read "X [region = north]" as a level of a factor, and print "X =region = north".
        return table.rename(index=lambda label: label.replace("[", "(").replace("]", ")"))

    @property
    def __maketables_depvar__(self) -> str:
        return self._fit.outcome

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self._fit.cov_type, "clustervar": None}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", *list(self._footer())[:-1]]

    def __maketables_stat__(self, key: str) -> Any:
        footer = self._footer()
        if key == "N":
            sizes = self.tidy()["n"]
            return int(sizes.iloc[0]) if sizes.nunique() == 1 else footer["Units analysed"]
        return self._fit.cov_type if key == "se_type" else footer.get(key)


def prefer_maketables_protocol() -> None:
    """Hide `bse` from maketables, which then reads the result through its own protocol.

    It takes anything with params, bse and pvalues for a statsmodels result before it looks for the
    protocol, and would print a standard error and no bound.
    """
    if user_frame()[0].f_globals.get("__name__") == "maketables.extractors":
        raise AttributeError("bse")


_lock = threading.Lock()


def keep_in_summary_col(ours: type[Any]) -> None:
    """Have statsmodels add the bounds of results of this class to any ``info_dict``."""

    def footer(build: Callable[..., Any], result: Any, info_dict: Any = None) -> Any:
        if isinstance(result, ours):
            rows = result._bound_rows().items()
            info_dict = {**(info_dict or {}), **{k: lambda _, v=v: v for k, v in rows}}
        return build(result, info_dict)

    _wrap(sys.modules.get("statsmodels.iolib.summary2"), "_col_info", footer)


def keep_in_maketables(ours: type[Any]) -> None:
    """Have maketables add the bounds of results of this class to any ``model_stats``."""

    def footer(build: Callable[..., Any], *args: Any, **options: Any) -> Any:
        models = options.get("models", ())
        keys = [key for model in models if isinstance(model, ours) for key in model._bound_rows()]
        if keys and "stat_keys" in options:
            options["stat_keys"] = list(dict.fromkeys([*options["stat_keys"], *keys]))
            if "s" not in (order := options.get("stats_order", "s")):  # "s": the models' own rows
                options["stats_order"], options["stat_keys"] = (
                    order + "s",
                    list(dict.fromkeys(keys)),
                )
        return build(*args, **options)

    _wrap(getattr(sys.modules.get("maketables"), "ETable", None), "_build_model_stats", footer)


def _wrap(owner: Any, name: str, around: Callable[..., Any]) -> None:
    """Route the calls of `owner`'s function through `around`, unless they already are."""
    with _lock:
        original = getattr(owner, name, None)
        if original is None or hasattr(original, "keeps_bounds"):
            return

        @wraps(original)
        def wrapped(*args: Any, **options: Any) -> Any:
            return around(original, *args, **options)

        wrapped.keeps_bounds = True  # type: ignore[attr-defined]
        setattr(owner, name, wrapped)
