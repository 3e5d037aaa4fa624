"""What an optimiser, a notebook and a test meet: short runs, single steps, and coupled loops."""

import itertools
import os
import subprocess
import sys
import tempfile
import time

import peers
import softpid
from measure import CONFIGS, best_times, report

TICKS, STEPS = 2400, 20_000
FRESH = (1 + n / 1e6 for n in itertools.count(1))  # no run is the same as an earlier one


def chain(count: int) -> dict:
    """Each tank has a loop, and gets part of what the one before it gave some seconds ago."""
    plants, loops, size = {}, {}, next(FRESH)
    for n in range(count):
        paths, inputs = {"u": f"exp(-3s)/({20 * size + n}s+1)"}, {"u": f"L{n}.out"}
        if n:
            paths["d"], inputs["d"] = f"0.3 exp(-{4 + n % 5}s)/(15s+1)", f"p{n - 1}.y"
        plants[f"p{n}"] = {"model": "transfer", "paths": paths, "inputs": inputs}
        loops[f"L{n}"] = {"pv": f"p{n}.y", "setpoint": 50, "pid": {"kc": 2, "ti": 20}}
    step = {"at": 10, "set": "loop.L0.setpoint", "to": 55}
    return {"tick": 1, "duration": 1000, "plant": plants, "loop": loops, "event": [step]}


def first_compile(count: int) -> float:
    """Of a new shape, from kernels that are cached."""
    with tempfile.TemporaryDirectory() as cache:
        variables = os.environ | {"SOFTPID_CACHE_DIR": cache}
        command = [sys.executable, __file__, str(count)]
        return float(subprocess.check_output(command, env=variables))


def stepping(reference: softpid.Config) -> dict:
    run = softpid.Simulation(reference)
    fed = softpid.Simulation(
        reference.with_values({"input.probe": {"topic": "t"}, "loop.loop1.pv": "probe"})
    )

    def step() -> None:
        for _ in range(STEPS):
            run.step()
            run["loop1.pv"]

    def with_set() -> None:
        for n in range(STEPS):
            run.set("loop.loop1.setpoint", 40 + n / 1000)
            run.step()
            run["loop1.pv"]

    def with_feed() -> None:
        for n in range(STEPS):
            fed.feed("probe", 40 + n / 1000)
            fed.step()
            fed["loop1.out"]

    return {"step": step, "set": with_set, "feed": with_feed}


def main() -> None:
    reference = softpid.load(CONFIGS / "reference.toml", {"duration": TICKS})
    full = softpid.load(CONFIGS / "heated_tank.toml", {"duration": TICKS})
    full = full.with_values(
        {"loop.TIC101.pid.td": 5, "loop.TIC101.sensor.noise": 0.1, "loop.TIC101.alarms.high": 90}
    )

    def changed(config: softpid.Config, path: str, value: float):
        return lambda: softpid.simulate(config.with_values({path: value * next(FRESH)}))

    times = best_times(
        100,
        gain=changed(reference, "loop.loop1.pid.kc", 1),
        full=changed(full, "loop.TIC101.pid.kc", 8),
        peer=lambda: peers.with_simple_pid(TICKS),
    )
    times |= best_times(20, lag=changed(reference, "loop.loop1.valve.lag", 2))
    report("2,400 ticks with traces, after a new gain", times["gain"] * 1e3, "ms")
    report("  over simple-pid's time", times["gain"] / times["peer"], most=0.5)
    report("  likewise after a new lag, which builds anew", times["lag"] / times["peer"])
    report("  likewise a PID, noise, alarms and a nonlinear plant", times["full"] / times["peer"])

    times = best_times(10, peer=lambda: peers.with_simple_pid(STEPS), **stepping(reference))
    report("step() and a read", times["step"] / STEPS * 1e9, "ns")
    report("  over a simple-pid tick", times["step"] / times["peer"], most=1.5)
    for call in ("set", "feed"):
        report(f"  likewise with {call}()", times[call] / times["peer"], most=4)

    times = best_times(
        4, few=lambda: softpid.simulate(chain(6)), many=lambda: softpid.simulate(chain(60))
    )
    report("a chain of 60 coupled loops, 1,000 ticks, with new numbers", times["many"], "s")
    report("  over a chain of 6", times["many"] / times["few"], most=15)
    few, many = first_compile(6), first_compile(60)
    report("its first run, which compiles", many, "s")
    report("  over a chain of 6", many / few, most=12)


if __name__ == "__main__":
    if sys.argv[1:]:
        softpid.simulate(chain(2))
        began = time.perf_counter()
        softpid.simulate(chain(int(sys.argv[1])))
        print(time.perf_counter() - began)
    else:
        main()
