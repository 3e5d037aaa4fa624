"""Blocks with alarms and a trip, and how those are wired."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from softpid.blocks import cascade
from softpid.blocks.block import SWITCHED_OFF, Block, Blocks, Restart, Standstill, Wiring
from softpid.blocks.field.sensor import range_behind
from softpid.blocks.guards.alarms import ALARM, ALARMS, LASTING_FAULT, Alarms, button
from softpid.blocks.guards.response import FREEZE, RISE, STALL
from softpid.blocks.keys import SignalName, Wire, Word
from softpid.blocks.ports import BAD, FREE, GOOD, HELD, TRIPPED, Port, Role, Signal, flag, worst
from softpid.blocks.spans import Span
from softpid.blocks.tables import lookup
from softpid.errors import show_duration
from softpid.graph.terms import RUNNING, Cell, Keep, Term, Value, select, term

_BITS = ", ".join(f"{1 << bit} {name}" for bit, name in enumerate(ALARMS))
ALARM_PORTS = {
    "alarms": Port(f"the active alarms, as bits: {_BITS}", Role.STATUS),
    "unacknowledged": Port(
        "the alarms that nobody has acknowledged, as the same bits", Role.STATUS
    ),
    "tripped": flag("1 from a trip until its reset", Role.GUARD)._replace(milestone=True),
}
_NEVER_TRIPS = (
    "trip_on is {}, which nothing can trip; list the causes in that block's alarms, as in "
    'trip = ["high"]'
)
_ONE_ALARM = flag("1 while active")
_EXTRAS = {
    **ALARM_PORTS,
    "alarm_bad_pv": flag("1 while the PV is not good"),
    "held": flag("1 while it is kept at its safe output, though it has not tripped")._replace(
        news=("is no longer held", "is held at its safe output")
    ),
}


@dataclass
class Watched:
    """What the alarms look at. What a controller did comes from the tick before."""

    pv: Signal
    span: Value = 100.0
    sp: Value = math.nan
    target: Value = math.nan  # where the PV must get to for the output to let go
    auto: Value = 0.0
    closed: Value = 0.0  # the output answered to the PV
    driving: Value = 0.0  # it did, or somebody had set it
    pushing: Value = 0.0  # at full effort: +1 to raise the PV, -1 to lower it
    idling: Value = 0.0  # at no effort, likewise
    output: Value = 0.0
    baseline: Value = 0.0  # the output that a move is counted from
    gain: Value = 0.0


class Protected(Block):
    """A block with alarms and a trip."""

    alarms: Alarms = Field(default_factory=Alarms, description="alarm limits, and which trip")
    trip_on: Wire | None = Field(None, description="a signal that trips when it is not 0")
    permit: Wire | None = Field(
        None, description="unless this is good and not 0, it is held at its safe output"
    )
    acknowledge: bool = Field(False, description="set by an event: acknowledge the alarms")
    reset_trip: bool = Field(False, description="set by an event: reset a trip whose cause is gone")

    COMMANDS: ClassVar[tuple[str, ...]] = ("acknowledge", "reset_trip")
    CLEARS: ClassVar = {"reset_trip": "trip.latched", "acknowledge": ".unacknowledged"}

    @property
    def ports(self) -> Mapping[str, Port]:
        each = {f"alarm_{name}": _ONE_ALARM for name in self.alarms.configured}
        return {**self.PORTS, **each, **(ALARM_PORTS if each or self.can_trip else {})}

    @property
    def extras(self) -> Mapping[str, Port]:
        return _EXTRAS

    @property
    def has_trip_causes(self) -> bool:
        return bool(self.alarms.trip)

    @property
    def can_be_held(self) -> bool:
        return self.permit is not None

    def guard(self) -> SignalName | None:
        return self.trip_on

    def holders(self, name: str, now: Mapping[str, float]) -> Iterator[str]:
        if self.alarms.trip and now[f"{name}.alarm_bad_pv"]:
            yield "its guards have no reading"
        elif self.permit and not now[self.permit]:
            yield f"its permit {self.permit} is not given"
        else:
            wires = filter(None, (*self.drivers().values(), self.trip_on, self.permit))
            yield from (f"{wire} is held or not good" for wire in wires)
            if self.alarms.trip and self.measured() and not self.drivers():
                yield "its guards have no reading"

    def check(self, name: str, blocks: Blocks) -> None:
        guard = blocks[self.trip_on.block] if self.trip_on else None
        named_trip = self.trip_on and self.trip_on.port == "tripped"
        if named_trip and isinstance(guard, Alarm) and not guard.can_trip:
            raise ValueError(_NEVER_TRIPS.format(self.trip_on))

    def settings(self, now: Callable[[str], object]) -> dict[str, object]:
        return {"alarms": {key: now(f"alarms.{key}") for key in self.alarms.configured}}

    @property
    def raises_pv(self) -> bool:
        return True

    @property
    def guards_heat(self) -> bool:
        causes = set(self.alarms.trip) - ({"bad_pv", "low", "low_low"} if self.raises_pv else set())
        return bool(self.trip_on or causes)

    def risks(self, blocks: Blocks) -> Iterator[str]:
        for key in ("hysteresis", "alarms.deadband"):
            if key.partition(".")[0] in vars(self) and lookup(self, key) < 0:
                yield f"{key} is a distance, and below 0 it works the wrong way; leave out the sign"
        wire = self.measured()
        if isinstance(wire, SignalName) and self.alarms.configured:
            ends = blocks[wire.block].scale(wire.port, blocks).range
            try:
                if ends and ends[0] < ends[1]:
                    self.alarms.check_within(*ends)
            except ValueError as error:
                yield str(error)
        if self.permit and blocks[self.permit.block].port(self.permit.port).role is Role.GUARD:
            yield f"it may run only while {self.permit} shows danger; give that to trip_on instead"
        if self.trip_on and self.trip_on.port == "tripped":
            names = [self.trip_on.block, *cascade.leaders(self.trip_on.block, blocks)]
            if not any(blocks[name].can_trip for name in names):
                yield _NEVER_TRIPS.format(self.trip_on)

    def risks_of(
        self, setpoints: list[float], blocks: Blocks, mend: str = "change one of them"
    ) -> Iterator[str]:
        """For a controller: guards that its own setpoints or a slow device would set off."""
        for cause in self.alarms.trip:
            limit = getattr(self.alarms, cause, math.nan)
            side = 1 if cause.startswith("high") else -1 if cause.startswith("low") else 0
            if beyond := [sp for sp in setpoints if side and side * (sp - limit) >= 0]:
                yield (
                    f"the setpoint {beyond[0]:g} is at or beyond the trip limit {cause} = "
                    f"{limit:g}, so control itself will trip it; {mend}"
                )
        for device in cascade.devices(self.measured(), blocks):
            gap = getattr(blocks[device], "stale_after", 0.0)
            for key in ("frozen", "no_response"):
                if key in self.alarms.trip and getattr(self.alarms, key) < gap:
                    yield (
                        f"alarms.{key} is shorter than the {show_duration(gap)} for which "
                        f"input.{device} may be silent, so a slow report can trip it; lengthen "
                        f"{key}, or shorten stale_after"
                    )

    def standing_cause(self, name: str, now: Mapping[str, float], blocks: Blocks) -> str | None:
        for cause in self.alarms.trip:
            if now[f"{name}.alarm_{cause}"]:
                return f"the alarm {cause}"
        if not _is_latched(name, now):
            upstream = (k for k in cascade.leaders(name, blocks) if blocks[k].has_alarms)
            return next((f"the trip of {k}" for k in upstream if _is_latched(k, now)), None)
        if not self.trip_on:
            return None
        if self._echoes(name, blocks):
            return self.trip_on if _is_latched(self.trip_on.block, now) else None
        return self.trip_on if now[self.trip_on] else None

    def _echoes(self, name: str, blocks: Blocks) -> bool:
        """Whether `trip_on` shows this block's own trip too, which is no cause."""
        if not self.trip_on or self.trip_on.port != "tripped":
            return False
        other = self.trip_on.block
        return blocks[other].can_trip and name in cascade.leaders(other, blocks)

    def protect(self, wiring: Wiring, watched: Watched) -> tuple[Term, dict[str, Signal]]:
        """Whether the safe output is forced, by this block or from upstream, and the signals."""
        acknowledge, reset = (button(wiring, key) for key in ("acknowledge", "reset_trip"))
        bad = ~watched.pv.quality.equals(GOOD)
        active: dict[str, Term] = {}
        unseen: dict[str, Term] = {}

        def alarm(name: str, **keys: Value) -> None:
            unit = ALARM(None, name, **{"acknowledge": acknowledge, "dt": wiring.dt, **keys})
            active[name], unseen[name] = unit.active, unit.unacknowledged

        latch = Cell(0.0, "trip.latched", Keep.ALWAYS)
        watched.auto = ~latch & watched.auto
        for name in self.alarms.configured:
            alarm(name, **self._condition(name, wiring, watched, bad))
        # Waiting for a device's first report is an alarm, but nothing to latch or acknowledge.
        armed = Cell(~bad, "trip.armed", Keep.NEVER)
        armed.next = armed | ~bad
        alarm("bad_pv", excess=bad, acknowledge=acknowledge | (~armed & ~bad))

        if wiring.live and wiring.has_outputs and self.MODES:
            alarm("output", excess=wiring.register("output_failed", term(0.0), Keep.NEVER))

        cause = worst(active[name] for name in self.alarms.trip if name != "bad_pv")
        if "bad_pv" in self.alarms.trip:
            delay = wiring.number("alarms.bad_pv_delay")
            cause |= LASTING_FAULT(excess=bad & armed, delay=delay, dt=wiring.dt).active
        blind = watched.pv.blind if self.alarms.trip else term(GOOD)
        if self.trip_on:
            signal = wiring.signal("trip_on")
            cause |= signal.quality.equals(GOOD) & ~signal.value.equals(0.0)
            blind = worst([blind, signal.blind])
        own = term(0.0)
        if self.can_trip or wiring.live:  # a stored trip outlives the edit that removed its cause
            own = latch.next = cause | (latch & ~(reset & RUNNING))
            alarm("trip", excess=own)

        upstream = worst(wiring.signal(key).forced for key in self.drivers())
        if wiring.live and self.MODES:  # only ever written and read outside the scan
            wiring.register(SWITCHED_OFF, term(0.0), Keep.NEVER)
        halt = wiring.register("halt", term(0.0), Keep.NEVER) if wiring.live else 0.0
        tripped = own | upstream.equals(TRIPPED)
        blind = select(upstream, BAD, blind)
        is_held = blind
        if self.permit:
            permit = wiring.signal("permit")
            is_held = blind | permit.blind | permit.forced | permit.value.equals(0.0)
        forced = select(tripped | halt, TRIPPED, select(is_held, HELD, FREE))

        # A guard that cannot see must not pass for one that sees nothing wrong.
        signals = {f"alarm_{name}": _verdict(v, watched.pv.blind) for name, v in active.items()}
        signals["alarm_bad_pv"] = Signal(active["bad_pv"])
        signals["held"] = Signal(forced.equals(HELD))
        signals["tripped"] = _verdict(tripped, blind)
        for port, states in (("alarms", active), ("unacknowledged", unseen)):
            bits = (state * 2.0 ** ALARMS.index(name) for name, state in states.items())
            signals[port] = Signal(sum(bits, term(0.0)))
        return forced, signals

    def _condition(self, name: str, wiring: Wiring, seen: Watched, bad: Term) -> dict[str, Value]:
        """The inputs of one alarm's kernel."""
        limit, pv = wiring.number(f"alarms.{name}", math.nan), seen.pv.value
        if name == "no_response":
            response = 0.01 * term(seen.span)
            if self.alarms.response is not None:
                response = wiring.number("alarms.response")
            rise = response if self.alarms.rise is None else wiring.number("alarms.rise")
            paused = term(seen.auto) & (bad | ~term(seen.closed))
            shared = {"time": limit, "pv": pv, "auto": seen.auto, "paused": paused, "dt": wiring.dt}
            stall = STALL(**shared, sp=seen.target, distance=response, way=seen.pushing)
            rising = RISE(**shared, sp=seen.sp, distance=rise, way=~bad & seen.idling).rising
            return {
                "excess": stall.stalled | rising,
                "delay": select(rising, 0.0, limit),
                "unknown": bad | stall.paused,
            }
        if name == "frozen":
            keys = {"output": seen.output, "baseline": seen.baseline, "gain": seen.gain}
            keys["driving"] = seen.driving
            move = wiring.number("alarms.frozen_move")
            freeze = FREEZE(**keys, time=limit, move=move, pv=pv, good=~bad, dt=wiring.dt)
            return {"excess": freeze.frozen}
        excess = limit - pv if name.startswith("low") else pv - limit
        if name == "deviation":
            excess = select(seen.closed, abs(pv - seen.sp) - limit, -math.inf)
        timing = {key: wiring.number(f"alarms.{key}") for key in ("deadband", "delay")}
        return {"excess": select(limit.equals(limit), excess, -math.inf), "unknown": bad, **timing}

    def settled(self, at: Standstill) -> dict[str, Signal]:
        says_so = self.can_trip if at.stopped else at.tripped
        return {"tripped": Signal(term(1.0))} if says_so else {}

    def restarted(self, restart: Restart) -> None:
        if restart.stored("trip.latched") > 0:
            restart.warn('it is still tripped; send {"reset_trip": true} once the cause is gone')
        if restart.is_edited("setpoint"):  # the last good one came from another signal
            restart.set_cells({"loop.last_setpoint": math.nan})
        last = restart.cell("loop.last_setpoint")
        if not restart.warm and math.isfinite(last) and restart.is_measured("setpoint"):
            restart.warn(f"until a new setpoint comes, it works to the last one, {last:g}")


