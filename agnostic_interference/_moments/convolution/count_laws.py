"""Joint laws of a few counts: one pool's, and the convolution of several pools'.

A law stores only the outcomes that can happen. So an impossible event has probability exactly 0,
and a possible one has at least FLOOR, however far floating point would have underflowed.
"""

from __future__ import annotations

from dataclasses import dataclass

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
from ..._exposure.specification import reaches
from ..._limits import check_limit
from ..tables import FLOOR
from .footprints import Atoms
from .work import PART_EFFORT, Work


@dataclass(frozen=True)
class CountLaws:
    """Ragged rows of outcomes: `counts`, with probability `mass`."""

    starts: Array
    counts: Array
    mass: Array

    @classmethod
    def collect(cls, parts: list[tuple[Array, Array, Array]], n_laws: int) -> CountLaws:
        """From batches of (law, counts, mass), in any order and with repeats."""
        law, counts, mass = _merge(parts)
        order = np.argsort(law, kind="stable")
        return cls(offsets(np.bincount(law, minlength=n_laws)), counts[order], mass[order])

    @classmethod
    def zero(cls, width: int) -> CountLaws:
        """One law, under which every count is 0."""
        return cls(np.array([0, 1]), np.zeros((1, width), dtype=np.int64), np.ones(1))

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def lengths(self) -> Array:
        """The outcomes of each law."""
        return np.diff(self.starts)

    def then(self, more: CountLaws) -> CountLaws:
        """These laws, followed by more."""
        starts = np.concatenate([self.starts, more.starts[1:] + self.starts[-1]])
        counts = np.concatenate([self.counts, more.counts])
        return CountLaws(starts, counts, np.concatenate([self.mass, more.mass]))


def _combine(owner: Array, counts: Array, mass: Array) -> tuple[Array, Array, Array]:
    ids = number_distinct(owner, *counts.T)
    first = firsts(ids)
    return owner[first], counts.take(first, axis=0), np.maximum(np.bincount(ids, mass), FLOOR)


def _merge(parts: list[tuple[Array, Array, Array]]) -> tuple[Array, Array, Array]:
    owner, counts, mass = (np.concatenate(column) for column in zip(*parts))
    return _combine(owner, counts, mass)


class LogFalling:
    """Logs of falling powers n (n-1) ... (n-k+1), accurate even where n! is astronomical.

    The running sums of log n are kept in two parts, the coarse one exact, so that a difference
    of two of them loses no digits.
    """

    def __init__(self, largest: int) -> None:
        logs = np.log(np.maximum(np.arange(largest + 1), 1))
        coarse = np.round(logs * 2**16) / 2**16
        self._coarse, self._rest = np.cumsum(coarse), np.cumsum(logs - coarse)

    def __call__(self, n: Array, k: Array) -> Array:
        """For 0 <= k <= n."""
        return (self._coarse[n] - self._coarse[n - k]) + (self._rest[n] - self._rest[n - k])


