"""A design needs nothing but a subclass whose `_bind` returns a law."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import agnostic_interference as ai
from agnostic_interference._design.base import Design
from agnostic_interference._design.draws import Assignment
from agnostic_interference._design.pool_laws import PoolLaw
from agnostic_interference._design.pools import Pools
from agnostic_interference._design.sampled_law import SampledLaw


@dataclass(frozen=True, repr=False)
class Coins(Design):
    exact: bool

    def _bind(self, table, treatment, needed):
        size = len(table)
        if self.exact:
            return PoolLaw("Coins", Pools.of_rates(np.arange(size), np.full(size, 0.5)))
        return SampledLaw(
            "Coins", lambda rng, first, count: Assignment(rng.random((size, count)) < 0.5), size
        )


@pytest.mark.parametrize("exact", [True, False])
def test_new_coins_agree_with_bernoulli(exact):
    data = pd.DataFrame({"id": range(200)})
    data["X"] = Coins(exact).draw(data, seed=0)
    data["Y"] = np.random.default_rng(1).random(200) < 0.2 + 0.6 * data.X
    new, known = (
        ai.InterferenceModel("Y ~ X", data, design).fit().params.iloc[0]
        for design in (Coins(exact), ai.Bernoulli(0.5))
    )
    assert new == pytest.approx(known, rel=1e-9 if exact else 0.05)


def test_a_missing_treatment_is_refused_though_the_design_does_not_look():
    data = pd.DataFrame({"X": [0, 1, 0, 1, np.nan], "Y": [0, 1, 1, 0, 1]})
    with pytest.raises(ai.DataError, match="treatment 'X' is missing"):
        ai.InterferenceModel("Y ~ X", data, Coins(False))
