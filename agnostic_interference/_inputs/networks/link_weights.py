"""The weights of links. They are kept as given, and checked only when a dose asks for them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._arrays import Array, Sparse, entries_at
from ..._errors import DataError, count_of, quietly, show
from ..data.ids import Ids


@dataclass(frozen=True)
class EdgeWeights:
    """A number for each edge, and words for their `origin` that can follow "weighted by".

    `zeros` holds the ids at both ends of the edges that were left out for a weight of 0.
    Repeats add up if `additive`, as the entries of a sparse matrix do.
    """

    values: Array
    origin: str
    zeros: tuple[Any, Any] | None = None
    additive: bool = False
    by_kernel: bool = False

    def at(self, kept: Array) -> EdgeWeights:
        """Those of the edges that this mask keeps."""
        return self if kept.all() else replace(self, values=self.values[kept])


@dataclass(frozen=True)
class LinkWeights:
    """The weights of edges between distinct rows, which have these `ids`."""

    source: Array
    target: Array
    given: EdgeWeights
    directed: bool
    ids: Ids

    @classmethod
    def of(
        cls, source: Array, target: Array, given: EdgeWeights, directed: bool, ids: Ids, links: int
    ) -> LinkWeights | None:
        """None if each of the `links` that the edges make just counts once."""
        if given.additive and links < len(source):
            summed = sp.coo_array((given.values.astype(float), (source, target))).tocsr().tocoo()
            source, target, given = summed.row, summed.col, replace(given, values=summed.data)
        if given.zeros is None and not given.by_kernel and (given.values == 1).all():
            return None
        return cls(source, target, given, directed, ids)

    def differ(self) -> bool:
        """Whether they are anything but one positive number."""
        values = self.given.values
        return bool(len(values)) and not 0 < values.min() == values.max() < np.inf

    def matrix(self, name: str) -> Sparse:
        """The weight of each column's unit for each row's, or an error that names the bad links."""
        source, target, values = self.source, self.target, self.given.values.astype(float)
        self._check_values(name, values)
        if not self.directed:
            source, target = np.minimum(source, target), np.maximum(source, target)
        shape = (len(self.ids), len(self.ids))
        matrix = sp.csr_array((values, (source, target)), shape=shape)
        if matrix.nnz < len(values):  # repeats were added up: keep one of each instead
            places = source.astype(np.int64) * shape[0] + target
            order = np.argsort(places)
            source, target, values = source[order], target[order], values[order]
            first = np.diff(places[order], prepend=-1) != 0
            # A weight that was computed once from each end may differ by rounding.
            differs = ~first & ~np.isclose(values, np.roll(values, 1), rtol=1e-12, atol=0)
            self._refuse_repeats(name, source[differs], target[differs])
            least = np.minimum.reduceat(values, np.flatnonzero(first))
            matrix = sp.csr_array((least, (source[first], target[first])), shape=shape)
        if not self.directed:
            matrix = (matrix + matrix.T).tocsr()
        matrix.eliminate_zeros()
        self._check_zeros(name, matrix)
        return matrix

    def _check_values(self, name: str, values: Array) -> None:
        faults = {
            "a weight that is missing or no number": np.isnan(values),
            "an infinite weight": np.isinf(values),
            "a negative weight": np.isfinite(values) & (values < 0),
        }
        found = [
            f"{fault} on {self._named(self.source[bad], self.target[bad])}"
            for fault, bad in faults.items()
            if bad.any()
        ]
        if found:
            raise DataError(
                f"Network {show(name)}, weighted by {self.given.origin}, has {'; '.join(found)}. "
                "A dose needs a finite weight of 0 or more on every link. Correct these weights, "
                "or remove the links."
            )

    def _check_zeros(self, name: str, matrix: Sparse) -> None:
        """Refuse a link that is also listed with a weight of 0."""
        if self.given.zeros is None:
            return
        with quietly():
            source, target = (self.ids.locate(end, name) for end in self.given.zeros)
        known = (source >= 0) & (target >= 0)
        source, target = source[known], target[known]
        linked = entries_at(matrix, source, target) != 0
        self._refuse_repeats(name, source[linked], target[linked])

    def _refuse_repeats(self, name: str, source: Array, target: Array) -> None:
        if len(source):
            raise DataError(
                f"Network {show(name)}, weighted by {self.given.origin}, repeats "
                f"{self._named(source, target)} with different weights. List each link once, with "
                "the sum or the mean of its weights, say."
                + ("" if self.directed else " In an undirected network, both ways are one link.")
            )

    def _named(self, source: Array, target: Array, most: int = 5) -> str:
        """How many distinct links these are, and the first few by their ids."""
        if not self.directed:
            source, target = np.minimum(source, target), np.maximum(source, target)
        labels, arrow = self.ids.labels, "->" if self.directed else "--"
        places = np.unique(source.astype(np.int64) * len(labels) + target)
        pairs = zip(*np.divmod(places[:most], len(labels)))
        text = ", ".join(f"{show(labels[i])} {arrow} {show(labels[j])}" for i, j in pairs)
        more = f" and {len(places) - most:,} more" if len(places) > most else ""
        return f"{count_of(len(places), 'link')} ({text}{more})"
