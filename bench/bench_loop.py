"""The reference loop on one lane and one core, with scores on and traces off, beside its peers."""

import sys

import peers
import softpid
from measure import CONFIGS, best_times, report

# Each runs long enough that setting up hardly counts.
TICKS = {
    "softpid": 10_000_000,
    "C": 10_000_000,
    "simple-pid": 100_000,
    "python-control": 10_000,
    "PathSim": 2_000,
}
# simple-pid's user holds each lag for a tick, and PathSim integrates numerically.
AGREEMENT = {"C": 1e-9, "python-control": 1e-9, "PathSim": 1e-4, "simple-pid": 0.05}


def main() -> int:
    reference = softpid.load(CONFIGS / "reference.toml")

    def with_softpid(ticks):
        config = reference.with_values({"duration": ticks})
        return softpid.simulate(config, signals=()).loops["loop1"]["iae"]

    loops = {
        "softpid": with_softpid,
        "simple-pid": peers.with_simple_pid,
        "python-control": peers.with_python_control,
        "PathSim": peers.with_pathsim,
    }
    if in_c := peers.compile_c(lanes=1):
        loops["C"] = lambda ticks: in_c([peers.KC], [peers.TI], ticks)[1, 0]

    iae = {name: loop(1000) for name, loop in loops.items()}
    misses = {name: abs(iae[name] / iae["softpid"] - 1) for name in AGREEMENT if name in iae}
    for name, miss in misses.items():
        report(f"IAE of {name}, relative to softpid's: difference", miss, most=AGREEMENT[name])

    times = best_times(**{name: lambda n=name: loops[n](TICKS[n]) for name in loops})
    each = {name: seconds / TICKS[name] for name, seconds in times.items()}
    for name, seconds in each.items():
        report(f"one loop-tick, {name}", seconds * 1e9, "ns")
    for name in [name for name in each if name != "softpid"]:
        least = 100 if name == "simple-pid" else None
        report(f"softpid's speed over {name}'s", each[name] / each["softpid"], "times", least=least)
    if in_c:
        report("softpid's time over C's", each["softpid"] / each["C"], "times", most=1.4)
    return any(miss > AGREEMENT[name] for name, miss in misses.items())


if __name__ == "__main__":
    sys.exit(main())
