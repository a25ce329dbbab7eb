"""Atoms to the joint law of the arms of one unit or of two, given the observed T or any T."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import (
    Array,
    firsts,
    gather,
    number_distinct,
    number_multisets,
    offsets,
    ragged_index,
    sum_by,
)
from ..._design.pools import BY_RATE, Pools
from ..._exposure.specification import Specification
from ..._limits import check_limit
from ..tables import FLOOR, MARGIN
from .count_laws import CountLaws, Parts, PermutedStrata, PoolCounts, convolve_rows
from .footprints import Atoms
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
    t_values: list[Array],
    work: Work,
) -> Joint:
    """The law of Z given T. `threshold` and `t_values` have an entry for each side of the queries.

    With large atoms, the far tails are skipped at first. Wherever a cell then comes out small, so
    that they could matter or it could be impossible, the query is done again in full.
    """
    large = atoms.size[~atoms.given].max(initial=0) > LARGE_ATOM
    cells, log_given = _unscaled(
        specification, pools, atoms, threshold, t_values, _NEGLIGIBLE * large, work
    )
    doubtful = large & (cells.reshape(len(cells), -1).min(axis=1) < _SAFELY_POSITIVE)
    if doubtful.any():
        again = atoms.take(np.flatnonzero(doubtful[atoms.query]))
        again = replace(again, query=(np.cumsum(doubtful) - 1)[again.query])
        threshold, t_values = (
            [side[doubtful] for side in sides] for sides in (threshold, t_values)
        )
        cells[doubtful] = _unscaled(specification, pools, again, threshold, t_values, 0, work)[0]
    condition = cells.reshape(len(cells), -1)[:, -1]
    scale = np.where(condition > 0, condition, 1).reshape((-1,) + (1,) * len(t_values))
    with np.errstate(divide="ignore"):
        log_condition = np.log(condition) + log_given
    return Joint(np.where(cells > 0, np.clip(cells / scale, FLOOR, 1), 0), log_condition)


def _unscaled(
    specification: Specification,
    pools: Pools,
    atoms: Atoms,
    threshold: list[Array],
    t_values: list[Array],
    negligible: float,
    work: Work,
) -> tuple[Array, Array]:
    """P(Z, T's indicators | the given treatments), and the log probability of those treatments.

    Pools that only one unit counts are summed apart from those that both count. Given the shared
    counts the two units are independent, so no law over everything at once is ever needed:

        P(Z_i = a, Z_j = b) = sum over s of P(shared counts = s) P(Z_i = a | s) P(Z_j = b | s).

    Pools are independent, so each of the three laws is a convolution of the pools' own.
    """
    sides, (n, width) = len(threshold), threshold[0].shape
    levels = np.array([i.saturation or np.nan for i in specification.indicators] * sides)
    counted = atoms.given[:, None] & np.isnan(levels)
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
    strata = (
        None
        if pools.permutation is None or not len(pool)
        else PermutedStrata(pools, lead.query, pool)
    )
    marks = (
        np.zeros((len(pools.components.pool), 0), np.int64) if strata is None else strata.marks()
    )
    laws, log_given = PoolCounts(pools, cap, levels, negligible, work, marks)(
        replace(atoms.take(chosen), query=shape[part[chosen]]), pool[example]
    )
    parts = Parts(lead.query, pool, shape, sum_by(part, atoms.weights, len(shape)) > 0)
    if strata is not None:
        laws, parts = strata.join(laws, parts, needed, work)

    touches = parts.touched.reshape(-1, sides, width).sum(axis=2) > 0
    slot = np.where(touches.all(axis=1), sides, touches.argmax(axis=1))
    used = touches.any(axis=1) | (strata is not None)  # a stratum's law need not sum to 1
    laws, total = convolve_rows(
        CountLaws.zero(sides * width).then(laws),
        (parts.query * (sides + 1) + slot)[used],
        parts.law[used] + 1,
        n * (sides + 1),
        cap,
        work,
    )
    total = total.reshape(n, sides + 1)
    case = number_distinct(*total.T, *needed.T, *t_values)
    example = firsts(case)
    cells = _cells(
        specification, laws, total[example], needed[example], [h[example] for h in t_values], work
    )
    return cells[case], np.bincount(lead.query, log_given[shape], n)


def _cells(
    specification: Specification,
    laws: CountLaws,
    total: Array,
    needed: Array,
    t_values: list[Array],
    work: Work,
) -> Array:
    """P(Z, T's indicators as given), summed over the outcomes of the shared counts."""
    sides, width = len(t_values), len(specification.indicators)
    cells = np.zeros((len(total),) + (MARGIN + 1,) * sides)
    for batch in work.batches(laws.lengths[total[:, -1]]):
        case, entry = gather(laws.starts, total[batch, -1])
        short = np.maximum(needed[batch].take(case, axis=0) - laws.counts.take(entry, axis=0), 0)
        chances = []
        for side in range(sides):
            columns = slice(side * width, (side + 1) * width)
            law, bits = total[batch, side][case], t_values[side][batch][case]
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
    laws: CountLaws,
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


def lowest_propensity(
    specification: Specification, pools: Pools, atoms: Atoms, threshold: Array
) -> Array:
    """By query and arm, the minimum of P(Z = arm | T) over the possible T.

    A given pattern matters only through the number treated in each atom. Those numbers are
    enumerated, except where the chance of exposure is monotone in them and two extremes do.

    With one indicator, exposure is a count reaching a threshold. Under independent coins a treated
    given member only adds to that count. Under a fixed count, one that is not counted only leaves
    one treated fewer for the rest of its pool: switching off one of those at random turns the law
    given k into that given k + 1, and cannot raise the count. Either way P(exposed | T) is monotone
    in each atom, so both arms are least likely with every atom at one end of its range.
    """
    n = len(threshold)
    atoms = _relevant(specification, pools, atoms)
    monotone, against, towards = _extremes(specification, pools, atoms)
    radix = np.where(atoms.given & ~monotone, atoms.size + 1, 1)
    starts = offsets(np.bincount(atoms.query, minlength=n))
    logs = np.concatenate([[0], np.cumsum(np.log(radix))])
    extremes = np.where(np.bincount(atoms.query, monotone, n) > 0, 2, 1)
    n_values = 2 ** len(specification.given_exposures)
    scenarios = np.round(np.exp(np.minimum(np.diff(logs[starts]), 100))) * extremes * n_values
    check_limit(
        "tables",
        float(scenarios.sum()),
        "What is held fixed can take too many values to check each unit's positivity",
        "Hold fewer neighbours fixed, or an exposure(...) of them instead",
    )
    place = np.round(np.exp(logs[:-1] - logs[starts[atoms.query]])).astype(np.int64)
    query, number = ragged_index(scenarios.astype(np.int64))
    number, t_values = np.divmod(number, n_values)
    number, extreme = np.divmod(number, extremes[query])

    lowest, work = np.ones((n, MARGIN)), Work()
    for batch in work.stages(np.diff(starts)[query] + 1):
        case, atom = gather(starts, query[batch])
        ones = np.where(
            monotone[atom],
            np.where(extreme[batch][case], towards[atom], against[atom]),
            number[batch][case] // place[atom] % radix[atom],
        )
        imagined = replace(atoms.take(atom), query=case, ones=ones)
        joint = joint_arms(
            specification, pools, imagined, [threshold[query[batch]]], [t_values[batch]], work
        )
        possible = np.isfinite(joint.log_condition)
        np.minimum.at(lowest, query[batch][possible], joint.cells[possible, :MARGIN])
    return lowest


def _relevant(specification: Specification, pools: Pools, atoms: Atoms) -> Atoms:
    """In order of query, without given atoms that tell nothing about any count."""
    matters = atoms.weights.any(axis=1)
    if not pools.independent:
        part = number_distinct(atoms.query, pools.block[atoms.pool])
        latent = [indicator.saturation is not None for indicator in specification.indicators]
        uncertain = ~atoms.given | atoms.weights[:, latent].any(axis=1)
        matters |= np.bincount(part, uncertain)[part] > 0
    (kept,) = np.nonzero(matters)
    return atoms.take(kept[np.argsort(atoms.query[kept], kind="stable")])


def _extremes(
    specification: Specification, pools: Pools, atoms: Atoms
) -> tuple[Array, Array, Array]:
    """Which atoms act monotonely, and the numbers treated that least and most favour exposure."""
    indicators, c = specification.indicators, pools.components
    monotone = atoms.given & (len(indicators) == 1 and indicators[0].saturation is None)
    first = pools.starts[atoms.pool]
    if pools.independent:  # the atom adds to the count and tells nothing else
        return monotone, atoms.size * (c.share[first] == 1), atoms.size * (c.share[first] > 0)
    # In a pool with a fixed count, uncounted members that are treated leave fewer for the rest.
    part = number_distinct(atoms.query, atoms.pool)
    monotone &= (pools.starts[atoms.pool + 1] == first + 1) & (c.count[first] != BY_RATE)
    monotone &= np.bincount(part, atoms.given & atoms.weights.any(axis=1))[part] == 0
    untreated = pools.size[atoms.pool] - c.count[first]
    return monotone, np.minimum(atoms.size, c.count[first]), np.maximum(atoms.size - untreated, 0)
