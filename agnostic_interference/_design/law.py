"""The law of the assignment: the one thing that the rest of the package knows of a design.

A *member* is what was randomized: a unit, or a whole cluster. Assignments are by row of the data,
except those of the conditional laws, which are by member (see `Law.by_member`).

There are two kinds of law, so a new design need not write one: `PoolLaw` has a closed form, and
`SampledLaw` can only be drawn from.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import partial

import numpy as np

from .._arrays import Array
from .draws import Assignment, Sampler
from .lottery import Lottery, Stage
from .pools import Pools
from .residuals import Residuals
from .saturations import SaturationLottery


class Law(ABC):
    """A design matched to the data. Its defaults are those of a law that can only be drawn from.

    Attributes
    ----------
    description
        How the summary names the design.
    clusters
        Each row's cluster, if the design has clusters. A row without one is a cluster of its own.
    stored_draws
        How many draws there are, if they come from a matrix.
    """

    description: str
    clusters: Array | None = None
    stored_draws: int | None = None

    # What is randomized.

    @property
    @abstractmethod
    def member(self) -> Array:
        """Each row's member."""

    @property
    def follows(self) -> Array:
        """The member whose treatment each row takes, or -1 if the row is not eligible."""
        return self.member

    @property
    def assigns_saturations(self) -> bool:
        """Whether clusters are assigned a share before their units are randomized."""
        return False

    @property
    def treats_clusters(self) -> bool:
        """Whether the members are the clusters."""
        return self.clusters is not None and not self.assigns_saturations

    @property
    def moving_together(self) -> Array | None:
        """A label for each row: its cluster, whether stated or seen in the draws. None without."""
        return self.clusters

    @property
    def independent_blocks(self) -> Array | None:
        """A label for each row, such that different labels are drawn independently; if known."""
        return None

    @property
    def independent_members(self) -> bool:
        """Whether each member is known to be treated by a coin of its own."""
        return False

    @abstractmethod
    def reordered(self, order: Array) -> Law:
        """The same law of the same units, with the rows in this order."""

    # Draws.

    @abstractmethod
    def draw(self, rng: np.random.Generator, first: int, count: int) -> Assignment:
        """Assignments, one a column. Only stored draws look at the number of the `first`."""

    def draw_one(self, rng: np.random.Generator) -> Assignment:
        """One assignment, without the axis of draws."""
        drawn = self.draw(rng, int(rng.integers(self.stored_draws or 1)), 1)
        shares = None if drawn.saturation is None else drawn.saturation[:, 0]
        return Assignment(drawn.treated[:, 0].astype(np.int8), shares)

    def sampler(self) -> Sampler:
        """`draw`, for `seeded_draws`, which remembers the draws for as long as this is kept."""
        return partial(self.draw)

    def observed(self, treated: Array) -> Assignment:
        """The data's assignment: these treatments, and whatever else the design drew."""
        return Assignment(treated)

    # Conditioning.

    def given_counts(self, assignment: Assignment) -> Law:
        """The law as an analysis of this assignment takes it: any fixed counts are its own."""
        return self

    def draws_like(self, other: Law) -> bool:
        """Whether another result of `given_counts` is the same law."""
        return self is other

    def by_member(self, assignment: Assignment) -> Assignment:
        """One assignment as a column of treatments by member, and of saturations by cluster."""
        return Assignment(assignment.treated[:, None] == 1)

    @property
    def saturation_place(self) -> Array | None:
        """For each row, where its saturation stands in an assignment by member."""
        return None

    def lottery(self, assignment: Assignment) -> Lottery | None:
        """The treatments given any saturations, of which any members' can be held fixed.

        None if the law cannot be conditioned.
        """
        return None

    def saturation_lottery(self, assignment: Assignment) -> SaturationLottery | None:
        """Both stages, of which any clusters' can be held fixed. None without saturations."""
        return None

    # Moments.

    @property
    def propensity(self) -> Array | None:
        """Each row's exact probability of treatment, if that is known."""
        return None

    @property
    def can_be_treated(self) -> Array:
        """The rows that are not known never to be treated."""
        rate = self.propensity
        return np.ones(len(self.member), dtype=bool) if rate is None else rate > 0

    @property
    def left_to_chance(self) -> Array:
        """The rows whose treatment or saturation is not known to be certain."""
        return np.ones(len(self.member), dtype=bool)

    def chance_of_all(self, rows: Array, treated: bool) -> float:
        """Roughly, the chance that all the marked rows are treated, or none is. 1 if not known."""
        return 1.0

    @abstractmethod
    def stages(self, observed: Assignment) -> list[Stage]:
        """The treatment and then any saturations, as they fell. A treatment of -1 is not known.

        Each gives the moments of a weighted sum over its winners.
        """

    @abstractmethod
    def residuals(
        self, observed: Assignment, rng: np.random.Generator, least: int
    ) -> list[Residuals]:
        """The same, for statistics with no known moments. Each can be redrawn `least` times."""

    @property
    def closed_form(self) -> Pools | None:
        """What the exact probability engines work from. Only their chooser asks for it."""
        return None

    @property
    def is_exact(self) -> bool:
        """Whether probabilities can be had without simulation."""
        return self.closed_form is not None
