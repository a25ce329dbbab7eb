"""Unit and pair probabilities under a design of pools, without simulation.

Two engines give the same exact numbers. The general one takes every specification and design. The
one in `counts` takes a single exposure, which is the usual case, and is much faster where the
members are independent coins. Where neither is quick, it approximates the pair table.
"""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property

from .._arrays import Array
from .._design.draws import Assignment
from .._design.pools import Pools
from .._errors import TooLargeError
from .._exposure.specification import Specification
from .convolution.general import GeneralProbabilities
from .convolution.work import TooSlow
from .counts.moments import has_steady_pools
from .counts.reading import Counts, Rule
from .counts.table import CountTable, equal_coin_propensities
from .tables import PairTable, Propensities

PATIENCE, PATIENCE_PER_UNIT = 2.5e7, 1e3
"""The effort that the general engine may spend before another way is sought: about 2.5 seconds, and
one more for each 10,000 units."""
LONG_PATIENCE = 5e8
"""The effort that it may spend once an approximate table has failed its check: about a minute."""
REPAIRS = 3e6
"""This effort, and a fifth of that, goes to exact tables for the most doubtful approximate ones."""


class ExactProbabilities:
    """Probabilities for the units in `rows`, given the T that the assignment produced."""

    def __init__(
        self, specification: Specification, pools: Pools, assignment: Assignment, rows: Array
    ) -> None:
        self._inputs = specification, pools, assignment, rows
        self._rule = rule = Rule.of(specification) if has_steady_pools(pools) else None
        # The general engine keeps whole groups whole, so it is the quicker one for them.
        listed = rule is not None and rule.exposure.weights.groups is None and len(rows) > 0
        coins = listed and pools.independent and self._counts.common_rate is not None
        self._binomial = coins and self._counts.unweighted

    @cached_property
    def _general(self) -> GeneralProbabilities:
        return GeneralProbabilities(*self._inputs)

    @cached_property
    def _counts(self) -> Counts:
        assert self._rule is not None
        return Counts.of(self._rule, *self._inputs[1:])

    @cached_property
    def _propensities(self) -> Propensities:
        if self._binomial:
            return equal_coin_propensities(self._counts)
        return self._general.propensities()

    def propensities(self) -> Propensities:
        """Each unit's propensities. They are always exact."""
        return self._propensities

    def pair_table(self, units: Array, exact: bool = False) -> PairTable:
        """The table of the analysed units, given by their places in `rows`, in increasing order.

        Unless it must be `exact`, it is approximate where exact would be slow, and says so.
        """
        if self._binomial:
            return self._count_table(units).equal_coins()
        if self._rule is None:
            return self._general.pair_table(units)
        patience = PATIENCE + PATIENCE_PER_UNIT * len(units)
        if not exact or self._inputs[1].independent:  # else there is no other exact way
            with suppress(TooSlow, TooLargeError):
                return self._general.pair_table(units, patience)
        refusal = None
        try:
            table = self._count_table(units).quickest(
                lambda pairs: self._general.first_tables(units[pairs], REPAIRS + patience / 5),
                exact=exact,
            )
            if table is not None:
                return table
        except TooLargeError as error:  # the slow way may still fit, if it keeps groups whole
            refusal = error
        try:
            return self._general.pair_table(units)
        except TooLargeError as error:
            hint = ' Without moments="exact", an approximation is tried.' if exact else ""
            raise TooLargeError(f"{refusal or error}{hint}") from None

    def patient_table(self, units: Array) -> PairTable | None:
        """The exact table in place of an approximate one, unless it is too slow even for that."""
        with suppress(TooSlow, TooLargeError):
            return self._general.pair_table(units, LONG_PATIENCE)
        return None

    def _count_table(self, units: Array) -> CountTable:
        return CountTable(self._counts.take(units), self._propensities.observed[units])
