"""A setting is a design, an estimand and an exposure. Its Z and T are worked out here."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import cycle, islice

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist

import agnostic_interference as ai
from tests.support.synthetic import second_ring

from .designs import CLUSTERED, DESIGNS, TWO_STAGE, UNIT_LEVEL, Lottery, lottery

# How often each estimand is dealt. The last five hold something fixed that varies, so that every
# replication needs probabilities of its own; they are dealt less often, and with fewer units.
ESTIMANDS = {
    "basic": 18, "joint": 7, "neighbours": 7, "control": 14, "treated": 7, "saturation": 5,
    "indirect": 6, "saturation, indirect": 2, "non-neighbours": 2, "outside the group": 2,
    "beyond a mapping": 2,
}  # fmt: skip
CONDITIONAL = tuple(ESTIMANDS)[-5:]
NETWORKS = ("nearest", "radius", "hubs", "ring", "group", "two-column group", "counted clusters")
INDEPENDENT = ("Bernoulli", "unequal propensities")
AFTER_THE_BAR = {"control": " | X == 0", "treated": " | X == 1", "indirect": " | X"}


@dataclass(frozen=True)
class Card:
    """The kind of a setting. Everything else about it is drawn."""

    design: str
    estimand: str
    exposure: str
    family: str = "general"


@dataclass(frozen=True)
class Setting:
    """`respond(columns)` gives each unit's exposure, and a number that depends only on its T.

    With `approximate`, the package is made to approximate the pair tables wherever it can.
    """

    card: Card
    lottery: Lottery
    right_side: str
    networks: dict
    degree: np.ndarray
    respond: Callable
    approximate: bool = False


def estimand_fits(design, estimand):
    if estimand.startswith("saturation"):
        return design in TWO_STAGE
    if estimand in ("non-neighbours", "beyond a mapping"):
        return design in (*INDEPENDENT, "complete", "strata")
    if estimand == "outside the group":
        return design in (*INDEPENDENT, "clusters", "two-stage")
    return not (design == "custom" and estimand == "indirect")


def exposure_fits(design, exposure):
    if design in CLUSTERED:
        return exposure in ("radius", "ring", "counted clusters")
    if design in TWO_STAGE:
        return exposure in ("nearest", "group", "two-column group")
    return design in UNIT_LEVEL and exposure != "counted clusters"


def deal(rng, count):
    """Designs in turn, each with the first estimand and exposure of shuffled decks that fit it."""
    decks = {"estimand": [], "exposure": []}
    full = {
        "estimand": [name for name, times in ESTIMANDS.items() for _ in range(times)],
        "exposure": NETWORKS,
    }

    def first(deck, fits, design):
        while not (places := [i for i, c in enumerate(decks[deck]) if fits(design, c)]):
            decks[deck] += rng.permutation(full[deck]).tolist()
        return decks[deck].pop(places[0])

    for design in islice(cycle(DESIGNS), count):
        estimand = first("estimand", estimand_fits, design)
        if estimand == "basic" or estimand.startswith("saturation"):
            exposure = "none"
        elif estimand == "outside the group":
            exposure = "adjacent groups"
        elif estimand in ("non-neighbours", "beyond a mapping"):
            exposure = "distance 2"
        else:
            exposure = first("exposure", exposure_fits, design)
        yield Card(design, estimand, exposure)


def links(rng, data, exposure):
    """Who counts whom, the formula's name for that, and the networks that it names."""
    n, points = len(data), data[["east", "north"]].to_numpy()
    village, others = data["village"].to_numpy(), ~np.eye(len(data), dtype=bool)
    if exposure == "group":
        return others & (village[:, None] == village), "group(village)", {}
    if exposure == "two-column group":
        cell = 2 * village + data["ward"].to_numpy()
        return others & (cell[:, None] == cell), "group(village, ward)", {}
    if exposure == "adjacent groups":
        pairs = [(v, v + 1) for v in range(village.max())]
        networks = {"A": ai.Network.from_edges(pairs, directed=False)}
        return abs(village[:, None] - village) == 1, "group(village, adjacent=A)", networks
    distance = np.where(others, cdist(points, points), np.inf)
    if exposure in ("nearest", "distance 2"):
        k = rng.integers(2, 5 if exposure == "distance 2" else 9)
        linked = distance <= np.sort(distance, axis=1)[:, [k - 1]]
    elif exposure == "hubs":
        appeal = np.where(others, rng.normal(size=n) + rng.gumbel(size=(n, n)), -np.inf)
        linked = np.argsort(np.argsort(-appeal, axis=1), axis=1) < rng.integers(1, 11, (n, 1))
    else:
        degree = rng.uniform(3, 8) * (2.5 if exposure == "counted clusters" else 1)
        inner, outer = np.quantile(distance[others], np.minimum([degree / n, 2 * degree / n], 1))
        # A pair at exactly the radius would leave the link to rounding.
        inner, outer = inner * (1 + 1e-7), outer * (1 + 1e-7)
        radius = (inner, outer) if exposure == "ring" else inner
        linked = (
            (distance > inner) & (distance <= outer) if exposure == "ring" else distance <= inner
        )
        return (
            linked,
            "W",
            {"W": ai.Network.from_coordinates(data, ["east", "north"], radius=radius)},
        )
    return linked, "W", {"W": sp.csr_array(linked.astype(float))}


