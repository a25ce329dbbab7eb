"""The public result of a fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NoReturn

import pandas as pd

from .._arrays import Array
from .._errors import (
    DataWarning,
    NotEstimableError,
    OptionError,
    SmallSampleWarning,
    check_choice,
    check_flag,
    check_share,
    check_whole,
    explained,
    is_number,
    show,
    warn,
)
from .._inference.analysis import Analysis
from .._inference.eate import NoVarianceError, Pairing, effect_row
from .._inputs.data.table import Table
from .._progress import progress_bar
from . import storage as state
from .details import Details
from .document import Summary
from .fit import Fit, FittedRow
from .groupings import Groupings, kernel_groups
from .interop import SampleSizes, TableProtocols, prefer_maketables_protocol
from .plot_methods import PlotMethods
from .row_tables import by_arm
from .summary import moments, summarise

_ELSEWHERE = {
    "randomization_test": "It needs the design, so call model.randomization_test().",
    "save": "Store it with pickle.dump(result, file).",
    **dict.fromkeys(["predict", "resid", "fittedvalues", "rsquared"], "No outcome is modelled."),
}


class InterferenceResult(Details, TableProtocols, PlotMethods):
    """A fitted :class:`InterferenceModel`: read-only, and picklable.

    Every table has one row a term (for each outcome and subgroup), in shares of that row's N unless
    it says otherwise. One that could not be estimated has NaN; :meth:`tidy` and :meth:`summary`
    say why.

    Examples
    --------
    >>> from agnostic_interference import InterferenceModel, Stratified, datasets
    >>> experiment = datasets.villages()
    >>> result = InterferenceModel(
    ...     "adopted ~ exposure(W, threshold=3) | treated == 0",
    ...     experiment.data,
    ...     Stratified("village"),
    ...     networks={"W": experiment.network},
    ... ).fit()
    >>> bool(0 < result.confint()["lower"].iloc[0] < result.params.iloc[0])
    True
    """

    __module__ = "agnostic_interference"  # pickles name this path, so the file is free to move

    def __init__(self, fit: Fit, table: Table, progress: bool | str = "auto") -> None:
        self._fit, self._progress = fit, progress
        self._groups: Table | Groupings = table

    def __getstate__(self) -> dict[str, Any]:
        groups = self._groups
        return state.store(self._fit, Groupings.of(groups) if isinstance(groups, Table) else groups)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        self._fit, self._groups = state.restore(stored)
        self._progress = "auto"

    if not TYPE_CHECKING:  # or else a misspelt attribute would pass the type check

        def __getattr__(self, name: str) -> NoReturn:
            raise AttributeError(f"A result has no attribute {name!r}. {_ELSEWHERE.get(name, '')}")

    def __repr__(self) -> str:
        return f"<InterferenceResult: {self._fit.formula}; see .summary()>"

    @property
    def params(self) -> pd.Series:
        """The estimated lower limit on the share affected: the absolute Hajek contrast.

        It is 0 if the contrast goes against a fixed `direction`. For an outcome that is not binary,
        it is that of the split that gave the bound.
        """
        return self._column(lambda _, a: a.estimate / a.size)

    @property
    def bse(self) -> pd.Series:
        """The root of the variance at the worst case. Estimate +/- 2 bse is *not* the interval."""
        prefer_maketables_protocol()
        return self._column(lambda _, a: a.bound.error / a.size)

    @property
    def pvalues(self) -> pd.Series:
        """The p-value for "no unit is affected": the smallest alpha with a positive bound."""
        return self._column(lambda term, _: term.test().pvalue, slow=True)

    @property
    def tvalues(self) -> pd.Series:
        """The z that matches the p-value. It need not equal ``params / bse``."""
        return self._column(lambda term, _: term.test().z, slow=True)

    @property
    def nobs(self) -> pd.Series:
        """The number of units analysed, N."""
        return SampleSizes(self._column(lambda _, a: a.size).fillna(0).astype(int))

    @explained
    def confint(
        self, alpha: float | None = None, *, scale: str = "share", adjust: str | None = None
    ) -> pd.DataFrame:
        """The one-sided confidence interval for how many units are affected.

        Parameters
        ----------
        alpha : float, optional
            One minus the confidence level. By default the fit's.
        scale : {"share", "units"}, default "share"
        adjust : {None, "bonferroni"}, optional
            Make the bounds hold for all rows at once.

        Returns
        -------
        pandas.DataFrame
            ``lower``, and ``upper``, which is always 1 (or N).

        Warns
        -----
        SmallSampleWarning
            If the bound is not the score bound, and that does not bear it out at this level.

        Examples
        --------
        >>> from agnostic_interference import Complete, InterferenceModel, datasets
        >>> data = datasets.villages().data
        >>> result = InterferenceModel("adopted ~ treated", data, Complete()).fit()
        >>> result.confint(0.1, scale="units")["upper"].tolist()
        [1200.0]
        """
        check_choice("scale", scale, ["share", "units"])
        check_choice("adjust", adjust, [None, "bonferroni"])
        each = self._alpha(alpha) / (len(self._fit.terms) if adjust else 1)
        table = self._intervals(each, scale)
        if each != self._fit.settings.alpha:  # the fit has warned at its own level
            for text in self._fit.not_borne_out(each):
                warn(text, SmallSampleWarning)
        return table

    conf_int = confint

    def _intervals(self, each: float, scale: str = "share") -> pd.DataFrame:

        def row(term: FittedRow, analysis: Analysis) -> dict[str, Any]:
            size = analysis.size
            unit = size if scale == "share" else 1
            return {"lower": term.bound(each).lower / unit, "upper": size / unit}

        return self._table(row, slow=each != self._fit.settings.alpha)

    def contrast(self, weighting: str = "hajek") -> pd.DataFrame:
        """The weighted mean outcome of each arm, and their signed difference.

        Parameters
        ----------
        weighting : {"hajek", "ht"}, default "hajek"
            The bound rests on the Hajek contrast. ``"ht"`` is the Horvitz-Thompson one, which
            uses no covariates.

        Returns
        -------
        pandas.DataFrame
            ``exposed``, ``unexposed``, ``difference``, ``n_exposed`` and ``n_unexposed``.
            Unless the outcomes are 0 and 1, the means are shares of the split named in
            ``averaged``; for the outcome's own scale, see :meth:`eate`.

        Examples
        --------
        >>> from agnostic_interference import Complete, InterferenceModel, datasets
        >>> data = datasets.villages().data
        >>> result = InterferenceModel("adopted ~ treated", data, Complete()).fit()
        >>> result.contrast()["n_exposed"].tolist()
        [600]
        """
        check_choice("weighting", weighting, ["hajek", "ht"])

        is_split = self._fit.is_split

        def row(_: FittedRow, analysis: Analysis) -> dict[str, Any]:
            case, split = analysis.case, analysis.split
            unexposed, exposed = case.sample(split).means(case.positive[split], weighting)
            means = {"exposed": exposed, "unexposed": unexposed, "difference": exposed - unexposed}
            averaged = {"averaged": case.splits.describe(split)} if is_split else {}
            return means | by_arm("n", analysis.diagnostics.size) | averaged

        return self._table(row)

    @explained
    def tidy(self) -> pd.DataFrame:
        """The main figures in one frame.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``z``, ``pvalue``, ``lower``, ``n``, ``gap`` (units between the
            bound and the best case found) and the solver's ``status``. With simulated moments,
            also their standard errors ``estimate_mc_se`` and ``lower_mc_se``. Where any pair
            probabilities are approximate, also ``moments``, which says for which rows. With several
            outcomes, one that is not 0 and 1, or ``by``, also ``outcome``, ``group`` and ``split``.

        Examples
        --------
        >>> from agnostic_interference import Complete, InterferenceModel, datasets
        >>> data = datasets.villages().data
        >>> result = InterferenceModel("adopted ~ treated", data, Complete()).fit()
        >>> list(result.tidy())
        ['estimate', 'se', 'z', 'pvalue', 'lower', 'n', 'gap', 'status']
        """

        def row(term: FittedRow, analysis: Analysis) -> dict[str, Any]:
            bound, size, test = analysis.bound, analysis.size, term.test()
            noise = analysis.noise
            return {
                "estimate": analysis.estimate / size,
                "se": bound.error / size,
                "z": test.z,
                "pvalue": test.pvalue,
                "lower": bound.lower / size,
                "n": size,
                "gap": bound.gap,
            } | ({"estimate_mc_se": noise.estimate, "lower_mc_se": noise.lower} if noise else {})

        status = [
            term.analysis.bound.status if term.analysis else f"cannot be estimated: {term.failure}"
            for term in self._fit.terms
        ]
        table, fit = self._table(row, slow=True).assign(n=self.nobs, status=status), self._fit
        if fit.approximated:
            table["moments"] = self._column(lambda _, analysis: moments(analysis))
        if fit.by is None and len(fit.outcomes) == 1 and not fit.is_split:
            return table
        return table.assign(
            outcome=[term.outcome for term in fit.terms],
            group=[term.group for term in fit.terms],
            split=self._column(lambda _, a: a.case.splits.describe(a.split)),
        )

    def test(self, at_most: float = 0.0) -> pd.DataFrame:
        """Test that no more than a given share of the units is affected.

        Parameters
        ----------
        at_most : float, default 0
            The share under the null hypothesis.

        Returns
        -------
        pandas.DataFrame
            ``at_most``, ``z`` and ``pvalue``: the smallest alpha whose bound exceeds that share.

        Examples
        --------
        >>> from agnostic_interference import Complete, InterferenceModel, datasets
        >>> data = datasets.villages().data
        >>> result = InterferenceModel("adopted ~ treated", data, Complete()).fit()
        >>> result.test(at_most=0.9)["pvalue"].tolist()
        [1.0]
        """
        check_share("at_most", at_most)

        def row(term: FittedRow, _: Analysis) -> dict[str, Any]:
            test = term.test(float(at_most))
            return {"at_most": at_most, "z": test.z, "pvalue": test.pvalue}

        return self._table(row, slow=True)

    @explained
    def eate(
        self,
        bandwidth: int | None = None,
        *,
        kernel: Any = None,
        friends: bool = False,
        leverage: bool = False,
        alpha: float | None = None,
    ) -> pd.DataFrame:
        """The same contrast read as an average treatment effect, for comparison.

        Its variance is the adjusted network-HAC estimator of Gao and Ding. Unlike the bound, it
        assumes that units outside the kernel are nearly independent. It is on the outcome's own
        scale; a categorical outcome has none, and gives the effect on its reported split. With
        covariates, it is the contrast of each arm's fit under the raked weights.

        The default kernel pairs units at most two steps apart in the term's network, if it has one.
        Under :class:`Clustered` and :class:`TwoStage` it also pairs the units of a cluster, and,
        if the term counts neighbours, units whose friends share a cluster. A wider kernel can
        give a smaller standard error, so the largest is reported, and ``kernel`` names it. But
        links that already join the clusters give way only to one that is a quarter larger.

        Parameters
        ----------
        bandwidth : int, optional
            Pair units at most this many undirected steps apart, and no others. 0 gives HC0.
        kernel : str, list of str or array, optional
            Pair units of the same group instead: a column, several, or a label for each row.
        friends : bool, default False
            With `kernel`, also pair units whose neighbours reach a common group.
        leverage : bool, default False
            Take each unit's residual from a fit that leaves it out, with its whole cluster or
            kernel group if it has one (HC3, or the cluster jackknife). Use it with many covariates.
        alpha : float, optional
            One minus the level of the two-sided interval. By default the fit's.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``lower``, ``upper``, ``pvalue``, ``n`` and ``kernel``.

        Warns
        -----
        DataWarning
            If `bandwidth` or `kernel` leaves some units of one of the design's clusters unpaired.
        SmallSampleWarning
            If there are covariates, and `leverage` would raise the standard error by over 10%.

        Examples
        --------
        >>> from agnostic_interference import Complete, InterferenceModel, datasets
        >>> data = datasets.villages().data
        >>> result = InterferenceModel("adopted ~ treated", data, Complete()).fit()
        >>> result.eate(kernel="village")["kernel"].tolist()
        ['same group']
        """
        check_flag("leverage", leverage)
        if bandwidth is not None:
            check_whole("bandwidth", bandwidth, 0)
        if (bandwidth is not None and kernel is not None) or (friends and kernel is None):
            raise OptionError("Give either bandwidth= or kernel=; friends= goes with kernel=.")
        level = self._fit.settings.alpha if alpha is None else alpha
        if not (is_number(level) and 0 < level < 1):
            raise OptionError(f"alpha must lie strictly between 0 and 1, not {show(level)}.")
        groups = None if kernel is None else kernel_groups(kernel, self._groups, self._fit.n_rows)

        pairing, failed = Pairing(bandwidth, groups, friends), dict[str, Exception]()

        def row(term: FittedRow, analysis: Analysis) -> dict[str, Any]:
            arms, values = analysis.case.arms, _own_scale(term, analysis)
            try:
                found, cautions = effect_row(
                    arms,
                    values,
                    term.links,
                    pairing,
                    level,
                    by_neighbours=term.contrast.strip("`") != self._fit.treatment,
                    leverage=leverage,
                )
            except (NotEstimableError, NoVarianceError) as error:
                failed[term.label] = error
                return {}
            for text, category in cautions:
                warn(f"The EATE of {term.label}: {text}", category)
            return found

        table = self._table(row, slow=True)
        if len(failed) == len(self._fit.analysed):
            raise next(iter(failed.values()))
        for label, error in failed.items():
            warn(f"There is no EATE for {label}. {error}", DataWarning)
        return table

    @explained
    def summary(self, alpha: float | None = None) -> Summary:
        """A regression-style report, with the finding in a plain sentence.

        Parameters
        ----------
        alpha : float, optional
            One minus the confidence level. By default the fit's.

        Returns
        -------
        Summary
            Has ``as_text``, ``as_html``, ``as_latex`` and ``as_markdown``.

        Examples
        --------
        >>> from agnostic_interference import Complete, InterferenceModel, datasets
        >>> data = datasets.villages().data
        >>> result = InterferenceModel("adopted ~ treated", data, Complete()).fit()
        >>> "At least" in result.summary().as_text()
        True
        """
        with progress_bar(self._progress, 1, "summary") as progress:
            summary = summarise(self._fit, self._alpha(alpha))
            progress.done += 1
        return summary


def _own_scale(term: FittedRow, analysis: Analysis) -> Array:
    splits = analysis.case.splits
    if len(splits) > 1 and splits.levels is not None:
        warn(
            f"{term.outcome} has no scale, so the EATE of {term.label} is that on "
            f"{splits.describe(analysis.split)}. That split was picked from the data, which this "
            "interval does not allow for. Write it as I(...) if it was fixed before.",
            DataWarning,
        )
    return analysis.case.scaled(analysis.split)


# Without this, doctest skips a class that names another module.
__test__ = {"InterferenceResult": InterferenceResult}