class PoolCounts:
    """Computes the law of the counts that atoms of one pool produce, given those in T.

    `cap` is the largest value of each count that is worth telling apart. Where `levels` is not
    NaN, the count is no count of members: it is 1 if the pool's drawn share reaches that level.
    Outcomes whose probability is provably below `negligible` are skipped, if that is positive.
    `marks` has a row for each component: further counts, which drawing that component decides.
    """

    def __init__(
        self, pools: Pools, cap: Array, levels: Array, negligible: float, work: Work, marks: Array
    ) -> None:
        self._marks = marks
        self._pools, self._cap, self._levels, self._work = pools, cap, levels, work
        self._negligible = negligible
        self._falling = LogFalling(int(pools.size.max()))

    def __call__(self, atoms: Atoms, pool: Array) -> tuple[CountLaws, Array]:
        """A law for each query, and the log probability of its given pattern."""
        n, c = len(pool), self._pools.components
        seen, ones = (sum_by(atoms.query, v * atoms.given, n) for v in (atoms.size, atoms.ones))
        query, component = gather(self._pools.starts, pool)
        left = self._pools.size[pool[query]]
        log_mass = np.log(c.mass[component]) + self._log_pattern(
            component, left, c.count[component], seen[query], ones[query]
        )
        log_given = np.full(n, -np.inf)
        np.logaddexp.at(log_given, query, log_mass)
        possible = np.isfinite(log_mass)
        query, component, left = (
            query[possible],
            component[possible],
            left[possible] - seen[query[possible]],
        )
        mass = np.maximum(np.exp(log_mass[possible] - log_given[query]), FLOOR)

        latent = ~np.isnan(self._levels)
        marked = sum_by(atoms.query, atoms.weights * latent, n)[query] > 0
        counts = (marked & reaches(c.share[component, None], self._levels)).astype(np.int64)
        to_place = np.where(c.count[component] == BY_RATE, 0, c.count[component] - ones[query])

        free = atoms.take(np.flatnonzero(~atoms.given & atoms.weights[:, ~latent].any(axis=1)))
        free = free.take(np.lexsort((free.size, free.query)))
        starts = offsets(np.bincount(free.query, minlength=n))
        # A state is a branch (a query under one component), its counts, and the treated left.
        branch, state = np.arange(len(query)), np.column_stack([counts, to_place]).astype(np.int64)
        atom, done = starts[query], []
        while True:
            over = (atom == starts[query + 1])[branch]
            counts = np.hstack([state[over, :-1], self._marks[component[branch[over]]]])
            done.append((query[branch[over]], counts, mass[over]))
            branch, state, mass = branch[~over], state[~over], mass[~over]
            if not len(branch):
                return CountLaws.collect(done, n), log_given
            going = atom < starts[query + 1]
            index = np.minimum(atom, len(free.size) - 1)
            size, weights = free.size[index] * going, free.weights[index] * ~latent
            atom = atom + going
            step = _Step(component, left, size, weights, atom == starts[query + 1])
            branch, state, mass = self._advance(step, branch, state, mass)
            left = left - size

    def _advance(
        self, step: _Step, branch: Array, state: Array, mass: Array
    ) -> tuple[Array, Array, Array]:
        """Deal one more atom to each branch: each number of treated that it can receive.

        With t treated left among n members, k of the atom's m are treated with probability
        C(m, k) t^(k) (n - t)^(m - k) / n^(m), in falling powers. The others then face the same
        problem with t - k among n - m, so the product over the atoms is their joint law.
        """
        c = self._pools.components
        component, size, to_place = step.component[branch], step.size[branch], state[:, -1]
        by_rate, rate = c.count[component] == BY_RATE, c.share[component]
        least = np.where(by_rate, size * (rate == 1), size - (step.left[branch] - to_place)).clip(0)
        most = np.where(by_rate, size * (rate > 0), np.minimum(size, to_place))
        if self._negligible:  # Hoeffding's inequality, which holds without replacement too
            mean = size * np.where(by_rate, rate, to_place / step.left[branch])
            width = np.sqrt(size / 2 * np.log(np.maximum(mass / self._negligible, 1)))
            least = np.maximum(least, np.ceil(mean - width).astype(int))
            most = np.minimum(most, np.floor(mean + width).astype(int))
        outcomes, parts = np.maximum(most - least + 1, 0), []
        for batch in self._work.batches(outcomes):
            source, extra = ragged_index(outcomes[batch])
            source += batch.start
            k, b, m = least[source] + extra, branch[source], size[source]
            log_choices = self._falling(m, k) - self._falling(k, k)
            log_pattern = self._log_pattern(component[source], step.left[b], to_place[source], m, k)
            new = state.take(source, axis=0)
            new[:, :-1] = np.minimum(new[:, :-1] + k[:, None] * step.weights[b], self._cap)
            new[:, -1] = np.where(by_rate[source] | step.last[b], 0, new[:, -1] - k)
            parts.append(_combine(b, new, mass[source] * np.exp(log_choices + log_pattern)))
        return parts[0] if len(parts) == 1 else _merge(parts)

    def _log_pattern(self, component: Array, n: Array, count: Array, m: Array, k: Array) -> Array:
        """The log probability of one pattern with k ones on m members, out of n with `count`."""
        c = self._pools.components
        by_rate = c.count[component] == BY_RATE
        if by_rate.all():
            return _log_at_rate(c.share[component], m, k)
        possible = (k <= count) & (m - k <= n - count) & ~by_rate
        ones, seen, count = k * possible, m * possible, count * possible
        log = self._falling(count, ones) + self._falling(n - count, seen - ones)
        log = np.where(possible, log - self._falling(n, seen), -np.inf)
        if by_rate.any():
            log[by_rate] = _log_at_rate(c.share[component[by_rate]], m[by_rate], k[by_rate])
        return log


def _log_at_rate(rate: Array, m: Array, k: Array) -> Array:
    """The log probability of one pattern with k ones on m members treated independently."""
    with np.errstate(divide="ignore"):
        ones = k * np.log(np.where(k > 0, rate, 1))
        return ones + (m - k) * np.log1p(-np.where(m > k, rate, 0))


