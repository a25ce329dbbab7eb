"""The order in which members are uncovered, chosen from the design and the network alone.

Layer 0 stays as assigned, and stage k redraws layer k. A unit is imputable at stage k if all that
follows its bar rests on earlier layers. With one stage, the imputable units are the focal units of
Aronow (2012). The layers aim to leave as much as possible of each unit's exposure to be drawn once
the unit is imputable. Nothing here bears on the level, only on the power.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..._arrays import Array, Sparse, firsts, membership, number_distinct, rows_of
from ..._exposure.specification import Indicator
from ..._exposure.weights import Weights
from .reference import TermUnderTest

_ENTRIES = 500_000
_BUNDLES = 24
_ROUNDS = 50
_WORK = 5 * 10**7
_EASE = 0.05
_SEED = 0x1A7E25


@dataclass(frozen=True)
class Layers:
    """Each member's `layer`, and the first stage at which each unit is imputable.

    `information` is, for each stage, about how much variance of the imputable units' arms it draws.
    """

    layer: Array
    imputable_from: Array
    information: Array

    @property
    def stages(self) -> int:
        """How many layers are redrawn."""
        return len(self.information)


class LayerSearch:
    """What each unit needs to be imputable and what exposes it, by blocks that share a layer.

    Parameters
    ----------
    block
        A number for each member, shared by those that must stay together; -1 if it is not random.
    variance
        The variance of each unit's arm or dose.
    clusters
        If the blocks are the pools of a two-stage design, whose shares are random too, how many.
    """

    def __init__(
        self, term: TermUnderTest, block: Array, variance: Array, *, clusters: int = 0
    ) -> None:
        self._variance, self._clusters = variance, clusters
        self._dose = term.specification.dose
        self._block = block if clusters else _merged(term, block)
        self._size = clusters or int(self._block.max()) + 1
        bar: list[Weights | Indicator] = [
            *term.specification.given_treatments,
            *term.specification.conditions,
        ]
        empty = sp.csr_array((len(variance), self._size))
        self._needs = sp.csr_array(sum(map(self._weights, bar), empty) > 0).astype(float)
        exposing = sum(
            (_shares(self._weights(part)) for part in term.specification.contrast), empty
        )
        exposing = exposing / len(term.specification.contrast)
        self._exposing = sp.csr_array(exposing - exposing.multiply(self._needs))

    @property
    def all_imputable(self) -> bool:
        """Whether every unit is imputable from the start."""
        return not self._needs.nnz

    @property
    def blocks(self) -> int:
        """How many blocks there are to arrange."""
        return self._size

    def with_variances(self, variance: Array) -> LayerSearch:
        """The same, with other variances of the arms."""
        other = copy(self)
        other._variance = variance
        return other

    def layers(self, stages: int, key: tuple[int, ...] = ()) -> Layers:
        """Good layers for this many stages. Each `key` starts the search elsewhere."""
        found = (self._rated(self._search(stages, power, key), stages) for power in (1, 0.5))
        return max(found, key=lambda layers: layers.information.sum())

    def _rated(self, layer: Array, stages: int) -> Layers:
        imputable_from = np.ones(len(self._variance), dtype=np.int64)
        np.maximum.at(imputable_from, rows_of(self._needs), layer[self._needs.indices] + 1)
        stage = np.arange(1, stages + 2)
        undrawn = self._exposing @ (layer[:, None] >= stage)
        imputable = imputable_from[:, None] <= stage[:-1]
        left = undrawn if self._dose else _variance_left(undrawn)
        information = self._variance @ (imputable * -np.diff(left, axis=1))
        if not self._clusters:
            layer = np.append(layer, 0)[self._block]
        return Layers(layer, imputable_from, information)

    def _weights(self, part: Weights | Indicator) -> Sparse:
        """Units by blocks."""
        if isinstance(part, Indicator) and part.saturation is not None:
            cluster = part.saturation_place if self._clusters else None
            return membership(
                np.full(len(self._variance), -1) if cluster is None else cluster, self._size
            )
        weights = part.weights if isinstance(part, Indicator) else part
        return weights.summed(self._block, self._size).written_out()

    def _search(self, stages: int, power: float, key: tuple[int, ...]) -> Array:
        """Climb the expected information, with each block in a layer at random and independently.

        Starting from even odds lets the large-scale pattern form before any block commits, which
        finds better layers than moving one block at a time. The variance left is taken as
        this `power` of the share undrawn: 1/2 is nearer the truth, and 1 is steadier.
        """
        layer = np.full(self._size, stages)
        useful = (self._variance > 0) & (self._exposing.sum(axis=1) > 0)
        needs, exposing, variance = (
            self._needs[useful],
            self._exposing[useful],
            self._variance[useful],
        )
        (needed,) = np.nonzero(needs.sum(axis=0))
        if not len(needed):
            return layer
        always_last = exposing.sum(axis=1) - exposing[:, needed].sum(axis=1)
        needs, exposing = needs[:, needed], exposing[:, needed]
        needed_by, exposed_by = needs.T, exposing.T
        rng = np.random.default_rng([_SEED, *key])
        rounds = int(np.clip(_WORK / ((needs.nnz + exposing.nnz) * stages), 15, _ROUNDS))
        logit = 0.1 * rng.standard_normal((len(needed), stages + 1))
        for done in range(rounds):
            chance = _softmax(logit)
            before = np.cumsum(chance[:, :-1], axis=1)  # in a layer before stage 1, 2, ...
            imputable = np.exp(np.maximum(needs @ np.log(before), -300))
            undrawn = (exposing @ (1 - before) + always_last[:, None]).clip(0, 1) + _EASE
            drawn = -np.diff(undrawn**power, axis=1, append=_EASE**power)
            # The objective sums variance * imputable * drawn over units and stages. A block is
            # undrawn up to its own stage, and is one factor of `imputable` at every later stage.
            slope = np.diff(imputable, axis=1, prepend=0) * power * undrawn ** (power - 1)
            gain = np.zeros(logit.shape)
            gain[:, 1:] = np.cumsum(exposed_by @ (variance[:, None] * slope), axis=1)
            enabled = needed_by @ (variance[:, None] * imputable * drawn) / before
            gain[:, :-1] += np.cumsum(enabled[:, ::-1], axis=1)[:, ::-1]
            gain -= gain.max(axis=1, keepdims=True)
            # Steps differ at random, or alike blocks would all overshoot together.
            step = _ROUNDS / rounds * (1 + 8 * done / rounds) * rng.random((len(needed), 1)) ** 2
            logit += step * gain / np.maximum(-gain.min(axis=1, keepdims=True), 1e-300)
            logit = np.maximum(logit - logit.max(axis=1, keepdims=True), -8)
        # Blocks that are still undecided are drawn, so that alike ones do not all choose alike.
        layer[needed] = np.argmax(2 * logit + rng.gumbel(size=logit.shape), axis=1)
        return layer


def _merged(term: TermUnderTest, block: Array) -> Array:
    """Join the blocks that the same units need, and bundle those of very large groups."""
    if block.max() < 0:
        return block
    rng, random = np.random.default_rng(_SEED), block >= 0
    counts = [part.weights for part in term.specification.conditions if part.saturation is None]
    bar = [*term.specification.given_treatments, *counts]

    def checksums(by_member: list[Array]) -> Array:
        total = np.zeros(int(block.max()) + 1, dtype=np.int64)
        np.add.at(total, block[random], sum(by_member, np.zeros_like(block))[random])
        return total

    salt = rng.integers(2**62, size=len(term))
    needed = checksums([weights.transposed(salt) for weights in bar])
    block = _numbered(random, needed[block])
    counted = [*bar, *(part.weights for part in term.specification.contrast)]
    blocks = int(block.max()) + 1
    if sum(weights.summed(block, blocks).entries_in_groups for weights in counted) <= _ENTRIES:
        return block
    member = np.flatnonzero(random)[firsts(block[random])]
    in_groups = [weights.groups.members for weights in counted if weights.groups is not None]
    group = [members @ rng.integers(2**62, size=members.shape[1]) for members in in_groups]
    grouped = np.any([label[member] != 0 for label in group], axis=0)
    apart = ~grouped | (checksums([weights.transposed(salt) for weights in bar]) == 0)
    bundle = np.where(apart, -1 - np.arange(len(member)), rng.integers(_BUNDLES, size=len(member)))
    return _numbered(random, bundle[block], *(label[member][block] for label in group))


def _numbered(random: Array, *keys: Array) -> Array:
    block = np.full(len(random), -1)
    block[random] = number_distinct(*(key[random] for key in keys))
    return block


def _shares(weights: Sparse) -> Sparse:
    """Each row over its sum."""
    total = weights.sum(axis=1)
    return sp.diags_array(1 / np.where(total > 1e-300, total, 1)) @ weights


def _softmax(logit: Array) -> Array:
    odds = np.exp(logit)
    return odds / odds.sum(axis=1, keepdims=True)


def _variance_left(undrawn: Array) -> Array:
    """The share of an exposure's variance that is left while this share of its set is undrawn.

    Two normal sums that have a share r in common have signs with correlation (2 / pi) arcsin(r).
    """
    return 1 - 2 / np.pi * np.arcsin(np.clip(1 - undrawn, 0, 1))
