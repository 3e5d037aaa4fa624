"""Identifying 100,000 rows from a CSV file, and how time and memory grow with ten times that."""

import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

import softpid
from measure import best_times, report
from softpid.trendfiles.trend import read_trend

ROWS = 100_000


def write(path: Path, rows: int, hold: int) -> Path:
    """2.5 exp(-12s)/((60s+1)(15s+1)) with noise, and an input that moves every `hold` rows."""
    rng = np.random.default_rng(0)
    u = np.repeat(rng.normal(0, 5, rows // hold + 1), hold)[:rows]
    b, a, _ = signal.cont2discrete(([2.5], [900, 75, 1]), 1.0)
    y = signal.lfilter(np.r_[np.zeros(12), b[0]], a, u - u[0]) + rng.normal(0, 0.1, rows)
    table = np.c_[np.arange(rows), 40 + u, 60 + y]
    np.savetxt(path, table, "%d,%.4f,%.4f", header="time,u,y", comments="")
    return path


def identify(path: Path) -> None:
    found = softpid.identify(path, input="u", output="y")
    if not np.allclose([found.gain, found.tau, found.delay], [2.5, 60, 12], rtol=0.03):
        raise SystemExit(f"identify found {found.tf}, which is not the plant")


def peak_bytes(path: Path) -> int:
    tracemalloc.start()
    identify(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        identify(write(Path(folder, "warm.csv"), 2000, 200))
        for name, hold in (("steps", 500), ("a move on every row", 1)):
            small, large = (write(Path(folder, f"{n}.csv"), n, hold) for n in (ROWS, 10 * ROWS))
            times = best_times(2, small=partial(identify, small), large=partial(identify, large))
            report(f"identify, 100,000 rows, {name}", times["small"], "s", most=5)
            report("  time for ten times the rows", times["large"] / times["small"], "x", most=11)
            peaks = peak_bytes(small), peak_bytes(large)
            report("  memory for 100,000 rows", peaks[0] / 1e6, "MB")
            report("  memory for ten times the rows", peaks[1] / peaks[0], "x", most=11)
        times = best_times(
            2, ours=partial(read_trend, large, ["u", "y"]), peer=partial(pd.read_csv, large)
        )
        report("reading 1,000,000 rows", times["ours"], "s")
        report(
            "  against pandas.read_csv, which checks nothing",
            times["ours"] / times["peer"],
            "x",
            most=5,
        )


if __name__ == "__main__":
    main()
