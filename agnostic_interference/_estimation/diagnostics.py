"""How much information a term rests on, and whether that is too little."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._designs.base import Randomization
from .._specification.sets import Specification
from .sample import Sample, kish

SMALL_ARM = 30
RARE_OUTCOME = 10
ARM_NAMES = ("unexposed", "exposed")


@dataclass(frozen=True)
class Diagnostics:
    """Pairs are (unexposed, exposed).

    Attributes
    ----------
    rarer
        The effective count of the rarer outcome in each arm.
    sources
        The effective number of groups, or randomized units, behind each arm's exposures.
    groups
        The independent groups of the design (the paper's M), if that is known.
    """

    size: tuple[int, ...]
    effective: tuple[float, ...]
    rarer: tuple[float, ...]
    sources: tuple[float, ...]
    least_propensity: float
    largest_weight: float
    groups: int | None
    largest_neighbourhood: int

    def concerns(self, cov_type: str) -> list[str]:
        """What is too thin for this variance estimator, and what to do about it."""
        found = []
        residual = "use cov_type='residual'"
        for arm, name in enumerate(ARM_NAMES):
            size, effective = self.size[arm], self.effective[arm]
            if effective < SMALL_ARM:
                ways = [residual] if cov_type == "choi" else []
                if self.least_propensity < 0.1:
                    ways.append(
                        "leave out units that are seldom in an arm with min_propensity= (the "
                        f"smallest propensity is {self.least_propensity:.2g})"
                    )
                ways.append(
                    "choose a contrast with larger arms, or report the bound as approximate"
                )
                found.append(
                    f"the {name} arm is effectively small: {size:,} units, worth {effective:.1f} "
                    f"independent ones where {SMALL_ARM} are wanted; {'; '.join(ways)}"
                )
            elif self.sources[arm] < SMALL_ARM:
                found.append(
                    f"the {name} arm's exposures come from about {self.sources[arm]:.0f} groups or "
                    f"randomized units where {SMALL_ARM} are wanted; "
                    f"{residual + ' and ' if cov_type == 'choi' else ''}report the bound as "
                    "approximate"
                )
            elif cov_type == "choi" and self.rarer[arm] < RARE_OUTCOME:
                found.append(
                    f"the {name} arm has effectively {self.rarer[arm]:.1f} cases of its rarer "
                    f"outcome where {RARE_OUTCOME} are wanted; {residual}"
                )
        return found


def diagnose(sample: Sample, specification: Specification, design: Randomization) -> Diagnostics:
    """The diagnostics of one term."""
    weights = [sample.inverse * (sample.arm == arm) for arm in (0, 1)]

    def count(w: Array) -> float:
        return (
            kish(w if sample.cluster is None else np.bincount(sample.cluster, w))
            if w.any()
            else 0.0
        )

    return Diagnostics(
        tuple(int(np.count_nonzero(w)) for w in weights),
        tuple(sample.effective_size(arm) for arm in (0, 1)),
        tuple(min(count(w * (sample.outcome != y)) for y in (0, 1)) for w in weights),
        tuple(_sources(sample, specification, design, w) for w in weights),
        float(sample.propensity.min()),
        float(sample.inverse.max()),
        _independent_groups(sample, specification, design),
        int(specification.neighbourhood_sizes(sample.rows).max()),
    )


def _sources(
    sample: Sample, specification: Specification, design: Randomization, w: Array
) -> float:
    """Spread each unit's weight over what it counts, and see how many things carry it."""
    fewest = np.inf
    for indicator in specification.contrast:
        sets = indicator.sets
        counted = (sets.listed if sets.groups is None else sets.groups.of_row)[sample.rows]
        carried = (w / np.maximum(np.diff(counted.indptr), 1)) @ counted
        if sets.groups is None and design.clusters is not None:
            carried = np.bincount(design.clusters, carried)
        if carried.any():
            fewest = min(fewest, kish(carried))
    return float(fewest)


def _independent_groups(
    sample: Sample, specification: Specification, design: Randomization
) -> int | None:
    """The fewer of the groups that hold analysed units and the random ones that they count."""
    if (blocks := design.blocks) is None:
        return None
    analysed = np.zeros(len(blocks.member), dtype=bool)
    analysed[sample.rows] = True
    pool = blocks.pool[blocks.member]
    group = blocks.member if blocks.independent else pool
    counted = np.any([sets.reached_from(analysed) for sets in specification.sets], axis=0)
    marks = (analysed, counted & blocks.is_random[pool])
    return min(int(np.count_nonzero(np.bincount(group[rows]))) for rows in marks)
