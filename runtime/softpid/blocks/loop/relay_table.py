"""A loop's `relay` table, and how the test is wired into the loop."""

import math
from typing import ClassVar, Literal, NamedTuple, get_args

from pydantic import Field

from softpid.blocks.block import Wiring
from softpid.blocks.guards.alarms import button
from softpid.blocks.keys import Number, Period, Range, Word
from softpid.blocks.loop.relay import IDLE, RELAY, TESTING
from softpid.blocks.ports import Port, Role, Signal
from softpid.graph.kernel import Fields
from softpid.graph.terms import RUNNING, Cell, Keep, Term, maximum, minimum, rarely, select, term
from softpid_plants.declare import Table

WATCHED = ("relay_phase", "pv_pct", "out", "relay_cycles", "tracking")  # a test is judged by these
Kind = Literal["p", "pi", "pid"]
RuleName = Literal[
    "optimal", "simc", "imc", "amigo", "tyreus_luyben", "ziegler_nichols", "cohen_coon"
]


class Surroundings(NamedTuple):
    """What the loop tells its relay."""

    pv: Term
    sp: Term
    has_primary: Term
    fresh: Term  # the PV is a new reading
    output: Term  # on the last tick
    healthy: Term  # the PV is good, and the loop is neither off, tripped nor tracking
    mode: Term
    sign: float  # +1 for reverse action
    sensor_low: Term
    span: Term
    due: Term  # the controller samples on this tick


class Relay(Table):
    """The settings of a relay test."""

    start: bool = Field(False, description="set by an event: begin the test")
    abort: bool = Field(False, description="set by an event: end the test")
    amplitude: float = Field(
        10.0, ge=0.01, le=50, description="the most that the output swings, in %"
    )
    hysteresis: Number | None = Field(
        None, ge=0, description="in sensor units; by default from the noise and the probe's steps"
    )
    pv_limits: Range | None = Field(
        None, description="the test ends outside these; by default 10% of the range each way"
    )
    output_limits: Range = Field((0.0, 100.0), description="within the controller's own, in %")
    cycles: int = Field(
        12, ge=1, le=1000, description="the most cycles that are run; fewer than 3 counts as 3"
    )
    timeout: Period | None = Field(
        None, description="give up after this long; by default, only if the PV stops answering"
    )
    find_action: bool = Field(
        True, description="false trusts pid.action, as a strong inverse response needs"
    )
    kind: Word[Kind] = Field("pi", description="the controller that is proposed")
    rule: Word[RuleName] = Field("optimal", description="how it is tuned for the fitted model")
    ms: float = Field(1.6, ge=1.05, le=100, description="the optimal tuning's peak sensitivity")

    PORTS: ClassVar = {
        "relay_phase": Port(
            "0 idle, 1 testing, 2 done; ended early by 3 an operator, 4 a fault, 5 a PV limit, "
            "6 the time-out, 7 an output limit, 8 a record that supports no tuning, 9 a PV that "
            "never settled, 10 a new setpoint, 11 an upset",
            Role.STATUS,
        ),
        "relay_cycles": Port("how many cycles the relay test has measured", Role.STATUS),
        "relay_gain": Port(
            "the ultimate gain that it found; negative for direct action", Role.STATUS
        ),
        "relay_period": Port("the ultimate period that it found, in seconds", Role.STATUS, "s"),
    }

    def wire(
        self, wiring: Wiring, loop: Surroundings, pid: Fields
    ) -> tuple[Term, Term, dict[str, Signal]]:
        """Whether the relay has the output, that output, and a signal for each port."""

        def number(key: str, absent: float = 0.0) -> Term:
            return wiring.number(f"relay.{key}", absent)

        def judged(key: str) -> Cell:
            cell = wiring.register(f"relay.{key}", term(0.0), Keep.NEVER)
            cell.next = select(RUNNING, 0.0, cell)
            return cell

        # The scan has no use for these. The judge reads them, as events and commands left them.
        wiring.choice("relay.kind", get_args(Kind))
        wiring.choice("relay.rule", get_args(RuleName))
        number("ms")
        start = button(wiring, "relay.start")
        phase, away = Cell(IDLE, keep=Keep.NEVER), Cell(0.0, keep=Keep.NEVER)
        busy = phase.equals(TESTING) | away
        was_busy = Cell(0.0, "relay.was_testing", Keep.NEVER)
        was_busy.next = busy
        relay = RELAY(
            rarely(start | busy | was_busy),
            **{key: number(key) for key in ("amplitude", "cycles")},
            **{key: judged(key) for key in ("verdict", "found_gain", "found_period")},
            **loop._asdict(),
            phase=phase,
            away=away,
            start=start,
            abort=button(wiring, "relay.abort"),
            timeout=number("timeout", math.inf),
            hysteresis=number("hysteresis", -1.0),
            find_action=wiring.choice("relay.find_action", ()),
            pv_low=number("pv_limits.0", -math.inf),
            pv_high=number("pv_limits.1", math.inf),
            low=maximum(pid.low, number("output_limits.0")),
            high=minimum(pid.high, number("output_limits.1")),
            **{key: getattr(pid, key) for key in ("rate_limit", "kp", "ki", "deadband")},
            dt=wiring.dt,
        )
        ports = {port: Signal(getattr(relay, port.removeprefix("relay_"))) for port in self.PORTS}
        return relay.active, relay.output, ports
