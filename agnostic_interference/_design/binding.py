"""Reading a design's rates and columns, and refusing an assignment that it could not give.

With several arms, probabilities and shares are given by label.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from .._arrays import Array, firsts, ragged_index
from .._errors import DataWarning, DesignError, is_number, show, some, warn
from .._inputs.data.table import Labels, Table
from .._inputs.data.values import clean
from .arms import Treatment, find_arm
from .pools import Pools, split_count

Rate: TypeAlias = float | str | Mapping[Any, float | str]

_ROUNDING = 0.0151
"""How far from 1 the arms' probabilities may sum, so that thirds can be typed as 0.33."""

RARE = 1e-4
"""Data that the design produces less often than this gets a warning."""
OUTSIDE = "(no label)"
_MATTERS = "The analysis rests on these units' assignment, so fill it in."


def read_rate(name: str, value: Any) -> Any:
    """Refuse anything but a number from 0 to 1, a column name, or a dict of these by arm."""
    if not isinstance(value, Mapping):
        if not (isinstance(value, str) or (is_number(value) and 0 <= value <= 1)):
            raise DesignError(
                f"{name} must be a number from 0 to 1 or the name of a column (with several arms, "
                f"a dict of these by label), not {show(value)}."
            )
        return value
    plain = all(map(pd.api.types.is_scalar, value))
    keys = set(map(clean, value)) - {None} if plain else set()
    if len(keys) < max(len(value), 2) or any(isinstance(v, Mapping) for v in value.values()):
        raise DesignError(
            f"{name} needs one entry for each of two or more arms, as in "
            f"{{'cash': 0.25, 'info': 0.25, 'control': 0.5}}. Got {show(value)}."
        )
    rates = {label: read_rate(f"{name}[{show(label)}]", rate) for label, rate in value.items()}
    check_total(name, np.array([sum(filter(is_number, rates.values()))]), complete=False)
    return rates


def shown_rate(rate: Rate) -> str:
    """A probability, for a description."""
    if isinstance(rate, Mapping):
        return ", ".join(f"{shown_rate(value)} ({label})" for label, value in rate.items())
    return rate if isinstance(rate, str) else f"{float(rate):g}"


def check_labels(name: str, rates: Mapping[Any, Any], treatment: Treatment) -> bool:
    """Refuse rates that leave out a compared arm. Returns whether they list the held ones too."""
    arms = treatment.arms
    if lacking := [a for a in (*arms.treated, *arms.control) if find_arm(a, rates) is None]:
        raise DesignError(
            f"{name} has no entry for {some(lacking)} of column {show(treatment.column)}. It lists "
            f"{some(rates)}. Give every arm's, under the label that the column uses."
        )
    return all(find_arm(label, rates) is not None for label in arms.held)


def check_total(name: str, total: Array, complete: bool) -> None:
    """Refuse rates that sum to more than 1 or, if they cover all arms, to less."""
    if (odd := (total > 1 + _ROUNDING) | (complete & (total < 1 - _ROUNDING))).any():
        raise DesignError(
            f"{name} must sum to 1 over the arms, but sums to {total[odd][0]:.4g}. Give every "
            "arm's, also of those that are not compared."
        )


def draw_arms(arms: list[Pools], rng: np.random.Generator) -> Array:
    """Each row's arm, or -1 if it is not eligible. `arms` has each arm's design against the rest.

    A member takes the arm whose stretch of [0, 1) holds its point. Independent points give
    independent arms. A pool's points (rank + u) / size, in random order, put in each arm its share
    of the members, rounded up or down at random.
    """
    first = arms[0]
    members = np.unique(first.follows[first.follows >= 0])
    ends = np.cumsum([pools.pool_rate[pools.pool[members]] for pools in arms], axis=0)
    check_total("p" if first.independent else "share", ends[-1], complete=True)
    point = rng.random(len(members))
    if not first.independent:
        order = np.argsort(first.pool[members] + point)
        pool, rank = ragged_index(first.size)
        point[order] = (rank + rng.random(len(first.size))[pool]) / first.size[pool]
    arm = np.full(len(first.pool) + 1, -1)
    arm[members] = (point >= ends[:-1] / ends[-1]).sum(axis=0)
    return arm[first.follows]


