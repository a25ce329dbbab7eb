"""A method that gives only a bound and a test, as the contributors' page describes."""

import math
import pickle

import pytest

import agnostic_interference as ai
from agnostic_interference._inference import answers
from agnostic_interference._inference.methods.protocol import Inference
from agnostic_interference._inference.methods.registry import METHODS
from agnostic_interference._moments.chooser import ClosedForm
from tests.support import clean


class Exponential(Inference):
    """Takes the estimate's error to be exponential, with a mean of one unit."""

    label = "exponential"

    def bound(self, split, alpha, seconds):
        settings = self.case.settings
        width, z = math.log(settings.tails / alpha), settings.critical_value(alpha)
        return answers.Bound.of(alpha, self.estimate(split), width, z)

    def test(self, split, at_most, known):
        tails = self.case.settings.tails
        return answers.Test.of_pvalue(tails * math.exp(at_most - self.estimate(split)), tails)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(METHODS, Exponential.label, Exponential)


def test_it_is_fitted_and_stored_without_a_pair_table(monkeypatch):
    monkeypatch.delattr(ClosedForm, "pair_table")
    result = pickle.loads(pickle.dumps(clean.model().fit(cov_type="exponential")))
    estimate = result.params.item() * result.nobs.item()
    lower = result.confint(0.1, scale="units")["lower"].item()
    assert lower == pytest.approx(estimate - math.log(20))
    assert result.test(lower / result.nobs.item())["pvalue"].item() == pytest.approx(0.1)
    assert "exponential" in str(result.summary())


def test_a_floor_that_it_would_ignore_is_refused():
    with pytest.raises(ai.OptionError, match="Fit without the floor"):
        clean.model().fit(cov_type="exponential", variance_floor=True)
