"""1,000 formulas and timers, beside the same logic in plain Python; and a block of one's own."""

import numpy as np

import softpid
from measure import CONFIGS, best_times, report
from softpid.engine.machine import Machine, Trace

COUNT, TICK, TICKS = 1000, 0.1, 2000
READINGS = [(7.0 * i % 101, float(i % 5 == 0)) for i in range(TICKS // 50)]  # each for 50 ticks


def rungs() -> softpid.Config:
    blocks: dict[str, object] = {}
    for i in range(COUNT):
        formula = f"level * 0.8 + 2 > {i % 80}.5 and not door or level > 99"
        inputs = {"level": "level", "door": "door"}
        blocks[f"f{i}"] = {"type": "formula", "inputs": inputs, "formula": formula}
        blocks[f"t{i}"] = {"type": "timer", "kind": "on_delay", "input": f"f{i}.out", "time": 3}
    devices = {name: {"topic": name} for name in ("level", "door")}
    return softpid.Config.from_dict({"tick": TICK, "block": blocks, "input": devices})


class Rung:
    def __init__(self, limit: float) -> None:
        self.limit, self.timer = limit, OnDelay(3.0)

    def formula(self, level: float, door: float) -> bool:
        return (level * 0.8 + 2 > self.limit and not door) or level > 99


class OnDelay:
    def __init__(self, time: float) -> None:
        self.time, self.elapsed, self.timing = time, 0.0, False

    def step(self, on: bool, dt: float) -> bool:
        self.elapsed = min(self.elapsed + dt, self.time) if on and self.timing else 0.0
        self.timing = on
        return on and self.elapsed >= self.time - 1e-7


def with_classes() -> list[bool]:
    every = [Rung(i % 80 + 0.5) for i in range(COUNT)]
    for tick in range(TICKS):
        level, door = READINGS[tick // 50]
        on = [rung.timer.step(rung.formula(level, door), TICK) for rung in every]
    return on


def inlined() -> list[bool]:
    limits, elapsed, on = [i % 80 + 0.5 for i in range(COUNT)], [-1.0] * COUNT, [False] * COUNT
    for tick in range(TICKS):
        level, door = READINGS[tick // 50]
        for i in range(COUNT):
            if (level * 0.8 + 2 > limits[i] and not door) or level > 99:
                elapsed[i] = 0.0 if elapsed[i] < 0 else elapsed[i] + TICK
                on[i] = elapsed[i] >= 3 - 1e-7
            else:
                elapsed[i], on[i] = -1.0, False
    return on


def main() -> None:
    machine = Machine(rungs(), record=[f"t{i}.out" for i in range(COUNT)])
    places = [
        np.array([write.index for write in machine.writes(name, "reading", 0.0)])
        for name in ("level", "door")
    ]

    def compiled() -> Trace:
        for readings in READINGS:
            for place, reading in zip(places, readings, strict=True):
                machine.arrays[0].put(place, reading)
            trace = machine.advance(50)
        return trace

    last = compiled()
    assert [bool(last[f"t{i}.out"][-1]) for i in range(COUNT)] == with_classes() == inlined()
    times = best_times(softpid=compiled, with_classes=with_classes, inlined=inlined)
    for name, seconds in times.items():
        report(f"{name}: a scan of 1,000 formulas and 1,000 timers", seconds / TICKS * 1e6, "µs")
    report(
        "times the speed of Python with classes", times["with_classes"] / times["softpid"], least=50
    )
    report("times that of Python inlined by hand", times["inlined"] / times["softpid"])

    own = softpid.load(CONFIGS / "own_controller.toml", {"duration": 5e6})
    loop = {"pv": "bath.y", "setpoint": 50, "pid": {"kc": 2, "ti": 200}}
    loop["alarms"] = {"high_high": 75, "trip": ["high_high"]}
    built_in = own.with_values({"block": None, "loop.TBH": loop})
    times = best_times(
        own=lambda: softpid.simulate(own, signals=()),
        built_in=lambda: softpid.simulate(built_in, signals=()),
    )
    report("a controller of one's own over a loop's time", times["own"] / times["built_in"], "x")


if __name__ == "__main__":
    main()
