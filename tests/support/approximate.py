"""Approximate pair tables on small networks, and the shapes and outcomes that try them hardest."""

from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import pandas as pd
import scipy.sparse as sp

import agnostic_interference as ai
from agnostic_interference._moments import chooser, fourier

from .shapes import Shape, shape


@contextmanager
def forced_approximation(most_coins=6):
    """As if exact tables were slow: all of them, but those of units with `most_coins` clusters.

    Coins of one rate for each unit, small compact strata and several exposures stay exact.
    """
    with (
        patch.multiple(chooser, BUDGET=0, BUDGET_PER_UNIT=0),
        patch.object(fourier, "most_coins", lambda *_: most_coins),
    ):
        yield


def villages(name, seed=0):
    """``villages:count:size:home:away:design``.

    A unit names `home` percent of its village, and from half to one and a half times `away` others.
    Designs: coins, rare (coins at 0.2), half and third treat whole villages; poor treats every
    other unit in a third of them; strata and fifth treat a half or a fifth of each village.
    """
    _, *sizes, design = name.split(":")
    (count, size, home, away), rng = map(int, sizes), np.random.default_rng(seed)
    n = count * size
    village = np.arange(n) // size
    chance = away * rng.uniform(0.5, 1.5, (n, 1)) / n
    links = rng.random((n, n)) < np.where(village[:, None] == village, home / 100, chance)
    np.fill_diagonal(links, False)
    data = pd.DataFrame({"village": village, "poor": np.arange(n) % 2 == 0})
    chosen = {
        "coins": ai.Clustered("village", p=0.5),
        "rare": ai.Clustered("village", p=0.2),
        "half": ai.Clustered("village", share=0.5),
        "third": ai.Clustered("village", share=1 / 3),
        "poor": ai.Clustered("village", share=1 / 3, eligible="poor"),
        "strata": ai.Stratified("village", share=0.5),
        "fifth": ai.Stratified("village", share=0.2),
    }[design]
    data["X"], data["Y"] = np.asarray(chosen.draw(data, seed=seed + 1)), rng.random(n) < 0.4
    return Shape(data, sp.csr_array(links.astype(float)), chosen, village, None)


OUTCOMES = ("Y", "rare", "degree", "propensity", "extreme", "block")


def with_outcomes(name, term):
    """A shape whose data have the OUTCOMES: unrelated, rare, and tied to degree, to the chance of
    exposure under this term, to that chance being far from one half, and to the village or place.
    """
    case = villages(name) if name.startswith("villages") else shape(name)
    data, rng = case.data, np.random.default_rng(1)

    def high(values):
        values = values + rng.normal(0, 0.2 * values.std() + 1e-9, len(data))
        return values > np.median(values)

    comparison = case.model(f"Y ~ {term}")._study.experiment
    specification = comparison.comparisons[0].specification
    exposure = max(specification.indicators, key=lambda i: i.weights.listed.nnz)
    chance = exposure.value(comparison.law.draw(rng, 0, 1000)).mean(axis=1)
    data["rare"] = rng.random(len(data)) < 0.15
    data["degree"] = high(case.links.sum(axis=1))
    data["propensity"], data["extreme"] = high(chance), high(np.abs(chance - 0.5))
    if "village" in data:
        data["block"] = high(data.village.to_numpy() % 2)
    else:
        data["block"] = high((np.sin(9 * data.u) * np.sin(9 * data.v)).to_numpy())
    return case
