"""What statsmodels' ``summary_col`` and maketables look for in a result."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import pandas as pd

from .._errors import OptionError
from .fit import Fit


@dataclass(frozen=True)
class ModelNames:
    """The names of a model, under statsmodels' attribute names."""

    formula: str
    endog_names: str
    exog_names: list[str]


class Counts(pd.Series):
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

    @abstractmethod
    def tidy(self) -> pd.DataFrame:
        """One row a term."""

    @property
    def model(self) -> ModelNames:
        """The model's ``formula``, ``endog_names`` and ``exog_names``."""
        fit = self._fit
        return ModelNames(fit.formula, fit.outcome, [term.label for term in fit.terms])

    def _footer(self) -> dict[str, str]:
        # No percent sign: maketables would pass it to LaTeX as the start of a comment.
        terms, name = self.tidy(), f"Lower bound (alpha={self._fit.settings.alpha:g})"
        several = len(terms) > 1
        rows = {
            f"{name}: {label}" if several else name: "-" if pd.isna(lower) else f"{lower:.4f}"
            for label, lower in terms["lower"].items()
        }
        rows["Interval (not +/- 2 s.e.)"] = "[bound, 1]"
        rows["Units analysed"] = " / ".join(str(n) for n in terms["n"])
        return rows

    @property
    def default_model_infos(self) -> dict[str, Callable[[Any], str]]:
        """The footer rows of ``summary_col``. Merge them into any ``info_dict`` of your own."""

        def cell(label: str) -> Callable[[Any], str]:
            return lambda result: str(result._footer().get(label, ""))

        return {label: cell(label) for label in self._footer()}

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        names = {"estimate": "b", "se": "se", "z": "t", "pvalue": "p"}
        return self.tidy()[list(names)].dropna().rename(columns=names)

    @property
    def __maketables_depvar__(self) -> str:
        return self._fit.outcome

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self._fit.settings.cov_type, "clustervar": None}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", *list(self._footer())[:-1]]

    def __maketables_stat__(self, key: str) -> Any:
        footer = self._footer()
        if key == "N":
            sizes = self.tidy()["n"]
            return int(sizes.iloc[0]) if sizes.nunique() == 1 else footer["Units analysed"]
        return self._fit.settings.cov_type if key == "se_type" else footer.get(key)


def prefer_maketables_protocol() -> None:
    """Have maketables, if it is loaded, read our results through their own protocol.

    It takes anything with params, bse and pvalues for a statsmodels result before it looks for the
    protocol, and would then print a standard error and no bound. Its probe for `bse` is the only
    moment at which we are sure to run after it was imported.
    """
    if (extractors := sys.modules.get("maketables.extractors")) is not None:
        _register_with(extractors)


@cache
def _register_with(extractors: Any) -> None:
    if hasattr(extractors, "_EXTRACTOR_REGISTRY") and hasattr(extractors, "PluginExtractor"):
        extractor = extractors.PluginExtractor()
        extractor.can_handle = lambda model: isinstance(model, TableProtocols)
        extractors._EXTRACTOR_REGISTRY.insert(0, extractor)
