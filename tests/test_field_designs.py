"""Five published field experiments, each written down as it was run."""

import warnings

import numpy as np
import pandas as pd
import pytest

import agnostic_interference as ai


def fit(*args, **options):
    """The fit, and what was warned of."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        result = ai.InterferenceModel(*args, **options).fit(cov_type="score")
    return result, " ".join(str(warning.message) for warning in seen)


def test_nickerson_partners(real_data):
    voters = pd.read_csv(real_data / "nickerson" / "voters.csv")
    design = ai.Clustered("family", p=dict.fromkeys(["gotv", "placebo", "control"], 1 / 3))
    partners = "hsecontact == 1 & reached == 0"
    result, warned = fit(
        "voted02p ~ arm", voters, design, treated="gotv", control="placebo", subset=partners
    )
    assert not warned
    assert result.nobs.item() == 954
    assert (result.params.item(), result.pvalues.item()) == pytest.approx(
        (0.057746, 0.056723), abs=1e-6
    )


def test_bogota_savings_and_siblings(real_data):
    children = pd.read_csv(real_data / "bogota" / "children.csv")
    design = ai.Stratified(["suba", "grade", "gender"])
    options = {"treated": "savings", "subset": "survey_selected == 1"}
    outcome = "I(attendance > 0.8)"
    own, warned = fit(f"{outcome} ~ arm", children, design, control="control", **options)
    two = children[children.arm.isin(["savings", "control"])]
    deleted, _ = fit(f"{outcome} ~ arm", two, design, **options)
    assert "hardly" not in warned
    pd.testing.assert_frame_equal(own.tidy(), deleted.tidy(), rtol=1e-9)

    formula = f"{outcome} ~ exposure(group(household)) | arm == 'control'"
    siblings, warned = fit(formula, children, design, control="control", **options)
    assert "no group-mates" in warned
    assert "could hardly have produced" in warned
    assert "z = 3.8" in warned
    # The savings arm was drawn only outside Suba, and a sibling must have been in its lottery.
    drawn = two[two.suba == 0].groupby("household").arm.transform("size") > 1
    assert siblings.nobs.item() == (drawn & (two.survey_selected == 1)).sum()


def test_progresa_ineligible_children(real_data):
    children = pd.read_csv(real_data / "progresa" / "children.csv")
    children["X"] = children.program * children.poor
    design = ai.Clustered("village", eligible="poor == 1")
    result, warned = fit(
        "sc ~ exposure(group(village))", children, design, treatment="X", subset="poor == 0"
    )
    analysed = children[(children.poor == 0) & children.sc.notna()]
    assert "hardly" not in warned
    assert (result.nobs.item(), result.params.item()) == pytest.approx((4658, 0.032712), abs=1e-6)
    assert result.diagnostics()["independent_groups"].item() == analysed.village.nunique()

    everyone, _ = fit("sc ~ program", children, ai.Clustered("village"))
    assert everyone.diagnostics()["independent_groups"].item() == 505
    assert "Clustered('village')" in fit("sc ~ program", children, ai.Complete())[1]


def test_rsby_saturations_permuted_within_district(real_data):
    homes = pd.read_csv(real_data / "rsby" / "households.csv")
    design = ai.TwoStage("village", "saturation", within="bernoulli", strata="district")
    result, warned = fit("enrolled ~ saturation(at_least=0.8) | offered == 1", homes, design)
    high, offered = homes.saturation == 0.8, homes[homes.offered == 1]
    chance = high.groupby([homes.district, homes.village]).first().groupby("district").mean()
    weight = 1 / np.where(high, homes.district.map(chance), 1 - homes.district.map(chance))
    means = [
        np.average(arm.enrolled, weights=weight[arm.index]) for _, arm in offered.groupby(high)
    ]
    assert not warned
    assert result.contrast()["difference"].item() == pytest.approx(means[1] - means[0])
    assert result.diagnostics()["independent_groups"].item() == 418


def test_ghana_two_rings(real_data):
    areas = pd.read_csv(real_data / "ghana" / "areas.csv").assign(share=lambda d: d.Tcon / 4)
    pairs = pd.read_csv(real_data / "ghana" / "distances.csv")
    rings = {"near": pairs[pairs.km <= 5], "far": pairs[(pairs.km > 5) & (pairs.km <= 10)]}
    result, warned = fit(
        "I(growth > 0.2) ~ exposure(near) + exposure(far) | Tela == 0",
        areas,
        ai.TwoStage("constituency", "share", within="bernoulli", strata="block"),
        ids="ela",
        networks={
            name: ai.Network.from_edges(ring[["ela", "other"]]) for name, ring in rings.items()
        },
    )
    assert result.nobs.tolist() == [ring.ela.nunique() for ring in rings.values()]
    assert result.diagnostics()["independent_groups"].between(35, 39).all()
    assert "hardly" not in warned


def test_ghana_by_its_draws_is_a_small_sample(real_data):
    areas = pd.read_csv(real_data / "ghana" / "areas.csv")
    place = pd.factorize(areas.constituency)[0]
    three = np.argsort(areas.block.groupby(place).first().to_numpy()).reshape(13, 3)

    def assign(rng):
        chosen = three[np.arange(13), rng.integers(3, size=13)]
        return np.isin(place, chosen) & (rng.random(len(place)) < 0.25)

    model = ai.InterferenceModel("I(growth > 0.2) ~ Tela", areas, ai.Custom(assign))
    with pytest.warns(ai.SmallSampleWarning):
        result = model.fit(moments=ai.Simulated(draws=4000))
    assert result.diagnostics()["independent_groups"].item() == 39
