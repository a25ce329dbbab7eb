"""The design that treats whole clusters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Array, firsts, single_out
from .._errors import DesignError, show
from .._inputs.data.frames import as_list
from .._inputs.data.table import Labels, Table
from .arms import Treatment
from .base import Design
from .binding import (
    OUTSIDE,
    counted_pools,
    in_same_group,
    independent_pools,
    inside,
    per_group,
    read_groups,
    read_rates,
    require_treatment,
)
from .by_arm import Rate, shown_rate
from .law import Law
from .pool_laws import PoolLaw
from .units import among, column_names, listed, settle_arguments


@dataclass(frozen=True, repr=False)
class Clustered(Design):
    """Whole clusters are treated.

    Parameters
    ----------
    cluster : str or list of str
        The column, or columns, that form the clusters.
    p : float, str or dict, optional
        Each cluster is treated independently with this probability. Without it, a fixed number
        of clusters is treated: the observed number. With several arms, a dict by label.
    strata : str or list of str, optional
        The number is fixed within each of these strata.
    share : float, str or dict, optional
        The treated share of clusters, for planning. Given an assignment, it is checked against it.
    eligible : str or boolean mask, optional
        The units that could be treated, as in ``"poor == 1"``. The others never are, though
        they belong to their cluster.

    Examples
    --------
    >>> from agnostic_interference import Clustered
    >>> Clustered("school", strata="district")
    Clustered(cluster='school', strata='district')
    """

    cluster: str | Sequence[str]
    p: Rate | None = None
    strata: str | Sequence[str] | None = None
    share: Rate | None = None
    eligible: Any = None

    _CANNOT_HOLD = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "cluster", column_names("cluster", self.cluster))
        settle_arguments(self, rates=["p", "share"], names=["strata"])
        if self.p is not None and (self.strata is not None or self.share is not None):
            raise DesignError(
                "With p, clusters are treated independently, so strata and share have no part. "
                "Leave out p for a fixed number of clusters, or make p a column to vary it."
            )

    def _holding(self, table: Table, treatment: Treatment) -> Treatment:
        if not treatment.held.any():
            return treatment
        clusters = read_groups(table, self.cluster, np.zeros(len(table), dtype=bool))
        known = np.where(treatment.label < 0, np.nan, treatment.held)
        whole = self._by_cluster(known, clusters, treatment) > 0
        held = treatment.held | (whole & inside(clusters))[clusters.codes]
        return replace(treatment, held=held, values=treatment.values * ~held)

    def _cluster_rows(self, table: Table, treatment: Treatment | None) -> Array:
        label = np.unique(
            apart(read_groups(table, self.cluster, np.zeros(len(table), dtype=bool))),
            return_inverse=True,
        )[1]
        # A row that takes its cluster's treatment, if there is one, and whose treatment is known.
        unknown = np.zeros(len(table), dtype=bool) if treatment is None else treatment.values < 0
        order = np.lexsort((unknown, ~self._free(table, treatment)))
        return order[firsts(label[order])][label]

    def _bind(self, table: Table, treatment: Treatment | None, needed: Array) -> Law:
        free = self._free(table, treatment)
        needed = needed & free
        clusters = read_groups(table, self.cluster, needed)
        member, name = clusters.codes, f"Clustered by {listed(self.cluster)}"
        outside = ~inside(clusters)[member]
        if treatment is not None:
            require_treatment(table, treatment, needed)
            seen = free & (treatment.values >= 0)
            x = np.where(seen, treatment.values, np.nan)
            by_cluster = self._by_cluster(x, clusters, treatment)
            # A cluster's treatment is known from any one of its eligible units.
            known = in_same_group(member, seen) & ~outside
            values = np.where(known, by_cluster[member], -1).astype(np.int8) * free
            treatment = replace(treatment, values=values)
        if self.p is not None:
            by_row = np.where(free, read_rates(table, self.p, treatment, needed), np.nan)
            rate = per_group(by_row, clusters, f"p ({show(self.p)})", "cluster")
            rate[np.bincount(member, ~np.isnan(by_row)) == 0] = np.nan
            pools = independent_pools(table, treatment, needed, free, member, rate)
            name += f", p = {shown_rate(self.p)}{among(self)}"
            return PoolLaw(name, pools, clusters=apart(clusters))
        matters = in_same_group(member, needed) & free
        eligible = free if treatment is None else treatment.eligible
        strata = cluster_strata(table, self, clusters, matters, eligible)
        by_row_strata = replace(strata, codes=strata.codes[member])
        pools = counted_pools(table, treatment, needed, free, member, by_row_strata, self.share)
        name += "" if self.strata is None else f" within {listed(self.strata)}"
        return PoolLaw(name + among(self), pools, clusters=apart(clusters), fixes_counts=True)

    def _by_cluster(self, values: Array, clusters: Labels, treatment: Treatment) -> Array:
        hint = nesting_hint(self)
        if not hint and treatment.eligible.all():
            hint = " If only some units of a cluster could be treated, say which with eligible=."
        return per_group(values, clusters, f"Treatment {show(treatment.column)}", "cluster", hint)


def cluster_strata(
    table: Table, design: Any, clusters: Labels, matters: Array, counted: Array
) -> Labels:
    """The stratum of each cluster, from its `counted` rows. Rows in no cluster are set apart."""
    strata = read_groups(table, design.strata, matters)
    what, hint = f"The stratum {design.strata!r}", nesting_hint(design)
    stated = counted & inside(strata)[strata.codes]
    found = per_group(np.where(stated, strata.codes, np.nan), clusters, what, "cluster", hint)
    placed = (np.bincount(clusters.codes, stated) > 0) & inside(clusters)
    used, codes = np.unique(np.where(placed, found, len(strata.names)), return_inverse=True)
    names = [*strata.names, OUTSIDE]
    return Labels(strata.what, codes, [names[int(code)] for code in used])


def nesting_hint(design: Any) -> str:
    """The call to offer where a cluster's label may have been used again in another stratum."""
    if design.strata is None:
        return ""
    columns = list(dict.fromkeys([*as_list(design.strata), *as_list(design.cluster)]))
    if len(columns) == len(as_list(design.cluster)):
        return ""
    rest = repr(replace(design, cluster=columns)).split(f"cluster={tuple(columns)!r}", 1)
    call = repr(columns).join(rest)
    return f" If clusters are numbered anew in each stratum, name them by both: {call}."


def apart(clusters: Labels) -> Array:
    """The clusters, with a label of its own for each row that is in none."""
    return single_out(clusters.codes, ~inside(clusters)[clusters.codes])


def __getattr__(name: str) -> Any:
    """A TwoStage that release 0.1.0 pickled looks for its class here."""
    if name != "TwoStage":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .two_stage import TwoStage

    return TwoStage
