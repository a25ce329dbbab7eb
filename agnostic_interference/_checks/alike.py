"""The guard for forgotten strata: neighbours whose treatment is too alike, or too evenly mixed.

Both can raise a bound. If the chance of treatment differs by place, exposure stands for the place.
If each group's count was fixed, exposure stands for the unit's own treatment.

The statistic is the spread of the treated share over neighbourhoods. With few groups, hubs or a
rare arm its distribution is far from normal, so it is ranked among redraws of the design. Under
the right design a few redraws usually fall on both sides of it, and that ends the search.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from .._arrays import Array, Sparse, divide, firsts, membership, pattern
from .._design.pools import BY_RATE
from .._exposure.specification import UnitSets

if TYPE_CHECKING:
    from .guards import Observed

REDRAWS = 499
"""The data must lie beyond this many redraws for each test made: a chance of 1 in 500 a side."""

_FEW, _SOME = 14, 30
_LIKELY, _POSSIBLE, _PLAIN = 2.0, 2.75, 8.0
"""In standard deviations. Data within the first is cleared after a few redraws, and within the
second after some: a normal value would need about 2.9 to outrank them all. Where redraws are
costly or run out, some are enough for data past the third."""
_COSTLY_CELLS, _BATCH_CELLS = 2e6, 2e6
_DRAWS_FOR_RATES = 32


@dataclass(frozen=True)
class Stage:
    """One step of the randomization.

    Attributes
    ----------
    member
        For each row, the unit or cluster that was randomized for it; -1 if none was.
    residual
        For each member, what it got less what it could expect.
    redraw
        ``redraw(rng, first, count)`` gives such residuals, members by draws.
    unstratified
        Whether the residuals are all but independent.
    available
        How many redraws there are, if they come from a matrix.
    """

    noun: str
    member: Array
    residual: Array
    redraw: Callable[[np.random.Generator, int, int], Array]
    unstratified: bool = False
    available: int | None = None


class Spread:
    """How much a stage's residuals vary over neighbourhoods: about 1 for independent ones.

    A neighbourhood is a unit with its neighbours, or a whole group, and has each member once. It
    counts the same whatever its size, and a member that lies in many counts for less in each.
    """

    def __init__(self, sets: UnitSets, analysed: Array, stage: Stage) -> None:
        size, member = len(stage.residual), stage.member
        self._reach: Sparse | None = None
        if (groups := sets.groups) is None:
            (rows,) = np.nonzero(analysed)
            closed = sets.listed + sp.eye_array(len(member), dtype=np.int32, format="csr")
            self._members = closed if analysed.all() else closed[rows]
            if not np.array_equal(member, np.arange(size)):
                self._members = self._members @ membership(member, size)
            self._members.data = np.ones(self._members.nnz)
            used = np.ones(len(rows), dtype=bool)
        else:
            label, count = groups.label, groups.reach.shape[0]
            kept = (groups.counted | analysed) & (label >= 0) & (member >= 0)
            self._members = pattern(label[kept], member[kept], (count, size)).astype(float)
            self._reach = ((groups.reach + sp.eye_array(count)) > 0).astype(float)
            used = np.bincount(label[analysed & (label >= 0)], minlength=count) > 0
        sizes = self._totals(np.ones(size))
        used &= sizes > 1
        self._weight = divide(used.astype(float), sizes)
        times = self._over_holders(used.astype(float))
        self._scale = np.sqrt(divide(np.ones(size), times))
        self._own = self._over_holders(self._weight) * self._scale**2
        self.is_empty = not used.any()

    def _totals(self, values: Array) -> Array:
        totals = self._members @ values
        return totals if self._reach is None else self._reach @ totals

    def _over_holders(self, values: Array) -> Array:
        """For each member, the sum of the values of the neighbourhoods that it lies in."""
        return self._members.T @ (values if self._reach is None else self._reach.T @ values)

    def __call__(self, residuals: Array) -> Array:
        """The spread of each column."""
        totals = self._totals(np.multiply(residuals, self._scale[:, None], order="C"))
        return divide(self._weight @ totals**2, self._own @ residuals**2)

    def least_deviation(self, residual: Array) -> float:
        """Its standard deviation for independent residuals, less what overlaps add to that."""
        squares = (residual * self._scale) ** 2
        pairs = self._totals(squares) ** 2 - self._totals(squares**2)
        return np.sqrt(max(2 * self._weight**2 @ pairs, 0)) / max(self._own @ residual**2, 1e-300)


def unlike_the_design(observed: Observed, named: Mapping[str, UnitSets], analysed: Array) -> str:
    """A warning about the first of the `named` sets in which treatment is out of line, or ""."""
    if not named:
        return ""
    # Seeded by the assignment, so that one set of unlucky redraws does not serve every trial.
    rng = np.random.default_rng(zlib.crc32(observed.treatment.values.tobytes()))
    tests = [
        (name, stage, spread)
        for stage in _stages(observed, rng)
        for name, sets in named.items()
        if not (spread := Spread(sets, analysed, stage)).is_empty
    ]
    for name, stage, spread in tests:
        if found := _beyond_redraws(stage, spread, REDRAWS * len(tests), rng):
            return _message(name, stage.noun, *found)
    return ""


def _beyond_redraws(
    stage: Stage, spread: Spread, wanted: int, rng: np.random.Generator
) -> tuple[float, int] | None:
    """If the data's spread is beyond all redraws': its ratio to their mean, and their number."""
    seen, drawn = float(spread(stage.residual[:, None])[0]), np.zeros(0)
    # Cube roots are nearer to normal, as for a chi-square. Near 1 they vary a third as much.
    root = np.cbrt(seen)
    if (
        stage.unstratified
        and abs(root - 1) < _POSSIBLE * spread.least_deviation(stage.residual) / 3
    ):
        return None
    most, size = min(wanted, stage.available or wanted), len(stage.member)
    while len(drawn) < most:
        count = min(len(drawn) + 2, most - len(drawn), max(int(_BATCH_CELLS // size), 1))
        drawn = np.append(drawn, spread(stage.redraw(rng, len(drawn), count)))
        if drawn.min() - 1e-9 <= seen <= drawn.max() + 1e-9:
            return None
        gap, deviation = abs(root - np.cbrt(drawn).mean()), np.cbrt(drawn).std()
        if len(drawn) >= _FEW and gap < (_LIKELY if len(drawn) < _SOME else _POSSIBLE) * deviation:
            return None
        hurried = len(drawn) == most or len(drawn) * size > _COSTLY_CELLS
        if len(drawn) == wanted or (hurried and len(drawn) >= _SOME and gap > _PLAIN * deviation):
            return seen / max(float(drawn.mean()), 1e-9), len(drawn)
    return None


def _stages(observed: Observed, rng: np.random.Generator) -> Iterator[Stage]:
    """The treatment given any saturations, and then the saturations."""
    design, x = observed.design, observed.treatment.values
    if (pools := design.pools) is None:
        if (design.stored_draws or np.inf) >= _DRAWS_FOR_RATES + _SOME:
            yield _drawn(observed, rng)
        return
    lottery, shares = observed.lotteries[0], design.saturation
    if shares is not None and (pools.components.count == BY_RATE).all():
        rate, pool = shares * ((x >= 0) & (pools.follows >= 0)), None
    else:
        rate, pool = lottery.rate, lottery.pool
    if (random := (rate > 0) & (rate < 1)).any():
        member, won = _places(random)[pools.follows], lottery.won[random]
        if pool is None:
            yield _tossed(member, won, rate[random])
        else:
            yield _shuffled("treatment", member, won.astype(float), pool[random])
    if shares is not None:
        known = np.bincount(pools.pool, x >= 0) > 0
        # Shares that were drawn independently are as likely in any order, too.
        stratum = known * 0 if pools.permutation is None else pools.permutation.stratum
        member, share = _places(known)[pools.pool], shares[firsts(pools.pool)]
        yield _shuffled("saturation", member, share[known], stratum[known])


def _places(kept: Array) -> Array:
    """Each entry's place among those kept, or -1. Entry -1 has -1."""
    return np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)


