"""Freeze what a few hundred varied public calls give, to show that a change moves none of it.

    python -m tests.benchmarks.outputs before.json             # on the old code: write
    python -m tests.benchmarks.outputs before.json             # on the new code: compare
    python -m tests.benchmarks.outputs before.json --only exact

Numbers, summaries, warnings, errors, seeded draws and p-values are all kept, as text.
"""

import argparse
import difflib
import json
import pickle
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import agnostic_interference as ai

N = 144
ARMS = {"cash": 0.4, "none": 0.4, "other": 0.2}
MATRIX = np.random.default_rng(0).permuted(np.tile(np.arange(N) < N / 2, (1500, 1)), axis=1)
DESIGNS = {
    "coins": ai.Bernoulli(0.5),
    "uneven coins": ai.Bernoulli("p"),
    "eligible coins": ai.Bernoulli(0.6, eligible="poor"),
    "complete": ai.Complete(0.5),
    "strata": ai.Stratified("district", 0.5),
    "pairs": ai.Stratified("pair", 0.5),
    "held arm": ai.Stratified("district", ARMS),
    "cluster coins": ai.Clustered("village", p=0.5),
    "clusters": ai.Clustered("village", strata="district", share=0.5),
    "eligible clusters": ai.Clustered("village", share=0.5, eligible="poor"),
    "two-stage": ai.TwoStage("village", "s", {0.25: 0.5, 0.75: 0.5}),
    "two-stage coins": ai.TwoStage("village", "s", {0.2: 0.5, 0.7: 0.5}, within="bernoulli"),
    "permuted": ai.TwoStage("village", "s", strata="district", eligible="poor"),
    "absent units": ai.TwoStage("village", "s", size="planned"),
    "sampler": ai.Custom(lambda rng: np.repeat(rng.random(N // 2) < 0.5, 2)),
    "matrix": ai.Custom(MATRIX),
}
RIGHT_SIDES = [
    "X",
    "exposure(W, 2) | X == 0",
    "exposure(W, share=0.5) + exposure(W, 1, among='poor') | X",
    "joint(X, exposure(W))",
    "exposure(group(village), share=0.5) | X == 1",
    "exposure(W, 2, distance=2) | X + neighbors(V)",
    "exposure(W, 2) | X + exposure(V)",
    "exposure(group(village, adjacent=A), 4) | X + neighbors(group(village))",
]
OPTIONS = [
    ("Y", {}, {}),
    ("Y", {"min_propensity": "auto"}, {"cov_type": "score"}),
    ("Y", {"subset": "age > 25"}, {"cov_type": "residual", "direction": "positive"}),
    ("y", {"covariates": "age"}, {}),
    ("Y + gappy", {}, {"alpha": 0.2}),
    ("gappy", {"missing": "worst"}, {"cov_type": "score", "alpha": 0.3}),
    ("Y + kind", {"by": "half"}, {}),
    ("y", {"cuts": [1, 2]}, {"cov_type": "score", "variance_floor": True}),
    ("Y", {}, {"moments": ai.Simulated(1200, seed=1), "alpha": 0.1}),
]


def units(size=N, friends=3):
    rng, row = np.random.default_rng(1), np.arange(size)
    data = pd.DataFrame({"village": row // 4, "pair": row // 2, "district": row // 48})
    data["age"], data["poor"], data["half"] = rng.integers(18, 70, size), row % 4 > 0, row % 2
    data["p"], data["planned"] = rng.choice([0.1, 0.5, 0.7], size), 4 + row // 4 % 2
    data["s"] = np.where(data.village % 2, 0.75, 0.25)
    steps = [rng.choice(np.arange(1, 4 * friends), friends, replace=False) for _ in row]
    data["W"], data["V"] = ((row[:, None] + steps) % size).tolist(), (row[:, None] ^ 1).tolist()
    return data


def experiment(design, data, seed):
    """The data with an assignment from the design, and outcomes that respond to it."""
    drawn, rng = pd.DataFrame(design.draw(data, seed=seed)), np.random.default_rng(seed)
    data = data.assign(X=drawn.iloc[:, 0], s=drawn.get("s", data.s))
    treated = data.X.isin([1, "cash"]).to_numpy()
    y = treated + treated[np.array(data.W.tolist())].sum(axis=1) + rng.normal(size=len(data))
    data = data.assign(y=(y + data.age / 50 - 1).round(2), Y=1 * (y > 2))
    kind = np.array(["low", "mid", "top"])[np.digitize(y, [1, 3])]
    return data.assign(kind=kind, gappy=data.Y.mask(rng.random(len(data)) < 0.05))


def arguments(name, right_side):
    villages = np.arange(N // 4)
    options = {"treatment": "X"}
    if "adjacent" in right_side:
        options["networks"] = {"A": ai.Network.from_edges(np.c_[villages, np.roll(villages, 1)])}
    if name == "held arm":
        options |= {"treated": "cash", "control": "none"}
        right_side = right_side.replace("X == 0", "X == 'none'").replace("X == 1", "X == 'cash'")
    return right_side, options


def model(name, right_side, seed, outcome="Y", **more):
    right_side, options = arguments(name, right_side)
    data = experiment(DESIGNS[name], units(), seed)
    return ai.InterferenceModel(f"{outcome} ~ {right_side}", data, DESIGNS[name], **options, **more)


def views(result, stored=False):
    result = pickle.loads(pickle.dumps(result)) if stored else result
    yield from (result.summary(), result.tidy(), result.confint(0.3), result.test(0.02))
    yield from (result.contrast(), result.diagnostics(), ai.compare([result]), result.eate())


def fit(name, right_side, seed):
    outcome, more, options = OPTIONS[seed % len(OPTIONS)]
    result = model(name, right_side, seed, outcome, **more).fit(progress=False, **options)
    yield from views(result, stored=seed % 3 == 0)


def exact(name, right_side, seed):
    outcome, more, _ = OPTIONS[seed % len(OPTIONS)]
    built = model(name, right_side, seed, outcome, **more)
    yield built.randomization_test(199, seed, repeats=1 + (seed % 5 == 0), progress=False)


def plan(name, right_side, seed):
    right_side, options = arguments(name, right_side)
    options |= [{}, {"by": "half"}, {"covariates": "age"}, {"eate_bandwidth": 1}][seed % 4]
    methods = "score" if "covariates" in options else ["auto", "score"]
    options |= {"affected": [0, 0.5], "reps": 2, "cov_type": methods, "progress": False}
    if name == "sampler":
        options["moments"] = ai.Simulated(1000)
    yield ai.power(f"Y ~ {right_side}", units(), DESIGNS[name], seed=seed, **options).tidy()


def draws(name):
    yield from (DESIGNS[name].draw(units(), seed=seed).T for seed in (0, 1))
    yield DESIGNS[name].propensity(units()).T


def large(design, right_side, friends, **options):
    data = experiment(design, units(960, friends), 0)
    built = ai.InterferenceModel(f"Y ~ {right_side}", data, design, treatment="X")
    result = built.fit(progress=False, **options)
    yield from (result.summary(), result.tidy())


def misstated(name, change):
    """The design's guards, on data that the design would not give."""
    data = experiment(DESIGNS[name], units(), 0)
    lost = data.X.isin([1, "cash"]) & (data.index % 3 > 0)
    right_side, options = arguments(name, "exposure(group(village), share=0.5) | X")
    ordered = data.sort_values("X", kind="stable")
    data, more = {
        "subset": (data.assign(kept=~lost), {"subset": "kept"}),
        "attrition": (data.assign(Y=data.Y.mask(lost)), {}),
        "covariate": (data.assign(late=lost + data.age / 200), {"covariates": "late"}),
        "copy": (data.assign(twin=2 * data.Y), {"covariates": "twin"}),
        "subgroup": (data.assign(late=lost), {"by": "late"}),
        "panel": (data.assign(home=pd.Series(np.arange(N) // 2, ordered.index)), {}),
        "blocks": (data.assign(X=ordered.X.to_numpy()), {}),
    }[change]
    yield repr(ai.InterferenceModel(f"Y ~ {right_side}", data, DESIGNS[name], **options, **more))


def calls():
    seed = 0
    for name in DESIGNS:
        extra = ["saturation(at_least=0.5) | X == 0"] * isinstance(DESIGNS[name], ai.TwoStage)
        extra += ["exposure(W, count='clusters') | X"] * isinstance(DESIGNS[name], ai.Clustered)
        yield f"draws: {name}", partial(draws, name)
        for right_side in RIGHT_SIDES + extra:
            seed += 1
            yield f"fit: {name}: {right_side}", partial(fit, name, right_side, seed)
            yield f"exact: {name}: {right_side}", partial(exact, name, right_side, seed)
            if seed % 5 == 0:
                yield f"power: {name}: {right_side}", partial(plan, name, right_side, seed // 5)
        for change in ("subset", "attrition", "covariate", "copy", "subgroup", "panel", "blocks"):
            yield f"guard: {name}: {change}", partial(misstated, name, change)
    for name, friends, cov_type in (
        ("strata", 30, "auto"),
        ("clusters", 30, "score"),
        ("cluster coins", 25, "residual"),
        ("uneven coins", 8, "score"),
        ("uneven coins", 30, "score"),
    ):
        right_side = "exposure(W, share=0.5) | X == 0"
        call = partial(large, DESIGNS[name], right_side, friends, cov_type=cov_type)
        yield f"large: {name}: {friends}", call
    sampler = ai.Custom(lambda rng: rng.random(960) < 0.5)
    options = {"cov_type": "score", "moments": ai.Simulated(2000)}
    yield "large: sampler", partial(large, sampler, "exposure(W, 2) | X", 3, **options)


def as_text(call):
    parts = []
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        try:
            for value in call():
                is_table = isinstance(value, pd.DataFrame | pd.Series)
                parts.append(value.round(8).to_csv() if is_table else str(value))
        except ai.InterferenceError as error:
            parts.append(f"{type(error).__name__}: {error}")
    return "\n".join([*parts, *(f"{w.category.__name__}: {w.message}" for w in seen)])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="written if absent, and otherwise compared with")
    parser.add_argument("--only", default="", help="the calls whose name contains this")
    options, found, seconds = parser.parse_args(), {}, {}
    for name, call in calls():
        if options.only in name:
            start, kind = time.process_time(), name.split(":")[0]
            found[name] = as_text(call)
            seconds[kind] = round(seconds.get(kind, 0) + time.process_time() - start, 2)
    print(f"{len(found)} calls; CPU seconds: {seconds}")
    if not options.file.exists():
        options.file.write_text(json.dumps(found, indent=0))
        return
    frozen = json.loads(options.file.read_text())
    moved = [name for name in found if found[name] != frozen[name]]
    for name in moved:
        lines = difflib.unified_diff(frozen[name].splitlines(), found[name].splitlines(), n=0)
        print(name, *list(lines)[2:12], sep="\n    ")
    sys.exit(f"{len(moved)} calls moved." if moved else 0)


if __name__ == "__main__":
    main()
