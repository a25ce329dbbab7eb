"""Plots. Each draws on an Axes and returns it. matplotlib is imported only when needed."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._errors import InterferenceError, NotEstimableError
from .._inference.sample.arms import Arms
from .._inference.sample.case import Case
from .._inference.sample.diagnostics import ARM_NAMES
from .._inference.sample.splits import distributions
from .._numbers import level
from .fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEVELS = (0.6, 0.7, 0.75, 0.8, 0.85, 0.9, 0.925, 0.95, 0.965, 0.98, 0.99, 0.995)
_COLOURS = ("C1", "C0")


def intervals(
    ax: Axes | None,
    fit: Fit,
    estimate: pd.Series,
    lower: pd.Series,
    alpha: float,
    adjust: str | None,
) -> Axes:
    """Estimates with intervals that are open to the right."""
    ax = axes(ax, 1.9 + 0.5 * len(estimate))
    y, shown = np.arange(len(estimate)), estimate.notna().to_numpy()
    end = min(1.0, max(1.5 * float(estimate.max()), 0.1))
    ax.hlines(y[shown], lower[shown], end, color="C0", linewidth=2)
    ax.plot(np.full(shown.sum(), end), y[shown], ">", color="C0", clip_on=False)
    name = f"{level(alpha)} lower bound{' (Bonferroni)' if adjust else ''}"
    ax.plot(lower[shown], y[shown], "|", color="C0", markersize=16, markeredgewidth=2.5, label=name)
    ax.plot(estimate[shown], y[shown], "o", color="black", label="estimate")
    for place in y[~shown]:
        ax.text(0, place, " cannot be estimated", va="center", color="gray")
    ax.axvline(0, color="gray", linewidth=0.8, zorder=0)
    ax.set_yticks(y, [plain(label, 30) for label in estimate.index])
    ax.set(xlim=(-0.03 * end, end), ylim=(len(y) - 0.5, -0.6))
    ax.set_xlabel(plain(f"Share of {fit.estimand.label}", 50))
    as_percent(ax, "x")
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    return ax


def confidence(ax: Axes | None, fit: Fit, bounds: pd.DataFrame) -> Axes:
    """Bounds (terms by levels) against the confidence level."""
    ax = axes(ax)
    for label, row in bounds.dropna().iterrows():
        ax.plot(row.index, row.to_numpy(), marker=".", label=plain(f" {label}"), clip_on=False)
    ax.axvline(1 - fit.settings.alpha, color="gray", linestyle=":", linewidth=1)
    ax.set(xlabel="Confidence level", ylabel="Lower bound on the share affected")
    ax.set_ylim(bottom=0)
    as_percent(ax, "xy")
    ax.legend(frameon=False, fontsize="small")
    return ax


def weights(ax: Axes | None, label: str, sample: Arms, scale: str) -> Axes:
    """Histograms by arm."""
    ax = axes(ax)
    from matplotlib.ticker import LogLocator

    if scale == "weight":
        values = [sample.inverse[sample.arm == arm] for arm in (1, 0)]
        bins = np.geomspace(1, 1.1 * max(v.max() for v in values), 26)
        ax.set(xscale="log", xlabel="Weight (1 / propensity) of the units in each arm")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.minorticks_off()
        for weight, colour in zip(values, _COLOURS):  # so that a lone large weight shows
            ax.plot(marks := np.unique(weight), 0 * marks, "|", color=colour, markersize=14)
    else:
        values, bins = [sample.propensity[:, arm] for arm in (1, 0)], np.linspace(0, 1, 26)
        ax.set_xlabel("Propensity: each analysed unit's chance of the arm")
    names = [
        f"{ARM_NAMES[arm]} (effective size {sample.effective_size(arm):,.0f})" for arm in (1, 0)
    ]
    ax.hist(values, bins.tolist(), label=names, color=list(_COLOURS))
    ax.set(ylabel="Units", title=plain(label))
    ax.margins(y=0.25)
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False)
    return ax


def distribution(ax: Axes | None, label: str, case: Case, best: int) -> Axes:
    """Each arm's weighted distribution of the outcome, with the splits marked."""
    splits = case.splits
    if not (known := ~np.isnan(splits.values) & (case.arms.arm >= 0)).any():
        raise NotEstimableError(
            f"{label} has no recorded outcome to plot. Pick another with term=."
        )
    ax = axes(ax)
    values, rank = np.unique(splits.values[known], return_inverse=True)
    below = distributions(rank, len(values), case.arms.arm[known], case.arms.weight[known])
    chosen, places = plain(f"reported: {splits.describe(best)}", 40), values
    if splits.sides is not None:
        places = np.arange(len(values))
        for arm, colour in zip((1, 0), _COLOURS):
            shares = np.diff(below[arm], prepend=0)
            ax.bar(places + 0.2 - 0.4 * arm, shares, 0.4, color=colour, label=ARM_NAMES[arm])
        for k, place in enumerate(places[splits.sides[best, values.astype(int)]]):
            name = None if k else chosen
            ax.axvspan(place - 0.5, place + 0.5, color="0.9", zorder=0, label=name)
        ax.set_ylabel("Weighted share of the arm")
        ax.margins(y=0.35)
    else:
        for arm, colour in zip((1, 0), _COLOURS):
            x, y = np.append(values[:1], values), np.append(0, below[arm])
            ax.step(x, y, where="post", color=colour, label=ARM_NAMES[arm])
        ax.set_ylabel("Weighted share at or below")
    if splits.cuts is not None:
        for k, cut in enumerate(np.delete(splits.cuts, best)):
            ax.axvline(
                cut, color="0.85", linewidth=0.8, zorder=0, label=None if k else "other cuts"
            )
        ax.axvline(splits.cuts[best], color="black", linestyle="--", linewidth=1, label=chosen)
        if len(splits) > 5 and np.ptp(values) > 4 * (span := np.ptp(splits.cuts)):
            # A long tail would squash the cuts together.
            low, high = splits.cuts.min() - span / 2, splits.cuts.max() + span / 2
            ax.set_xlim(max(low, values[0] - span / 20), min(high, values[-1] + span / 20))
    if splits.levels is not None:
        ax.set_xticks(places, [plain(splits.levels[int(value)], 14) for value in values])
    ax.set(xlabel=plain(splits.measured), title=plain(label))
    as_percent(ax, "y")
    ax.legend(edgecolor="none", framealpha=0.9, fontsize="small")
    return ax


if TYPE_CHECKING:
    from matplotlib.axes import Axes


class MissingExtraError(InterferenceError, ImportError):
    """An optional dependency is not installed."""


def axes(ax: Axes | None, height: float = 3.8) -> Axes:
    """The user's Axes, or a new one."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise MissingExtraError("Plots need matplotlib: pip install matplotlib") from None
    new = plt.subplots(figsize=(7, height), layout="constrained")[1]
    new.spines[["top", "right"]].set_visible(False)
    return new


def plain(text: str, width: int = 60) -> str:
    """Users' text, wrapped, and kept from being read as mathematics."""
    return textwrap.fill(text, width, break_long_words=False).replace("$", r"\$")


def as_percent(ax: Axes, which: str) -> None:
    """Label the x axis, the y axis or both in percent."""
    from matplotlib.ticker import FuncFormatter

    for name in which:
        getattr(ax, f"{name}axis").set_major_formatter(FuncFormatter(lambda v, _: f"{100 * v:g}%"))
