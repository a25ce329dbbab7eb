"""Weights that balance baseline covariates (ours). No outcome enters them."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Array
from ..._errors import NotEstimableError, show, some
from .arms import Arms
from .diagnostics import ARM_NAMES

TOLERABLE_BIAS = 0.1
"""In standard errors. A bias of that size takes a one-sided 2.5% test to 3.1%."""


@dataclass(frozen=True)
class Balance:
    """Covariate means, and the covariates that were `dropped` as constant or collinear.

    The columns of `means` are all analysed units; then the unexposed and the exposed under the
    design's weights; then both under the raked ones. `propensities` says whether the inverse
    propensities were balanced too, and `risks_bias` whether they could not be where that matters.
    """

    names: tuple[str, ...]
    means: Array
    deviations: Array
    dropped: tuple[str, ...]
    propensities: bool
    risks_bias: bool


def adjust(arms: Arms, names: Sequence[str], matrix: Array) -> tuple[Arms, Balance]:
    """Rake each arm to the covariate means of all analysed units. `matrix` is by row."""
    x = matrix if len(arms) == len(matrix) else matrix[arms.rows]
    standard, mean, deviation = _standardise(x, 1e-12)
    kept, basis = _orthonormal(standard)
    raked, propensities, risks_bias = arms, False, False
    if kept:
        used = [names[column] for column in kept]
        standard = standard if len(kept) == len(names) else standard[:, kept]
        _check_size(arms, used)  # before raking too: too few units is why it would fail
        raked, left_out = _rake_with_propensities(replace(arms, basis=basis), used, standard)
        propensities = raked.design.shape[1] - 1 > len(kept)
        risks_bias = any(_bias(arms, arm, len(kept)) > TOLERABLE_BIAS for arm in left_out)
    by_arm = [w.weight * (arms.arm == a) @ x / len(x) for w in (arms, raked) for a in (0, 1)]
    dropped = tuple(name for column, name in enumerate(names) if column not in kept)
    means = np.column_stack([mean, *by_arm])
    return raked, Balance(tuple(names), means, deviation, dropped, propensities, risks_bias)


def _standardise(x: Array, rounding: float) -> tuple[Array, Array, Array]:
    """The columns in standard units, their means and deviations. Within `rounding`, they are 0."""
    standard = x - (mean := x.mean(axis=0))
    deviation = np.sqrt(np.einsum("ij,ij->j", standard, standard) / len(x))
    standard /= np.where(deviation > rounding * np.abs(mean), deviation, np.inf)
    return standard, mean, deviation


def _rake_with_propensities(
    arms: Arms, names: Sequence[str], standard: Array
) -> tuple[Arms, list[int]]:
    """Rake to the covariates and to 1 / pi of each arm; and the arms whose 1 / pi was left out.

    Raking to noise shrinks the heaviest weights, so the arms drift apart in propensity, and in any
    outcome that follows it. Balancing 1 / pi stops that. It is given up only if it cannot be done.
    """
    assert arms.basis is not None
    inverse = _standardise(1 / arms.propensity, 1e-9)[0]
    for chosen in ([0, 1], [1], [0]) if inverse.any() else ():
        kept, basis = _orthonormal(np.column_stack([arms.basis, inverse[:, chosen]]))
        added = [chosen[column - len(names)] for column in kept[len(names) :]]
        if not added and len(chosen) == 2:
            return rake(arms, names, standard), []
        with suppress(NotEstimableError):
            wider = [*names, *(f"1 / propensity ({ARM_NAMES[arm]})" for arm in added)]
            _check_size(arms, wider)
            raked = rake(
                replace(arms, basis=basis), wider, np.column_stack([standard, inverse[:, added]])
            )
            return raked, [arm for arm in (0, 1) if arm not in chosen]
    return rake(arms, names, standard), [0, 1]


def _bias(arms: Arms, arm: int, columns: int) -> float:
    """Roughly the most that raking to so many columns can bias an arm's mean, in standard errors.

    Each column moves it by the covariance of the outcome with 1 / pi, over N.
    """
    inverse = 1 / arms.propensity[:, arm]
    return float(columns * inverse.std() / np.sqrt(inverse.sum()))


def _orthonormal(standard: Array) -> tuple[list[int], Array]:
    """The columns that earlier ones do not span, and a basis of theirs with mean squares of 1."""
    gram, kept = standard.T @ standard / len(standard), []
    combination = np.zeros((len(gram), 0))
    for column, new in enumerate(np.eye(len(gram))):  # Gram-Schmidt, twice over for accuracy
        for _ in range(2):
            new = new - combination @ (new @ gram @ combination)
        if (left := new @ gram @ new) > 1e-11:
            kept.append(column)
            combination = np.column_stack([combination, new / np.sqrt(left)])
    return kept, standard @ combination


def rake(arms: Arms, names: Sequence[str], standard: Array) -> Arms:
    """With b = exp(x.lambda) / pi in each arm. `standard` holds the named columns, centred."""
    assert arms.basis is not None
    weight = np.zeros(len(arms))
    for arm in (0, 1):
        own = arms.arm == arm
        share, balanced = _tilt(arms.basis[own], arms.inverse[own])
        if not balanced:
            x = standard[own]
            # Plainly at fault is a covariate whose overall mean lies outside the arm's range.
            outside = (x.min(axis=0) > -1e-9) | (x.max(axis=0) < 1e-9)
            worst = int(np.argmax(np.abs(share @ x) * (outside | ~outside.any())))
            raise NotEstimableError(
                f"No weights on the {own.sum():,} units of the {ARM_NAMES[arm]} arm can match the "
                f"covariate means of all analysed units; furthest off is {show(names[worst])}. "
                "Leave it out of covariates=, or merge its rare values."
            )
        weight[own] = len(arms) * share
    raked = replace(arms, raked=weight)
    _check_size(raked, names)
    return raked


def _tilt(x: Array, prior: Array) -> tuple[Array, bool]:
    """Shares in proportion to prior exp(x.lambda) under which x has mean 0, and whether they do.

    The log of their sum is convex in lambda, with that mean as its gradient and the covariance as
    its Hessian, so Newton's method with step halving finds them if they exist.
    """

    def at(log: Array) -> tuple[float, Array]:
        share = np.exp(log - log.max())
        return float(log.max() + np.log(share.sum())), share / share.sum()

    log = np.log(prior)
    total, share = at(log)
    for _ in range(60):
        mean = share @ x
        if np.abs(mean).max() < 1e-11:
            return share, bool(share.min() > 0)
        covariance = (x.T * share) @ x - np.outer(mean, mean)
        step = x @ (np.linalg.pinv(covariance, 1e-12, hermitian=True) @ mean)
        for size in 0.5 ** np.arange(30):
            if (trial := at(log - size * step))[0] <= total + 1e-13:
                log, (total, share) = log - size * step, trial
                break
        else:
            break
    return share, False


def _check_size(arms: Arms, names: Sequence[str]) -> None:
    smaller = min(map(arms.effective_size, (0, 1)))
    if smaller <= 2 * len(names):
        raise NotEstimableError(
            f"There are too many covariates ({len(names):,} columns: {some(names)}) for an arm "
            f"that is worth {smaller:.1f} independent units. It must be worth more than twice "
            f"their number. Keep in covariates= the few that best predict the outcome."
        )
