"""The contrast read as a treatment effect, with Gao and Ding's adjusted network-HAC variance."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import product
from statistics import NormalDist
from typing import Any

import numpy as np

from .._arrays import Array, less_weighted_fit, number_distinct, offsets
from .._errors import (
    DataWarning,
    InterferenceWarning,
    NotEstimableError,
    OptionError,
    SmallSampleWarning,
    TooLargeError,
)
from .._inputs.networks.links import Links
from . import kernels
from .kernels import Kernel
from .sample.arms import Arms

DEFAULT_BANDWIDTH = 2
_MATERIAL = 1.1
"""A standard error that is too small by this factor turns a 5% test into one of 7.5%."""
_CLEARLY = 1.25
"""Links that already join the clusters give way only to a standard error this much larger."""

Doubt = tuple[str, type[InterferenceWarning]]


class NoVarianceError(OptionError):
    """The kernel leaves nothing to estimate a variance from."""


@dataclass(frozen=True)
class Pairing:
    """What was asked for: a `bandwidth`, or `groups` by row and perhaps their `friends`."""

    bandwidth: int | None = None
    groups: Array | None = None
    friends: bool = False


def effect_row(
    sample: Arms,
    values: Array,
    links: Links | None,
    pairing: Pairing,
    alpha: float,
    *,
    by_neighbours: bool = False,
    leverage: bool = False,
) -> tuple[dict[str, Any], list[Doubt]]:
    """The effect, its standard error and its two-sided interval; and what to warn of.

    `by_neighbours` says that the term rests on the treatments of other units than the own.
    """
    candidates, cautions = _kernels(sample, links, pairing, by_neighbours)
    fit = slope_scores if sample.is_dose else scores
    effect, score = fit(sample, values)
    columns = [score]
    if leverage or sample.basis is not None:
        blocks = min((kernel.blocks for kernel in candidates), key=np.max)
        columns.append(fit(sample, values, left_out=blocks)[1])
    variances = np.array([kernel.variances(np.column_stack(columns)) for kernel in candidates])
    rated = variances * np.array([[kernel.favour] for kernel in candidates])
    best = np.argmax(rated >= rated.max(axis=0) * (1 - 1e-9), axis=0)  # the first, on a tie
    errors, shown = np.sqrt(variances[best, np.arange(len(best))]), -1 if leverage else 0
    kernel, error, corrected = candidates[best[shown]], float(errors[shown]), errors[-1]
    if variances[:, 0].max() < 1e-12 * (score @ score):
        raise NoVarianceError(
            f"The kernel ({kernel.name}) pairs each arm's units all with each other, which leaves "
            "no variance to estimate. Use smaller groups or a smaller bandwidth."
        )
    if corrected > _MATERIAL * error:
        text = (
            f"its standard error of {error:.3g} is too small, since the fit on the covariates "
            f"hides part of the noise. Use eate(leverage=True), which gives {corrected:.3g}."
        )
        cautions.append((text, SmallSampleWarning))
    half = -NormalDist().inv_cdf(alpha / 2) * error
    z = abs(effect) / error if error else math.inf if effect else 0.0
    row = {
        "estimate": effect,
        "se": error,
        "lower": effect - half,
        "upper": effect + half,
        "pvalue": math.erfc(z / math.sqrt(2)),
        "n": len(sample),
        "kernel": kernel.name,
    }
    return row, cautions


def _kernels(
    sample: Arms, links: Links | None, pairing: Pairing, by_neighbours: bool
) -> tuple[list[Kernel], list[Doubt]]:
    """The kernels of whose variances the largest is reported."""
    rows, cluster, bandwidth, groups = (
        sample.rows,
        sample.cluster,
        pairing.bandwidth,
        pairing.groups,
    )
    if links is None and (bandwidth or pairing.friends):
        raise OptionError(
            "This term has no network to measure distances on. Give the model one in networks=, "
            "or use eate(bandwidth=0) or eate(kernel='village')."
        )
    if groups is not None and links is not None and pairing.friends:
        kernel = kernels.by_friends_groups(rows, links, groups)
    elif groups is not None:
        kernel = kernels.same_group("same group", groups[rows])
    elif bandwidth is None and cluster is not None:
        return _with_clusters(rows, links, cluster, by_neighbours)
    else:
        steps = int(DEFAULT_BANDWIDTH if bandwidth is None else bandwidth) if links else 0
        kernel = kernels.by_distance(rows, links, steps)
    if cluster is None or kernel.joins(cluster):
        return [kernel], []
    text = (
        f"the kernel ({kernel.name}) takes some units of one of the design's clusters to be "
        "independent, so the standard error may be far too small. Leave out bandwidth= and "
        "kernel=: the default joins the clusters and any links."
    )
    return [kernel], [(text, DataWarning)]


def _with_clusters(
    rows: Array, links: Links | None, cluster: Array, by_neighbours: bool
) -> tuple[list[Kernel], list[Doubt]]:
    """The default under a design with clusters.

    Scores sum to 0, so a kernel that pairs most units gives too small a variance. That is why the
    narrower kernels stay beside the wider.
    """
    found = [kernels.same_group("same cluster", cluster)]
    if links is None:
        return found, []
    if (near := kernels.by_distance(rows, links, DEFAULT_BANDWIDTH)).joins(cluster):
        found.append(replace(near, favour=_CLEARLY**2))
    else:
        found.append(kernels.or_same_cluster(near, cluster))
    if by_neighbours:
        try:
            found.append(kernels.by_friends_clusters(rows, links, cluster))
        except TooLargeError:
            text = (
                "too many units have friends in a common cluster to pair them all, so the standard "
                "error may be too small. Raise the limit with set_limits(overlaps=...)."
            )
            return found, [(text, DataWarning)]
    return found, []


def scores(sample: Arms, values: Array, left_out: Array | None = None) -> tuple[float, Array]:
    """The weighted least-squares contrast of the values, and each unit's share of its error.

    Covariates are centred, so an arm's intercept is its fitted mean over all analysed units.
    With `left_out`, each of these blocks of units gets its residuals from a fit without it.
    """
    known, effect, score = ~np.isnan(values), 0.0, np.zeros(len(sample))
    values = (
        values - values[known.argmax()]
    )  # the contrast is the same, and a constant is exactly 0
    parts = [(known, 1.0)]
    if (found := sample.recentring) is not None and sample.basis is None:
        sample = replace(sample, recentring=None)  # ranks then give the EATE of the outcome itself
    elif found is not None:  # each part was raked apart, and has covariates of its own
        parts = [(known & part, size / found.total) for part, size in zip(found.parts, found.sizes)]
    for (part, share), arm in product(parts, (0, 1)):
        sign = share if arm else -share
        if not len(own := np.flatnonzero(part & (sample.arm == arm))):
            raise NotEstimableError("An arm has no observed outcome, so there is no EATE.")
        fitting = sample.fitting(own)
        coefficients = values[own] @ fitting
        effect += sign * float(coefficients[0])
        design = sample.design[own]
        residuals = values[own] - design @ coefficients
        if left_out is not None:
            residuals = _undo_leverage(residuals, design, sample.weight[own], left_out[own])
        score[own] = sign * fitting[:, 0] * residuals
    return _without_rounding(effect, score, np.abs(values[known]).max())


def slope_scores(sample: Arms, values: Array, left_out: Array | None = None) -> tuple[float, Array]:
    """As `scores`, for the slope of the values on a dose.

    It is two-stage least squares over the compared units, weighted by omega, with the dose less its
    expectation as the instrument. Each part has its own intercept and covariates' coefficients.
    """
    found = sample.recentring
    assert found is not None and found.excess is not None and found.amount is not None
    used = np.any(found.parts, axis=0) & (found.compared > 0) & ~np.isnan(values)
    if not all((used & (sample.arm == arm)).any() for arm in (0, 1)):
        raise NotEstimableError("An arm has no observed outcome, so there is no EATE.")
    weight, values = found.compared[used], values[used] - values[used][0]
    controls = np.hstack([sample.design[used] * part[used, None] for part in found.parts])
    columns = np.column_stack([values, found.amount[used], found.excess[used]])
    outcome, dose, instrument = less_weighted_fit(columns, controls, weight).T
    first_stage = (weight * instrument) @ dose
    if first_stage <= 1e-9 * (weight @ found.excess[used] ** 2):
        raise NotEstimableError(
            "Among these units the dose does not rise with its recentred value, so there is no "
            "slope to estimate. Use a larger subset, or fewer covariates."
        )
    fitting = weight * instrument / first_stage
    slope = float(fitting @ outcome)
    residuals = outcome - slope * dose
    if left_out is not None:
        second_stage = np.column_stack([controls, instrument / instrument.std()])
        residuals = _undo_leverage(residuals, second_stage, weight, left_out[used])
    score = np.zeros(len(sample))
    score[used] = fitting * residuals
    return _without_rounding(slope, score, np.abs(values).max() * np.abs(fitting).sum())


def _without_rounding(effect: float, score: Array, scale: float) -> tuple[float, Array]:
    """Rounding error in numbers of this scale must not pass for evidence."""
    noise = 1e-12 * scale
    return effect * (abs(effect) > noise), score * (np.abs(score).sum() > noise)


def _undo_leverage(residuals: Array, design: Array, weight: Array, blocks: Array) -> Array:
    """Each block's residuals from the weighted fit that leaves the block out.

    They are (I - H)^-1 e, with H the block's part of the hat matrix. What only the block itself
    can fit, such as its own dummy, has no residual and gets none.
    """
    root = np.sqrt(weight)
    basis, strength, _ = np.linalg.svd(design * root[:, None], full_matrices=False)
    basis, result = basis[:, strength > 1e-5 * strength[0]], residuals * root
    blocks = number_distinct(blocks)
    order, size = np.argsort(blocks, kind="stable"), np.bincount(blocks)
    starts = offsets(size)[:-1]
    for count in np.unique(size):
        places = order[starts[size == count, None] + np.arange(count)]
        directions, singular, _ = np.linalg.svd(basis[places], full_matrices=False)
        left = 1 - singular**2
        gain = np.where(left > 1e-8, singular**2 / left.clip(1e-8), 0)
        along = np.einsum("gik,gi->gk", directions, result[places])
        result[places] += np.einsum("gik,gk->gi", directions, gain * along)
    return result / root
