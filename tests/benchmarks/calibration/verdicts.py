"""Whether a fit's bound is above the truth, and whether the user is warned.

Only a public fit finds a bound wrong or a user warned. Most fits are far from wrong, and are
cleared without one. The first replications are public fits regardless, which checks that clearing.
"""

from collections import Counter

from .library import ALPHA
from .world import Call

CALLS = {"score": Call("score"), "trimmed": Call("score", "auto"), "default": Call("auto")}
TOLERANCE = 1e-7
COUNTS = ("fits", "wrong", "unwarned", "sum_unwarned", "approximate", "full", "warned", "disagreed")
"""Of each call's unrefused `fits`: those with a bound above the truth (for the default, not all are
found); those of them that gave no warning; those whose bounds, unwarned, sum to more than the
truths do; those with approximate pair tables; those made in `full` regardless, and how many of
these warned. The last counts the public fits that showed a clearing, or a refusal, to be wrong."""


def start(world, scenario, call, values):
    """The rows of a fit, up to their variance. One that is refused is None."""
    given = values, scenario.levels, scenario.covariates, scenario.direction, scenario.ranked
    return [world.engine.start(mask, call.min_propensity, *given) for mask in scenario.candidates]


def is_suspect(row, truth, method, alpha):
    """False if the row's bound at `alpha` is surely not above the truth, or is surely warned of.

    No bound is above its estimate. If the score test finds nobody affected, another method's bound
    is 0 or warned of.
    """
    if row is None or row.estimate <= truth + TOLERANCE:
        return False
    if not (row.score_ceiling(alpha) > truth if method == "score" else row.score_ceiling(ALPHA)):
        return False
    return truth == 0 or row.exceeds(method, truth + TOLERANCE, alpha)


def verdict(world, scenario, call, method, rows, full):
    """One fit's `COUNTS`. It is wrong if any of its simultaneous bounds is, as their sum may be."""
    truth, made = world.truth(scenario, call), any(rows)
    approximate = any(row and row.approximate for row in rows)
    suspect = any(is_suspect(row, t, method, ALPHA / len(rows)) for row, t in zip(rows, truth))
    if not (suspect or full):
        return Counter(fits=made, approximate=approximate)
    with world.engine.reusing_probabilities():
        seen = world.fit(scenario, call)
    if seen is None:
        return Counter(disagreed=made)
    wrong = bool((seen.lower > truth + TOLERANCE).any())
    return Counter(
        fits=1,
        wrong=wrong,
        unwarned=wrong and not seen.warned,
        sum_unwarned=bool(seen.lower.sum() > truth.sum() + TOLERANCE) and not seen.warned,
        approximate=approximate,
        full=full,
        warned=full and seen.warned,
        disagreed=not made or (wrong and not suspect and (method == "score" or not seen.warned)),
    )


def verdicts(world, scenario, full=(), calls=CALLS):
    """The `COUNTS` of these calls, some made in `full`. Those that come to one fit share it."""
    values, rows, made, found = world.observed(scenario), {}, {}, {}
    for name in calls:
        call = CALLS[name]
        method = world.engine.method(call.cov_type, values, scenario.levels, scenario.covariates)
        size = sum(map(len, world.analysed(scenario, call)))
        if size not in rows:
            rows[size] = start(world, scenario, call, values)
        if (method, size) not in made:
            made[method, size] = verdict(world, scenario, call, method, rows[size], name in full)
        found[name] = made[method, size]
    return found
