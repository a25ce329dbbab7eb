"""The plotting methods of a result. The drawing itself is in `plots`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._errors import OptionError, check_choice, check_share, show
from .._inference.analysis import Analysis
from . import plots
from .fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PlotMethods(ABC):
    """Each takes an Axes, or makes one, and returns it."""

    _fit: Fit

    @property
    @abstractmethod
    def params(self) -> pd.Series:
        """The estimates."""

    @abstractmethod
    def confint(self, alpha: float | None = None, *, adjust: str | None = None) -> pd.DataFrame:
        """The intervals."""

    @abstractmethod
    def _intervals(self, each: float) -> pd.DataFrame:
        """The same, without warnings that concern a single level."""

    def plot(
        self, ax: Axes | None = None, *, alpha: float | None = None, adjust: str | None = None
    ) -> Axes:
        """Plot each term's estimate with its one-sided interval.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        alpha, adjust
            As in :meth:`confint`.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from agnostic_interference import Complete, InterferenceModel, datasets
        >>> data = datasets.villages().data
        >>> result = InterferenceModel("adopted ~ treated", data, Complete()).fit()
        >>> result.plot().get_xlabel()
        "Share of units affected by treatment..."
        """
        lower = self.confint(alpha, adjust=adjust)["lower"]
        return plots.intervals(
            ax, self._fit, self.params, lower, alpha or self._fit.settings.alpha, adjust
        )

    def plot_confidence(
        self, ax: Axes | None = None, *, levels: Sequence[float] | None = None
    ) -> Axes:
        """Plot each term's bound against the confidence level.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        levels : sequence of float, optional
            By default twelve from 0.6 to 0.995.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from agnostic_interference import Complete, InterferenceModel, datasets
        >>> data = datasets.villages().data
        >>> result = InterferenceModel("adopted ~ treated", data, Complete()).fit()
        >>> result.plot_confidence(levels=[0.9, 0.95]).get_xlabel()
        'Confidence level'
        """
        chosen = plots.LEVELS if levels is None else sorted(np.ravel(levels).tolist())
        for level in chosen:
            check_share("A confidence level", level)
        bounds = {level: self._intervals(round(1 - level, 12))["lower"] for level in chosen}
        return plots.confidence(ax, self._fit, pd.DataFrame(bounds))

    def plot_weights(
        self, ax: Axes | None = None, *, term: int | str | None = None, scale: str = "weight"
    ) -> Axes:
        """Plot the distribution of weights, or of propensities, in each arm of one term.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        term : int or str, optional
            The term's position or label. By default the first that was estimated.
        scale : {"weight", "propensity"}, default "weight"
            The weights of the units in each arm; or every analysed unit's chance of each arm.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from agnostic_interference import Complete, InterferenceModel, datasets
        >>> data = datasets.villages().data
        >>> result = InterferenceModel("adopted ~ treated", data, Complete()).fit()
        >>> result.plot_weights().get_title()
        'treated'
        """
        check_choice("scale", scale, ["weight", "propensity"])
        label, analysis = self._chosen(term)
        return plots.weights(ax, label, analysis.case.arms, scale)

    def plot_distribution(self, ax: Axes | None = None, *, term: int | str | None = None) -> Axes:
        """Plot each arm's weighted distribution of one term's outcome, with the cuts marked.

        The estimate is the gap between the arms at the reported cut.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        term : int or str, optional
            The term's position or label. By default the first that was estimated.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> from agnostic_interference import Complete, InterferenceModel, datasets
        >>> data = datasets.villages().data
        >>> result = InterferenceModel("adopted ~ treated", data, Complete()).fit()
        >>> result.plot_distribution().get_xlabel()
        'adopted'
        """
        label, analysis = self._chosen(term)
        return plots.distribution(ax, label, analysis.case, analysis.split)

    def _chosen(self, term: int | str | None) -> tuple[str, Analysis]:
        fitted = {
            key: (t.label, t.analysis)
            for place, t in enumerate(self._fit.terms)
            for key in (place, t.label)
            if t.analysis
        }
        if term is not None and term not in list(fitted):
            raise OptionError(f"term must be one of {list(fitted)}, not {show(term)}.")
        return next(iter(fitted.values())) if term is None else fitted[term]