@dataclass(frozen=True)
class _Step:
    """By branch: its component, the members not yet dealt, and the atom to deal next."""

    component: Array
    left: Array
    size: Array
    weights: Array
    last: Array


def convolve_rows(
    laws: CountLaws, row: Array, law: Array, n_rows: int, cap: Array, work: Work
) -> tuple[CountLaws, Array]:
    """The law of the sum of each row's independent parts. Law 0 must be the zero law.

    Parts are added two by two, and each distinct sum is computed once for all rows.
    """
    work.charge(0, PART_EFFORT * len(row))
    row, law = np.divmod(np.sort(row.astype(np.int64) * len(laws) + law), len(laws))
    while True:
        lengths = np.bincount(row, minlength=n_rows)
        position = ragged_index(lengths)[1]
        left = np.flatnonzero((position % 2 == 0) & (position + 1 < lengths[row]))
        if not len(left):
            total = np.zeros(n_rows, dtype=np.int64)
            total[row] = law
            return laws, total
        ids = number_distinct(law[left], law[left + 1])
        example = left[firsts(ids)]
        sums = _convolve(laws, law[example], law[example + 1], cap, work)
        law[left] = len(laws) + ids
        laws, row, law = laws.then(sums), row[position % 2 == 0], law[position % 2 == 0]


def _convolve(laws: CountLaws, left: Array, right: Array, cap: Array, work: Work) -> CountLaws:
    pair, entry = gather(laws.starts, left)
    parts = []
    for batch in work.batches(laws.lengths[right[pair]], 0.85):
        source, other = gather(laws.starts, right[pair[batch]])
        own = entry[batch][source]
        counts = np.minimum(laws.counts.take(own, axis=0) + laws.counts.take(other, axis=0), cap)
        parts.append(_combine(pair[batch][source], counts, laws.mass[own] * laws.mass[other]))
    return (
        CountLaws.collect(parts, len(left))
        if parts
        else CountLaws(np.zeros(len(left) + 1, int), laws.counts[:0], laws.mass[:0])
    )


@dataclass(frozen=True)
class Parts:
    """What the members of one `pool` add to a query's counts: `law`, in the `touched` columns."""

    query: Array
    pool: Array
    law: Array
    touched: Array


class PermutedStrata:
    """Joins the parts of each query that lie in one stratum. Parts are given by query and pool.

    Take a stratum of C pools, m_l of which get level l. Any one way to give c of them levels, with
    u_l at level l, has probability prod_l m_l^(u_l) / C^(c) (falling powers). If each pool drew
    alone, it would have prod_l (m_l / C)^u_l. So the pools are convolved as if independent, with u
    carried along as further counts, and each outcome is then weighted by the ratio of the two.
    """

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

    def join(
        self, laws: CountLaws, parts: Parts, needed: Array, work: Work
    ) -> tuple[CountLaws, Parts]:
        """One part for each query and stratum, from `laws` that end in the marks.

        The new laws do not sum to 1, but to the factor by which the permutation changes the
        probability of the given pattern.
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
            CountLaws.zero(len(cap)).then(laws),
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
            CountLaws.collect([(owner[kept], counts[kept], mass)], len(example)),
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


def _settled(laws: CountLaws, parts: Parts, needed: Array) -> tuple[CountLaws, Array]:
    """Each part's law, with a count that no other part adds to cut down to enough or nothing."""
    sole = parts.touched & (sum_by(parts.query, parts.touched, len(needed))[parts.query] == 1)
    enough = needed[parts.query] * sole
    law = number_distinct(parts.law, *enough.T)
    example = firsts(law)
    owner, entry = gather(laws.starts, parts.law[example])
    counts, enough = laws.counts[entry], enough[example][owner]
    own = counts[:, : needed.shape[1]]
    own[:] = np.where(enough > 0, enough * (own >= enough), own)
    return CountLaws.collect([(owner, counts, laws.mass[entry])], len(example)), law


def sorts(pools: Pools, atoms: Atoms, alike: Array) -> Array:
    """A number shared by queries that are `alike` and differ only by exchanging like pools.

    Two units that rest on no pool in common have a table that depends on their sorts alone.
    """
    part = number_distinct(atoms.query, atoms.pool)
    lead = atoms.take(firsts(part))
    within = number_multisets(part, atoms.roles(), len(lead.query))
    shape = number_distinct(pools.block[lead.pool], pools.law[lead.pool], within)
    return number_distinct(number_multisets(lead.query, shape, len(alike)), alike)
