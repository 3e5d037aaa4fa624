"""How a loop's sensor, controller, alarms and valve are wired to each other."""

import math
from functools import cached_property, reduce
from operator import or_
from typing import Any

from softpid.blocks import cascade
from softpid.blocks.block import Wiring
from softpid.blocks.field import sensor
from softpid.blocks.guards.protection import Watched
from softpid.blocks.last_good import last_good
from softpid.blocks.loop import pid, timing
from softpid.blocks.loop.relay import Relay, Surroundings
from softpid.blocks.ports import BAD, GOOD, HELD, TRIPPED, Signal, worst
from softpid.graph.terms import (
    Cell,
    Goal,
    Keep,
    Term,
    clip,
    previous,
    resting,
    select,
    term,
)


def _has_own_output(loop: Any) -> bool:
    """Whether the file says what the loop's output starts at."""
    by_hand = loop.mode == "manual" and loop.manual is not None
    return by_hand or loop.mode == "off" or loop.pid.bias is not None


def _rests_on_remote(loop: Any) -> bool:
    """Out of cascade with no local setpoint, a loop starts where the cascade would have left it."""
    return bool(loop.cascade) or loop.local_setpoint is None


class LoopWiring:
    """Gathers the controller's inputs, one feature at a time. An unused feature adds nothing."""

    def __init__(self, loop: Any, wiring: Wiring) -> None:
        self.loop, self.wiring = loop, wiring
        self.blocks = wiring.neighbours()
        self.reading = loop.sensor.measure(wiring, "pv", "sensor.")
        self.sign = 1.0 if loop.pid.action == "reverse" else -1.0
        self.mode = wiring.choice("mode", pid.MODES)
        self.followers = cascade.secondaries(wiring.name, self.blocks)
        self.chooser = cascade.selector(wiring.name, self.blocks)
        self.u: dict[str, Term] = {}  # the inputs that optional features give
        self.below: dict[str, Term] = {}  # how the secondaries stand
        self.p = self._parameters()

    def own(self, port: str) -> Term:
        return self.wiring.named(f"{self.wiring.name}.{port}").value

    def _parameters(self) -> dict[str, Any]:
        loop, wiring = self.loop, self.wiring
        scheduled = {}
        if loop.schedule:
            wire, signal = loop.schedule.signal, wiring.signal("schedule.signal").value
            comes_later = wire.block in (wiring.name, *self.followers) and "pv" not in wire.port
            scheduled = loop.schedule.gains(
                wiring, previous(signal, "loop.schedule") if comes_later else signal
            )

        def number(key: str, absent: float = 0.0) -> Term:
            return scheduled[key] if key in scheduled else wiring.number("pid." + key, absent)

        p: dict[str, Any] = loop.pid.parameters(number, 100 / self.reading.span)
        if not wiring.changes("pid"):
            p["has_integral"] = bool(loop.pid.ti or loop.pid.ki or "ti" in scheduled)
        derivative = loop.pid.td or loop.pid.kd or "td" in scheduled
        return p | {
            "safe_output": wiring.number("safe_output"),
            "on_bad_pv": wiring.choice("on_bad_pv", pid.BAD_PV),
            "has_derivative": bool(derivative) or wiring.changes("pid.td", "pid.kd"),
            "may_retune": bool(scheduled) or wiring.changes("pid"),
        }

    def _setpoint(self) -> tuple[Term, Term]:
        """The setpoint, and whether it comes from a signal."""
        loop, wiring, reading = self.loop, self.wiring, self.reading
        if not loop.is_remote:
            return wiring.signal("setpoint").value, term(0.0)
        remote, good, _ = last_good(wiring, "setpoint", math.nan, Keep.ALWAYS)
        if loop.primary(self.blocks):
            remote = reading.low + remote * (reading.span / 100)
        # A setpoint that the sensor cannot show would run the output to its limit for good.
        remote = clip(remote, reading.low, reading.low + reading.span)
        closed = wiring.choice("cascade", ())
        if loop.pid.resume != "bumpless":  # a setpoint that comes back is a step like any other
            good = term(1.0)
        if not (good.is_constant(1) and closed.is_constant(1)):
            self.u["source"] = closed + 2 * good
        if closed.is_constant(1) and not wiring.changes("local_setpoint"):
            return remote, closed
        first = remote if loop.cascade else reading.pv
        if loop.local_setpoint is not None:
            first = wiring.fixed("local_setpoint")
        local = wiring.register("local_setpoint", first, Keep.ALWAYS)
        local.name = "loop.local_setpoint"
        setpoint = select(closed, remote, local)
        local.next = select(setpoint.equals(setpoint), setpoint, reading.pv)
        return resting(setpoint, remote if _rests_on_remote(loop) else local), closed

    def _structure(self) -> None:
        """Feedforward, external reset, tracking and the cascade's handshake."""
        loop, wiring, u = self.loop, self.wiring, self.u
        if loop.feedforward is not None:
            u["feedforward"], good, _ = last_good(wiring, "feedforward", 0.0)
            if not good.is_constant(1):
                u["source"] = u.get("source", term(0.0)) + 4 * good
        chooser = self.chooser
        if loop.reset or chooser:
            signal = wiring.signal("reset") if loop.reset else wiring.named(f"{chooser}.out")
            u["reset"] = previous(
                select(signal.quality, self.own("out"), signal.value), "loop.reset"
            )
        if loop.track is not None:
            wired_back = cascade.origins(loop.track_value, self.blocks)
            value = last_good(wiring, "track_value", math.nan).value
            value = previous(value, "loop.track_value") if wiring.name in wired_back else value
            u["track"] = ~last_good(wiring, "track", 0.0).value.equals(0.0)
            u["track_value"] = select(value.equals(value), value, self.p["safe_output"])
        if self.followers:
            heard = cascade.handshake(wiring, self.followers)
            self.below = {key: heard.pop(key) for key in ("pushing", "idling")}
            self.below["stopped"] = heard["track"].equals(1.0)
            if "track" in u:
                heard["track_value"] = select(
                    heard["track"], heard["track_value"], u["track_value"]
                )
                heard["track"] = select(heard["track"], heard["track"], u["track"])
            u |= heard

    def _stand_by(self, chooser: str) -> None:
        """While another loop's hold has the selector, there is nothing to learn from its result."""
        result = self.wiring.named(f"{chooser}.out")
        passed_over = result.forced.equals(HELD) & ~result.value.equals(self.own("out"))
        self.u["stand_by"] = previous(passed_over, "selector.held")

    def _start(self, setpoint: Term) -> tuple[Term, Term, Term]:
        """The bias, the output at rest, and the first manual output."""
        loop, wiring, p, u = self.loop, self.wiring, self.p, self.u
        safe, measured = p["safe_output"], wiring.is_measured("pv")
        by_hand = loop.mode == "manual" and loop.manual is not None
        fallback = wiring.fixed("manual") if by_hand else safe
        feedforward = u.get("feedforward", term(0.0))
        if loop.pid.bias is not None:
            bias = wiring.number("pid.bias")
            start = clip(bias + feedforward, p["low"], p["high"])
        elif loop.setpoint is None or measured or by_hand:
            bias = wiring.default("pid.bias", fallback)
            start = clip(fallback, p["low"], p["high"])
        else:
            holding = Term("unknown")
            pv, miss = self._goal(holding, setpoint)
            holding.data = Goal(pv, miss, term(p["low"]), term(p["high"]), fallback)
            bias = wiring.default("pid.bias", u.get("reset", holding) - feedforward)
            start = clip(holding, p["low"], p["high"])
        manual = start if loop.manual is None else wiring.fixed("manual")
        if loop.mode == "manual":
            start = clip(manual, p["low"], p["high"])
        elif loop.mode == "off" or measured:  # with no reading yet, there is nothing to hold
            start = safe
        return bias, start, manual

    def _goal(self, output: Term, setpoint: Term) -> tuple[Term, Term]:
        """The PV that the default bias holds, if any, and what must be zero at rest."""
        p, reading = self.p, self.reading
        error = setpoint - reading.true
        if "reset" in self.u:  # not selected, a loop rests at the selected output plus its P
            gain = select(p["kp"].equals(0.0), p["ki"] * self.wiring.tick, p["kp"])
            wanted = self.u["reset"] + gain * error
            return term(0.0), output - clip(wanted, p["low"], p["high"])
        follower: Any = self.blocks[self.followers[0]] if self.followers else None
        if follower and _has_own_output(follower):
            return term(0.0), output - self.wiring.named(f"{self.followers[0]}.pv_pct").value
        if follower and not _rests_on_remote(follower):
            return term(0.0), output - self.u["track_value"]
        return reading.true, error / reading.span

    def _relay(self, setpoint: Term, output: Term, forced: Term, due: Term) -> dict[str, Signal]:
        loop, wiring, u, reading = self.loop, self.wiring, self.u, self.reading
        if not wiring.changes("relay"):
            return dict.fromkeys(Relay.PORTS, Signal(term(0.0)))
        tracks = u.get("track", term(0.0))
        away = forced | tracks | u.get("wait", 0.0) | self.mode.equals(pid.OFF)
        healthy = reading.quality.equals(GOOD) & ~away
        surroundings = Surroundings(
            *(reading.pv, setpoint, output, healthy, self.mode, self.sign),
            *(reading.low, reading.span, self.p["low"], self.p["high"], due),
        )
        active, swing, signals = loop.relay.wire(wiring, surroundings)
        u["track"] = select(active, pid.INITIALISE, tracks)
        u["track_value"] = select(active, swing, u.get("track_value", 0.0))
        return dict(signals)

    def _due(self) -> tuple[Term | None, Term]:
        if self.loop.update == "periodic":
            return timing.periodic(self.wiring, self.loop.every, self.loop.link)
        fresh = (self.wiring.named(f"{k}.fresh").value for k in self.loop.devices(self.blocks))
        return reduce(or_, fresh), self.wiring.tick

    def _pace(self, due: Term | None, period: Term, forced: Term) -> tuple[Term | None, Term]:
        """When the controller runs, and its dt. Only regulation waits for the loop's turn."""
        if due is None:
            return None, period
        urgent = forced | self.mode | self.reading.quality | self.u.get("track", 0.0)
        urgent |= self.u.get("wait", 0.0)
        if not urgent.is_constant(0):
            urgent |= previous(urgent, "loop.urgent")
        runs = urgent | due
        if self.loop.update == "reading":
            period = timing.since_last(self.wiring.tick, runs, Cell(-1.0, "clock.last", Keep.NEVER))
        return runs, select(urgent, self.wiring.tick, period)

    def _watched(self, target: Term, output: Term) -> Watched:
        reading, alarms, u = self.reading, self.loop.alarms, self.u
        pv = Signal(reading.pv, reading.quality, doubt=reading.source.doubt)
        watched = Watched(pv, reading.span, gain=self.p["kp"])

        def before(port: str) -> Term:
            return previous(self.own(port), f"loop.was_{port}")

        if alarms.deviation or alarms.no_response or alarms.frozen:
            watched.auto = self.mode.equals(pid.AUTO)
            watched.driving = before("driving")
            ramps = self.p["sp_ramp"] < math.inf
            watched.sp = watched.target = select(ramps, before("sp"), target)
            watched.closed = before("closed")
            watched.pushing, watched.idling = before("pushing"), before("idling")
        if alarms.frozen:  # feedforward moves the output so that the PV need not
            applied = u.get("reset", output) - u.get("feedforward", 0.0)
            watched.output = watched.baseline = applied
        return watched

    @cached_property
    def _lead(self) -> Term:
        """How far the last output was above what was applied."""
        return previous(self.own("out"), "loop.was_out") - self.u["reset"]

    def _effort(self, controller: Any) -> tuple[Term, Term]:
        """The way that the PV should go while the output is at its full, and its idle, limit."""
        at_high, at_low = controller.at_high, controller.at_low
        if self.chooser and not self.loop.reset:  # a fixed input of a selector is a limit too
            lead, own_say = self._lead, ~cascade.outbid(self.wiring, self.chooser)
            at_high, at_low = own_say & (at_high | (lead > 0)), own_say & (at_low | (lead < 0))
        pushing, idling = at_high, -at_low
        if cascade.acts_both_ways(self.wiring.name, self.blocks):
            pushing, idling = pushing + idling, term(0.0)
        if self.below:
            is_limited = self.below["pushing"] | self.below["idling"]
            pushing = select(is_limited, self.below["pushing"], pushing)
            idling = select(is_limited, self.below["idling"], idling)
        way = controller.closed * self.sign
        return way * pushing, way * idling

    def signals(self) -> dict[str, Signal]:
        loop, wiring, p, u, reading = self.loop, self.wiring, self.p, self.u, self.reading
        setpoint, in_cascade = self._setpoint()
        self._structure()
        target = clip(setpoint, p["sp_low"], p["sp_high"])
        bias, start, manual = self._start(target)
        output = Cell(start)

        forced, alarms = loop.protect(wiring, self._watched(target, output))
        due, period = self._due()
        relay = self._relay(target, output, forced, term(1.0) if due is None else due)
        runs, dt = self._pace(due, period, forced)

        pv = reading.pv
        if loop.smith:
            pv += loop.smith.correction(wiring, loop, self.own("out"))
        quality = reading.quality
        if primary := loop.primary(self.blocks):  # until it has begun, there is no setpoint
            quality = select(wiring.named(f"{primary}.waiting").value & in_cascade, BAD, quality)
        if self.chooser and not loop.reset:
            self._stand_by(self.chooser)
        steady = self.mode.is_constant(pid.AUTO) and forced.is_constant(0) and not reading.may_fail
        controller = pid.PID(
            runs,
            **p,
            **u,
            bias=bias,
            has_external_reset="reset" in u,
            may_leave_auto=bool(not steady or primary or u.keys() & {"track", "source"}),
            output=output,
            manual=wiring.register("manual", manual),
            sp=setpoint,
            pv=pv,
            pv_quality=quality,
            dt=dt,
            mode=self.mode,
            trip=forced.equals(TRIPPED),
            held=forced.equals(HELD),
        )
        # Stating these at rest keeps the search for rest clear of the loop's own feedback.
        auto, good = self.mode.equals(pid.AUTO), reading.quality.equals(GOOD)
        at_rest = {
            "out": start,
            "working_sp": target,
            "closed": auto & good,
            "waiting": auto & ~good,
            "paused": ~self.mode.equals(pid.MANUAL) & ~(auto & good),
        }
        for name in (*at_rest, "at_low", "at_high", "cannot_rise", "cannot_fall", "sp_shortfall"):
            setattr(controller, name, resting(getattr(controller, name), at_rest.get(name, 0.0)))
        delay = wiring.fixed("link.delay") if loop.link and loop.link.delay else term(0.0)
        valve = loop.valve.drive(wiring, controller.out, "valve.", delay)
        doubt = worst([reading.quality, reading.source.doubt])
        valve = {port: s._replace(forced=forced, doubt=doubt) for port, s in valve.items()}
        pushing, idling = self._effort(controller)
        plain = {
            "sp": controller.working_sp,
            "target": select(p["sp_ramp"] < math.inf, controller.working_sp, target),
            **{name: getattr(controller, name) for name in ("closed", "tracking", "waiting")},
            "mode": self.mode,
            "cascade": in_cascade,
            "previous_out": output,
            "driving": ~forced & ~controller.paused,
            "pushing": pushing,
            "idling": idling,
            **self._answer(controller, setpoint, in_cascade, forced),
        }
        saturated = controller.closed & (controller.at_low | controller.at_high)
        named = {name: Signal(value) for name, value in plain.items()} | {
            "pv_true": Signal(reading.true, reading.source.quality, doubt=reading.source.doubt),
            "p": Signal(controller.p, reading.quality),
            "i": Signal(controller.i, doubt=doubt),
            "d": Signal(controller.d, reading.quality),
            "saturated": Signal(saturated, doubt=doubt),
        }
        return {**named, **sensor.signals(reading), **valve, **alarms, **relay}

    def _answer(
        self, controller: Any, setpoint: Term, in_cascade: Term, forced: Term
    ) -> dict[str, Term]:
        """What this loop tells its primary."""
        if not self.loop.primary(self.blocks):
            return {}
        pushing, idling = self._effort(controller)
        reading, working, p = self.reading, controller.working_sp, self.p
        up, down = controller.cannot_rise, controller.cannot_fall
        if "reset" in self.u:  # overridden
            up, down = up | (self._lead > 0.5), down | (self._lead < -0.5)
        if self.sign < 0:
            up, down = down, up
        back = select(controller.closed | reading.quality, working, reading.pv)
        back = select(back.equals(back), back, reading.pv)
        paused = controller.paused & in_cascade & self.mode.equals(pid.AUTO)
        # Held from above, it is ready as soon as its primary is.
        ready = paused & self.wiring.signal("setpoint").forced.equals(HELD)
        if self.loop.pid.resume == "bumpless":
            paused = ready = term(0.0)
        return {
            "accepts": (controller.closed & in_cascade) | ready,
            "faulted": paused,
            "steered": ~(forced | self.mode.equals(pid.OFF) | self.below.get("stopped", 0.0)),
            "back": (back - reading.low) * (100 / reading.span),
            "sp_cannot_rise": up | ready | (controller.sp_shortfall > 0),
            "sp_cannot_fall": down | ready | (controller.sp_shortfall < 0),
            "sp_pushing": select(setpoint > p["sp_high"], 1.0, pushing),
            "sp_idling": select((setpoint < p["sp_low"]) & ~pushing, -1.0, idling),
        }
