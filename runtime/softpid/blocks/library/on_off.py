"""On-off control."""

import math
from collections.abc import Callable, Iterator
from typing import ClassVar, Literal

from pydantic import Field

from softpid.blocks import cascade, last_good
from softpid.blocks.block import Blocks, Standstill, Wiring
from softpid.blocks.field.sensor import range_behind
from softpid.blocks.guards.protection import Protected, Watched
from softpid.blocks.keys import Duration, Number, SignalName, Source, Wire, Word
from softpid.blocks.library.glue import KIND
from softpid.blocks.ports import BAD, GOOD, QUALITY, TRIPPED, Port, Role, Scale, Signal, percent
from softpid.blocks.spans import Dial, Span
from softpid.graph.kernel import Record, Unit
from softpid.graph.terms import Cell, Keep, select, term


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


class OnOff(Protected):
    """A thermostat: on below setpoint - hysteresis/2, off above setpoint + hysteresis/2.

    It starts off. A trip, mode `off` or a PV that is not good turns it off at once. A setpoint
    signal that is not good keeps its last good value.
    """

    type: Word[Literal["on_off"]] = Field(description=KIND)
    pv: Wire = Field(description="the measurement")
    setpoint: Source = Field(description="in the PV's units")
    hysteresis: Number = Field(ge=0, description="the distance between the two switching points")
    action: Word[Literal["reverse", "direct"]] = Field(
        "reverse", description="reverse: on when the PV is low, as for a heater"
    )
    mode: Word[Literal["auto", "off"]] = Field("auto", description="off keeps it off")
    min_on: Duration = Field(0.0, description="the shortest time on")
    min_off: Duration = Field(0.0, description="the shortest time off")

    PORTS: ClassVar = {
        "out": percent("100 when on, else 0"),
        "sp": Port("the setpoint", Role.STATUS),
        "pv": Port("the measurement", Role.READING),
        "quality": QUALITY,
    }
    MAY_SWING: ClassVar = True
    MODES: ClassVar = ("auto", "off")
    COMMANDS: ClassVar = ("setpoint", "mode", *Protected.COMMANDS)
    # The stop, or a watchdog, has switched the device off, and nobody knows for how long.
    AFTER_OUTAGE: ClassVar = {"on_off.on": 0.0, "on_off.held_for": 0.0}

    def scale(self, port: str, blocks: Blocks) -> Scale:
        is_circular = any(blocks[name] is self for name in cascade.origins(self.pv, blocks))
        if port in ("pv", "sp") and not is_circular:
            return blocks[self.pv.block].scale(self.pv.port, blocks)
        return super().scale(port, blocks)

    def shown(self) -> dict[str, str]:
        return {"mode": "mode"}

    def faceplate(self, name: str, blocks: Blocks) -> dict[str, object]:
        return {"remote": self.setpoint if isinstance(self.setpoint, SignalName) else None}

    def settings(self, now: Callable[[str], object]) -> dict[str, object]:
        return super().settings(now) | {"hysteresis": now("hysteresis")}

    def measured(self) -> float | SignalName:
        return self.pv

    def expected(self) -> Span:
        return Span.around([self.setpoint, *self.alarms.limits])

    def dial(self, blocks: Blocks) -> Dial:
        ends = self.scale("pv", blocks).range or self._likely_setpoints()
        return Dial(ends, isinstance(self.setpoint, float), self.raises_pv)

    def _likely_setpoints(self) -> tuple[float, float]:
        if not isinstance(sp := self.setpoint, float):
            return 0.0, 100.0
        low, high = min(0.0, sp - 20), max(1.5 * sp, sp + 20)
        if self.alarms.low_low is not None and self.alarms.low_low < sp:
            low = self.alarms.low_low
        if self.alarms.high_high is not None and self.alarms.high_high > sp:
            high = self.alarms.high_high
        return low, high

    def drivers(self) -> dict[str, SignalName]:
        """The PV too: with a loop's output as its PV, it is that loop's relay."""
        return {key: wire for key, wire in self.wires() if key != "trip_on"}

    @property
    def raises_pv(self) -> bool:
        return self.action == "reverse"

    def risks(self, blocks: Blocks) -> Iterator[str]:
        past = self.hysteresis / (2 if self.action == "reverse" else -2)
        setpoints = [sp + past for sp in last_good.planned(self.setpoint, blocks)]
        yield from super().risks(blocks)
        yield from self.risks_of(setpoints, blocks)

    def keeps_controlling(self, value: float, blocks: Blocks) -> float | None:
        return value if value > 0 or not self.raises_pv else None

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
        pv = wiring.signal("pv")
        sp, _, has_setpoint = last_good.last_good(wiring, "setpoint", math.nan, Keep.ALWAYS)
        quality = select(has_setpoint, pv.quality, BAD)
        sign = 1.0 if self.action == "reverse" else -1.0
        hysteresis, off = wiring.number("hysteresis"), wiring.choice("mode", self.MODES)
        on, was_held = wiring.register("on_off.on", term(0.0)), Cell(0.0, "on_off.was_held")
        chooser = cascade.selector(wiring.name, wiring.neighbours())
        own_say = ~cascade.outbid(wiring, chooser) if chooser else term(1.0)
        watched = Watched(
            Signal(pv.value, quality, doubt=pv.doubt),
            sp=sp,
            target=sp + sign * hysteresis / 2,
            auto=~off,
            closed=~off & ~was_held,
            driving=~off & ~was_held,
            pushing=(own_say & on) * sign,
            idling=(own_say & ~off & ~on) * -sign,
            output=100 * (own_say & on),
        )
        forced, alarms = self.protect(wiring, watched)
        was_held.next = forced | quality
        switch = ON_OFF(
            **{key: wiring.number(key) for key in ("min_on", "min_off")},
            hysteresis=hysteresis,
            on=on,
            held_for=wiring.register("on_off.held_for", term(math.inf)),
            error=(sp - pv.value) * sign,
            stop=forced | off | ~quality.equals(GOOD),
            dt=wiring.dt,
        )
        return alarms | {
            "out": Signal(100 * switch.on, forced=forced),
            "sp": Signal(select(has_setpoint, sp, 0.0), select(has_setpoint, GOOD, BAD)),
            "pv": Signal(pv.value, pv.quality, doubt=pv.doubt),
            "quality": Signal(quality),
            "follows": Signal(~off),
        }

    def settled(self, at: Standstill) -> dict[str, Signal]:
        off = Signal(term(0.0), forced=term(TRIPPED))
        return super().settled(at) | ({"out": off} if at.stopped or at.tripped else {})
