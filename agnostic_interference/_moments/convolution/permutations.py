"""Shares that are permuted among the pools of a stratum.

Take a stratum of C pools, m_l of which get level l. Any one way to give c of them levels, with u_l
at level l, has probability prod_l m_l^(u_l) / C^(c) (falling powers). If each pool drew alone, it
would have prod_l (m_l / C)^u_l. So the pools are convolved as if they were independent, with u
carried along as further counts, and each outcome is then weighted by the ratio of the two.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array, firsts, gather, number_distinct, number_multisets, sum_by
from ..._design.pools import Pools
from ..._limits import check_limit
from .atoms import Atoms
from .count_laws import Laws, LogFalling, convolve_rows
from .work import Work


@dataclass(frozen=True)
class Parts:
    """What the members of one `pool` add to a query's counts: `law`, in the `touched` columns."""

    query: Array
    pool: Array
    law: Array
    touched: Array


class Strata:
    """Joins the parts of each query that lie in one stratum. Parts are given by query and pool."""

    def __init__(self, pools: Pools, query: Array, pool: Array) -> None:
        assert pools.permutation is not None
        self._pools, self._permutation = pools, pools.permutation
        self._joined = number_distinct(query, pools.block[pool])
        # The u_l are packed into 30-bit counts, so that adding the counts adds each of them.
        self._bits = int(np.bincount(self._joined).max(initial=1)).bit_length()
        self._per_count = 30 // self._bits
        self._levels = int(np.diff(self._permutation.starts).max())

    def marks(self) -> Array:
        """For each component, the u of one pool that drew it."""
        c = self._pools.components
        level = np.cumsum((np.diff(c.pool, prepend=-1) != 0) | (np.diff(c.share, prepend=-1) != 0))
        column, place = np.divmod(level - level[self._pools.starts[c.pool]], self._per_count)
        marks = np.zeros((len(level), -(-self._levels // self._per_count)), dtype=np.int64)
        marks[np.arange(len(level)), column] = 1 << (self._bits * place)
        return marks

    def join(self, laws: Laws, parts: Parts, needed: Array, work: Work) -> tuple[Laws, Parts]:
        """One part for each query and stratum, from `laws` that end in the marks.

        The new laws do not sum to 1, but to the factor by which the permutation changes the
        probability of the pinned pattern.
        """
        joined, lead = self._joined, firsts(self._joined)
        cap = np.full(laws.counts.shape[1], 2**30, dtype=np.int64)
        cap[: needed.shape[1]] = needed.max(axis=0)
        laws, law = _settled(laws, parts, needed)
        stratum = self._permutation.stratum[parts.pool[lead]]
        case = number_distinct(self._alike()[stratum], number_multisets(joined, law, len(lead)))
        example = firsts(case)
        self._check(np.bincount(joined)[example], stratum[example])
        chosen = np.flatnonzero(example[case[joined]] == joined)
        laws, total = convolve_rows(
            Laws.zero(len(cap)).then(laws),
            case[joined[chosen]],
            law[chosen] + 1,
            len(example),
            cap,
            work,
        )
        owner, entry = gather(laws.starts, total)
        counts, marks = np.hsplit(laws.counts[entry], [needed.shape[1]])
        log_ratio = self._log_ratio(marks, stratum[example][owner])
        kept = np.isfinite(log_ratio)
        mass = laws.mass[entry[kept]] * np.exp(log_ratio[kept])
        touched = sum_by(joined, parts.touched, len(lead)) > 0
        return (
            Laws.collect([(owner[kept], counts[kept], mass)], len(example)),
            Parts(parts.query[lead], parts.pool[lead], case, touched),
        )

    def _alike(self) -> Array:
        """A number for each stratum, shared by those with the same shares."""
        p = self._permutation
        return number_multisets(p.stratum, number_distinct(p.share), len(p.size))

    def _check(self, pools: Array, stratum: Array) -> None:
        from scipy.special import binom

        levels = np.diff(self._permutation.starts)[stratum]
        # At most this many u: with repeats allowed, and with each level used as often as it can be.
        room = np.add.reduceat(np.log1p(self._permutation.copies), self._permutation.starts[:-1])
        ways = np.minimum(binom(pools + levels - 1, pools), np.exp(np.minimum(room[stratum], 99)))
        check_limit(
            "tables",
            float(ways.sum()),
            "The exposures reach many clusters, among which many different shares are permuted",
            "Use moments=Simulated(...), smaller neighbourhoods or a subset",
        )

    def _log_ratio(self, marks: Array, stratum: Array) -> Array:
        p, ids = self._permutation, number_distinct(stratum, *marks.T)
        marks, stratum = marks[firsts(ids)], stratum[firsts(ids)]
        falling, size = LogFalling(int(p.size.max())), p.size[stratum]
        log, total = np.zeros(len(marks)), np.zeros(len(marks), dtype=np.int64)
        for rank in range(self._levels):
            column, place = divmod(rank, self._per_count)
            used = (marks[:, column] >> (self._bits * place)) & (2**self._bits - 1)
            # A stratum with fewer levels has used none of this one, whichever is read for it.
            copies = p.copies[np.minimum(p.starts[stratum] + rank, len(p.copies) - 1)]
            ways = falling(copies, np.minimum(used, copies))
            log += np.where(used <= copies, ways - used * np.log(copies / size), -np.inf)
            total += used
        return (log - falling(size, np.minimum(total, size)))[ids]


def _settled(laws: Laws, parts: Parts, needed: Array) -> tuple[Laws, Array]:
    """Each part's law, with a count that no other part adds to cut down to enough or nothing."""
    sole = parts.touched & (sum_by(parts.query, parts.touched, len(needed))[parts.query] == 1)
    enough = needed[parts.query] * sole
    law = number_distinct(parts.law, *enough.T)
    example = firsts(law)
    owner, entry = gather(laws.starts, parts.law[example])
    counts, enough = laws.counts[entry], enough[example][owner]
    own = counts[:, : needed.shape[1]]
    own[:] = np.where(enough > 0, enough * (own >= enough), own)
    return Laws.collect([(owner, counts, laws.mass[entry])], len(example)), law


def sorts(pools: Pools, atoms: Atoms, alike: Array) -> Array:
    """A number shared by queries that are `alike` and differ only by exchanging like pools.

    Two units that rest on no pool in common have a table that depends on their sorts alone.
    """
    part = number_distinct(atoms.query, atoms.pool)
    lead = atoms.take(firsts(part))
    within = number_multisets(part, atoms.roles(), len(lead.query))
    shape = number_distinct(pools.block[lead.pool], pools.law[lead.pool], within)
    return number_distinct(number_multisets(lead.query, shape, len(alike)), alike)
