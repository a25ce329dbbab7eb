"""When an arm is too thin for a normal approximation."""

from __future__ import annotations

import math

from ..sample.diagnostics import ARM_NAMES, Diagnostics

SMALL_ARM = 30
RARE_OUTCOME = 10
ALIKE, SMALL_ALIKE_ARM = 0.5, 100
"""Where outcomes are this correlated within clusters, an arm needs this many clusters."""


def thin_arms(found: Diagnostics, *, alike: bool = False, rare: bool = False) -> list[str]:
    """A sentence for each thin arm. Not every method minds `alike` clusters or a `rare` outcome."""
    sentences = []
    for arm in (1, 0):
        name = f"The {ARM_NAMES[arm]} arm"
        if found.effective[arm] < SMALL_ARM:
            sentences.append(
                f"{name} has {found.size[arm]:,} units, worth {found.effective[arm]:.1f} "
                f"independent ones; {SMALL_ARM} are wanted."
            )
        elif found.sources[arm] < SMALL_ARM:
            sentences.append(
                f"{name}'s exposures come from effectively {found.sources[arm]:.1f} groups or "
                f"randomized units; {SMALL_ARM} are wanted."
            )
        elif alike and found.alike[arm] > ALIKE and found.sources[arm] < SMALL_ALIKE_ARM:
            sentences.append(
                f"{name} has effectively {found.sources[arm]:.1f} clusters, whose units are "
                f"much alike (correlation {found.alike[arm]:.2f}); {SMALL_ALIKE_ARM} are wanted."
            )
        elif rare and found.rarer[arm] < RARE_OUTCOME:
            sentences.append(
                f"{name} has effectively {found.rarer[arm]:.1f} cases of its rarer outcome; "
                f"{RARE_OUTCOME} are wanted."
            )
    return sentences


def decided_by_one(jump: float, variance: float, size: float) -> list[str]:
    """A sentence if one draw outweighs the rest. The contrast is taken `size` times."""
    if jump <= (spread := math.sqrt(max(variance, 0))) * (1 + 1e-9):
        return []
    return [
        f"The treatment of one unit or cluster can move the contrast by {jump / size:.3f}, "
        f"more than its standard deviation if nobody is affected ({spread / size:.3f})."
    ]
