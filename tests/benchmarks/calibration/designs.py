"""Random places and designs. Assignments are drawn here, not by the package under study."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import agnostic_interference as ai

UNIT_LEVEL = (
    "Bernoulli",
    "unequal propensities",
    "complete",
    "strata",
    "matched pairs",
    "held arms",
    "eligible",
    "custom",
)
CLUSTERED = ("clusters", "fixed number of clusters")
TWO_STAGE = ("two-stage", "permuted saturations")
DESIGNS = (*UNIT_LEVEL, *CLUSTERED, *TWO_STAGE)


@dataclass(frozen=True)
class Lottery:
    """A design as the user would state it, and `draw(rng)`: its columns under one assignment."""

    data: pd.DataFrame
    design: object
    draw: Callable
    options: dict = field(default_factory=dict)


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def place(rng, name, most):
    """20 to `most` units in compact villages of unequal size, or 8 to 300 randomized villages."""
    if name in UNIT_LEVEL:
        mean = rng.uniform(3, 10)
        villages = log_uniform(rng, 20, most) / mean
    else:
        villages = log_uniform(rng, 8, min(300, most / 3))
        mean = log_uniform(rng, 3, min(30, 1.5 * most / villages))
    spread = rng.choice([0.2, 0.6, 1.0])
    sizes = rng.lognormal(np.log(mean) - spread**2 / 2, spread, int(np.ceil(villages)))
    return settle(rng, np.maximum(sizes.round(), 2).astype(int))


def settle(rng, sizes):
    """Compact villages of these sizes."""
    village = np.repeat(np.arange(len(sizes)), sizes)
    n = len(village)
    # Rows follow a path that winds through the square, so neighbouring rows are close in space.
    east, north = rng.random((2, n)) ** rng.uniform(1, 1.6)
    strip = np.floor(north * np.sqrt(len(sizes)))
    order = np.lexsort([east * (-1) ** strip, strip])
    ward = rng.integers(2, size=n)
    return pd.DataFrame(
        {"village": village, "ward": ward, "east": east[order], "north": north[order]}
    )


def in_turn(members, turn):
    return members[turn % len(members)]


def villages(rng, count, mean, spread=0.2):
    sizes = rng.lognormal(np.log(mean) - spread**2 / 2, spread, int(count))
    return settle(rng, np.maximum(sizes.round(), 2).astype(int))


def about(rng, low, high):
    """Villages that hold about `low` to `high` units in all."""
    mean = rng.uniform(4, 10)
    return villages(rng, np.ceil(log_uniform(rng, low, high) / mean), mean)


def treated_share(rng, low=0.25, high=0.75):
    return float(rng.choice([0.5, round(rng.uniform(low, high), 2)]))


def fixed_counts(rng, pool, count):
    """Treat ``count[pool]`` members of each pool at random."""
    order = np.lexsort([rng.random(len(pool)), pool])
    rank = np.empty(len(pool), int)
    rank[order] = np.arange(len(pool)) - np.searchsorted(pool[order], pool[order])
    return (rank < count[pool]).astype(int)


def blocks(n, size):
    return np.minimum(np.arange(n) // size, max(n // size - 1, 0))


def counts(pool, share):
    size = np.bincount(pool)
    return np.clip(np.round(share * size), 1, size - 1)


def coins(p, n):
    return lambda rng: (rng.random(n) < p).astype(int)


def shuffles(pool, share):
    count = counts(pool, share)
    return lambda rng: fixed_counts(rng, pool, count)


def lottery(rng, name, most):
    data = place(rng, name, most)
    p = float(rng.choice([0.5, round(rng.uniform(0.15, 0.85), 2)]))
    return randomize(rng, data, name, p)


def randomize(rng, data, name, p):
    """The design of this name, treating about a share `p` of these units."""
    if name in TWO_STAGE:
        return two_stage(rng, data, permuted=name == "permuted saturations")
    if name == "held arms":
        return held_arms(rng, data, p)
    make = by_cluster if name in CLUSTERED else {"eligible": eligible, "custom": custom}.get(name)
    design, draw = (make or by_unit)(rng, data, name, p)
    return Lottery(data, design, lambda rng: {"X": draw(rng)})


def by_unit(rng, data, name, p):
    n = len(data)
    if name == "Bernoulli":
        return ai.Bernoulli(p), coins(p, n)
    if name == "unequal propensities":
        depth = rng.uniform(2, 9) * (rng.random(n) if rng.random() < 0.5 else rng.random(n) < 0.5)
        data["p"] = 2.0 ** -(1 + depth.round())
        return ai.Bernoulli("p"), coins(data["p"].to_numpy(), n)
    if name == "complete":
        return ai.Complete(), shuffles(np.zeros(n, int), p)
    pool = blocks(n, 2 if name == "matched pairs" else int(log_uniform(rng, 4, 50)))
    data["stratum"] = pool
    return ai.Stratified("stratum"), shuffles(pool, p)


def by_cluster(rng, data, name, p, **eligibility):
    village = data["village"].to_numpy()
    m = village.max() + 1
    if name == "clusters":
        design, draw = ai.Clustered("village", p, **eligibility), coins(p, m)
    else:
        pool = blocks(m, rng.choice([2, 6, m]))
        data["stratum"] = pool[village]
        design, draw = ai.Clustered("village", strata="stratum"), shuffles(pool, p)
    return design, lambda rng: draw(rng)[village]


def eligible(rng, data, name, p):
    data["poor"] = poor = rng.random(len(data)) < rng.uniform(0.5, 0.9)
    kind = rng.integers(3)
    if kind == 0:
        design, draw = by_cluster(rng, data, "clusters", p, eligible="poor")
    elif kind == 1:
        design, draw = ai.Bernoulli(p, eligible="poor"), coins(p, len(data))
    else:
        design, draw = ai.Complete(eligible="poor"), shuffles(poor.astype(int), p)
    return design, lambda rng: draw(rng) * poor


def custom(rng, data, name, p):
    """Rerandomization: a complete design, redrawn until a coordinate is balanced."""
    east, once = data["east"].to_numpy(), shuffles(np.zeros(len(data), int), p)
    east = (east - east.mean()) / east.std()

    def draw(rng):
        while abs((x := once(rng)) @ east) > 0.5 * np.sqrt(len(x) * p * (1 - p)):
            pass
        return x

    return ai.Custom(draw), draw


def held_arms(rng, data, p):
    """A third arm, drawn once. Coverage given it implies coverage over all of its draws."""
    kind, third = rng.integers(3), 0.25
    member = data["village"].to_numpy() if kind == 0 else np.arange(len(data))
    m = member.max() + 1
    chances = {"cash": p * (1 - third), "none": (1 - p) * (1 - third), "food": third}
    if kind == 2:
        data["stratum"] = pool = blocks(m, 16)
        held = shuffles(pool, third)(rng) == 1
        design, draw = ai.Stratified("stratum"), shuffles(np.where(held, 0, pool + 1), p)
    else:
        held = rng.random(m) < third
        design = ai.Clustered("village", chances) if kind == 0 else ai.Bernoulli(chances)
        draw = coins(p, m)

    def columns(rng):
        x = draw(rng) * ~held
        return {"X": x[member], "arm": np.where(held, "food", np.where(x, "cash", "none"))[member]}

    return Lottery(data, design, columns, {"treated": "cash", "control": "none"})


def two_stage(rng, data, permuted):
    """Two saturations. With `permuted`, within strata, and the file may lack some units."""
    village = data["village"].to_numpy()
    size, m = np.bincount(village), village.max() + 1
    low, high = float(rng.choice([0, 0.2, 0.3, 0.4])), float(rng.choice([0.6, 0.7, 0.8]))
    within, options = str(rng.choice(["complete", "complete", "bernoulli"])), {}
    if permuted:
        pool = blocks(m, rng.choice([4, 10, m]))
        data["stratum"], options["strata"] = pool[village], "stratum"
        first = shuffles(pool, 0.5)
        if within == "complete" and rng.random() < 0.6:
            size = size + rng.binomial(size, 0.3)
            data["members"], options["size"] = size[village], "members"
    else:
        odds = float(rng.choice([0.5, 0.3]))
        first, options["probabilities"] = coins(odds, m), {low: 1 - odds, high: odds}
    everyone = np.repeat(np.arange(m), size)
    in_file = np.arange(len(everyone)) - np.searchsorted(everyone, everyone)
    in_file = in_file < np.bincount(village)[everyone]

    def columns(rng):
        share = np.where(first(rng), high, low)
        if within == "bernoulli":
            x = (rng.random(len(everyone)) < share[everyone]).astype(int)
        else:
            x = fixed_counts(rng, everyone, np.floor((share * size).round(9) + rng.random(m)))
        return {"X": x[in_file], "share": share[village]}

    return Lottery(data, ai.TwoStage("village", "share", within=within, **options), columns)
