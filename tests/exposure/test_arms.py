"""Several arms, eligibility and the exposures of field papers, against full enumeration."""

import math
from collections import defaultdict
from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest

import agnostic_interference as ai
from tests.support import enumeration as brute
from tests.support.pools import permuted, within_clusters

N = 9
ROWS = np.arange(N)
SITE = np.array([0, 0, 0, 0, 1, 1, 1, 1, 1])
SEX = np.array([0, 0, 1, 1, 0, 0, 0, 1, 1])
FAMILY = np.array([0, 0, 1, 2, 3, 3, 4, 5, 5])
VILLAGE = np.array([0, 0, 1, 1, 2, 2, 2, 3, 3])
POOR = np.array([1, 0, 1, 1, 1, 0, 1, 1, 1])
P = {"a": 0.35, "b": 0.15, "c": 0.3, "d": 0.2}
SIZE = np.array([3, 2, 4, 2])
EXACT = ai.Solver(tol=1e-8)

pytestmark = pytest.mark.filterwarnings("ignore::agnostic_interference.SmallSampleWarning")


def given_held(listed, observed, treated, control):
    """From (chance, labels): the 0/1 assignments in which the held arms are as observed."""
    held = ~np.isin(observed, [*treated, *control])
    mass = defaultdict(float)
    for chance, labels in listed:
        others = ~np.isin(labels, [*treated, *control])
        if (others == held).all() and (labels[held] == observed[held]).all():
            mass[tuple(np.isin(labels, treated) * 1)] += chance
    return [(chance / sum(mass.values()), np.array(x), None) for x, chance in mass.items()]


def independent_arms(observed, member):
    options = ["ac" if label in "ac" else label for label in observed]  # any other is ruled out
    return [
        (math.prod(P[label] for label in labels), np.array(labels)[member])
        for labels in product(*options)
    ]


def permuted_arms(strata, member=ROWS):
    ways = product(*(sorted(set(permutations(labels))) for labels in strata))
    return [(1, np.array(sum(parts, ()))[member]) for parts in ways]


def barred(listed):
    return [(chance, x * POOR, shares) for chance, x, shares in listed]


def among_poor(listed):
    def spread(x):
        full = np.zeros(N, int)
        full[POOR == 1] = x
        return full

    return [(chance, spread(x), None) for chance, x, _ in listed]


def exposures(friends, cluster):
    """Formula -> (Z, T), written from what the manual says."""

    def mates(*columns):
        return [[j for j in ROWS if j != i and all(c[i] == c[j] for c in columns)] for i in ROWS]

    def treated_clusters(i, x, units):
        return [x[cluster == c].any() for c in set(cluster[units]) - {cluster[i]}]

    def nothing(i, x, s):
        return 0

    def own(i, x, s):
        return x[i]

    site, sex, both = mates(SITE), mates(SEX), mates(SITE, SEX)
    return {
        "X": (own, nothing),
        "exposure(W) | X": (lambda i, x, s: int(x[friends[i]].any()), own),
        "exposure(W, share=0.5) | X == 0": (
            lambda i, x, s: -1 if x[i] else int(x[friends[i]].mean() >= 0.5),
            nothing,
        ),
        "exposure(group(site, sex))": (lambda i, x, s: int(x[both[i]].any()), nothing),
        "exposure(W) | neighbors(group(site, sex))": (
            lambda i, x, s: int(x[friends[i]].any()),
            lambda i, x, s: tuple(x[both[i]]),
        ),
        "saturation(at_least=0.6) | X == 0": (
            lambda i, x, s: -1 if x[i] else int(s[i] >= 0.6),
            nothing,
        ),
        "exposure(W, threshold=2, count='clusters') | X": (
            lambda i, x, s: int(sum(treated_clusters(i, x, friends[i])) >= 2),
            own,
        ),
        "exposure(group(site), count='clusters') | X": (  # families lie within sites
            lambda i, x, s: int(any(treated_clusters(i, x, site[i]))),
            own,
        ),
        "exposure(group(sex), share=0.6, count='clusters')": (
            lambda i, x, s: int(np.mean(treated_clusters(i, x, sex[i])) >= 0.6),
            nothing,
        ),
        "exposure(group(side), threshold=2, count='clusters')": (  # and across these
            lambda i, x, s: int(sum(treated_clusters(i, x, mates(ROWS % 2)[i])) >= 2),
            nothing,
        ),
    }


