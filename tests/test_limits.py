"""Work that cannot fit is refused beforehand."""

import subprocess
import sys
from pathlib import Path

import pytest

import agnostic_interference as ai
from tests.support import clean


@pytest.mark.parametrize(
    ("limit", "work"),
    [
        ("overlaps", lambda: clean.model().fit()),
        ("tables", lambda: clean.model().fit()),
        ("operations", lambda: clean.model().fit()),
        ("dense", lambda: clean.model().fit(moments=ai.Simulated(3000))),
        ("dense", lambda: clean.model().fit().eate(1)),
    ],
)
def test_each_limit_refuses_and_can_be_raised(limit, work):
    with (
        ai.set_limits(**{limit: 10}),
        pytest.raises(ai.TooLargeError, match=rf"{limit}=10\..*set_limits"),
    ):
        work()
    assert work() is not None


def test_a_misspelt_limit():
    with pytest.raises(ai.OptionError, match="Did you mean 'overlaps'"):
        ai.set_limits(overlap=1)


CAPPED = """
import resource, numpy as np, scipy.sparse as sp, scipy.special, formulaic
from agnostic_interference import *
from tests.support.synthetic import experiment

n = 100_000
data, plain = experiment(n, 0)
data["p"] = np.linspace(0.45, 0.55, n)
star = sp.csr_array((np.ones(n), (np.arange(n), np.zeros(n, int))), (n, n))
hub = plain + star + star.T
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + 2**30
resource.setrlimit(resource.RLIMIT_AS, (size, size))
for formula, design, moments in [
    ("Y ~ exposure(hub, 3) | X", Bernoulli(0.5), "auto"),
    ("Y ~ exposure(hub, 3, distance=2) | X + neighbors(hub)", Bernoulli(0.5), "auto"),
    ("Y ~ exposure(plain, 3) | X", Bernoulli(0.5), Simulated(100_000)),
    ("Y ~ exposure(group(stratum), share=0.5) | X", Bernoulli("p"), "auto"),
]:
    try:
        InterferenceModel(formula, data, design).fit(moments=moments, progress=False)
    except TooLargeError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory through Linux's limits")
def test_refusals_under_a_memory_cap():
    run = subprocess.run(
        [sys.executable, "-c", CAPPED],
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    messages = run.stdout.splitlines()
    assert len(messages) == 4, run.stderr
    for message, cause in zip(messages, ["hub", "hub", "dense matrix", "groups span"]):
        assert cause in message
        assert "against the limit" in message
