"""The p-value from uncovering the assignment layer by layer.

Stage k knows the treatments of the earlier layers, and so the outcomes of the units whose bar rests
on those. It ranks layer k's treatments among draws of their law given the earlier layers, by a
statistic made of what it knows. With ties broken at random, that rank is uniform given everything
before, and the later stages know all that it used. So the stages' ranks are independent, and a sum
of their normal scores with weights fixed in advance is exactly normal. A unit's outcome is set
against each neighbour that comes after it, where one stage could use only those that are not focal.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._arrays import Array, sum_by
from ..._design.lottery import Lottery
from ..._exposure.specification import Indicator
from .conditional import TIE, Advance, statistics
from .constructions import Construction
from .reference import Streams, in_batches
from .scores import Scoring, Units, residuals
from .view import View


def sequential_pvalue(
    view: View, units: Units, plan: Construction, streams: Streams, sign: int, advance: Advance
) -> float | None:
    """The p-value, on the grid of 1 / (1 + draws), or None if no statistic ever changes."""
    from scipy.special import ndtr, ndtri

    assert plan.earlier is not None and plan.known is not None
    lottery, layers = plan.earlier
    weights = np.sqrt(layers.information / layers.information.sum())
    stages = np.flatnonzero(weights > 0) + 1
    known = {stage: plan.known & (layers.known_from <= stage) for stage in stages}
    first = units.values[known[stages[0]]]
    scoring = Scoring.of(units.outcome, first[~np.isnan(first)])

    def step(share: float) -> None:
        advance(share / len(stages))

    total, varies = np.zeros((2, len(scoring.weight))), False
    for stage in stages:
        if stage == layers.stages:
            sums, noise = statistics(view, units, scoring, plan.reference, known[stage], step)
            mass = plan.reference.mass
        else:
            rest = lottery.among(layers.layer >= stage)
            (members,) = np.nonzero(rest.free & (layers.layer == stage))
            pulls = _pulls(view, units, scoring, rest, members, known[stage])
            draws = partial(rest.draw_some, members, streams.rng(2, int(stage)))
            found = [view.observed.treated[members].T @ pulls]
            for start, stop in in_batches(streams.draws, max(len(members), pulls.shape[1])):
                found.append(draws(stop - start).astype(float).T @ pulls)
                step((stop - start) / streams.draws)
            sums, mass = np.vstack(found), np.ones(streams.draws + 1)
            noise = TIE * (np.abs(pulls).sum(axis=0) + 1e-3)
        ties = np.abs(sums - sums[0]) <= noise
        above, tied, varies = mass @ (sums > sums[0] + noise), mass @ ties, varies or not ties.all()
        place = np.array([[streams.rng(3, int(stage)).random()], [0.5]])
        tail = np.clip((above + place * tied) / mass.sum(), 1e-15, 1 - 1e-15)
        total -= weights[stage - 1] * ndtri(tail)
    if not varies:
        return None
    # The first row broke ties at random and is exact. The second put the observed assignment in
    # the middle of its ties; taking the larger p-value keeps luck from making a finding.
    pvalues = (ndtr(-sign * total) if sign else 2 * ndtr(-np.abs(total))).max(axis=0)
    pvalue = min(float((pvalues / scoring.weight).min()), 1.0)  # weighted Bonferroni
    return max(math.ceil(pvalue * (streams.draws + 1)), 1) / (streams.draws + 1)


def _pulls(
    view: View, units: Units, scoring: Scoring, rest: Lottery, members: Array, known: Array
) -> Array:
    """Members by columns: about how far treating each moves the expected sum of score times arm."""
    chances, slopes = zip(*(_outlook(view, indicator, rest) for indicator in view.term.contrast))
    on, off = np.prod(chances, axis=0), np.prod(np.subtract(1, chances), axis=0)
    scores = residuals(units, scoring, known, on * off / np.maximum(on + off, 1e-300))
    pulls = np.zeros((len(rest.pool), scores.shape[1]))
    for indicator, slope, decisive in zip(view.term.contrast, slopes, _decisive(chances)):
        pulls += indicator.weights.transposed(scores * (slope * decisive)[:, None])
    # Under a fixed count, treating one member takes a place from those of later layers.
    later = rest.free & rest.counted[rest.pool]
    later[members] = False
    pool, pools = rest.pool[later], len(rest.size)
    mean = sum_by(pool, pulls[later], pools) / np.bincount(pool, minlength=pools).clip(1)[:, None]
    return pulls[members] - mean[rest.pool[members]]


def _outlook(view: View, indicator: Indicator, rest: Lottery) -> tuple[Array, Array]:
    """The chance that an indicator comes on, and its slope in the count, by the normal curve."""
    from scipy.special import ndtr

    if indicator.saturation is not None:
        value = indicator.value(view.observed)[:, 0]
        return value.astype(float), np.zeros(len(value))
    rate, total = rest.rate, indicator.weights.total
    certain, possible = (
        total(rate == 1) >= indicator.threshold,
        total(rate > 0) >= indicator.threshold,
    )
    spread = np.sqrt(np.maximum(indicator.weights.squared().total(rate * (1 - rate)), 1e-12))
    z = np.clip((total(rate) - indicator.threshold + 0.5) / spread, -30, 30)
    undecided = possible & ~certain
    return np.where(undecided, ndtr(z), certain), undecided * np.exp(-(z**2) / 2) / spread


def _decisive(chances: tuple[Array, ...]) -> Iterator[Array]:
    """For each indicator, how far it moves the arm: the chance that the others agree, halved."""
    for index in range(len(chances)):
        others = np.delete(chances, index, axis=0)
        yield (others.prod(axis=0) + (1 - others).prod(axis=0)) / 2
