"""What the guards cost, how often they cry wolf, and how often they catch a misstated design.

python -m tests.benchmarks.guards [PART ...] [--reps N]

The parts are cost, alarms and power; and neighbour_cost, neighbour_alarms, neighbour_power and
attrition, for the guards on treatment among neighbours and on missing outcomes.
"""

import argparse
import time
import warnings
from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
import scipy.sparse as sp

import agnostic_interference as ai
from agnostic_interference._checks import registry
from tests.support import synthetic

SAYS = ("could hardly have produced", "never varies within")
NEIGHBOURS = ("is more alike", "is more evenly mixed")
THIRDS = dict.fromkeys("abc", 1 / 3)
AC = {"treated": "a", "control": "c"}


def fires(formula, data, design, says=SAYS, **options):
    """Whether a guard warns when the model is made."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        ai.InterferenceModel(formula, data, design, **options)
    return any(text in str(warning.message) for warning in seen for text in says)


def baseline(n, rng):
    """Units with the columns of a survey: nested groups, ids, skewed sizes, a repeated index."""
    size = rng.lognormal(0, 1, max(n // 20, 12))
    village = np.sort(rng.choice(len(size), n, p=size / size.sum()))
    data = pd.DataFrame({"village": village, "pair": np.arange(n) // 2, "id": rng.permutation(n)})
    data = data.assign(district=village // 4, hh_id=(np.arange(n) + 1) // 2, Y=rng.random(n) < 0.4)
    data = data.assign(age=rng.integers(18, 80, n), income=rng.integers(0, 5 * n, n))
    data["poor"] = rng.random(n) < rng.beta(2, 2, len(size))[village]
    data["p"] = rng.choice([0.02, 0.5, 0.9], len(size))[village]
    data["siblings"] = pd.Series(rng.integers(n // 2, size=n)).mask(rng.random(n) < 0.3)
    return data.set_axis(np.arange(n) % (n // 3))


def halves(n):
    return ai.Custom(lambda rng: rng.permutation(n) < n // 2)


CORRECT = {
    "Bernoulli": lambda n: ai.Bernoulli(0.5),
    "Bernoulli, rare": lambda n: ai.Bernoulli(0.05),
    "Bernoulli, unequal": lambda n: ai.Bernoulli("p"),
    "Complete": lambda n: ai.Complete(0.3),
    "pairs": lambda n: ai.Stratified("pair", 0.5),
    "Stratified, eligible": lambda n: ai.Stratified("village", 0.5, eligible="poor"),
    "Stratified, three arms": lambda n: ai.Stratified("district", THIRDS),
    "Clustered, rare": lambda n: ai.Clustered("village", 0.15),
    "Clustered, strata": lambda n: ai.Clustered("village", strata="district", share=0.5),
    "Clustered, three arms": lambda n: ai.Clustered("pair", THIRDS),
    "TwoStage": lambda n: ai.TwoStage("village", "s", {0: 0.2, 0.3: 0.4, 0.8: 0.4}),
    "TwoStage, permuted": lambda n: ai.TwoStage("village", "s", None, "bernoulli", "district"),
    "Custom": halves,
}


def assigned(name, n, rng):
    """A frame with a draw from one of the correct designs, and that design."""
    data, design = baseline(n, rng), CORRECT[name](n)
    data["s"] = np.where(data.village % 2, 0.2, 0.7)
    drawn = pd.DataFrame(design.draw(data, seed=rng))
    data["X"] = drawn.iloc[:, 0].to_numpy()
    if "s" in drawn:
        data["s"] = drawn["s"].to_numpy()
    return data, design


def correct_call(name, n, rng):
    """A call that is right, on a frame that also has the usual recodings of the treatment."""
    data, design = assigned(name, n, rng)
    x = data.X.to_numpy()
    on = np.isin(x, [1, "a"]) if x.dtype != object else (x == "a")
    data = data.assign(label=np.where(on, "T", "C"), amount=on * rng.integers(1, 30, n))
    data["weight"] = np.where(on, 1.01, 2.01) + data.village / 8
    subset = rng.choice(["age > 40", "poor", "district < 2", "age > 70"])
    options = AC if "arms" in name else {}
    return fires("Y ~ exposure(group(siblings)) | X", data, design, subset=str(subset), **options)


def alarms(reps):
    print(f"Correct calls in which a guard fired, of {reps} at each size")
    fired = total = 0
    for number, name in enumerate(CORRECT):
        cells = []
        for n in (60, 600):
            rng, runs = np.random.default_rng([number, n]), []
            while len(runs) < reps:
                try:
                    runs.append(correct_call(name, n, rng))
                except ai.DataError:  # the subset, or an arm, came out empty
                    continue
            cells.append(f"N = {n}: {sum(runs)}")
            fired, total = fired + sum(runs), total + reps
        print(f"  {name:24}", "; ".join(cells), flush=True)
    print(f"  in all {fired} of {total:,} ({fired / total:.2%})")


def misstated_calls(n, rng):
    """Whether each of three wrong calls is caught."""
    data = baseline(n, rng).reset_index(drop=True)
    arm = ai.Complete(THIRDS).draw(data, seed=rng)
    yield fires("Y ~ X", data.assign(X=arm == "a"), ai.Complete(), subset=arm != "b")
    x = ai.Clustered("village", share=0.5).draw(data, seed=rng)
    yield fires("Y ~ X", data.assign(X=x), ai.Complete())
    half = data[: n // 2].assign(X=rng.random(n // 2) < 0.5)[["id", "X", "Y"]]
    yield fires("Y ~ X", pd.concat([half, half], ignore_index=True), ai.Bernoulli(0.5))


def power(reps):
    print("Share caught: a subset of two of three arms; forgotten clusters; a panel of two rows")
    for n in (60, 200, 600):
        rng = np.random.default_rng(n)
        caught = np.mean([list(misstated_calls(n, rng)) for _ in range(reps)], axis=0)
        print(f"  N = {n}:", caught.round(2).tolist(), flush=True)


def survey_columns(n, count, rng):
    """Two fifths answers on a scale, two fifths measurements, a tenth amounts, a tenth text."""
    words = np.array([f"answer {k}" for k in range(20)], dtype=object)
    kinds = [lambda: rng.integers(5, size=n)] * 4 + [lambda: rng.random(n)] * 4
    kinds += [lambda: rng.integers(10**6, size=n), lambda: rng.choice(words, n)]
    return pd.DataFrame({f"v{k}": kinds[k % 10]() for k in range(count)})


def distinct_columns(n, count, rng):
    """The worst case: whole numbers that seldom repeat, so that few rows clear no column."""
    return pd.DataFrame(rng.integers(10**6, size=(n, count))).add_prefix("v")


def timing(names, spent):
    """A context in which each run of the named guards adds its CPU time to `spent`."""

    def timed(guard):
        def wrapper(evidence):
            start = time.process_time()
            found = list(guard(evidence))
            spent.append(time.process_time() - start)
            return found

        return wrapper

    new = {c.guard: timed(c.guard) for c in registry.EXPERIMENT if c.guard.__name__ in names}
    assert len(new) == len(names)
    checks = [
        replace(c, guard=new.get(c.guard, c.guard), unless=new.get(c.unless, c.unless))
        for c in registry.EXPERIMENT
    ]
    return mock.patch.object(registry, "EXPERIMENT", checks)


def cost(_):
    print("CPU ms in the guards, of making the model and fitting it (medians)")
    formulas = ["Y ~ X", "Y ~ exposure(W, threshold=3) | X == 0"]
    shapes = [(n, columns, survey_columns) for n in (1000, 20_000) for columns in (10, 500)]
    for n, columns, kind in [*shapes, (10**6, 10, survey_columns), (20_000, 500, distinct_columns)]:
        data, links = synthetic.experiment(n, 0)
        data = data.join(kind(n, columns - 3, np.random.default_rng(0)))
        for formula in formulas[: 1 if n > 10**5 else 2]:
            runs, spent = [], []
            guards = ["forgotten_clusters", "populations_tied_to_assignment"]
            networks = {"W": links} if "W" in formula else None
            with timing(guards, spent), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                for _ in range(9 if n < 10**4 else 3):
                    spent.clear()
                    start = time.process_time()
                    ai.InterferenceModel(
                        formula, data, ai.Bernoulli(0.5), networks=networks, subset="stratum > 0"
                    ).fit()
                    runs.append((sum(spent), time.process_time() - start))
            inside, whole = np.median(runs, axis=0) * 1000
            print(
                f"  N = {n:>9,}, {columns:3} {kind.__name__:16} {formula:38} "
                f"{inside:6.1f} of {whole:7.1f} "
                f"(adds {inside / (whole - inside):.1%})",
                flush=True,
            )


def hubs(n, rng):
    """Everyone names one of three hubs, and is named by it."""
    named = sp.csr_array((np.ones(n), (np.arange(n), rng.integers(3, size=n))), (n, n))
    return (named + named.T).sign()


SHAPES = {
    "villages": lambda n, rng: ("group(village)", None),
    "3 groups": lambda n, rng: ("group(third)", None),
    "nearest": lambda n, rng: ("W", {"W": synthetic.torus(n, rng)}),
    "hubs": lambda n, rng: ("W", {"W": hubs(n, rng)}),
}


def tally(reps, call):
    """How often `call(data, design, contrast, rng, options)` is true, by design and shape."""
    fired = total = 0
    for number, name in enumerate(CORRECT):
        cells, rng = [], np.random.default_rng(number)
        for shape, make in SHAPES.items():
            runs = []
            while len(runs) < reps:
                n = (60, 600)[len(runs) % 2]
                data, design = assigned(name, n, rng)
                data = data.reset_index(drop=True).assign(third=np.arange(n) * 3 // n)
                network, networks = make(n, rng)
                options = {"networks": networks, **(AC if "arms" in name else {})}
                try:
                    runs.append(call(data, design, f"exposure({network})", rng, options))
                except ai.DataError:  # an arm came out empty
                    continue
            cells.append(f"{shape}: {sum(runs)}")
            fired, total = fired + sum(runs), total + reps
        print(f"  {name:24}", "; ".join(cells), flush=True)
    print(f"  in all {fired} of {total:,} ({fired / total:.2%})")


def neighbour_alarms(reps):
    def call(data, design, contrast, rng, options):
        return fires(f"Y ~ {contrast} | X", data, design, NEIGHBOURS, **options)

    print(f"Correct designs whose neighbours were said to be out of line, of {reps}")
    tally(reps, call)


def attrition(reps):
    def call(data, design, contrast, rng, options):
        lost = rng.random(len(data)) < rng.beta(0.5, 1.5, data.village.max() + 1)[data.village]
        data = data.assign(Y=data.Y.mask(lost))
        return fires(f"Y ~ {contrast} | X", data, design, ["differ by arm"], **options)

    print(f"Attrition by village, whatever the treatment, that was said to differ, of {reps}")
    tally(reps, call)


def neighbour_power(reps):
    print("Share caught under Complete(): 1,200 units, in 60 villages or each naming 5 in its own")
    n, rng = 1200, np.random.default_rng(0)
    data = pd.DataFrame({"village": np.arange(n) // 20, "Y": rng.random(n) < 0.5})
    links = sp.block_diag([synthetic.strangers(20, rng) for _ in range(60)], format="csr")
    truths = {
        f"two districts, {0.5 - gap:g} and {0.5 + gap:g}": ai.Bernoulli(f"p{place}")
        for place, gap in enumerate((0.05, 0.1, 0.15))
    } | {"half of each village": ai.Stratified("village", 0.5)}
    for place, gap in enumerate((0.05, 0.1, 0.15)):
        data[f"p{place}"] = np.where(data.village < 30, 0.5 - gap, 0.5 + gap)
    for name, truth in truths.items():
        caught = [
            [
                fires(f"Y ~ {term} | X", drawn, ai.Complete(), NEIGHBOURS, networks={"W": links})
                for term in ("exposure(group(village))", "exposure(W)")
            ]
            for drawn in (data.assign(X=truth.draw(data, seed=rng)) for _ in range(reps))
        ]
        print(f"  {name:30} groups, edges:", np.mean(caught, axis=0).round(2).tolist(), flush=True)


def neighbour_cost(_):
    print("CPU ms in the guard on neighbours, of making the model and fitting it (means)")
    designs = [ai.Bernoulli(0.5), ai.Complete(0.5)]
    for n, reps in ((1000, 3), (20_000, 2)):
        data, links = synthetic.experiment(n, 0)
        data = data.assign(village=np.arange(n) // 20)
        for design in designs:
            for term in ("group(village), share=0.5", "W, threshold=3"):
                spent, rng = [], np.random.default_rng(0)
                frames = [data.assign(X=design.draw(data, seed=rng)) for _ in range(100)]
                whole = []
                with timing(["forgotten_strata"], spent):
                    # The guard's time varies with the draw, so it is averaged over more of them.
                    for number, frame in enumerate(frames):
                        start = time.process_time()
                        with warnings.catch_warnings():
                            warnings.simplefilter("ignore")
                            model = ai.InterferenceModel(
                                f"Y ~ exposure({term}) | X", frame, design, networks={"W": links}
                            )
                            if number < reps:
                                model.fit(cov_type="score", progress=False)
                                whole.append(time.process_time() - start - spent[-1])
                inside, rest = np.mean(spent) * 1000, np.mean(whole) * 1000
                print(
                    f"  N = {n:>6,} {type(design).__name__:11} {term:26} {inside:6.1f} beside "
                    f"{rest:7.1f} (adds {inside / rest:.1%})",
                    flush=True,
                )


PARTS = (cost, alarms, power, neighbour_cost, neighbour_alarms, neighbour_power, attrition)

if __name__ == "__main__":
    parts = {part.__name__: part for part in PARTS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--reps", type=int, default=200)
    arguments = parser.parse_args()
    for part in arguments.parts:
        parts[part](arguments.reps)