def read_groups(table: Table, columns: Any, needed: Array) -> Labels:
    """Strata or clusters. Rows that do not matter may lack one, and form a last group, OUTSIDE."""
    if columns is None:
        return Labels("The sample", np.zeros(len(table), dtype=np.int64), ["all units"])
    labels = table.labels(columns)
    missing = labels.codes < 0
    table.require(missing & needed, labels.what, _MATTERS)
    if not missing.any():
        return labels
    return Labels(
        labels.what, np.where(missing, len(labels.names), labels.codes), [*labels.names, OUTSIDE]
    )


def inside(groups: Labels) -> Array:
    """For each group, whether it is a real one."""
    return np.array([name is not OUTSIDE for name in groups.names])


def read_shares(table: Table, value: Any, needed: Array) -> Array:
    """A probability or a share for each row, from a number or a column; NaN where missing."""
    if not isinstance(value, str):
        return np.full(len(table), float(clean(value)))
    shares = table.numbers(value)
    table.require(np.isnan(shares) & needed, f"Column {show(value)}", _MATTERS)
    if (bad := (shares < 0) | (shares > 1)).any():
        raise DesignError(
            f"Column {show(value)} must lie between 0 and 1, but has "
            f"{some(np.unique(shares[bad]))} for {table.who(bad)}. "
            "If these are percentages, divide by 100."
        )
    return shares


def read_rates(table: Table, p: Any, treatment: Treatment | None, needed: Array) -> Array:
    """Each row's probability of the treated arm, given that it is in one of the two compared."""
    if not isinstance(p, Mapping):
        if treatment is not None and treatment.arms.held:
            listing = ", ".join(f"{show(label)}: ..." for label in treatment.labels[:8])
            raise DesignError(
                f"With more than two arms, p={show(p)} does not say how likely each was. Give "
                f"every arm's probability, as in p={{{listing}}}."
            )
        return read_shares(table, p, needed)
    assert treatment is not None
    complete = check_labels("p", p, treatment)
    rates = {label: read_shares(table, value, needed) for label, value in p.items()}
    check_total("p", np.sum(list(rates.values()), axis=0)[needed], complete)
    zero, one = (
        sum((rates[find_arm(arm, rates)] for arm in side), 0.0)
        for side in (treatment.arms.control, treatment.arms.treated)
    )
    either = np.broadcast_to(zero + one, len(table))
    table.require((either == 0) & needed, "A probability above 0 for either arm", "Check p.")
    with np.errstate(invalid="ignore"):
        return one / either


def per_group(values: Array, groups: Labels, what: str, noun: str, hint: str = "") -> Array:
    """The one value that each group has, 0 if it has none. Two values contradict the design."""
    low, high = np.full(len(groups.names), np.inf), np.full(len(groups.names), -np.inf)
    np.fmin.at(low, groups.codes, values)
    np.fmax.at(high, groups.codes, values)
    if (mixed := (high - low > 1e-9) & inside(groups)).any():
        raise DesignError(
            f"{what} must be the same throughout a {noun}, but varies within {noun} "
            f"{some(groups.names[g] for g in np.flatnonzero(mixed))}. Correct the data, or choose "
            f"the design that was really used.{hint}"
        )
    return np.where(np.isfinite(low), low, 0.0)


def require_treatment(table: Table, treatment: Treatment, matters: Array) -> None:
    """Refuse a missing treatment in the rows that matter."""
    table.require(
        (treatment.values < 0) & matters,
        f"The treatment {show(treatment.column)}",
        "They count as neighbours, or towards their stratum's or cluster's treated share. Fill in "
        "what they were assigned (0 if they could not be treated).",
    )


def in_same_group(groups: Array, rows: Array) -> Array:
    """The rows that share a group with any of `rows`."""
    return np.bincount(groups, rows)[groups] > 0


def unless_all(rows: Array) -> Array | None:
    """The mask, or None if it marks every row."""
    return None if rows.all() else rows


def independent_pools(
    table: Table,
    treatment: Treatment | None,
    needed: Array,
    free: Array,
    member: Array,
    rate: Array,
) -> Pools:
    """Members treated independently, checked against the observed assignment."""
    pools = Pools.of_rates(member, np.nan_to_num(rate), unless_all(free))
    if treatment is None:
        return pools
    require_treatment(table, treatment, needed)
    x = np.where(free, treatment.values, -1)
    if (impossible := (x >= 0) & (rate[member] == 1 - x)).any():
        raise DesignError(
            f"The design could not have produced column {show(treatment.column)}: "
            f"{table.who(impossible)} got the arm that has probability 0 for them. Check p, and "
            "which label is the treated one."
        )
    known = (np.bincount(member, x >= 0) > 0) & (rate > 0) & (rate < 1)
    rate, treated = rate[known], pools.treated_members(x)[known]
    # Overall, then by tenths of p. With unequal rates the binomial overstates the tails.
    band = (rate * 10).astype(int) + 1
    size, ones, total = (np.bincount(band, w, 1) for w in (np.ones(len(band)), treated, rate))
    size[0], ones[0], total[0] = len(rate), treated.sum(), rate.sum()
    used = size > 0
    warn_if_rare(ones[used], size[used], total[used] / size[used], lambda _: "were treated")
    return pools