def _centred(values: Array) -> Array:
    """Without the overall excess of treated, which says nothing about neighbours."""
    values -= values.mean(axis=0)
    return values


def _tossed(member: Array, won: Array, rate: Array) -> Stage:
    def redraw(rng: np.random.Generator, first: int, count: int) -> Array:
        return _centred(((rng.random((count, len(rate))) < rate) - rate).T)

    return Stage("treatment", member, _centred(won - rate), redraw, True)


def _shuffled(noun: str, member: Array, values: Array, pool: Array) -> Stage:
    residual = values - divide(np.bincount(pool, values), np.bincount(pool))[pool]
    residual[np.abs(residual) < 1e-9] = 0
    # With members in the order of their pools, sorting random keys shuffles each pool in place.
    order = np.argsort(pool, kind="stable")
    place = np.full(len(pool) + 1, -1)
    place[order] = np.arange(len(pool))
    residual, pool = residual[order], pool[order]

    def redraw(rng: np.random.Generator, first: int, count: int) -> Array:
        if pool[0] == pool[-1]:
            return rng.permuted(np.tile(residual, (count, 1)), axis=1).T
        return residual[np.argsort(pool + rng.random((count, len(pool))), axis=1)].T

    return Stage(noun, place[member], residual, redraw, pool[0] == pool[-1])


def _drawn(observed: Observed, rng: np.random.Generator) -> Stage:
    design, x = observed.design, observed.treatment.values
    known = x >= 0
    rate = design.sample(rng, 0, _DRAWS_FOR_RATES).treated[known].mean(axis=1)

    def redraw(rng: np.random.Generator, first: int, count: int) -> Array:
        drawn = design.sample(rng, _DRAWS_FOR_RATES + first, count).treated[known]
        return _centred(drawn - rate[:, None])

    left = design.stored_draws and design.stored_draws - _DRAWS_FOR_RATES
    return Stage("treatment", _places(known)[:-1], _centred(x[known] - rate), redraw, False, left)


def _message(name: str, noun: str, ratio: float, redraws: int) -> str:
    what = "treated share" if noun == "treatment" else "mean saturation"
    if ratio > 1:
        how, side = "more alike", "more"
        cause = (
            f"The usual cause is strata or clusters that the design leaves out: if the chance of "
            f"{'treatment' if noun == 'treatment' else 'a high saturation'} differed by place, or "
            "neighbours were assigned together, exposure stands in for the place"
        )
    else:
        how, side = "more evenly mixed", "less"
        cause = (
            "The usual cause is strata or pairs that the design leaves out: if the number treated "
            "was fixed among neighbours, exposure stands in for a unit's own treatment"
        )
    return (
        f"The {noun} is {how} {name} than the design allows: the {what} of a neighbourhood has "
        f"{ratio:.3g} times the variance expected, {side} than in any of {redraws:,} redraws. "
        f"{cause}, and the bound can be far too high. State the design that was really used, with "
        "Stratified(...), Clustered(...), strata=, within= or a column of probabilities, and check "
        "that the links were recorded before randomizing."
    )
