"""The tables of a result that show what its bounds rest on."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._errors import OptionError
from .._inference.analysis import Analysis
from .._inference.cautions import cautions
from .._progress import progress_bar
from .fit import FittedRow, warn_if_open
from .row_tables import RowTables, by_arm


class Details(RowTables):
    """Exclusions, diagnostics, splits and covariate balance."""

    @property
    def excluded(self) -> pd.DataFrame:
        """The units of the subset that were not analysed: ``unit``, ``term`` and ``reason``."""
        rows = [
            (unit, term.label, reason)
            for term in self._fit.terms
            for unit, reason in zip(term.excluded_ids, term.excluded_reasons)
        ]
        return pd.DataFrame(rows, columns=["unit", "term", "reason"])

    def diagnostics(self) -> pd.DataFrame:
        """How much information each term rests on.

        Returns
        -------
        pandas.DataFrame
            ``n`` and ``n_excluded``; each arm's size (``n_``), effective size (``effective_``) and
            effective count of its rarer outcome (``rarer_outcome_``); ``min_propensity``;
            ``max_weight`` (the largest inverse propensity); ``independent_groups`` (the
            units or clusters that were randomized);
            ``max_neighborhood`` (the most units that one unit's arm and condition depend on); and
            ``small_sample``, whether the fit warned.

        Examples
        --------
        >>> from agnostic_interference import Complete, InterferenceModel, datasets
        >>> data = datasets.villages().data
        >>> result = InterferenceModel("adopted ~ treated", data, Complete()).fit()
        >>> result.diagnostics()["small_sample"].tolist()
        [False]
        """

        def row(term: FittedRow, analysis: Analysis) -> dict[str, Any]:
            d, levels = analysis.diagnostics, self._fit.levels(self._fit.settings.alpha)
            return {
                "n": analysis.size,
                **by_arm("n", d.size),
                **by_arm("effective", d.effective),
                **by_arm("rarer_outcome", d.rarer),
                "min_propensity": d.least_propensity,
                "max_weight": d.largest_weight,
                "independent_groups": np.nan if d.n_randomized is None else d.n_randomized,
                "max_neighborhood": d.largest_neighbourhood,
                "small_sample": bool(cautions(analysis, levels)),
            }

        return self._table(row).assign(n_excluded=[len(t.excluded_ids) for t in self._fit.terms])

    def splits(self, alpha: float | None = None) -> pd.DataFrame:
        """Every yes/no split of the outcome that was tried.

        Parameters
        ----------
        alpha : float, optional
            One minus the confidence level. By default the fit's.

        Returns
        -------
        pandas.DataFrame
            A row for each split of each term: the ``split`` in words and, for an ordered outcome,
            its ``cut``; its ``estimate`` and signed ``difference``; a ``lower`` bound and a
            ``pvalue`` that hold for all the term's splits at once; and whether it is the ``best``.

        Examples
        --------
        >>> from agnostic_interference import Complete, InterferenceModel, datasets
        >>> data = datasets.villages().data.eval("sales = 2 * adopted + village % 2")
        >>> result = InterferenceModel("sales ~ treated", data, Complete()).fit()
        >>> result.splits()["split"].tolist()
        ['sales > 0', 'sales > 1', 'sales > 2']
        """
        alpha, analysed, rows = self._alpha(alpha), self._fit.analysed, []
        with progress_bar(self._progress, len(analysed), "term") as progress:
            for term, analysis in analysed:
                best = term.best(alpha)[0]
                rows += [
                    {**_split_row(term, analysis, split, alpha), "best": split == best}
                    for split in range(len(analysis.case.splits))
                ]
                progress.done += 1
        return pd.DataFrame(rows).set_index("term")

    def balance(self) -> pd.DataFrame:
        """The covariates' means by arm, before and after the weights were raked.

        Returns
        -------
        pandas.DataFrame
            A row for each ``term`` and ``covariate``: the mean and ``sd`` of ``all`` analysed
            units; ``exposed_before`` and ``unexposed_before``, under the design's weights;
            ``exposed_after`` and ``unexposed_after``; and whether it was ``dropped``.

        Examples
        --------
        >>> from agnostic_interference import Complete, InterferenceModel, datasets
        >>> data = datasets.villages().data
        >>> model = InterferenceModel("adopted ~ treated", data, Complete(), covariates="village")
        >>> row = model.fit().balance().iloc[0]
        >>> bool(abs(row["exposed_after"] - row["unexposed_after"]) < 1e-9)
        True
        """
        rows = [
            {
                "term": term.label,
                "covariate": name,
                "all": means[0],
                "sd": deviation,
                "exposed_before": means[2],
                "unexposed_before": means[1],
                "exposed_after": means[4],
                "unexposed_after": means[3],
                "dropped": name in found.dropped,
            }
            for term, analysis in self._fit.analysed
            if (found := analysis.balance) is not None
            for name, means, deviation in zip(found.names, found.means, found.deviations)
        ]
        if not rows:
            raise OptionError(
                "There are no covariates to balance. Give the model some, as in "
                "InterferenceModel(..., covariates='age + C(region)')."
            )
        return pd.DataFrame(rows).set_index(["term", "covariate"])


def _split_row(term: FittedRow, analysis: Analysis, split: int, alpha: float) -> dict[str, Any]:
    case, search = analysis.case, analysis.search
    splits, bound = case.splits, search.split_bound(split, alpha)
    warn_if_open(f"{term.label}, {splits.describe(split)}", bound)
    cut: Any = np.nan if splits.cuts is None else float(splits.cuts[split])
    if splits.cuts is not None and splits.levels is not None:
        cut = splits.levels[int(cut)]
    unexposed, exposed = case.sample(split).means(case.positive[split], "hajek")
    return {
        "term": term.label,
        "split": splits.describe(split),
        "cut": cut,
        "estimate": analysis.inference.estimate(split) / analysis.size,
        "difference": exposed - unexposed,
        "lower": bound.lower / analysis.size,
        "pvalue": search.split_test(split, 0.0)
        .bonferroni(splits.multiplicity, case.settings.tails)
        .pvalue,
    }
