"""A control loop as a block: its signals, its risks, and what a stop and a restart do to it."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import ClassVar

from softpid.blocks import cascade, last_good
from softpid.blocks.block import Blocks, Restart, Standstill, Wiring
from softpid.blocks.field.valve import ValveBlock
from softpid.blocks.guards.protection import Protected
from softpid.blocks.keys import SignalName
from softpid.blocks.loop.loop_table import LoopTable
from softpid.blocks.loop.loop_wiring import LoopWiring
from softpid.blocks.loop.pid_records import MODES
from softpid.blocks.loop.pid_table import PARALLEL, STANDARD
from softpid.blocks.loop.relay_table import Relay
from softpid.blocks.ports import QUALITY, TRIPPED, Port, Role, Scale, Signal, flag, percent
from softpid.blocks.spans import Dial, Span
from softpid.blocks.tables import lookup
from softpid.graph.terms import term

_EXTRAS = {
    "cascade": flag("1 while the setpoint comes from a signal"),
    "tracking": flag("1 while the output follows a secondary, track_value or a relay test"),
    **Relay.PORTS,
}


class Loop(LoopTable):
    """A sensor, a PID controller and a valve."""

    PORTS: ClassVar = {
        "sp": Port("the working setpoint, after its limits and ramp", Role.STATUS),
        "pv": Port(
            "the reading, in sensor units; the last good one while quality is not good",
            Role.READING,
        ),
        "pv_pct": Port("the reading, in % of range", Role.READING, "%"),
        "pv_ma": Port("the transmitter's current", Role.READING, "mA"),
        "pv_true": Port("what a perfect sensor would read", Role.READING),
        **ValveBlock.PORTS,
        "p": percent("the proportional term, in %", Role.READING),
        "i": percent("the integral term, in %", Role.STATUS),
        "d": percent("the derivative term, in %", Role.READING),
        "mode": Port("0 auto, 1 manual, 2 off", Role.STATUS, words=MODES, milestone=True),
        "quality": QUALITY._replace(meaning="of the PV: 0 good, 1 stale, 2 bad"),
        "saturated": flag("1 while the controller holds its output at a limit"),
    }
    MODES: ClassVar = MODES
    OUTPUT_CELL: ClassVar = "pid.output"
    COMMANDS: ClassVar = (
        *("setpoint", "mode", "manual", "cascade", *STANDARD, *PARALLEL, "autotune"),
        *Protected.COMMANDS,
    )
    FAULTS: ClassVar = ("sensor.fault", "sensor.drift", "link.loss", "link.jitter")

    @property
    def extras(self) -> Mapping[str, Port]:
        return {**super().extras, **_EXTRAS}

    def scale(self, port: str, blocks: Blocks) -> Scale:
        if port in ("pv", "sp", "pv_true"):
            return Scale(self.sensor.unit, self.sensor.range)
        return self.valve.manipulated if port == "valve" else super().scale(port, blocks)

    def shown(self) -> dict[str, str]:
        gains = PARALLEL if self.pid.is_parallel else ("kc", "ti", "td")
        return {key: f"pid.{key}" for key in gains}

    def faceplate(self, name: str, blocks: Blocks) -> dict[str, object]:
        return {
            "remote": self.setpoint if self.is_remote else None,
            "secondaries": cascade.secondaries(name, blocks),
            "relay": self.relay.model_dump(include={"amplitude", "hysteresis", "timeout", "kind"}),
            "scheduled": self.schedule.keys if self.schedule else [],
            "valve": self.valve.manipulated._asdict(),
        }

    def settings(self, now: Callable[[str], object]) -> dict[str, object]:
        standard = ("band" if self.pid.band else "kc", "ti", "td")
        keys = (*(PARALLEL if self.pid.is_parallel else standard), "bias", "form", "action")
        tuning = {key: now(f"pid.{key}") for key in (*keys, "anti_windup")}
        for key in ("limits", "setpoint_limits"):
            tuning[key] = [now(f"pid.{key}.{end}") for end in (0, 1)]
        own = {key: now(key) for key in ("safe_output", "on_bad_pv")}
        wanted = now("local_setpoint" if self.is_remote else "setpoint")
        return super().settings(now) | own | {"pid": tuning, "setpoint": wanted}

    def build(self, wiring: Wiring) -> dict[str, Signal]:
        return LoopWiring(self, wiring).signals()

    def measured(self) -> float | SignalName:
        return self.pv

    def expected(self) -> Span | None:
        return Span(*self.sensor.range) if self.sensor.signal == "value" else None

    def dial(self, blocks: Blocks) -> Dial:
        ends = self.pid.setpoint_limits or self.sensor.range
        return Dial(ends, isinstance(self.setpoint, float), self.raises_pv)

    def drivers(self) -> dict[str, SignalName]:
        return {"setpoint": self.setpoint} if isinstance(self.setpoint, SignalName) else {}

    @property
    def raises_pv(self) -> bool:
        return self.pid.action == "reverse"

    def keeps_controlling(self, value: float, blocks: Blocks) -> float | None:
        low, high = self.sensor.range
        if self.primary(blocks):
            value = low + (high - low) * value / 100
        for least, most in (self.sensor.range, self.pid.setpoint_limits or self.sensor.range):
            value = min(max(value, least), most)
        is_idle = value <= min(low, 0) if self.raises_pv else value >= high
        return None if is_idle else value

    def risks(self, blocks: Blocks) -> Iterator[str]:
        yield from super().risks(blocks)
        setpoints = last_good.planned(self.setpoint, blocks)
        setpoints += last_good.planned(self.local_setpoint, blocks)
        low, high = self.pid.setpoint_limits or (-math.inf, math.inf)
        yield from self.risks_of([min(max(sp, low), high) for sp in setpoints], blocks)
        if (primary := self.primary(blocks)) and cascade.is_real(self.pv, blocks):
            bottom, top = self.sensor.range
            most = bottom + (top - bottom) * lookup(blocks[primary], "pid.limits.1") / 100
            mend = f"{primary} can ask for that much, so narrow pid.setpoint_limits"
            yield from self.risks_of([min(max(most, low), high)], blocks, mend)
        if self.on_bad_pv == "hold" and self.alarms.trip:
            yield (
                'on_bad_pv = "hold" has no effect, since a loop whose trip cannot see is at its '
                "safe output; to hold, guard it with another probe, through trip_on"
            )

    def settled(self, at: Standstill) -> dict[str, Signal]:
        if not (at.stopped or at.tripped):
            return {}
        safe = at.number("safe_output")
        valve = self.valve.signals(at, safe, safe, "valve.")
        return super().settled(at) | {k: s._replace(forced=term(TRIPPED)) for k, s in valve.items()}

    def restarted(self, restart: Restart) -> None:
        super().restarted(restart)
        for key in ("manual", "local_setpoint"):
            if restart.is_edited(key) and (value := getattr(self, key)) is not None:
                restart.set(key, value)
        was, is_manual = restart.stored("pid.manual"), restart.setting("mode") == "manual"
        if is_manual and restart.is_edited("manual") and self.manual not in (None, was):
            restart.warn(f"manual = {was:g} is not resumed, as the file or --set replaces it")
        low, high = self.sensor.range
        local = restart.cell("loop.local_setpoint")
        if not restart.setting("cascade") and (local < low or local > high):
            restart.set("cascade", self.cascade)
            restart.set("local_setpoint", self.local_setpoint or low)
            restart.warn(f"its local setpoint {local:g} is outside the new range, and is dropped")
        if restart.warm:
            self._take_up(restart)
        elif restart.setting("mode") == "manual":
            self._wait_in_manual(restart)
        elif self.mode != "auto":  # it must not hold, or start from, the file's manual output
            waits = restart.setting("mode") == "auto"
            restart.set_cells({"pid.output": self.safe_output, "pid.open": 0, "pid.waiting": waits})

    def awaiting(
        self, setting: Callable[[str], object], signal: Callable[[str], float]
    ) -> dict[str, float | str]:
        is_driven = setting("mode") == "manual" and setting("manual") != setting("safe_output")
        return {"mode": "off"} if is_driven else {}

    def _take_up(self, restart: Restart) -> None:
        """Have the first good scan go on from the last output, wherever the PV is by then."""
        output, seamless = restart.stored("pid.output"), restart.seamless
        if restart.stored("relay.last_active") > 0:
            output, seamless = restart.stored("relay.bias"), False
            restart.set_cells({"pid.output": output, "pid.manual": output})
        if seamless or restart.stored("pid.waiting") > 0:  # then it has not moved since its start
            return
        restart.set_cells({"pid.bad_scans": 1.0})
        # A loop that a fault had paused has no output to go on from, only its integral.
        paused = restart.stored("pid.bad_scans") > 0 and self.pid.resume != "bumpless"
        if restart.setting("mode") == "auto" and not paused:
            restart.set_cells({"pid.waiting": 1.0, "pid.resume": output})

    def _wait_in_manual(self, restart: Restart) -> None:
        if restart.is_overridden("manual") and self.manual is not None:
            return
        safe = self.safe_output
        restart.set_cells({"pid.output": safe, "pid.manual": safe})
        if not self.pid.limits[0] <= safe <= self.pid.limits[1]:
            restart.set("mode", "off")
        if (was := restart.stored("pid.manual")) != safe and math.isfinite(was):
            restart.warn(
                f"its manual output of {was:g}% waits for the operator; to go on, send "
                f'{{"mode": "manual", "manual": {was:g}}}'
            )