def counted_pools(
    table: Table,
    treatment: Treatment | None,
    needed: Array,
    free: Array,
    member: Array,
    strata: Labels,
    share: Any,
) -> Pools:
    """A fixed number of members treated in each stratum: the observed number, or else `share`."""
    pool, matters = strata.codes[firsts(member)], in_same_group(strata.codes, needed) & free

    def shares(value: Any) -> Array:
        by_row = np.where(free, read_shares(table, value, matters), np.nan)
        return per_group(by_row, strata, f"The share {show(value)}", "stratum")

    if treatment is None:
        if share is None:
            raise DesignError(
                "There is no assignment to take the number treated from. State it with share=, "
                "as in Complete(share=0.5)."
            )
        return Pools.of_shares(member, pool, shares(share), unless_all(free))
    require_treatment(table, treatment, matters)
    none = np.zeros(len(strata.names))
    if share is not None:  # a share is of all who were eligible, the held arms included
        everyone = Pools.of_shares(member, pool, none, unless_all(treatment.eligible))
        if isinstance(share, Mapping):
            check_labels("share", share, treatment)
            stated = [(treatment.in_arm(k), shares(v), f"in {show(k)}") for k, v in share.items()]
        else:
            stated = [(treatment.values, shares(share), "treated")]
        checked = np.bincount(strata.codes, needed, len(none)) > 0
        remedy = "Correct share=, or leave it out to use the observed numbers."
        for in_arm, wanted, state in stated:
            count = np.bincount(pool, everyone.treated_members(in_arm))
            check_counts(count, everyone.size, wanted, checked, strata, remedy, state)
    return Pools.of_shares(member, pool, none, unless_all(free)).fixing(treatment.values)


def check_counts(
    count: Array,
    size: Array,
    share: Array,
    checked: Array,
    groups: Labels,
    remedy: str,
    state: str = "treated",
    absent: Array | int = 0,
) -> None:
    """Refuse treated counts that are not the share of their group, rounded up or down.

    Of a group's `size` members, `absent` are not counted, and any number of those may be treated.
    """
    low, extra = split_count(share, size)
    off = checked * np.maximum(low - absent - count, count - low - (extra > 0))
    if len(wrong := np.flatnonzero(off > 0)):
        worst, seen = int(np.argmax(off)), size - absent
        of_all = f" of {size[worst]:,}" if seen[worst] < size[worst] else ""
        raise DesignError(
            f"The design could not have produced the data: {count[worst]:.0f} of {seen[worst]} are "
            f"{state} in group {show(groups.names[worst])}, where the share is {share[worst]:g}"
            f"{of_all}, or {share[worst] * size[worst]:g}. {groups.what} has such counts in "
            f"{len(wrong):,} of {checked.sum():,} groups ({some(groups.names[g] for g in wrong)}), "
            f"off by up to {np.abs(count - share * seen)[wrong].max():.3g} from their share. "
            f"{remedy}"
        )


def warn_if_rare(ones: Array, size: Array, rate: Array, what: Callable[[int], str]) -> None:
    """Warn if any of these binomial counts is far out in a tail, allowing for their number."""
    if not len(ones):
        return
    from scipy.special import bdtr, bdtrc

    ones, size = ones.astype(np.int64), size.astype(np.int64)
    tail = np.minimum(bdtr(ones, size, rate), bdtrc(ones - 1, size, rate))
    worst = int(np.argmin(tail))
    if 2 * len(ones) * tail[worst] < RARE:
        warn(
            f"The design would very rarely produce this data: {ones[worst]:,} of {size[worst]:,} "
            f"{what(worst)}, where about {size[worst] * rate[worst]:,.1f} were expected. The bound "
            "is only valid under the design that was really used, so check it.",
            DataWarning,
        )
