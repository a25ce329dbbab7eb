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
from ..._design.draws import Assignment
from ..._design.law import Law
from ..._design.lottery import Lottery
from ..._design.saturations import Queues, SaturationLottery
from .layers import Arrangement, Layers
from .reference import Draw, Reference, Streams, View, arm_variance, pilot_chances, pilot_rng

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
    again: Callable[[Streams], Construction] | None = None
    layers: Layers | None = None


Candidate = tuple[float, Callable[[Streams], Construction]]


def construct(
    view: View, law: Law, assignment: Assignment, streams: Streams, *, staged: bool
) -> Construction:
    """The construction with the most information. Without `staged`, it has a single stage.

    The `assignment` is the observed one, by row.
    """
    if (both_stages := law.saturation_lottery(assignment)) is not None:
        return _with_saturations(view, both_stages, streams, staged)
    if (lottery := law.lottery(assignment)) is None:
        return _from_draws(view, law, streams)
    if not view.term.has_bar:
        return Construction(FISHER, Reference.of_lottery(view, lottery, streams), _all(view))
    return _best([_layered(view, lottery, staged), _pairwise(view, lottery.draw)], streams)


def repeated(first: Construction, streams: Streams, repeats: int) -> list[Construction]:
    """The construction with this many picks, or alone if every pick is the same.

    Whether they are the same is settled before the treatments that they redraw are looked at, so
    the one test that is then left needs no doubling.
    """
    if first.again is None:
        return [first]
    others = [first.again(replace(streams, repeat=repeat)) for repeat in range(1, repeats)]
    if (one := first.layers) is not None and all(
        other.layers is not None and np.array_equal(other.layers.layer, one.layer)
        for other in others
    ):
        return [first]
    return [first, *others]


def _from_draws(view: View, law: Law, streams: Streams) -> Construction:
    """A design that can be drawn from, but not conditioned."""
    if law.stored_draws is None:
        reference = Reference.drawn(view, lambda rng, count: law.draw(rng, 0, count), streams)
    else:
        take = partial(law.draw, pilot_rng())
        reference = Reference.stored(view, take, law.stored_draws, streams)
    # That the bar never changes is symmetric in the observed assignment and the draws. Given their
    # unordered set either test is valid, so the choice between them costs nothing.
    if not view.term.has_bar or all(
        view.term.agrees(x, view.observed).all() for x in reference.batches()
    ):
        return Construction(FISHER, reference, view.meeting)
    return Construction(PAIRWISE, reference, None)


def _with_saturations(
    view: View, whole: SaturationLottery, streams: Streams, staged: bool
) -> Construction:
    fisher = Construction(FISHER, Reference.drawn(view, whole.draw, streams), _all(view))
    if not view.term.has_bar:
        return fisher
    values = _values(view, whole.draw)
    arrangement = Arrangement(view, whole.cluster, values, clusters=len(whole.share))
    if arrangement.holds_nothing:
        return Construction(FISHER, fisher.reference, view.meeting)
    layers = arrangement.layers(1)

    def clusters(streams: Streams) -> Construction:
        picked = _repicked(view, whole.draw, arrangement, layers, streams)
        law = whole.among(picked.layer == 1)
        known = (picked.known_from == 1) & view.meeting
        reference = Reference.drawn(view, law.draw, streams)
        return Construction(CLUSTERS, reference, known, again=clusters, layers=picked)

    def given_shares(streams: Streams) -> Construction:
        return _layered(view, whole.given_shares(view.observed), staged, FOCAL)[1](streams)

    def queues(span: tuple[float, float], streams: Streams) -> Construction:
        fixed = Queues.behind(whole.within(span, view.observed), streams.rng(1))
        known = _steady(view, fixed, view.observed)
        again = partial(queues, span) if view.reads_treatments else None
        return Construction(QUEUES, Reference.drawn(view, fixed.draw, streams), known, again=again)

    # These constructions hold different parts of the assignment, so the choice must not see the
    # observed one. They are tried on assignments drawn for the purpose.
    rng = pilot_rng()
    pilots = [whole.draw(rng, 1) for _ in range(_PILOTS)]
    return _best(
        [
            (float(layers.information.sum()), clusters),
            *((_queue_worth(view, whole, pilots, s), partial(queues, s)) for s in whole.spans()),
            (_layered(view, whole.given_shares(pilots[0]), staged)[0], given_shares),
            _pairwise(view, whole.draw),
        ],
        streams,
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

    def build(streams: Streams) -> Construction:
        picked = _repicked(view, lottery.draw, arrangement, layers, streams)
        last = Reference.of_lottery(view, lottery.among(picked.layer == picked.stages), streams)
        known = (picked.known_from <= picked.stages) & view.meeting
        if picked.stages > 1:
            return Construction(SEQUENTIAL, last, known, (lottery, picked), build, picked)
        if arrangement.holds_nothing:
            return Construction(unheld, last, known)
        return Construction(FOCAL, last, known, again=build, layers=picked)

    return float(layers.information.sum()), build


def _repicked(
    view: View, draw: Draw, arrangement: Arrangement, first: Layers, streams: Streams
) -> Layers:
    """This repeat's layers. It has a pilot of its own, whose noise decides among alike units."""
    if not (key := streams.blind_key):
        return first
    return arrangement.valued(_values(view, draw, key)).layers(first.stages, key)


def _pairwise(view: View, draw: Draw) -> Candidate:
    """Two independent arms differ with probability twice their variance."""
    rng, differing = pilot_rng(), 0.0
    for _ in range(_PILOTS):
        one, others = draw(rng, 1), draw(rng, _PILOTS)
        opposite = (view.term.arms(one) + view.term.arms(others) == 1) & view.term.agrees(
            others, one
        )
        differing += opposite.sum() / _PILOTS**2

    def build(streams: Streams) -> Construction:
        return Construction(PAIRWISE, Reference.drawn(view, draw, streams), None)

    return _PAIRWISE_WORTH * differing / 2, build


def _queue_worth(
    view: View, whole: SaturationLottery, pilots: list[Assignment], span: tuple[float, float]
) -> float:
    rng, total = pilot_rng(), 0.0
    for pilot in pilots:
        queues = Queues.behind(whole.within(span, pilot), rng)
        variance = arm_variance(pilot_chances(view, queues.draw, 16))
        total += variance[_steady(view, queues, pilot)].sum() * 16 / 15
    return total / len(pilots)


def _steady(view: View, queues: Queues, assignment: Assignment) -> Array:
    """The units known under every share. All that follows a bar rises with the treatments."""
    return view.term.agrees(queues.extremes(), assignment).all(axis=1) & view.term.meets(assignment)


def _values(view: View, draw: Draw, key: tuple[int, ...] = ()) -> Array:
    """The variance of each unit's arm, and a little for an arm too rare for the pilot to meet."""
    return arm_variance(pilot_chances(view, draw, key=key)) + 1e-4


def _best(candidates: list[Candidate], streams: Streams) -> Construction:
    return max(candidates, key=lambda candidate: candidate[0])[1](streams)


def _all(view: View) -> Array:
    return np.ones(len(view), dtype=bool)
