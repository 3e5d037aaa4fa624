"""Sweeps, timed end to end through `softpid.sweep`: checking, building, running and judging."""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import long_pipe
import peers
import softpid
from measure import CONFIGS, best_times, report

KC, TI = "loop.loop1.pid.kc", "loop.loop1.pid.ti"
REFERENCE = softpid.load(CONFIGS / "reference.toml")
TICKS = REFERENCE.ticks


def tunings(gains=100, times=100):
    """From sluggish to past the edge of stability."""
    return {KC: f"0.2:3:{gains}", TI: f"20:100:{times}"}


def on_two_threads(run, kc, ti):
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run, np.split(kc, 2), np.split(ti, 2), [TICKS] * 2))


def against_peers():
    result = softpid.sweep(REFERENCE, tunings())
    kc, ti, loop_ticks = result[KC], result[TI], result.runs * TICKS
    report("10,000 tunings × 10,000 ticks: unstable", 100 * result.unstable_share, "%")
    jobs = {
        "one": lambda: softpid.sweep(REFERENCE, tunings(), threads=1),
        "two": lambda: softpid.sweep(REFERENCE, tunings(), threads=2),
        "simple": lambda: peers.with_simple_pid(100_000),
    }
    # The C version gets whichever number of lanes suits this processor best.
    builds = {f"c{lanes}": peers.compile_c(lanes) for lanes in (16, 32, 64)}
    jobs |= {name: lambda run=run: run(kc, ti, TICKS) for name, run in builds.items() if run}
    if builds["c16"]:  # what this machine's second core is worth at best
        jobs["halves"] = lambda: on_two_threads(builds["c16"], kc, ti)
    times = best_times(15, **jobs)
    simple = times["simple"] / 100_000
    report("one loop-tick, simple-pid", simple * 1e9, "ns")
    report("one loop-tick, sweep on one thread", times["one"] / loop_ticks * 1e9, "ns")
    report("one loop-tick, sweep on two threads", times["two"] / loop_ticks * 1e9, "ns")
    ratio = simple * loop_ticks / times["two"]
    report("speed on two threads over simple-pid's", ratio, "times", least=1000)
    report("speed on two threads over one", times["one"] / times["two"], "times", least=1.7)

    misses = []
    if builds["c32"]:
        in_c = min(times[name] for name in builds)
        report("one loop-tick, C", in_c / loop_ticks * 1e9, "ns")
        report("time on one thread over C's", times["one"] / in_c, "times", most=1.5)
        report("C's speed on two threads over one", times["c16"] / times["halves"], "times")
        ours = [result[f"loop1.{name}"] for name in ("iae", "ise")]
        misses.append(np.abs(builds["c32"](kc, ti, TICKS)[1:3] / ours - 1).max())
        report("IAE and ISE of every run against C's: difference", misses[-1], most=1e-9)
    worst = 0.0
    for run in range(0, result.runs, 211):
        config = REFERENCE.with_values({KC: kc[run], TI: ti[run]})
        alone = softpid.simulate(config, signals=()).loops["loop1"]
        for name in ("iae", "ise", "itae", "travel"):
            worst = max(worst, abs(result[f"loop1.{name}"][run] / alone[name] - 1))
    report("scores of 48 runs against simulate's: difference", worst, most=1e-9)
    return max([worst, *misses]) <= 1e-9


def against_solve_ivp():
    config, vary = (
        long_pipe.config(),
        {"loop.LIC.pid.kc": "0.1:1:100", "loop.LIC.pid.ti": "1:5:100"},
    )
    result = softpid.sweep(config, vary)
    runs = [0, 5050, 9999]
    picked = [[result[path][run] for path in vary] for run in runs]
    exact = np.array([long_pipe.with_solve_ivp(*p, 1e-13, "DOP853") for p in picked])
    ours = np.abs(result["LIC.iae"][runs] / exact - 1).max()
    # The loosest tolerance at which scipy comes within ten times of softpid's error.
    for rtol in 10.0 ** -np.arange(3, 14):
        theirs = np.abs([long_pipe.with_solve_ivp(*p, rtol) for p in picked] / exact - 1).max()
        if theirs <= 10 * ours:
            break
    report("long-pipe tank: error of IAE, softpid", ours)
    report(f"long-pipe tank: error of IAE, solve_ivp at rtol {rtol:g}", theirs)
    times = best_times(
        3,
        ours=lambda: softpid.sweep(config, vary),
        scipy=lambda: [long_pipe.with_solve_ivp(*p, rtol) for p in picked],
    )
    ours_each, theirs_each = times["ours"] / result.runs, times["scipy"] / len(picked)
    report("one run of 600 ticks, sweep on all cores", ours_each * 1e6, "µs")
    report("one run of 600 ticks, solve_ivp", theirs_each * 1e6, "µs")
    report("speed over solve_ivp's", theirs_each / ours_each, "times", least=1000)
    return ours < 1e-6


def scaling():
    longer = REFERENCE.with_values({"duration": 10 * TICKS})
    times = best_times(
        3,
        base=lambda: softpid.sweep(REFERENCE, tunings(200)),
        runs=lambda: softpid.sweep(REFERENCE, tunings(200, 1000)),
        alone=lambda: softpid.sweep(REFERENCE, tunings(200, 1000), threads=1),
        ticks=lambda: softpid.sweep(longer, tunings(200)),
    )
    report("time for ten times the runs", times["runs"] / times["base"], "times", most=12)
    report("time for ten times the ticks", times["ticks"] / times["base"], "times", most=12)
    report("200,000 runs: speed on all cores over one", times["alone"] / times["runs"], "times")


def memory():
    """Of the whole command, with every row written to a file."""
    if not Path("/proc/self/status").exists():
        print("peak memory is measured on Linux only")
        return
    # A child's ru_maxrss starts from its parent's, so it reports its own high-water mark.
    script = (
        "import atexit, sys; from softpid.cli import main\n"
        "atexit.register(lambda: print(open('/proc/self/status').read())); main(sys.argv[1:])"
    )
    with tempfile.TemporaryDirectory() as folder:
        options = [f"--vary={path}={values}" for path, values in tunings(1000, 1000).items()]
        options += ["--csv", os.path.join(folder, "runs.csv"), "--json"]
        command = [sys.executable, "-c", script, "sweep", CONFIGS / "reference.toml", *options]
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    peak = int(printed.partition("VmHWM:")[2].split()[0]) / 1000
    report("peak memory of a million runs of 10,000 ticks", peak, "MB", most=500)


def main() -> int:
    agree = [against_peers(), against_solve_ivp()]
    scaling()
    memory()
    return not all(agree)


if __name__ == "__main__":
    sys.exit(main())
