"""Approximate against exact standard errors. Run ``python -m tests.benchmarks.approximation``.

The approximation is forced on shapes that are small enough for exact tables, and its check against
redraws is turned off. The table has the least and the greatest ratio of the standard errors where
nobody is affected, less 1 and in percent, over six outcomes. Among them are outcomes tied to
degree, to the propensity, and to the village or place.
"""

import sys
import warnings
from unittest.mock import patch

import numpy as np
from tabulate import tabulate

import agnostic_interference as ai
from agnostic_interference._inference import redraws
from agnostic_interference._moments.chooser import ClosedForm
from tests.support.approximate import OUTCOMES, forced_approximation, with_outcomes

CASES = [
    ("villages:30:12:60:10:coins", "exposure(W, threshold=8)"),
    ("villages:30:12:60:10:rare", "exposure(W, threshold=5)"),
    ("villages:30:12:60:10:half", "exposure(W, threshold=8)"),
    ("villages:30:16:60:16:poor", "exposure(W, threshold=4) | X == 0"),
    ("radius:400:20:clusters8", "exposure(W, threshold=9)"),
    ("random:300:10:clusters6", "joint(X, exposure(W, threshold=5))"),
    ("villages:3:130:90:0:strata", "exposure(W, share=0.5)"),
    ("villages:5:60:50:0:strata", "exposure(W, threshold=15) | X"),
    ("villages:4:80:12:2:fifth", "exposure(W, threshold=3)"),
    ("radius:400:40:complete", "exposure(W, threshold=18)"),
    ("hubs:400:10:complete", "exposure(W, threshold=4) | X == 0"),
    ("radius:200:28:strata3", "exposure(W, threshold=12)"),
    ("radius:400:20:compact50", "exposure(W, threshold=9)"),
    ("random:300:12:uneven3", "exposure(W, threshold=6)"),
    ("radius:250:10:pairs", "exposure(W, share=0.5) | X"),
    ("radius:300:20:unequal", "exposure(W, threshold=9)"),
]
SIMULATED = [CASES[0], CASES[2], CASES[6], CASES[9]]
"""These have over 300 units, so that a simulation lists only some of the pairs."""
COV_TYPES = ("score", "residual", "choi")


def errors(model, cov_type, moments):
    """By outcome, the root of the variance where nobody is affected, before any allowance."""
    solver = ai.Solver(tol=1e6, time_limit=0)
    result = model.fit(cov_type=cov_type, moments=moments, solver=solver, progress=False)
    fitted = [row.analysis.inference for row in result._fit.rows]
    return np.sqrt([(f.null.variance if cov_type == "score" else f.all_ones)[0] for f in fitted])


def ratios(name, term, simulated):
    formula = f"{' + '.join(OUTCOMES)} ~ {term}"
    model = with_outcomes(name, term).model(formula, min_propensity=0.02)
    original, tables = ClosedForm.pair_table, {}

    def once(self, units, exact=False):
        if exact not in tables:
            with forced_approximation():
                tables[exact] = (
                    self.convolution.pair_table(units) if exact else original(self, units)
                )
        return tables[exact]

    def spread(cov_type, moments):
        found, true = (errors(model, cov_type, m) for m in (moments, "exact"))
        found = 100 * (found[true > 0] / true[true > 0] - 1)  # the paper's variance can be 0
        return f"{found.min():+.1f} to {found.max():+.1f}"

    with (
        patch.object(ClosedForm, "pair_table", once),
        patch.object(redraws, "CHANCE", np.inf),
    ):
        row = [spread(cov_type, "auto") for cov_type in COV_TYPES]
        assert tables[False].approximation
        return [*row, spread("score", ai.Simulated()) if simulated else ""]


def main():
    warnings.simplefilter("ignore")
    rows = []
    for name, term in CASES:
        found = ratios(name, term, (name, term) in SIMULATED)
        rows.append([f"`{name}`", f"`{term}`".replace("|", r"\|"), *found])
        print(*rows[-1], file=sys.stderr, flush=True)
    print(tabulate(rows, ["Shape", "Term", *COV_TYPES, "score, simulated"], "github"))


if __name__ == "__main__":
    main()