def check(formula, design, listed, cluster, arm_of=None, units=ROWS, **options):
    """Compare the first estimable draw with the enumeration; those before must be refused."""
    for seed in range(30):
        rng = np.random.default_rng(seed)
        friends = [list(rng.choice(np.delete(ROWS, i), 3, False)) for i in ROWS]
        observed = rng.choice(len(listed), p=[draw[0] for draw in listed])
        _, x, shares = listed[observed]
        arm, held = exposures(friends, cluster)[formula]
        truth = brute.Enumeration(listed, observed, units, arm, held)
        z = np.array([arm(i, x, shares) for i in ROWS])
        y = np.where(rng.random(N) < 0.85, z == 1, z != 1) * 1.0
        data = pd.DataFrame({"Y": y, "X": x if arm_of is None else arm_of(x), "W": friends})
        data = data.assign(site=SITE, sex=SEX, family=FAMILY, village=VILLAGE, poor=POOR)
        data = data.assign(side=ROWS % 2, s=shares, n=SIZE[VILLAGE], region=VILLAGE // 2)
        model = ai.InterferenceModel(f"Y ~ {formula}", data, design, treatment="X", **options)
        if not truth.estimable:
            with pytest.raises(ai.NotEstimableError):
                model.fit()
            continue
        for cov_type in ("choi", "residual"):
            result = model.fit(0.8, cov_type=cov_type, solver=EXACT)
            expected = truth.bound(y, 0.8, cov_type, clusters=cluster)
            assert result.confint()["lower"].item() == pytest.approx(expected, abs=1e-7)
        assert sorted(set(units) - set(result.excluded["unit"])) == truth.units
        assert result.contrast("ht")["difference"].item() == pytest.approx(
            truth.difference(y, truth.w)
        )
        return
    pytest.fail("no draw was estimable")


UNITS, FAMILIES = np.array(list("acbacdcac")), np.array(list("acbcac"))
HELD = {
    "bernoulli": (ai.Bernoulli(P), UNITS, lambda: independent_arms(UNITS, ROWS)),
    "complete": (ai.Complete(), UNITS, lambda: permuted_arms([UNITS])),
    "stratified": (ai.Stratified("site"), UNITS, lambda: permuted_arms([UNITS[:4], UNITS[4:]])),
    "clustered, p": (
        ai.Clustered("family", p=P),
        FAMILIES[FAMILY],
        lambda: independent_arms(FAMILIES, FAMILY),
    ),
    "clustered": (
        ai.Clustered("family", strata="site"),
        FAMILIES[FAMILY],
        lambda: permuted_arms([FAMILIES[:3], FAMILIES[3:]], FAMILY),
    ),
}
PLAIN = ["X", "exposure(W) | X", "exposure(W, share=0.5) | X == 0", "exposure(group(site, sex))"]
BY_CLUSTER = [formula for formula in exposures(None, None) if "clusters" in formula]


@pytest.mark.parametrize("name", HELD)
def test_held_arms_against_enumeration(name):
    design, observed, listing = HELD[name]
    listed, compared = given_held(listing(), observed, "a", "c"), np.isin(observed, ["a", "c"])
    cluster = FAMILY if "clustered" in name else None
    for formula in PLAIN + BY_CLUSTER * (name == "clustered, p"):
        check(
            formula,
            design,
            listed,
            cluster,
            lambda x: np.where(compared, np.where(x, "a", "c"), observed),
            ROWS[compared],
            treated="a",
            control="c",
        )


def test_pooled_arms_add_their_probabilities():
    rate = (P["a"] + P["b"]) / (1 - P["d"])
    listed = brute.bernoulli(np.where(ROWS == 5, 0, rate))

    def arm_of(x):
        labels = np.where(x, np.where(x.cumsum() % 2, "a", "b"), "c")
        return np.where(ROWS == 5, "d", labels)

    options = {"treated": ["a", "b"], "control": "c"}
    check("exposure(W) | X", ai.Bernoulli(P), listed, None, arm_of, ROWS[ROWS != 5], **options)


FIRST_STAGE = permuted([0.3, 0.7, 0.2, 0.7], [0, 0, 1, 1])
COINS = [(1 / 16, shares) for shares in product([0.3, 0.7], repeat=4)]
ELIGIBLE = "poor == 1"
DESIGNS = {
    "bernoulli": (ai.Bernoulli(0.4, ELIGIBLE), lambda: brute.bernoulli(0.4 * POOR)),
    "complete": (
        ai.Complete(eligible=POOR == 1),
        lambda: among_poor(brute.stratified([0] * 7, [3])),
    ),
    "stratified": (
        ai.Stratified("site", eligible=ELIGIBLE),
        lambda: among_poor(brute.stratified(SITE[POOR == 1], [1, 2])),
    ),
    "clustered, p": (
        ai.Clustered("family", p=0.4, eligible=ELIGIBLE),
        lambda: barred(brute.clustered(FAMILY, brute.bernoulli([0.4] * 6))),
    ),
    "clustered": (
        ai.Clustered("family", eligible=ELIGIBLE),
        lambda: barred(brute.clustered(FAMILY, brute.stratified([0] * 6, [3]))),
    ),
    "clustered, all eligible": (
        ai.Clustered("family"),
        lambda: brute.clustered(FAMILY, brute.stratified([0] * 6, [3])),
    ),
    "two-stage": (
        ai.TwoStage("village", "s", {0.3: 0.5, 0.7: 0.5}, "bernoulli", eligible=ELIGIBLE),
        lambda: within_clusters(VILLAGE, COINS, True, POOR == 1),
    ),
    "two-stage, strata": (
        ai.TwoStage("village", "s", strata="region"),
        lambda: within_clusters(VILLAGE, FIRST_STAGE, False),
    ),
    "two-stage, size": (
        ai.TwoStage("village", "s", strata="region", size="n", eligible=ELIGIBLE),
        lambda: within_clusters(VILLAGE, FIRST_STAGE, False, POOR == 1, SIZE),
    ),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_eligibility_strata_and_sizes_against_enumeration(name):
    design, listing = DESIGNS[name]
    kind, listed = name.split(",")[0], listing()
    cluster = {"clustered": FAMILY, "two-stage": VILLAGE}.get(kind)
    more = {
        "clustered": BY_CLUSTER,
        "two-stage": ["saturation(at_least=0.6) | X == 0"],
        "bernoulli": ["exposure(W) | neighbors(group(site, sex))"],
    }
    for formula in PLAIN[1:] + more.get(kind, PLAIN[:1]):
        check(formula, design, listed, cluster)


def four_arms(n=400):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"site": np.arange(n) % 7, "arm": rng.choice(list(P), n, p=[*P.values()])})
    data.loc[data.site == 6, "arm"] = "d"  # a stratum that is held whole
    return data.assign(Y=rng.random(n) < 0.2 + 0.5 * (data.arm == "a"), pair=np.arange(n) // 2)


@pytest.mark.parametrize("cov_type", ["choi", "residual", "score"])
def test_holding_arms_without_a_network_is_deleting_their_rows(cov_type):
    data, design = four_arms(), ai.Stratified("site")
    held = ai.InterferenceModel("Y ~ C(arm)", data, design, treated="a", control="c")
    deleted = ai.InterferenceModel("Y ~ arm", data[data.arm.isin(["a", "c"])], design, treated="a")
    first, second = held.fit(cov_type=cov_type), deleted.fit(cov_type=cov_type)
    assert first.confint()["lower"].item() > 0.2
    for table in ("tidy", "diagnostics", "contrast"):
        frames = (getattr(result, table)().reset_index(drop=True) for result in (first, second))
        pd.testing.assert_frame_equal(*frames, rtol=1e-9)
    assert "'b', 'd' are held as assigned" in flat(first) or "'d', 'b' are held" in flat(first)


def flat(result):
    return " ".join(str(result.summary()).split())


@pytest.mark.parametrize("kind", ["stratified", "custom"])
def test_pooling_every_arm_is_recoding(kind):
    data = four_arms(120).assign(X=lambda d: d.arm.isin(["a", "b"]))
    design, options = ai.Stratified("site"), {}
    if kind == "custom":
        design = ai.Custom(lambda rng: rng.permutation(data.X.to_numpy()))
        options = {"moments": ai.Simulated(draws=1000)}
    formula = "Y ~ exposure(group(pair)) | arm in ['c', 'd']"
    pooled = ai.InterferenceModel(formula, data, design, treated=["a", "b"], control=("c", "d"))
    recoded = ai.InterferenceModel("Y ~ exposure(group(pair)) | X == 0", data, design)
    pd.testing.assert_frame_equal(
        (result := pooled.fit(**options)).tidy(), recoded.fit(**options).tidy()
    )
    assert "The arm within the pool is not held fixed" in flat(result)


AC = {"treated": "a", "control": "c"}


@pytest.mark.parametrize(
    ("design", "options", "says"),
    [
        (ai.Complete(), {}, "has 4 values.*treated='.', control='c'"),
        (ai.Complete(), {"treated": "b"}, "treated='b', control='c'"),
        (ai.Complete(), {"control": "a"}, "control='a'"),
        (ai.Complete(), {"treated": ["a", "b"], "control": "b"}, "both name 'b'"),
        (ai.Complete(), {"treated": "a", "control": "e"}, "control='e' is not a label"),
        (ai.Complete(), {"treated": [], "control": "c"}, "at least one label"),
        (ai.Complete(), {**AC, "subset": "arm != 'b'"}, "treated= and control="),
        (ai.Complete(), {**AC, "subset": "site == 6"}, "only units of the arms that are held"),
        (ai.Complete(), {**AC, "subset": four_arms().arm != "a"}, "bias the bound"),
        (ai.Complete(), {**AC, "formula": "Y ~ exposure(group(pair)) | arm == 'b'"}, "arm == 'c'"),
        (
            ai.Complete(),
            {**AC, "treated": ["a", "b"], "formula": "Y ~ exposure(group(pair)) | arm == 'a'"},
            r"arm in \['a', 'b'\]",
        ),
        (ai.Bernoulli(0.35), AC, "every arm's probability"),
        (ai.Bernoulli({"a": 0.5, "b": 0.5}), AC, "no entry for 'c'"),
        (ai.Bernoulli({**P, "a": 0.1}), AC, "sums to 0.75"),
        (ai.Bernoulli({**P, "a": 0, "b": 0.5}), AC, "probability 0"),
        (ai.Complete(share=dict.fromkeys(P, 0.25)), AC, "of 400 are in 'a'"),
        (ai.Clustered("pair"), AC, "varies within cluster"),
        (ai.TwoStage("site", "s"), AC, r"cannot hold.*treated='a', control=\['c', '.', '.'\]"),
        (ai.Custom(lambda rng: rng.integers(2, size=400)), AC, "Custom cannot hold"),
        (ai.Complete(eligible="site > 0"), AC, "treated but not eligible"),
        (ai.Complete(eligible="Y == 1"), AC, "eligible must not depend"),
        (ai.Complete(eligible="site > 9"), AC, "no unit that could be treated"),
        (ai.Complete(eligible=[True, False]), AC, "eligible mask has the wrong size"),
        (
            ai.Complete(),
            {**AC, "formula": "Y ~ exposure(group(site), count='clusters') | arm"},
            "needs a Clustered",
        ),
        (
            ai.Complete(),
            {**AC, "formula": "Y ~ exposure(group(site), count='all') | arm"},
            "'units' or 'clusters'",
        ),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_refusals_show_the_way(design, options, says):
    with pytest.raises(ai.InterferenceError, match=says):
        ai.InterferenceModel(**{"formula": "Y ~ arm", **options}, data=four_arms(), design=design)


@pytest.mark.parametrize(
    "design",
    [
        ai.Bernoulli(P, eligible=ELIGIBLE),
        ai.Stratified("site", share=P, eligible=ELIGIBLE),
        ai.Clustered("family", p=P),
        ai.Clustered("family", share=P, eligible=ELIGIBLE),
    ],
    ids=lambda design: type(design).__name__,
)
def test_drawing_several_arms(design):
    data = pd.DataFrame({"site": np.arange(6000) // 12, "family": np.arange(6000) // 2})
    data["poor"] = (data.index % 12 > 0) * 1
    data["arm"] = design.draw(data, seed=0)
    chance, eligible = design.propensity(data), (data.poor == 1) | (design.eligible is None)
    assert data.arm.notna().equals(eligible)
    assert chance.to_numpy() == pytest.approx(np.outer(eligible, [*P.values()]))
    assert data.arm.value_counts(normalize=True).to_dict() == pytest.approx(P, abs=0.025)
    # Reading it back checks every count, and every cluster.
    given = design.propensity(data, treatment="arm", **AC)
    assert given[eligible].isna().equals(data.arm[eligible].isin(["b", "d"]))
    assert given[eligible].mean() == pytest.approx(0.35 / 0.65, abs=0.01)
    assert design.draw(data, seed=1, treatment="arm", **AC).isna().equals(given.isna())


def test_planning_with_several_arms():
    units, design = pd.DataFrame({"id": range(400)}), ai.Complete(share=P)
    plan = ai.power("Y ~ arm", units, design, affected=0.6, reps=3, **AC)
    assert plan.replications["n"].tolist() == [260] * 3
    assert plan.tidy()["power"].item() == 1


def test_ineligible_units_need_no_label_and_no_stratum():
    data = four_arms().query("arm in ['a', 'c']").assign(poor=lambda d: d.pair % 3 > 0)
    formula, design = "Y ~ exposure(group(pair))", ai.Stratified("site", eligible="poor")
    tables = [
        ai.InterferenceModel(formula, frame, design, treatment="arm", treated="a").fit().tidy()
        for frame in (
            data.assign(arm=data.arm.where(data.poor, "c")),
            data.assign(arm=data.arm.where(data.poor), site=data.site.where(data.poor)),
            data.assign(arm=data.arm.where(data.poor, "not eligible")),
        )
    ]
    for table in tables[1:]:
        pd.testing.assert_frame_equal(table, tables[0])


def test_an_eligibility_mask_is_copied():
    mask = POOR == 1
    design = ai.Bernoulli(0.5, mask)
    mask[:] = False
    assert design.propensity(pd.DataFrame({"id": ROWS})).tolist() == (POOR / 2).tolist()
    assert repr(design) == "Bernoulli(p=0.5, eligible=<mask>)"


def test_units_with_a_blank_group_have_no_mates():
    data = four_arms().assign(X=lambda d: d.arm == "a")
    blank = data.index % 10 < 3

    def fit(pair):
        formula = "Y ~ exposure(group(pair)) | X"
        return ai.InterferenceModel(formula, data.assign(pair=pair), ai.Complete()).fit()

    with pytest.warns(ai.DataWarning, match="missing for 120 units.*no group-mates"):
        result = fit(data.pair.mask(blank))
    pd.testing.assert_frame_equal(
        result.tidy(), fit(data.pair.mask(blank, -1 - np.arange(400))).tidy()
    )


@pytest.mark.parametrize("second", ["A", "next_door", "listed"])
def test_a_network_after_the_group_is_still_adjacent(second):
    data = pd.DataFrame(
        {"v": np.arange(200) // 2, "X": np.random.default_rng(0).integers(2, size=200)}
    )
    data = data.assign(Y=data.X.shift(-2, fill_value=0), v="v" + data.v.astype(str))
    data["next_door"] = np.roll(data.v, -2)
    data["listed"] = [[label] for label in data.next_door]
    networks = {"A": ai.Network.from_edges(data[["v", "next_door"]])}
    first, second = (
        ai.InterferenceModel(f"Y ~ exposure({group}) | X", data, ai.Complete(), networks=networks)
        .fit()
        .params.item()
        for group in (f"group(v, {second})", "group(v, adjacent=A)")
    )
    assert first == second > 0.5


def test_counts_that_are_a_little_off():
    data = pd.DataFrame({"g": np.arange(40) // 10, "s": [0.2] * 20 + [0.6] * 20, "Y": 1, "n": 12})
    data["X"] = data.index % 10 < np.array([2, 3, 6, 8])[data.g]
    with pytest.raises(
        ai.DesignError,
        match=r"8 of 10 .*2 of 4 groups \(1, 3\), off by up to 2 .*size=.*within='bernoulli'",
    ):
        ai.InterferenceModel("Y ~ X", data, ai.TwoStage("g", "s"))
    design = ai.TwoStage("g", "s", size="n")
    assert design.propensity(data, treatment="X").to_numpy() == pytest.approx(0.4)
    for size, says in [
        (11, "8 of 10 .* 0.6 of 11"),
        (9, "below the number"),
        (10.5, "count units"),
    ]:
        with pytest.raises(ai.DesignError, match=says):
            ai.InterferenceModel("Y ~ X", data.assign(n=size), design)


@pytest.mark.parametrize("x", ["school", "both"])
@pytest.mark.parametrize(
    "design",
    [ai.Clustered("school", strata="district"), ai.TwoStage("school", "s", strata="district")],
)
def test_clusters_numbered_within_strata(design, x):
    data = pd.DataFrame({"district": np.arange(48) // 16, "school": np.arange(48) // 4 % 4, "Y": 1})
    data["X"] = data["s"] = (data.school + data.district * (x == "both")) % 2
    with pytest.raises(ai.DesignError, match=r"\(\['district', 'school'\].*strata='district'"):
        ai.InterferenceModel("Y ~ X", data, design)
