"""On-off control."""

import math
from collections.abc import Callable, Iterator
from typing import ClassVar, Literal

from pydantic import Field

from softpid.blocks import last_good
from softpid.blocks.block import Blocks, Standstill, Wiring
from softpid.blocks.field.sensor import range_behind
from softpid.blocks.guards.regulator import Regulator
from softpid.blocks.keys import Duration, Number, SignalName, Word
from softpid.blocks.library.glue import KIND
from softpid.blocks.ports import TRIPPED, Signal, percent
from softpid.graph.kernel import Record, Unit
from softpid.graph.terms import term


class Parameters(Record):
    hysteresis: float = 0.0
    min_on: float = 0.0
    min_off: float = 0.0


class State(Record):
    on: float = 0.0
    held_for: float = math.inf


class Inputs(Record):
    error: float = 0.0  # positive calls for on
    stop: float = 0.0
    dt: float = 0.0


class Outputs(Record):
    on: float = 0.0


def step(p: Parameters, state: State, u: Inputs, out: Outputs) -> None:
    state.held_for += u.dt
    free = state.held_for >= (p.min_on if state.on else p.min_off) - 1e-6 * u.dt
    if state.on and (u.stop or (free and u.error < -p.hysteresis / 2)):
        state.on = state.held_for = 0.0
    elif not state.on and not u.stop and free and u.error > p.hysteresis / 2:
        state.on, state.held_for = 1.0, 0.0
    out.on = state.on


def rest(p: Parameters, state: State, u: Inputs, out: Outputs) -> None:
    out.on = 0.0


ON_OFF = Unit("on_off", step, rest)


class OnOff(Regulator):
    """A thermostat: on below setpoint - hysteresis/2, off above setpoint + hysteresis/2.

    It starts off. A trip, mode `off` or a PV that is not good turns it off at once. A setpoint
    signal that is not good keeps its last good value.
    """

    type: Word[Literal["on_off"]] = Field(description=KIND)
    hysteresis: Number = Field(ge=0, description="the distance between the two switching points")
    min_on: Duration = Field(0.0, description="the shortest time on")
    min_off: Duration = Field(0.0, description="the shortest time off")

    PORTS: ClassVar = {**Regulator.PORTS, "out": percent("100 when on, else 0")}
    # The stop, or a watchdog, has switched the device off, and nobody knows for how long.
    AFTER_OUTAGE: ClassVar = {"on_off.on": 0.0, "on_off.held_for": 0.0}

    def settings(self, now: Callable[[str], object]) -> dict[str, object]:
        return super().settings(now) | {"hysteresis": now("hysteresis")}

    def drivers(self) -> dict[str, SignalName]:
        """The PV too: with a loop's output as its PV, it is that loop's relay."""
        return {key: wire for key, wire in self.wires() if key in ("pv", "setpoint")}

    def risks(self, blocks: Blocks) -> Iterator[str]:
        past = self.hysteresis / (2 if self.action == "reverse" else -2)
        setpoints = [sp + past for sp in last_good.planned(self.setpoint, blocks)]
        yield from super().risks(blocks)
        yield from self.risks_of(setpoints, blocks)

    def check(self, name: str, blocks: Blocks) -> None:
        super().check(name, blocks)
        if not (seen := range_behind(self.pv, blocks)):
            return
        self.alarms.check_within(*seen)
        if isinstance(self.setpoint, float):
            off_at = self.setpoint + self.hysteresis / (2 if self.action == "reverse" else -2)
            if not seen[0] <= off_at <= seen[1]:
                raise ValueError(
                    f"it switches off at {off_at:g}, outside the range [{seen[0]:g}, {seen[1]:g}] "
                    f"of {self.pv}; change the setpoint or that range"
                )

    def build(self, wiring: Wiring) -> dict[str, Signal]:
        hysteresis, on = wiring.number("hysteresis"), wiring.register("on_off.on", term(0.0))
        seen = self.watch(wiring, 100 * on, "on_off.was_held", hysteresis / 2)
        switch = ON_OFF(
            **{key: wiring.number(key) for key in ("min_on", "min_off")},
            hysteresis=hysteresis,
            on=on,
            held_for=wiring.register("on_off.held_for", term(math.inf)),
            error=(seen.sp - seen.pv) * (1.0 if self.raises_pv else -1.0),
            stop=seen.stop,
            dt=wiring.dt,
        )
        return seen.signals | {"out": Signal(100 * switch.on, forced=seen.forced)}

    def settled(self, at: Standstill) -> dict[str, Signal]:
        off = Signal(term(0.0), forced=term(TRIPPED))
        return super().settled(at) | ({"out": off} if at.stopped or at.tripped else {})
