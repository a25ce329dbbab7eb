"""The valid ways to redraw an experiment, and the choice among them.

The choice looks at the design, the formula and the network, and never at outcomes. It goes by
*information*: the variance that a construction leaves in the arms of the units that it can use.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._arrays import Array, number_distinct
from ..._design.base import Assignment, Randomization
from ..._design.pools import Pools
from ..._design.saturations import Queues, Saturations, spans
from .layers import Arrangement, Layers
from .lottery import Lottery
from .reference import Chance, Draw, Reference, arm_variance, pilot_chances, pilot_rng
from .view import View

FISHER = "Fisher"
FOCAL = "focal units"
SEQUENTIAL = "focal units, in stages"
CLUSTERS = "focal clusters"
QUEUES = "focal units, saturations redrawn"
PAIRWISE = "pairwise, doubled"

_MOST_STAGES = 8
_BLOCKS_A_STAGE = 20
_STAGES_MUST_GAIN = 1.1
"""Stages must add this much information, since combining them loses a little."""
_PAIRWISE_WORTH = 1 / 3
"""What a unit of information is worth to the pairwise test, which doubles its p-value."""
_PILOTS = 8


@dataclass(frozen=True)
class Construction:
    """What a test redraws, and whose outcomes it may use.

    Attributes
    ----------
    known
        The units whose outcome the hypothesis fixes in every assignment of the `reference`. None
        if that is settled draw by draw.
    earlier
        The design and its layers, if there are stages before the one that `reference` redraws.
    again
        Picks the focal units or layers afresh, for a repeat. None if there is nothing to pick.
    layers
        The pick, if it was made without a look at the treatments that are redrawn.
    """

    method: str
    reference: Reference
    known: Array | None
    earlier: tuple[Lottery, Layers] | None = None
    again: Callable[[Chance], Construction] | None = None
    layers: Layers | None = None


Candidate = tuple[float, Callable[[Chance], Construction]]


def construct(view: View, design: Randomization, chance: Chance, *, staged: bool) -> Construction:
    """The construction with the most information. Without `staged`, it has a single stage."""
    if (pools := design.pools) is None:
        return _from_sampler(view, design, chance)
    if design.two_stage:
        return _two_stage(view, pools, chance, staged)
    lottery = Lottery.of(pools, view.observed)
    if not view.has_bar:
        return Construction(FISHER, Reference.of_lottery(view, lottery, chance), _all(view))
    return _best([_layered(view, lottery, staged), _pairwise(view, lottery.draw)], chance)


def repeated(first: Construction, chance: Chance, repeats: int) -> list[Construction]:
    """The construction with this many picks, or alone if every pick is the same.

    Whether they are the same is settled before the treatments that they redraw are looked at, so
    the one test that is then left needs no doubling.
    """
    if first.again is None:
        return [first]
    others = [first.again(replace(chance, repeat=repeat)) for repeat in range(1, repeats)]
    if (one := first.layers) is not None and all(
        other.layers is not None and np.array_equal(other.layers.layer, one.layer)
        for other in others
    ):
        return [first]
    return [first, *others]


def _from_sampler(view: View, design: Randomization, chance: Chance) -> Construction:
    """A design that can be drawn from, but not conditioned."""
    if design.stored_draws is None:
        reference = Reference.drawn(view, lambda rng, count: design.sample(rng, 0, count), chance)
    else:
        take = partial(design.sample, pilot_rng())
        reference = Reference.stored(view, take, design.stored_draws, chance)
    # That the bar never changes is symmetric in the observed assignment and the draws. Given their
    # unordered set either test is valid, so the choice between them costs nothing.
    if not view.has_bar or all(view.agrees(x, view.observed).all() for x in reference.batches()):
        return Construction(FISHER, reference, view.meets(view.observed))
    return Construction(PAIRWISE, reference, None)


def _two_stage(view: View, pools: Pools, chance: Chance, staged: bool) -> Construction:
    whole = Saturations(pools, view.observed, np.ones(len(pools.size), dtype=bool))
    fisher = Construction(FISHER, Reference.drawn(view, whole.draw, chance), _all(view))
    if not view.has_bar:
        return fisher
    block = np.full(len(pools.pool), -1)
    block[whole.members] = pools.pool[whole.members]
    arrangement = Arrangement(view, block, _values(view, whole.draw), clusters=len(pools.size))
    if arrangement.holds_nothing:
        return Construction(FISHER, fisher.reference, view.meets(view.observed))
    layers = arrangement.layers(1)

    def clusters(chance: Chance) -> Construction:
        picked = _repicked(view, whole.draw, arrangement, layers, chance)
        law = Saturations(pools, view.observed, picked.layer == 1)
        known = (picked.known_from == 1) & view.meets(view.observed)
        reference = Reference.drawn(view, law.draw, chance)
        return Construction(CLUSTERS, reference, known, again=clusters, layers=picked)

    def given_shares(chance: Chance) -> Construction:
        return _layered(view, Lottery.of(pools, view.observed), staged, FOCAL)[1](chance)

    def queues(span: tuple[float, float], chance: Chance) -> Construction:
        held = Queues.behind(Saturations.within(pools, view.observed, span), chance.rng(1))
        known = _steady(view, held, view.observed)
        again = partial(queues, span) if view.reads_treatments else None
        return Construction(QUEUES, Reference.drawn(view, held.draw, chance), known, again=again)

    # These constructions hold different parts of the assignment, so the choice must not see the
    # observed one. They are tried on assignments drawn for the purpose.
    rng = pilot_rng()
    pilots = [whole.draw(rng, 1) for _ in range(_PILOTS)]
    return _best(
        [
            (float(layers.information.sum()), clusters),
            *((_queue_worth(view, pools, pilots, s), partial(queues, s)) for s in spans(pools)),
            (_layered(view, Lottery.of(pools, pilots[0]), staged)[0], given_shares),
            _pairwise(view, whole.draw),
        ],
        chance,
    )


def _layered(view: View, lottery: Lottery, staged: bool, unheld: str = FISHER) -> Candidate:
    """Hold some members and redraw the rest, at once or layer by layer."""
    # Holding one member of a matched pair or triple all but holds the others.
    small = (lottery.counted & (lottery.size <= 3))[lottery.pool]
    block = number_distinct(np.where(small, -1 - lottery.pool, np.arange(len(small))))
    arrangement = Arrangement(view, np.where(lottery.free, block, -1), _values(view, lottery.draw))
    layers = arrangement.layers(1)
    stages = min(arrangement.blocks // _BLOCKS_A_STAGE, _MOST_STAGES)
    if staged and stages > 1:
        finer = arrangement.layers(stages)
        if finer.information.sum() > _STAGES_MUST_GAIN * layers.information.sum():
            layers = finer

    def build(chance: Chance) -> Construction:
        picked = _repicked(view, lottery.draw, arrangement, layers, chance)
        last = Reference.of_lottery(view, lottery.among(picked.layer == picked.stages), chance)
        known = (picked.known_from <= picked.stages) & view.meets(view.observed)
        if picked.stages > 1:
            return Construction(SEQUENTIAL, last, known, (lottery, picked), build, picked)
        if arrangement.holds_nothing:
            return Construction(unheld, last, known)
        return Construction(FOCAL, last, known, again=build, layers=picked)

    return float(layers.information.sum()), build


def _repicked(
    view: View, draw: Draw, arrangement: Arrangement, first: Layers, chance: Chance
) -> Layers:
    """This repeat's layers. It has a pilot of its own, whose noise decides among alike units."""
    if not (key := chance.blind_key):
        return first
    return arrangement.valued(_values(view, draw, key)).layers(first.stages, key)


