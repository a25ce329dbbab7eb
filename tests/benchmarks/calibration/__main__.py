"""The coverage study. Run ``python -m tests.benchmarks.calibration FOLDER [--doses]``.

Each finished setting is written to the folder, and a second call takes up where the first stopped.
Use a new folder whenever the code has changed. Scenarios that a run leaves too near a target are
run again, longer and on fresh assignments. The report is in Markdown.
"""

import argparse
import json
import sys
import zlib
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed

from .dose_families import DOSE_FAMILIES
from .families import FAMILIES, SETTINGS
from .replicate import replicate
from .report import plot, report
from .targets import RUNS, to_run_again

REPORTED_SEED, REPORTED_DOSE_SEED = 3, 4
"""Seeds 1 and 2 served to develop the generator and the method."""


def checkpointed(folder, seed, number, replications, only=None):
    chosen = "" if only is None else f"-{zlib.crc32(json.dumps(only).encode()):08x}"
    span = f"{replications.start}to{replications.stop}"
    path = folder / f"seed{seed}-setting{number}-{span}{chosen}.json"
    if not path.exists():
        partial = path.with_suffix(".partial")
        partial.write_text(json.dumps(replicate(seed, number, replications, only)))
        partial.rename(path)
        print(path.name, file=sys.stderr, flush=True)
    return json.loads(path.read_text())


def study(folder, seed, numbers, lengths, jobs):
    """The records of each run of these settings."""
    runs, chosen, start = [], dict.fromkeys(numbers), 0
    for length in lengths:
        if not chosen:
            break
        replications, start = range(start, start + length), start + length
        done = Parallel(jobs)(
            delayed(checkpointed)(folder, seed, number, replications, only)
            for number, only in chosen.items()
        )
        runs.append(pd.DataFrame([record for records in done for record in records]))
        chosen = to_run_again(runs[-1], first=len(runs) == 1)
    return runs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int)
    parser.add_argument("--doses", action="store_true", help="study doses and ranks instead")
    parser.add_argument("--families", nargs="+", choices=FAMILIES, metavar="NAME")
    parser.add_argument("--runs", type=int, nargs="+", default=RUNS, help="the draws of each run")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--plot", type=Path, help="where to save the plot of coverage")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    usual = [name for name in FAMILIES if (name in DOSE_FAMILIES) == options.doses]
    chosen = options.families or [name for name in usual if name != "known limit"]
    numbers = [k for k, (family, _) in enumerate(SETTINGS) if family in chosen]
    reported = REPORTED_DOSE_SEED if options.doses else REPORTED_SEED
    seed = reported if options.seed is None else options.seed
    runs = study(options.folder, seed, numbers, options.runs, options.jobs)
    print(report(runs))
    if options.plot:
        plot(runs).savefig(options.plot, dpi=100)


if __name__ == "__main__":
    main()
