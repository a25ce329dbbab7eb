"""Approximate pair tables where they are hardest, and their check against redraws of the design."""

import warnings
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp

import agnostic_interference as ai
from agnostic_interference._inference import redraws
from agnostic_interference._moments import chooser
from agnostic_interference._moments.normal import engine as normal
from agnostic_interference._moments.normal.stand_ins import pivots
from tests.support.approximate import forced_approximation, with_outcomes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUICK = {"solver": ai.Solver(tol=100), "progress": False}


def test_pivots_against_enumeration():
    rng = np.random.default_rng(0)
    weights = rng.integers(0, 5, (30, 7)) * (rng.random((30, 7)) < 0.8)
    rate, need = rng.uniform(0.05, 0.95, 7), rng.integers(-1, 16, 30)
    x = np.array(list(product((0, 1), repeat=7)))
    mass, exposed = np.where(x, rate, 1 - rate).prod(axis=1), x @ weights.T >= need
    effect = exposed.T @ (mass[:, None] * np.where(x, 1 / rate, -1 / (1 - rate)))
    chances, pivot = pivots(sp.csr_array(weights), rate, need)
    assert chances == pytest.approx(np.array([mass @ ~exposed, mass @ exposed]), abs=1e-13)
    assert pivot == pytest.approx(effect[weights > 0], abs=1e-13)


@pytest.fixture
def compared(monkeypatch):
    """For each check: the table's variance over that of 20,000 redraws. No table is replaced."""
    ratios = []

    def compare(claimed, looks):
        found = (next(looks) ** 2).mean(axis=1)
        ratios.extend(claimed / found)
        return np.zeros(len(found), dtype=bool), found, found

    monkeypatch.setattr(redraws, "LOOKS", (20_000,))
    monkeypatch.setattr(redraws, "_compare", compare)
    return ratios


@pytest.mark.parametrize(
    ("name", "term"),
    [
        ("villages:30:8:70:10:coins", "exposure(W, threshold=8)"),
        ("villages:30:8:70:10:half", "exposure(W, threshold=8)"),
        ("villages:30:8:70:16:poor", "exposure(W, threshold=4) | X == 0"),
        ("villages:50:5:50:11:half", "exposure(W, threshold=6) | X"),
        ("villages:2:130:90:0:strata", "exposure(W, share=0.5)"),
        ("radius:200:24:complete", "exposure(W, threshold=10)"),
    ],
)
def test_outcomes_tied_to_degree_and_propensity(name, term, compared):
    case = with_outcomes(name, term)
    with forced_approximation():
        case.model(f"degree + propensity + block ~ {term}").fit(cov_type="score", **QUICK)
    assert len(compared) == 3
    assert min(compared) > 0.96**2 and max(compared) < 1.10**2


TERM = "exposure(W, threshold=5)"


@pytest.fixture(scope="module")
def case():
    return with_outcomes("villages:30:8:60:5:coins", TERM)


def spoil(monkeypatch, factor):
    """Make approximate tables in which the dependence between two units is so many times theirs."""
    original = normal.pair_table

    def spoiled(*arguments):
        table = original(*arguments)
        cells, k = table.cells.copy(), table.between_two
        wrong = table.product[k] * (1 + factor * table.dependence[k])
        cells[k, :2, :2] = np.maximum(wrong, table.joint[k] / 2)
        return replace(table, cells=cells)

    monkeypatch.setattr(normal, "pair_table", spoiled)


def summary(result):
    return " ".join(str(result.summary()).split())


@pytest.mark.parametrize(("cov_type", "factor"), [("choi", 0.3), ("residual", 3), ("score", 0.3)])
def test_a_table_that_fails_gives_way_to_the_exact_one(case, cov_type, factor, monkeypatch):
    model = case.model(f"block ~ {TERM}", min_propensity=0.1)
    true = model.fit(cov_type=cov_type, moments="exact", **QUICK)
    with forced_approximation():
        assert "checked against redraws" in summary(model.fit(cov_type=cov_type, **QUICK))
        spoil(monkeypatch, factor)
        found = model.fit(cov_type=cov_type, **QUICK)
    assert "Pair probabilities are approximate" not in summary(found)
    assert found.bse.item() == pytest.approx(true.bse.item(), rel=1e-9)


@pytest.mark.parametrize("cov_type", ["choi", "residual", "score"])
def test_without_an_exact_table_it_is_widened_with_a_warning(case, cov_type, monkeypatch):
    model = case.model(f"block ~ {TERM}", min_propensity=0.1)
    true = model.fit(cov_type=cov_type, moments="exact", **QUICK).bse.item()
    spoil(monkeypatch, 0.3)
    monkeypatch.setattr(chooser, "SECOND_BUDGET", 0)
    with forced_approximation():
        with pytest.warns(ai.DataWarning, match="too small a variance for 'block'"):
            widened = model.fit(cov_type=cov_type, **QUICK)
        monkeypatch.setattr(redraws, "CHANCE", np.inf)
        unchecked = model.fit(cov_type=cov_type, **QUICK)
    assert "it was raised" in summary(widened)
    assert unchecked.bse.item() < 0.9 * true
    assert widened.bse.item() == pytest.approx(true, rel=0.1)


def test_a_variance_that_stays_too_high_is_noted_without_a_warning(case, monkeypatch):
    spoil(monkeypatch, 3)
    monkeypatch.setattr(chooser, "SECOND_BUDGET", 0)
    with forced_approximation(), warnings.catch_warnings():
        warnings.filterwarnings("error", "The approximate pair")
        result = case.model(f"block ~ {TERM}", min_propensity=0.1).fit(cov_type="score", **QUICK)
    assert "they overstate a variance" in summary(result)


def test_power_checks_its_tables(case, compared):
    with forced_approximation():
        options = {"networks": {"W": case.links}, "affected": 0.2, "reps": 2, **QUICK}
        ai.power(f"Y ~ {TERM}", case.data[["village"]], case.design, **options)
    assert compared and compared == pytest.approx([1] * len(compared), abs=0.08)