def _pairwise(view: View, draw: Draw) -> Candidate:
    """Two independent arms differ with probability twice their variance."""
    rng, differing = pilot_rng(), 0.0
    for _ in range(_PILOTS):
        one, others = draw(rng, 1), draw(rng, _PILOTS)
        opposite = (view.arms(one) + view.arms(others) == 1) & view.agrees(others, one)
        differing += opposite.sum() / _PILOTS**2

    def build(chance: Chance) -> Construction:
        return Construction(PAIRWISE, Reference.drawn(view, draw, chance), None)

    return _PAIRWISE_WORTH * differing / 2, build


def _queue_worth(
    view: View, pools: Pools, pilots: list[Assignment], span: tuple[float, float]
) -> float:
    rng, total = pilot_rng(), 0.0
    for pilot in pilots:
        held = Queues.behind(Saturations.within(pools, pilot, span), rng)
        variance = arm_variance(pilot_chances(view, held.draw, 16))
        total += variance[_steady(view, held, pilot)].sum() * 16 / 15
    return total / len(pilots)


def _steady(view: View, held: Queues, assignment: Assignment) -> Array:
    """The units known under every share. All that follows a bar rises with the treatments."""
    return view.agrees(held.extremes(), assignment).all(axis=1) & view.meets(assignment)


def _values(view: View, draw: Draw, key: tuple[int, ...] = ()) -> Array:
    """The variance of each unit's arm, and a little for an arm too rare for the pilot to meet."""
    return arm_variance(pilot_chances(view, draw, key=key)) + 1e-4


def _best(candidates: list[Candidate], chance: Chance) -> Construction:
    return max(candidates, key=lambda candidate: candidate[0])[1](chance)


def _all(view: View) -> Array:
    return np.ones(len(view.rows), dtype=bool)
