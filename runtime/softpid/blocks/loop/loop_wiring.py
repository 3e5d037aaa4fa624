"""How a loop's sensor, controller, alarms and valve are wired to each other."""

import math
from functools import reduce
from operator import or_

from softpid.blocks import cascade
from softpid.blocks.block import Wiring
from softpid.blocks.field.sensor import Measurement
from softpid.blocks.guards.protection import Watched
from softpid.blocks.loop import timing
from softpid.blocks.loop.handshake import Answer
from softpid.blocks.loop.loop_table import LoopTable
from softpid.blocks.loop.modes import CONTROLLER, REGULATOR
from softpid.blocks.loop.pid_records import (
    AUTO,
    BAD_PV,
    EXTERNAL_RESET,
    INITIALISE,
    MANUAL,
    MODES,
    OFF,
    TRACK_IN_AUTO,
)
from softpid.blocks.loop.relay_table import Relay, Surroundings
from softpid.blocks.loop.setpoint import wire_setpoint
from softpid.blocks.loop.start import first_output
from softpid.blocks.loop.structure import Structure
from softpid.blocks.ports import BAD, GOOD, HELD, TRIPPED, Signal, worst
from softpid.graph.kernel import Fields
from softpid.graph.terms import Cell, Keep, Term, clip, previous, resting, select, term

_STILL_AT_REST = ("at_low", "at_high", "cannot_rise", "cannot_fall", "sp_shortfall")


