"""compare, against the real statsmodels, pyfixest and linearmodels."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import example, given, settings
from hypothesis import strategies as st

import agnostic_interference as ai
from agnostic_interference._numbers import rounded_down
from tests.support import clean


@pytest.fixture(scope="module")
def data():
    rng, frame = np.random.default_rng(0), clean.data()
    age = rng.uniform(1, 3, len(frame))
    dose = frame.X + rng.normal(size=len(frame))
    return frame.assign(age=age, dose=dose, visits=rng.poisson(age), wave=frame.index % 16)


def column(result, **options):
    report = ai.compare([result], **options)
    return report.tables[0].iloc[:, 0], " ".join(report.as_text().split())


def assert_shows(result, term, estimate, error, *words, n="128"):
    cells, text = column(result)
    at = list(cells.index).index(term)
    above, below = cells.iloc[at : at + 2]
    assert below[0] + below[-1] == "()"
    assert [float(above), float(below[1:-1])] == pytest.approx([estimate, error], abs=5.1e-5)
    assert cells["N"] == n
    assert [word for word in words if word not in text] == []
    return cells


@settings(max_examples=200)
@given(st.floats(-1e22, 1e22), st.integers(0, 20))
@example(0.29, 2)
@example(np.nextafter(0.3, 0), 4)
@example(-0.0, 1)
def test_rounded_down_is_the_largest_decimal_not_above(value, digits):
    text = rounded_down(np.float64(value), digits)
    assert float(text) <= value
    assert Decimal(repr(float(value))) - Decimal(text) <= Decimal(10) ** -digits
    assert len(text.partition(".")[2]) == digits
    assert value < 0 or not text.startswith("-")


def test_rounded_down_keeps_a_decimal_that_a_float_stores_low():
    assert [rounded_down(k / 100, 2) for k in range(100)] == [f"0.{k:02}" for k in range(100)]


@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.1])
def test_the_bound_is_rounded_down_at_every_precision(alpha):
    result = clean.model().fit(alpha)
    lower = result.confint()["lower"].item()
    for digits in range(9):
        shown = column(result, digits=digits)[0].iloc[1].removeprefix("[").removesuffix(", 1]")
        assert 0 <= lower - float(shown) < 10**-digits


@pytest.mark.parametrize(
    ("model", "method", "name", "meaning"),
    [
        ("logit", "dydx", "marginal effect", "in the probability of the outcome per unit"),
        ("logit", "eyex", "elasticity", "in the log of the probability per log"),
        ("probit", "eydx", "semi-elasticity (ey/dx)", "in the log of the probability per unit"),
        ("poisson", "dydx", "marginal effect", "in the expected count per unit"),
        ("poisson", "dyex", "semi-elasticity (dy/ex)", "in the expected count per log"),
    ],
)
def test_margins_are_called_what_they_are(data, model, method, name, meaning):
    outcome = "visits" if model == "poisson" else "Y"
    margins = getattr(smf, model)(f"{outcome} ~ age", data).fit(disp=0).get_margeff(method=method)
    cells = assert_shows(margins, "age", margins.margeff[0], margins.margeff_se[0], meaning)
    assert cells["Estimates"] == name


def test_margins_of_generalised_models_and_at_the_mean(data):
    def text(formula, family, **options):
        return column(smf.glm(formula, data, family=family).fit().get_margeff(**options))[1]

    assert "probability of the outcome" in text("Y ~ age", sm.families.Binomial())
    assert "expected count" in text("visits ~ age", sm.families.Poisson())
    assert "expected outcome" in text("age ~ X", sm.families.Gaussian(sm.families.links.Log()))
    assert "averaged over the units" in text("Y ~ age", sm.families.Binomial())
    assert "at the regressors' mean" in text("Y ~ age", sm.families.Binomial(), at="mean")
    with pytest.raises(ai.OptionError, match="at='overall'"):
        text("Y ~ age", sm.families.Binomial(), at="all")


def test_a_model_of_bare_arrays(data):
    fit = sm.OLS(data.Y.to_numpy(), sm.add_constant(data.X.to_numpy())).fit()
    assert_shows(fit, "x1", fit.params[1], fit.bse[1])


@pytest.mark.filterwarnings("ignore:::pyfixest")
def test_pyfixest(data):
    pf = pytest.importorskip("pyfixest")
    same = smf.ols("Y ~ X", data).fit(cov_type="HC1")
    fit = pf.feols("Y ~ X", data, vcov="HC1")
    cells = assert_shows(fit, "X", same.params["X"], same.bse["X"], "mean outcome", "HC1")
    assert cells["Outcome"] == "Y"
    within = pf.feols("visits ~ age | village", data, vcov={"CRV1": "village"})
    slope = smf.ols("visits ~ age + C(village)", data).fit().params["age"]
    assert_shows(within, "age", slope, within.se()["age"], "by village", "fixed effects: village")
    assert column(within, stars=True)[0]["age"].endswith("***")
    iv = pf.feols("Y ~ 1 | dose ~ X", data)
    wald = data.Y.cov(data.X) / data.dose.cov(data.X)
    assert_shows(iv, "dose", wald, iv.se()["dose"], "instrumental-variable")
    assert column(pf.fepois("visits ~ age", data))[0]["Estimates"] == "log rate"
    assert column(pf.feglm("Y ~ age", data, family="logit"))[0]["Estimates"] == "log-odds"
    several = pf.feols("Y + visits ~ X", data)
    with pytest.raises(ai.OptionError, match="to_list"):
        ai.compare([several])
    table = ai.compare([clean.model().fit(), *several.to_list()], keep="X").tables[0]
    assert table.loc["Outcome"].tolist() == ["Y", "Y", "visits"]


def test_linearmodels(data):
    lm = pytest.importorskip("linearmodels")
    same = smf.ols("Y ~ X", data).fit(cov_type="HC0")
    fit = lm.IV2SLS.from_formula("Y ~ 1 + X", data).fit()
    cells = assert_shows(fit, "X", same.params["X"], same.bse["X"], "mean outcome", "robust")
    assert cells["Outcome"] == "Y"
    wald = data.Y.cov(data.X) / data.dose.cov(data.X)
    for kind in (lm.IV2SLS, lm.IVGMM, lm.IVLIML):
        iv = kind.from_formula("Y ~ 1 + [dose ~ X]", data).fit()
        assert_shows(iv, "dose", wald, iv.std_errors["dose"], "instrumental-variable")
    same = smf.ols("visits ~ age + C(village)", data).fit()
    panel = data.set_index(["village", "wave"])
    within = lm.PanelOLS.from_formula("visits ~ age + EntityEffects", panel).fit()
    cells = assert_shows(within, "age", same.params["age"], same.bse["age"], "effects: entity")
    assert cells[["Outcome", "Method"]].tolist() == ["visits", "PanelOLS"]
    villages = data[["village"]].astype("category")
    for other in (
        lm.iv.AbsorbingLS(data.visits, data[["age"]], absorb=villages).fit(),
        lm.RandomEffects.from_formula("visits ~ 1 + age", panel).fit(cov_type="robust"),
        lm.FamaMacBeth.from_formula("visits ~ 1 + age", panel).fit(),
    ):
        cells = assert_shows(other, "age", other.params["age"], other.std_errors["age"])
        assert cells["Outcome"] == "visits"
    system = lm.SUR.from_formula({"a": "Y ~ 1 + X", "b": "visits ~ 1 + X"}, data).fit()
    with pytest.raises(ai.OptionError, match="several equations"):
        ai.compare([system])
    table = ai.compare([*system.equations.values()]).tables[0]
    assert table.loc["Outcome"].tolist() == ["Y", "visits"]
    with pytest.raises(ai.OptionError, match=r"Call \.fit"):
        ai.compare([lm.IV2SLS.from_formula("Y ~ 1 + X", data)])


def test_only_an_unfitted_model_is_told_to_fit(data):
    for model in (clean.model(), smf.ols("Y ~ X", data)):
        with pytest.raises(ai.OptionError, match=r"Call \.fit"):
            ai.compare([model])
    for other in (pd.DataFrame({"fit": [1]}), 3, clean.model().summary()):
        with pytest.raises(ai.OptionError, match="cannot read"):
            ai.compare([other])