def _is_latched(name: str, now: Mapping[str, float]) -> bool:
    """By the block's own trip, and not one from upstream."""
    return bool(int(now[f"{name}.alarms"]) >> ALARMS.index("trip") & 1)


def _verdict(danger: Term, blind: Term) -> Signal:
    return Signal(danger, select(danger, GOOD, blind))


class Alarm(Protected):
    """Alarms on any signal. Wire `tripped` to a loop's `trip_on` to trip that loop."""

    type: Word[Literal["alarm"]] = Field(description="the kind of block")
    input: Wire = Field(description="the signal to watch")

    @model_validator(mode="after")
    def _has_no_setpoint(self) -> Self:
        if self.alarms.deviation or self.alarms.no_response or self.alarms.frozen:
            raise ValueError(
                "deviation, no_response and frozen need a controller; put them in its alarms"
            )
        if self.permit:
            raise ValueError("permit holds a controller; put it on the loop")
        return self

    @property
    def ports(self) -> Mapping[str, Port]:
        return {**super().ports, **ALARM_PORTS}

    def measured(self) -> float | SignalName:
        return self.input

    def expected(self) -> Span:
        return Span.around(self.alarms.limits)

    def pens(self, name: str) -> dict[str, str]:
        return {"pv": str(self.input)}

    def drivers(self) -> dict[str, SignalName]:
        return {}

    def check(self, name: str, blocks: Blocks) -> None:
        super().check(name, blocks)
        if seen := range_behind(self.input, blocks):
            self.alarms.check_within(*seen)

    def build(self, wiring: Wiring) -> dict[str, Signal]:
        watched = wiring.signal("input")
        signals = self.protect(wiring, Watched(watched))[1]
        value, quality = signals["tripped"][:2]
        return signals | {"tripped": _verdict(value, worst([quality, watched.blind]))}
