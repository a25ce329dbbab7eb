"""Comparisons on arithmetic, against decimal arithmetic."""

import operator
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import agnostic_interference as ai
from agnostic_interference._inputs.data.conditions import evaluate
from agnostic_interference._inputs.data.table import Table
from agnostic_interference._inputs.formula.expression import parse_condition
from tests.support import reading

RELATIONS = {">": operator.gt, ">=": operator.ge, "==": operator.eq, "<": operator.lt}


def holds(condition, **columns):
    return evaluate(parse_condition(condition), Table(pd.DataFrame(columns).assign(o=0))).tolist()


def scores(exponent=-1, digits=2, dtype=float):
    """Changes of 2, 3 or 4 in the last of so many digits, and the change of 3 as text."""
    rng = np.random.default_rng(digits)
    start, step = rng.integers(10 ** (digits - 1), 9 * 10 ** (digits - 1), 120), np.arange(120) % 3
    before, after = ([f"{k}e{exponent}" for k in ks] for ks in (start, start + step + 2))
    data = pd.DataFrame({"before": [*map(float, before)], "after": [*map(float, after)]})
    data = data.astype(dtype).assign(step=step + 2, X=np.arange(120) % 2, Y=rng.random(120) < 0.5)
    return data, f"3e{exponent}"


SCALES = [(-1, 2), (-1, 15), (-30, 3), (-300, 9), (25, 4), (-2, 3, "float32"), (-3, 6, "Float32")]


@pytest.mark.parametrize("scale", SCALES)
def test_a_change_is_compared_and_cut_as_on_paper(scale):
    data, three = scores(*scale)
    for text, relation in RELATIONS.items():
        for condition in (f"after - before {text} {three}", f"after {text} before + {three}"):
            assert holds(condition, **data) == relation(data.step, 3).tolist()
    for condition in (f"after - before in [{three}, -1]", f"{three} <= after - before <= {three}"):
        assert holds(condition, **data) == (data.step == 3).tolist()
    (y,) = reading.outcomes(data, "I(after - before) ~ X", cuts=[float(three)])
    assert (y.values > y.cuts[0]).tolist() == (data.step > 3).tolist()


@pytest.mark.parametrize(
    "expression", ["a * b", "a / b", "a ** 2 - b", "(a + b) / 2", "-a + 3 * b"]
)
def test_every_operation(expression):
    pairs = [(Decimal(a) / 10, Decimal(b) / 10) for a in range(1, 30) for b in range(1, 30)]
    exact = [eval(expression, {"a": a, "b": b}) for a, b in pairs]
    a, b = np.array(pairs, dtype=float).T
    for cut in ("0.3", "0.6", "1.5"):
        for text, relation in RELATIONS.items():
            wanted = [relation(value, Decimal(cut)) for value in exact]
            assert holds(f"{expression} {text} {cut}", a=a, b=b) == wanted


@pytest.mark.parametrize("dtype", [float, np.float32])
def test_computed_columns_tie_within_their_rounding(dtype):
    before = np.random.default_rng(0).random(200).astype(dtype)
    after = before + np.repeat([0.3, 0.3001], 100).astype(dtype)
    assert holds("after - before > 0.3", after=after, before=before) == [0] * 100 + [1] * 100
    assert holds("after - before < 0.3", after=after, before=before) == [0] * 200


def test_values_that_differ_stay_apart():
    assert holds("a + b > a", a=[1e20, 1e20], b=[1e-20, 0]) == [1, 0]
    assert holds("a - b > 0.3", a=[0.400000000000001, 0.4], b=[0.1, 0.1]) == [1, 0]
    assert holds("a - b == 1", a=[2**60 + 1, 2**60 + 2], b=[2**60] * 2) == [1, 0]
    assert holds(f"a == {2**60 + 1}", a=[2**60 + 1, 2**60]) == [1, 0]
    assert holds("a > 0.3", a=[0.1 + 0.2, 0.3, np.nan]) == [1, 0, -1]


def test_roots_and_divisors_that_are_zero_on_paper():
    assert holds("(a - 0.1 - 0.2) ** 0.5 == 0", a=[0.3, 0.4]) == [1, 0]
    assert holds("a ** 0.5 == 0.7", a=[0.49, 0.5]) == [1, 0]
    with pytest.warns(ai.DataWarning, match="infinite for 1 unit"):
        assert holds("1 / (a - 0.1 - 0.2) > 0", a=[0.3, 0.2]) == [1, 0]


def test_subset_eligible_and_covariates():
    data, _ = scores()
    large = (data.step > 3).tolist()
    assert reading.experiment(data, subset="after - before > 0.3").subset.tolist() == large
    design = ai.Bernoulli(0.5, eligible="after - before > 0.3")
    assert (design.propensity(data) > 0).tolist() == large
    assert reading.covariates(data, "I(after - before > 0.3)").matrix[:, 0].tolist() == large
    assert len(reading.covariates(data, "C(after - before)").names) == 2
    assert not reading.covariates(data, "I(after - before - step / 10)").matrix.any()