def exposure_of(rng, data, exposure):
    """The exposure's text, networks and set sizes, its value given X, and the direct links."""
    linked, name, networks = links(rng, data, exposure)
    direct = counted = sp.csr_array(linked.astype(float))
    extra, village = "", data["village"].to_numpy()
    if exposure == "distance 2":
        counted, extra = second_ring(direct), ", distance=2"
    elif exposure == "counted clusters":
        member = village[:, None] == np.arange(village.max() + 1)
        reached = (direct @ member.astype(float) > 0) & ~member
        first = np.searchsorted(village, np.arange(village.max() + 1))
        i, v = np.nonzero(reached)
        counted = sp.csr_array((np.ones(len(i)), (i, first[v])), direct.shape)
        extra = ", count='clusters'"
    degree = counted.sum(axis=1)
    rule = rng.choice(["share", "count", "all"], p=[0.45, 0.4, 0.15])
    count = int(rng.integers(1, max(np.median(degree) * 0.7, 1) + 1.5))
    argument, needed = {
        "share": ("share=0.5", degree / 2),
        "count": (f"threshold={count}", count),
        "all": ("threshold='all'", degree),
    }[rule]
    text = f"exposure({name}, {argument}{extra})"
    return text, networks, degree, lambda x: counted @ x >= needed, direct


def draw_setting(rng, card):
    estimand = card.estimand
    # With more units, each fit under a custom design makes passes of its own over all the draws.
    most = 120 if card.design == "custom" else 300 if estimand in CONDITIONAL else 1000
    drawn = lottery(rng, card.design, most)
    village = drawn.data["village"].to_numpy()
    size = np.bincount(village)[village]
    if estimand == "basic":
        return Setting(card, drawn, "X", {}, size, lambda c: (c["X"], 0))
    if estimand.startswith("saturation"):
        varies = estimand in CONDITIONAL
        bar = " | X" if varies else rng.choice(["", " | X == 0", " | X == 1"])
        text = f"saturation(at_least=0.5){bar}"
        return Setting(card, drawn, text, {}, size, lambda c: (c["share"] > 0.5, c["X"] * varies))
    text, networks, degree, exposed, direct = exposure_of(rng, drawn.data, card.exposure)
    held, bar = {
        "indirect": (lambda x: x, ""),
        "non-neighbours": (lambda x: x + direct @ x / 2, " | X + neighbors(W)"),
        "beyond a mapping": (lambda x: x + (direct @ x > 0), " | X + exposure(W, threshold=1)"),
        "outside the group": (
            lambda x: x + np.bincount(village, x)[village] / size,
            " | X + neighbors(group(village))",
        ),
    }.get(estimand, (lambda x: 0, ""))
    text = f"joint(X, {text})" if estimand == "joint" else text + AFTER_THE_BAR.get(estimand, bar)
    return Setting(card, drawn, text, networks, degree, lambda c: (exposed(c["X"]), held(c["X"])))
