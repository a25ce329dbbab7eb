"""The least propensity of each unit over every value that its T can take."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._arrays import Array, gather, number_distinct, offsets, ragged_index
from ..._design.pools import BY_RATE, Pools
from ..._exposure.specification import Specification
from ..._limits import check_limit
from ..tables import MARGIN
from .atoms import Atoms
from .joint import joint_arms
from .work import Work


def lowest_propensity(
    specification: Specification, pools: Pools, atoms: Atoms, threshold: Array
) -> Array:
    """By query and arm, the minimum of P(Z = arm | T) over the possible T.

    A pinned pattern matters only through the number treated in each atom. Those numbers are
    enumerated, except where the chance of exposure is monotone in them and two extremes do.

    With one indicator, exposure is a count reaching a threshold. Under independent coins a treated
    pinned member only adds to that count. Under a fixed count, one that is not counted only leaves
    one treated fewer for the rest of its pool: switching off one of those at random turns the law
    given k into that given k + 1, and cannot raise the count. Either way P(exposed | T) is monotone
    in each atom, so both arms are least likely with every atom at one end of its range.
    """
    n = len(threshold)
    atoms = _relevant(specification, pools, atoms)
    monotone, against, towards = _extremes(specification, pools, atoms)
    radix = np.where(atoms.pinned & ~monotone, atoms.size + 1, 1)
    starts = offsets(np.bincount(atoms.query, minlength=n))
    logs = np.concatenate([[0], np.cumsum(np.log(radix))])
    extremes = np.where(np.bincount(atoms.query, monotone, n) > 0, 2, 1)
    n_held = 2 ** len(specification.given_exposures)
    scenarios = np.round(np.exp(np.minimum(np.diff(logs[starts]), 100))) * extremes * n_held
    check_limit(
        "tables",
        float(scenarios.sum()),
        "What is held fixed can take too many values to check each unit's positivity",
        "Hold fewer neighbours fixed, or an exposure(...) of them instead",
    )
    place = np.round(np.exp(logs[:-1] - logs[starts[atoms.query]])).astype(np.int64)
    query, number = ragged_index(scenarios.astype(np.int64))
    number, held = np.divmod(number, n_held)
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
            specification, pools, imagined, [threshold[query[batch]]], [held[batch]], work
        )
        possible = np.isfinite(joint.log_condition)
        np.minimum.at(lowest, query[batch][possible], joint.cells[possible, :MARGIN])
    return lowest


def _relevant(specification: Specification, pools: Pools, atoms: Atoms) -> Atoms:
    """In order of query, without pinned atoms that tell nothing about any count."""
    matters = atoms.weights.any(axis=1)
    if not pools.independent:
        part = number_distinct(atoms.query, pools.block[atoms.pool])
        latent = [indicator.saturation is not None for indicator in specification.indicators]
        uncertain = ~atoms.pinned | atoms.weights[:, latent].any(axis=1)
        matters |= np.bincount(part, uncertain)[part] > 0
    (kept,) = np.nonzero(matters)
    return atoms.take(kept[np.argsort(atoms.query[kept], kind="stable")])


def _extremes(
    specification: Specification, pools: Pools, atoms: Atoms
) -> tuple[Array, Array, Array]:
    """Which atoms act monotonely, and the numbers treated that least and most favour exposure."""
    indicators, c = specification.indicators, pools.components
    monotone = atoms.pinned & (len(indicators) == 1 and indicators[0].saturation is None)
    first = pools.starts[atoms.pool]
    if pools.independent:  # the atom adds to the count and tells nothing else
        return monotone, atoms.size * (c.share[first] == 1), atoms.size * (c.share[first] > 0)
    # In a pool with a fixed count, uncounted members that are treated leave fewer for the rest.
    part = number_distinct(atoms.query, atoms.pool)
    monotone &= (pools.starts[atoms.pool + 1] == first + 1) & (c.count[first] != BY_RATE)
    monotone &= np.bincount(part, atoms.pinned & atoms.weights.any(axis=1))[part] == 0
    untreated = pools.size[atoms.pool] - c.count[first]
    return monotone, np.minimum(atoms.size, c.count[first]), np.maximum(atoms.size - untreated, 0)
