"""Random operation of a cascade and an override, by a hypothesis state machine."""

import math

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule

from softpid import Simulation
from support import config, transfer

TICK = 0.001  # so short that regulation hardly moves in one tick, and any bump stands out
LOOPS = ("primary", "secondary", "flow", "pressure")
SAFE = dict(zip(LOOPS, (0, 5, 10, 15), strict=True))


def loop(name, pv, setpoint, **keys):
    alarms = {"high_high": 99, "trip": ["high_high"]}
    table = {"pv": pv, "setpoint": setpoint, "pid": {"kc": 1.5, "ti": 12}, "alarms": alarms}
    return table | {"safe_output": SAFE[name], "trip_on": f"{name}_switch.out"} | keys


PLANT = config(
    tick=TICK,
    plant={
        "inner": transfer("0.9/(6s+1)", "secondary.valve"),
        "outer": transfer("0.95/(25s+1)", "inner.y"),
        "line": transfer("0.9/(5s+1)", "v.valve"),
        "drum": transfer("0.8/(9s+1)", "v.valve"),
    },
    loop={
        "primary": loop("primary", "outer.y", 45, every=4 * TICK),
        "secondary": loop("secondary", "inner.y", "primary.out"),
        "flow": loop("flow", "line.y", 45),
        "pressure": loop("pressure", "drum.y", 30),
    },
    block={"pick": {"type": "max", "inputs": ["flow.out", "pressure.out"]}}
    | {f"{name}_switch": {"type": "gain", "input": 0, "gain": 1} for name in LOOPS},
    valve={"v": {"input": "pick.out"}},
)
names, percents = st.sampled_from(LOOPS), st.floats(0, 100)


class Operator(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.run = Simulation(PLANT)
        self.run.step()
        self.limits = dict.fromkeys(LOOPS, (0, 100))
        self.latched = set()

    def change(self, name, key, value):
        self.run.set(f"loop.{name}.{key}", value)
        self.run.step(12)

    def bumpless(self, name, key, value):
        """No output moves, except into its limits from a safe output outside them."""
        self.run.step(12)
        was_off = self.run[f"{name}.mode"] == 2
        before = {loop: self.run[f"{loop}.out"] for loop in LOOPS}
        self.run.set(f"loop.{name}.{key}", value)
        self.run.step()
        low, high = self.limits[name]
        now = self.run[f"{name}.out"]
        is_safe = now == SAFE[name] and (self.run[f"{name}.quality"] or self.run[f"{name}.tripped"])
        if not (is_safe or was_off or self.run[f"{name}.tracking"]):
            assert min(abs(now - before[name]), abs(now - min(max(before[name], low), high))) < 0.5
        self.run.step(12)

    @rule(ticks=st.integers(1, 8000))
    def wait(self, ticks):
        self.run.step(ticks)

    @rule(name=names, mode=st.sampled_from(["auto", "manual"]))
    def transfer(self, name, mode):
        self.bumpless(name, "mode", mode)

    @rule(closed=st.booleans())
    def open_or_close_cascade(self, closed):
        self.bumpless("secondary", "cascade", closed)

    @rule(name=names, key=st.sampled_from(["kc", "ti", "b"]), value=st.floats(0.2, 1))
    def retune(self, name, key, value):
        self.bumpless(name, f"pid.{key}", value * {"kc": 8, "ti": 40, "b": 1}[key])

    @rule(name=names)
    def mend_sensor(self, name):
        self.change(name, "sensor.fault", "none")

    @rule(name=names)
    def reset_trip(self, name):
        self.bumpless(name, "reset_trip", True)
        self.latched.discard(name)

    @rule(name=names)
    def switch_off(self, name):
        self.change(name, "mode", "off")

    @rule(name=names, output=percents)
    def by_hand(self, name, output):
        self.run.set(f"loop.{name}.mode", "manual")
        self.change(name, "manual", output)

    @rule(name=names, value=percents)
    def new_setpoint(self, name, value):
        self.change(name, "local_setpoint" if name == "secondary" else "setpoint", value)

    @rule(name=names, fault=st.sampled_from(["open_wire", "short_circuit"]))
    def break_sensor(self, name, fault):
        self.change(name, "sensor.fault", fault)

    @rule(name=names, low=st.floats(0, 45), high=st.floats(55, 100))
    def limit(self, name, low, high):
        self.limits[name] = (low, high)
        self.change(name, "pid.limits", [low, high])

    @rule(name=names)
    def trip(self, name):
        for level in (1, 0):
            self.run.set(f"block.{name}_switch.input", level)
            self.run.step()
            assert self.run[f"{name}.out"] == SAFE[name]
        self.latched.add(name)

    @invariant()
    def outputs_are_finite_and_in_range(self):
        for name, (low, high) in self.limits.items():
            out = self.run[f"{name}.out"]
            assert low <= out <= high or out == SAFE[name]
            assert math.isfinite(self.run[f"{name}.i"])

    @invariant()
    def a_trip_always_wins(self):
        for name in self.latched:
            assert self.run[f"{name}.out"] == SAFE[name]
        if "primary" in self.latched:
            assert self.run["secondary.out"] == SAFE["secondary"]
        if tripped := self.latched & {"flow", "pressure"}:
            assert self.run["v.out"] == max(SAFE[name] for name in tripped)


TestOperator = Operator.TestCase
TestOperator.settings = settings(max_examples=60, stateful_step_count=40)
