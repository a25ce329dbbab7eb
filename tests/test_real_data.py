"""The real experiments, against figures from an independent prototype."""

import numpy as np
import pandas as pd
import pytest

import agnostic_interference as ai


def cai(real_data, *terms, **options):
    terms = terms or [f"exposure(W, threshold={t}, among='round == 1')" for t in (1, 2, "'all'")]
    return ai.InterferenceModel(
        f"takeup ~ {' + '.join(terms)} | intensive == 0",
        pd.read_csv(real_data / "cai" / "units.csv"),
        ai.Stratified(["natural_village", "round"]),
        networks={"W": ai.Network.from_edges(pd.read_csv(real_data / "cai" / "edges.csv"))},
        ids="id",
        subset="in_sample == 1",
        **options,
    )


def test_cai_three_thresholds(real_data):
    result = cai(real_data).fit()
    assert result.nobs.tolist() == [878, 478, 875]
    assert result.params.tolist() == pytest.approx(
        [0.1586007596, 0.1861850108, 0.1512982917], abs=1e-9
    )
    assert result.confint()["lower"].tolist() == pytest.approx([0.030, 0.044, 0], abs=0.005)


@pytest.mark.parametrize(("offered", "contrast"), [(0, 0.0224), (1, 0.0323)])
def test_rsby(real_data, offered, contrast):
    result = ai.InterferenceModel(
        f"enrolled ~ saturation(at_least=0.8) | offered == {offered}",
        pd.read_csv(real_data / "rsby" / "households.csv"),
        ai.TwoStage(
            "village", "saturation", probabilities={0.4: 0.5, 0.8: 0.5}, within="bernoulli"
        ),
    ).fit()
    assert result.nobs.item() == 10_072
    assert result.contrast()["difference"].item() == pytest.approx(contrast, abs=5e-5)


def assert_near(result, n, estimate, lower, digits):
    """The prototype's figures came from draws, so their last digit is loose."""
    row = result.tidy().iloc[0]
    assert row.n == n
    assert [row.estimate, row.lower] == pytest.approx([estimate, lower], abs=1.5 * 10**-digits)


def test_cai_as_a_dose(real_data):
    result = cai(real_data, "dose(W, among='round == 1')").fit()
    assert_near(result, 880, 0.137, 0.018, 3)
    assert result.pvalues.item() == pytest.approx(0.022, abs=0.0015)


def test_teachers_by_rank(real_data):
    data = pd.read_csv(real_data / "teachers" / "teachers.csv")
    model = ai.InterferenceModel("rank(gain) ~ any", data, ai.Complete())
    result = model.fit(0.1, direction="positive")
    assert_near(result, 233, 0.572, 0.46, 2)
    assert result.pvalues.item() < 1e-4


def test_ghana_by_rank_and_weighted_dose(real_data):
    areas = pd.read_csv(real_data / "ghana" / "areas.csv").assign(share=lambda d: d.Tcon / 4)
    pairs = pd.read_csv(real_data / "ghana" / "distances.csv")
    result = ai.InterferenceModel(
        "rank(growth) ~ dose(W) | Tela == 0",
        areas,
        ai.TwoStage("constituency", "share", within="bernoulli", strata="block"),
        networks={"W": ai.Network.from_edges(pairs.assign(weight=np.exp(-pairs.km / 5)))},
        ids="ela",
    ).fit()
    assert_near(result, 858, 0.03, 0, 2)
    assert result.pvalues.item() == pytest.approx(0.6, abs=0.1)
