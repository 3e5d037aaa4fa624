"""`identify` on 1,001 seeded records of plants and disturbances that it has no exact model for."""

import os
import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context
from pathlib import Path

from measure import report

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.records import KINDS, figures, score


def main():
    os.environ["OMP_NUM_THREADS"] = "1"  # for the workers, which have a core each
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        kinds, seeds = zip(*product(KINDS, range(1000, 1091)), strict=True)
        scores = list(pool.map(score, kinds, seeds, chunksize=4))
    found = figures(scores)
    report("records", len(scores))
    report("called reliable", sum(one.reliable for one in scores))
    report("  with the wrong sign", found["wrong sign"], "%", most=0)
    report("  gain within 25%", found["gain within 25%"], "%", least=98)
    report("  95% interval holds the gain", found["interval holds the gain"], "%", least=90)
    report("  written tuning is stable on the true plant", found["tuning stable"], "%", least=100)
    report("step tests called reliable", found["step tests"], "%", least=95)
    report("setpoint up and back with a load, called reliable", found["up and back"], "%", least=80)
    report("no excitation, called reliable", found["unexcited"], "%", most=0)


if __name__ == "__main__":
    main()