class LoopWiring:
    """The parts are made in the order that a signal passes them."""

    def __init__(self, loop: LoopTable, wiring: Wiring) -> None:
        self.loop, self.wiring = loop, wiring
        self.sign = 1.0 if loop.pid.action == "reverse" else -1.0
        self.primary = loop.primary(wiring.neighbours())
        self.mode = wiring.choice("mode", MODES)
        self.reading = reading = loop.sensor.measure(
            wiring, "pv", "sensor.", boundless=loop.deviation
        )
        self.around = around = Structure(loop, wiring)
        self.p = p = _parameters(loop, wiring, reading, around)
        self.setpoint = wire_setpoint(loop, wiring, reading)
        self.target = clip(self.setpoint.value, p.sp_low, p.sp_high)
        self.first = first_output(loop, wiring, p, reading, around, self.target)
        self.output = Cell(self.first.output)
        self.forced, self.alarms = loop.protect(wiring, self._watched())
        self.due, self.period = self._due()
        self.track, self.track_value, self.relay = self._relay()
        self.controller = self._controller()

    def _watched(self) -> Watched:
        reading, alarms, around = self.reading, self.loop.alarms, self.around
        pv = Signal(reading.pv, reading.quality, doubt=reading.source.doubt)
        watched = Watched(pv, reading.span, gain=self.p.kp)

        def before(port: str) -> Term:
            return previous(self.wiring.own(port), f"loop.was_{port}")

        if alarms.deviation or alarms.no_response or alarms.frozen:
            watched.auto = self.mode.equals(AUTO)
            watched.driving = before("driving")
            ramps = self.p.sp_ramp < math.inf
            watched.sp = watched.target = select(ramps, before("sp"), self.target)
            watched.closed = before("closed")
            watched.pushing, watched.idling = before("pushing"), before("idling")
        if alarms.frozen:  # feedforward moves the output so that the PV need not
            applied = self.output if around.reset is None else around.reset
            watched.output = watched.baseline = applied - around.feedforward
        return watched

    def _due(self) -> tuple[Term, Term]:
        """Whether it is the controller's turn, and its period."""
        loop, wiring = self.loop, self.wiring
        if loop.update == "periodic":
            return timing.periodic(wiring, loop.every, loop.link)
        return self._fresh(), wiring.tick

    def _fresh(self) -> Term:
        """Whether the PV is a new reading, as a simulated one always is."""
        devices = self.loop.devices(self.wiring.neighbours())
        return reduce(or_, [self.wiring.named(f"{k}.fresh").value for k in devices] or [term(1.0)])

    def _relay(self) -> tuple[Term, Term, dict[str, Signal]]:
        """Whether and what the controller tracks, a relay test included, and the test's signals."""
        around, reading = self.around, self.reading
        if not self.wiring.changes("relay"):
            return around.track, around.track_value, dict.fromkeys(Relay.PORTS, Signal(term(0.0)))
        away = self.forced | around.track | around.below.wait | self.mode.equals(OFF)
        surroundings = Surroundings(
            pv=reading.pv,
            sp=self.target,
            has_primary=term(bool(self.primary)),
            fresh=self._fresh(),
            output=self.output,
            healthy=reading.quality.equals(GOOD) & ~away,
            mode=self.mode,
            sign=self.sign,
            sensor_low=reading.low,
            span=reading.span,
            due=self.due,
        )
        active, swing, signals = self.loop.relay.wire(self.wiring, surroundings, self.p)
        track = select(active, INITIALISE, around.track)
        return track, select(active, swing, around.track_value), signals

    def _pace(self, urgent: Term) -> tuple[Term, Term]:
        """When the controller runs, and its dt. Only regulation waits for the loop's turn."""
        if self.due.is_constant(1):
            return self.due, self.period
        if not urgent.is_constant(0):
            urgent |= previous(urgent, "loop.urgent")
        runs, period = urgent | self.due, self.period
        if self.loop.update == "reading":
            period = timing.since_last(self.wiring.tick, runs, Cell(-1.0, "clock.last", Keep.NEVER))
        return runs, select(urgent, self.wiring.tick, period)

    def _controller(self) -> Fields:
        loop, wiring, reading, around = self.loop, self.wiring, self.reading, self.around
        urgent = self.forced | self.mode | reading.quality | self.track | around.below.wait
        runs, dt = self._pace(urgent)
        pv, quality, source = reading.pv, reading.quality, self.setpoint.source + around.source
        if loop.smith:
            pv += loop.smith.correction(wiring, loop, wiring.own("out"))
        if self.primary:  # until it has begun, there is no setpoint
            has_none = wiring.named(f"{self.primary}.waiting").value & self.setpoint.in_cascade
            quality = select(has_none, BAD, quality)
        is_steady = (urgent | quality | source | around.stand_by).is_constant(0)
        may_retune = bool(loop.schedule) or wiring.changes("pid")
        controller = (REGULATOR if is_steady and not may_retune else CONTROLLER)(
            runs,
            **vars(self.p),
            **({"slope": 0.0} if self.p.kd.is_constant(0) else {}),
            bias=self.first.bias,
            output=self.output,
            manual=wiring.register("manual", self.first.manual),
            sp=self.setpoint.value,
            pv=pv,
            pv_quality=quality,
            dt=dt,
            mode=self.mode,
            feedforward=around.feedforward,
            track=self.track,
            track_value=self.track_value,
            reset=0.0 if around.reset is None else around.reset,
            cannot_rise=around.below.cannot_rise,
            cannot_fall=around.below.cannot_fall,
            source=source,
            trip=self.forced.equals(TRIPPED),
            held=self.forced.equals(HELD),
            wait=around.below.wait,
            stand_by=around.stand_by,
        )
        # Stating these at rest keeps the search for rest clear of the loop's own feedback.
        auto, good = self.mode.equals(AUTO), reading.quality.equals(GOOD)
        at_rest = dict.fromkeys(_STILL_AT_REST, term(0.0)) | {
            "out": self.first.output,
            "working_sp": self.target,
            "closed": auto & good,
            "waiting": auto & ~good,
            "paused": ~self.mode.equals(MANUAL) & ~(auto & good),
        }
        running = vars(controller)
        return Fields(**running | {k: resting(running[k], rest) for k, rest in at_rest.items()})

    def _effort(self) -> tuple[Term, Term]:
        """The way that the PV should go while the output is at its full, and its idle, limit."""
        around, below = self.around, self.around.below
        at_high, at_low = self.controller.at_high, self.controller.at_low
        if around.selector:  # a fixed input of a selector is a limit too
            own_say = ~cascade.outbid(self.wiring, around.selector)
            at_high = own_say & (at_high | (around.lead > 0))
            at_low = own_say & (at_low | (around.lead < 0))
        pushing, idling = at_high, -at_low
        if cascade.acts_both_ways(self.wiring.name, self.wiring.neighbours()):
            pushing, idling = pushing + idling, term(0.0)
        is_limited = below.pushing | below.idling
        way = self.controller.closed * self.sign
        pushing = select(is_limited, below.pushing, pushing)
        return way * pushing, way * select(is_limited, below.idling, idling)

    def _answer(self, pushing: Term, idling: Term) -> Answer:
        controller, reading, p = self.controller, self.reading, self.p
        sp, in_cascade, _ = self.setpoint
        up = controller.cannot_rise | (self.around.lead > 0.5)  # overridden
        down = controller.cannot_fall | (self.around.lead < -0.5)
        if self.sign < 0:
            up, down = down, up
        back = select(controller.closed | reading.quality, controller.working_sp, reading.pv)
        back = select(back.equals(back), back, reading.pv)
        paused = controller.paused & in_cascade & self.mode.equals(AUTO)
        # Held from above, it is ready as soon as its primary is.
        ready = paused & self.wiring.signal("setpoint").forced.equals(HELD)
        if self.loop.pid.resume == "bumpless":
            paused = ready = term(0.0)
        is_stopped_below = self.around.below.track.equals(TRACK_IN_AUTO)
        return Answer(
            accepts=(controller.closed & in_cascade) | ready,
            faulted=paused,
            steered=~(self.forced | self.mode.equals(OFF) | is_stopped_below),
            back=(back - reading.low) * (100 / reading.span),
            sp_cannot_rise=up | ready | (controller.sp_shortfall > 0),
            sp_cannot_fall=down | ready | (controller.sp_shortfall < 0),
            sp_pushing=select(sp > p.sp_high, 1.0, pushing),
            sp_idling=select((sp < p.sp_low) & ~pushing, -1.0, idling),
        )

    def signals(self) -> dict[str, Signal]:
        loop, wiring, reading, controller = self.loop, self.wiring, self.reading, self.controller
        delay = wiring.fixed("link.delay") if loop.link and loop.link.delay else term(0.0)
        valve = loop.valve.drive(wiring, controller.out, "valve.", delay)
        doubt = worst([reading.quality, reading.source.doubt])
        pushing, idling = self._effort()
        plain = {
            "sp": controller.working_sp,
            "target": select(self.p.sp_ramp < math.inf, controller.working_sp, self.target),
            "closed": controller.closed,
            "tracking": controller.tracking,
            "waiting": controller.waiting,
            "mode": self.mode,
            "cascade": self.setpoint.in_cascade,
            "previous_out": self.output,
            "driving": ~self.forced & ~controller.paused,
            "follows": self.mode.equals(AUTO) & ~controller.tracking,
            "is_off": self.mode.equals(OFF),
            "pushing": pushing,
            "idling": idling,
        }
        saturated = controller.closed & (controller.at_low | controller.at_high)
        return {
            **{port: Signal(value) for port, value in plain.items()},
            **(self._answer(pushing, idling).signals() if self.primary else {}),
            "pv_true": Signal(reading.true, reading.source.quality, doubt=reading.source.doubt),
            "p": Signal(controller.p, reading.quality),
            "i": Signal(controller.i, doubt=doubt),
            "d": Signal(controller.d, reading.quality),
            "saturated": Signal(saturated, doubt=doubt),
            **reading.signals(),
            **{port: s._replace(forced=self.forced, doubt=doubt) for port, s in valve.items()},
            **self.alarms,
            **self.relay,
        }


def _parameters(loop: LoopTable, wiring: Wiring, reading: Measurement, around: Structure) -> Fields:
    scheduled = {}
    if loop.schedule:
        wire, signal = loop.schedule.signal, wiring.signal("schedule.signal").value
        if wire.block in (wiring.name, *around.followers) and "pv" not in wire.port:
            signal = previous(signal, "loop.schedule")  # it comes later in the scan
        scheduled = loop.schedule.gains(wiring, signal)

    def number(key: str, absent: float = 0.0) -> Term:
        return scheduled[key] if key in scheduled else wiring.number("pid." + key, absent)

    p = loop.pid.parameters(number, 100 / reading.span)
    if around.reset is not None:
        p["anti_windup"] = term(EXTERNAL_RESET)
    on_bad_pv = wiring.choice("on_bad_pv", BAD_PV)
    return Fields(**p, safe_output=wiring.number("safe_output"), on_bad_pv=on_bad_pv)
