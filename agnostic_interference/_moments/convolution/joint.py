"""Atoms to the joint law of the arms of one unit or of two."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Array, firsts, gather, number_distinct, number_multisets, sum_by
from ..._design.pools import Pools
from ..._exposure.specification import Specification
from ..tables import MARGIN
from .atoms import Atoms
from .count_laws import FLOOR, Laws, PoolLaws, convolve_rows
from .permutations import Parts, Strata
from .work import Work

LARGE_ATOM = 100
_NEGLIGIBLE, _SAFELY_POSITIVE = 1e-22, 1e-5


@dataclass(frozen=True)
class Joint:
    """By query: the cells given T (one axis a side), and the log probability of that T."""

    cells: Array
    log_condition: Array


def joint_arms(
    specification: Specification,
    pools: Pools,
    atoms: Atoms,
    threshold: list[Array],
    held: list[Array],
    work: Work,
) -> Joint:
    """The law of Z given T. `threshold` and `held` have an entry for each side of the queries.

    With large atoms, the far tails are skipped at first. Wherever a cell then comes out small, so
    that they could matter or it could be impossible, the query is done again in full.
    """
    large = atoms.size[~atoms.pinned].max(initial=0) > LARGE_ATOM
    cells, log_pinned = _unscaled(
        specification, pools, atoms, threshold, held, _NEGLIGIBLE * large, work
    )
    doubtful = large & (cells.reshape(len(cells), -1).min(axis=1) < _SAFELY_POSITIVE)
    if doubtful.any():
        again = atoms.take(np.flatnonzero(doubtful[atoms.query]))
        again = replace(again, query=(np.cumsum(doubtful) - 1)[again.query])
        threshold, held = ([side[doubtful] for side in sides] for sides in (threshold, held))
        cells[doubtful] = _unscaled(specification, pools, again, threshold, held, 0, work)[0]
    condition = cells.reshape(len(cells), -1)[:, -1]
    scale = np.where(condition > 0, condition, 1).reshape((-1,) + (1,) * len(held))
    with np.errstate(divide="ignore"):
        log_condition = np.log(condition) + log_pinned
    return Joint(np.where(cells > 0, np.clip(cells / scale, FLOOR, 1), 0), log_condition)


def _unscaled(
    specification: Specification,
    pools: Pools,
    atoms: Atoms,
    threshold: list[Array],
    held: list[Array],
    negligible: float,
    work: Work,
) -> tuple[Array, Array]:
    """P(Z, T's indicators | the pinned pattern), and the log probability of that pattern.

    Pools that only one unit counts are summed apart from those that both count. Given the shared
    counts the two units are independent, so no law over everything at once is ever needed:

        P(Z_i = a, Z_j = b) = sum over s of P(shared counts = s) P(Z_i = a | s) P(Z_j = b | s).

    Pools are independent, so each of the three laws is a convolution of the pools' own.
    """
    sides, (n, width) = len(threshold), threshold[0].shape
    levels = np.array([i.saturation or np.nan for i in specification.indicators] * sides)
    counted = atoms.pinned[:, None] & np.isnan(levels)
    already = sum_by(atoms.query, atoms.weights * counted * atoms.ones[:, None], n)
    needed = np.maximum(np.hstack(threshold) - already, 0).astype(np.int64)
    atoms = replace(atoms, weights=atoms.weights * ~counted).merged()
    cap = needed.max(axis=0)

    part = (
        np.arange(len(atoms.query))
        if pools.independent
        else number_distinct(atoms.query, atoms.pool)
    )
    lead = atoms.take(firsts(part))
    pool = lead.pool % len(pools.size)
    shape = number_distinct(pools.law[pool], number_multisets(part, atoms.roles(), len(pool)))
    example = firsts(shape)
    chosen = np.flatnonzero(example[shape[part]] == part)
    strata = None if pools.permutation is None or not len(pool) else Strata(pools, lead.query, pool)
    marks = (
        np.zeros((len(pools.components.pool), 0), np.int64) if strata is None else strata.marks()
    )
    laws, log_pinned = PoolLaws(pools, cap, levels, negligible, work, marks)(
        replace(atoms.take(chosen), query=shape[part[chosen]]), pool[example]
    )
    parts = Parts(lead.query, pool, shape, sum_by(part, atoms.weights, len(shape)) > 0)
    if strata is not None:
        laws, parts = strata.join(laws, parts, needed, work)

    touches = parts.touched.reshape(-1, sides, width).sum(axis=2) > 0
    slot = np.where(touches.all(axis=1), sides, touches.argmax(axis=1))
    used = touches.any(axis=1) | (strata is not None)  # a stratum's law need not sum to 1
    laws, total = convolve_rows(
        Laws.zero(sides * width).then(laws),
        (parts.query * (sides + 1) + slot)[used],
        parts.law[used] + 1,
        n * (sides + 1),
        cap,
        work,
    )
    total = total.reshape(n, sides + 1)
    case = number_distinct(*total.T, *needed.T, *held)
    example = firsts(case)
    cells = _cells(
        specification, laws, total[example], needed[example], [h[example] for h in held], work
    )
    return cells[case], np.bincount(lead.query, log_pinned[shape], n)


def _cells(
    specification: Specification,
    laws: Laws,
    total: Array,
    needed: Array,
    held: list[Array],
    work: Work,
) -> Array:
    """P(Z, T's indicators as given), summed over the outcomes of the shared counts."""
    sides, width = len(held), len(specification.indicators)
    cells = np.zeros((len(total),) + (MARGIN + 1,) * sides)
    for batch in work.batches(laws.lengths[total[:, -1]]):
        case, entry = gather(laws.starts, total[batch, -1])
        short = np.maximum(needed[batch].take(case, axis=0) - laws.counts.take(entry, axis=0), 0)
        chances = []
        for side in range(sides):
            columns = slice(side * width, (side + 1) * width)
            law, bits = total[batch, side][case], held[side][batch][case]
            ids = number_distinct(law, bits, *short[:, columns].T)
            e = firsts(ids)
            alone = _alone(specification, laws, columns, law[e], short[e, columns], bits[e], work)
            chances.append([column[ids] for column in alone.T])
        mass, size = laws.mass[entry], batch.stop - batch.start
        for index in np.ndindex(cells.shape[1:]):
            weight = mass
            for chance, arm in zip(chances, index):
                weight = weight * chance[arm]
            cells[(batch, *index)] = np.bincount(case, weight, size)
    return cells


def _alone(
    specification: Specification,
    laws: Laws,
    columns: slice,
    law: Array,
    short: Array,
    bits: Array,
    work: Work,
) -> Array:
    """The same for one unit whose counts are `short` of their thresholds, over its own pools."""
    chances = np.zeros((len(law), MARGIN + 1))
    for batch in work.batches(laws.lengths[law]):
        case, entry = gather(laws.starts, law[batch])
        values = [a[entry] >= b[case] for a, b in zip(laws.counts[:, columns].T, short[batch].T)]
        arm, mass = specification.arm_of(values), laws.mass[entry]
        for bit, value in enumerate(values[len(values) - len(specification.given_exposures) :]):
            mass = mass * (value == (bits[batch][case] >> bit) & 1)
        for index, weight in enumerate((mass * (arm == 0), mass * (arm == 1), mass)):
            chances[batch, index] = np.bincount(case, weight, batch.stop - batch.start)
    return chances
