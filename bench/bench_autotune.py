"""The autotuner as a live run has it: default settings, one command, and nothing else known.

The plants are Åström and Hägglund's test batch (J. Process Control 14, 2004) and heaters. The peer
is the optimal tuning for the exact plant, at the same Ms.
"""

import os
import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from measure import report

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.autotuner import BATCH, HEATERS, PROBES, trial


def main():
    os.environ["OMP_NUM_THREADS"] = "1"  # for the workers, which have a core each
    every = int(sys.argv[1]) if sys.argv[1:] else 1
    cases = list(enumerate(product([*BATCH, *HEATERS], PROBES)))[::every]
    for kind, chosen in (("pi", cases), ("pid", cases[::3])):
        jobs = [(tf, probe, kind, seed) for seed, (tf, probe) in chosen]
        with ProcessPoolExecutor(2, get_context("spawn")) as pool:
            trials = list(pool.map(trial, *zip(*jobs, strict=True), chunksize=4))
        done = [one for one in trials if not one.reason]
        ms, iae, periods = np.transpose([(one.ms, one.iae, one.periods) for one in done])
        report(f"{kind.upper()}: tests", len(trials))
        report("  unstable proposals", np.isinf(ms).sum(), most=0)
        report("  Ms under 2", 100 * np.mean(ms < 2), "%", least=99)
        report("  highest Ms", ms.max())
        report("  refused", 100 - 100 * len(done) / len(trials), "%", most=10)
        report("  median load IAE over the optimum's", np.median(iae), "x", most=1.25)
        report("  90th percentile of that", np.percentile(iae, 90), "x")
        report("  median length, in ultimate periods", np.median(periods), most=6)
        report("  90th percentile of that", np.percentile(periods, 90))


if __name__ == "__main__":
    main()
