"""The relay test: the output swings about its present value, to find the ultimate cycle.

It listens to the noise, finds which way the plant answers, and doubles a small swing while the
PV has room. The first and third harmonics of the cycles then give two points of the frequency
response, and the point at -180° is read off a curve through them.
"""

import math
from typing import ClassVar, NamedTuple

from pydantic import Field

from softpid.blocks.block import Wiring
from softpid.blocks.guards.alarms import button
from softpid.blocks.keys import Number, Period, Range
from softpid.blocks.ports import Port, Role, Signal
from softpid.graph.kernel import Fields, Record, Unit, clamp
from softpid.graph.terms import Cell, Keep, Term, maximum, minimum, previous, rarely
from softpid_plants.declare import Table

IDLE, TESTING, DONE, STOPPED, FAULT, PV_LIMIT, TIMED_OUT, NO_ROOM = map(float, range(8))
LISTENING, PROBING, CYCLING = 0.0, 1.0, 2.0
HEARD = 40.0  # samples that the noise is judged from
FIRST_SWING = 0.25


class Parameters(Record):
    amplitude: float = 0.0
    hysteresis: float = 0.0  # below 0: from the noise
    timeout: float = 0.0
    cycles: float = 0.0
    find_action: float = 0.0
    pv_low: float = 0.0
    pv_high: float = 0.0
    low: float = 0.0
    high: float = 0.0
    sign: float = 0.0
    sensor_low: float = 0.0
    span: float = 0.0


class State(Record):
    phase: float = IDLE
    stage: float = LISTENING
    first_mode: float = 0.0
    elapsed: float = 0.0
    count: float = 0.0  # samples heard, and then cycles at this swing
    middle: float = 0.0  # the PV at the centre of the cycle
    bias: float = 0.0  # and the output
    band: float = 0.0  # the hysteresis, and before it the sum for the noise
    last: float = 0.0
    slope: float = 0.0
    swing: float = 0.0  # a share of the amplitude
    side: float = 0.0
    direction: float = 0.0  # in which the PV answers to the output
    reach: float = 0.0  # the share of its room that the PV has used
    switched: float = 0.0
    held_until: float = 0.0
    began: float = 0.0  # this cycle
    period: float = 0.0
    gain: float = 0.0
    pv_cos: float = 0.0
    pv_sin: float = 0.0
    out_cos: float = 0.0
    out_sin: float = 0.0
    pv_cos3: float = 0.0
    pv_sin3: float = 0.0
    out_cos3: float = 0.0
    out_sin3: float = 0.0


class Inputs(Record):
    start: float = 0.0
    abort: float = 0.0
    healthy: float = 0.0
    due: float = 0.0
    mode: float = 0.0
    pv: float = 0.0
    output: float = 0.0
    dt: float = 0.0


class Outputs(Record):
    active: float = 0.0
    output: float = 0.0
    phase: float = IDLE
    cycles: float = 0.0
    gain: float = 0.0
    period: float = 0.0


def step(p: Parameters, state: State, u: Inputs, out: Outputs) -> None:
    if u.start and state.phase != TESTING:
        state.phase, state.stage, state.first_mode = TESTING, LISTENING, u.mode
        state.elapsed = state.count = state.band = state.switched = state.held_until = 0.0
        state.middle, state.bias = u.pv, u.output
    if state.phase == TESTING:
        run(p, state, u)
        # The last scan of a test puts the output back, unless an operator has taken it over.
        out.active = state.stage != LISTENING and u.mode == state.first_mode
        out.output = swung(p, state) if state.phase == TESTING else state.bias
    out.phase = state.phase
    if state.stage == CYCLING:
        out.cycles = max(state.count - 2, 0.0)
    if state.phase == DONE:
        out.gain, out.period = state.gain, state.period


def run(p: Parameters, state: State, u: Inputs) -> None:
    state.elapsed += u.dt
    low = p.pv_low if p.pv_low > -math.inf else max(state.middle - p.span / 10, p.sensor_low)
    high = (
        p.pv_high
        if p.pv_high < math.inf
        else min(state.middle + p.span / 10, p.sensor_low + p.span)
    )
    if u.abort or u.mode != state.first_mode:
        state.phase = STOPPED
    elif not u.healthy:
        state.phase = FAULT
    elif not low < u.pv < high:
        state.phase = PV_LIMIT
    elif state.elapsed > p.timeout:
        state.phase = TIMED_OUT
    elif u.due and state.stage == LISTENING:
        listen(p, state, u)
    elif u.due:
        move = u.pv - state.middle
        state.reach = max(state.reach, move / ((high if move > 0 else low) - state.middle))
        cycle(p, state, move)


def listen(p: Parameters, state: State, u: Inputs) -> None:
    """The loop runs on as it was. Second differences show the noise, whatever the trend."""
    state.count += 1
    state.middle += (u.pv - state.middle) / state.count
    state.bias += (u.output - state.bias) / state.count
    if state.count > 2:
        state.band += (u.pv - state.last - state.slope) ** 2
    state.slope, state.last = u.pv - state.last, u.pv
    if state.count >= HEARD or (state.count > 2 and state.elapsed > p.timeout / 10):
        noise = math.sqrt(state.band / (6 * (state.count - 2)))
        state.band = p.hysteresis if p.hysteresis >= 0 else max(2 * noise, 2e-4 * p.span)
        if min(state.bias - p.low, p.high - state.bias) < p.amplitude / 20:
            state.phase = NO_ROOM
        else:
            state.stage, state.direction, state.side = PROBING, p.sign, 1.0
            restart(state, FIRST_SWING)


def cycle(p: Parameters, state: State, move: float) -> None:
    patience = p.timeout / (60 if state.stage == PROBING else 10)
    if state.swing < 1 and state.elapsed - state.began > patience and state.reach < 0.4:
        restart(state, 2 * state.swing)  # too weak to get through the hysteresis
    margin = state.band
    if state.stage == PROBING:
        # Well clear of the noise, since a wrong sign would spoil the whole test.
        margin = max(3 * state.band, 2e-4 * p.span)
        if p.find_action and move * state.direction < -1.5 * margin:
            state.direction = -state.direction
    if move * state.direction * state.side > margin and state.elapsed >= state.held_until:
        # Noise would make a slow PV chatter through any hysteresis, so wait before switching back.
        state.held_until = state.elapsed + (state.elapsed - max(state.switched, state.began)) / 4
        state.stage, state.side, state.switched = CYCLING, -state.side, state.elapsed
        if state.side > 0:
            close_cycle(p, state)
    if state.count >= 2 and state.phase == TESTING:
        angle = 2 * math.pi * (state.elapsed - state.began) / state.period
        cos, sin, push = math.cos(angle), math.sin(angle), swung(p, state) - state.bias
        cos3, sin3 = cos * (4 * cos * cos - 3), sin * (3 - 4 * sin * sin)
        state.pv_cos += move * cos
        state.pv_sin += move * sin
        state.out_cos += push * cos
        state.out_sin += push * sin
        state.pv_cos3 += move * cos3
        state.pv_sin3 += move * sin3
        state.out_cos3 += push * cos3
        state.out_sin3 += push * sin3


def swung(p: Parameters, state: State) -> float:
    """The output, equally far each way within its limits."""
    amplitude = min(p.amplitude, min(state.bias - p.low, p.high - state.bias))
    return clamp(state.bias + state.side * state.swing * amplitude, p.low, p.high)


def restart(state: State, swing: float) -> None:
    state.swing, state.began = swing, state.elapsed
    state.count = state.reach = 0.0
    state.pv_cos = state.pv_sin = state.out_cos = state.out_sin = 0.0
    state.pv_cos3 = state.pv_sin3 = state.out_cos3 = state.out_sin3 = 0.0


def close_cycle(p: Parameters, state: State) -> None:
    """The first cycle at a swing settles, the second gives the period, and the rest are summed."""
    length = state.elapsed - state.began
    state.count, state.began = state.count + 1, state.elapsed
    state.period += (length - state.period) / max(state.count - 1, 1.0)
    if state.count == 1 and state.swing < 1 and state.reach < 0.4:
        restart(state, 2 * state.swing)
    elif state.count >= p.cycles + 2:
        estimate(p, state)


def estimate(p: Parameters, state: State) -> None:
    size = math.hypot(state.pv_cos, state.pv_sin) / math.hypot(state.out_cos, state.out_sin)
    size3 = math.hypot(state.pv_cos3, state.pv_sin3) / math.hypot(state.out_cos3, state.out_sin3)
    turned = math.pi if state.direction < 0 else 0.0
    lag = math.atan2(state.pv_sin, state.pv_cos) - math.atan2(state.out_sin, state.out_cos)
    lag3 = math.atan2(state.pv_sin3, state.pv_cos3) - math.atan2(state.out_sin3, state.out_cos3)
    # At r times the frequency, gain goes as r^power. Dead time adds a·(r - 1) of phase lag, and
    # lags add b·(1 - 1/r). With dead time alone, all that is beyond 90° would have tripled.
    more, lag = wrapped(lag3 - lag, 0.15), wrapped(lag + turned, 0.0)
    share = clamp(more / max(2 * lag - math.pi, 0.1), 0.05, 1.0)
    a, b = more * share / 2, 1.5 * more * (1 - share)
    half = (math.pi - lag + a - b) / (2 * a)
    ratio = clamp(half + math.sqrt(half * half + b / a), 0.5, 5.0)
    power = clamp(math.log(size3 / size) / math.log(3.0), -3.0, 0.0)
    state.gain = state.direction * p.span / 100 / (size * ratio**power)
    state.period /= ratio
    state.phase = DONE if 0 < abs(state.gain) < 1e15 else FAULT


def wrapped(angle: float, least: float) -> float:
    return angle - 2 * math.pi * math.floor((angle - least) / (2 * math.pi))


RELAY = Unit("relay", step, keep=Keep.NEVER)


class Surroundings(NamedTuple):
    """What the loop tells its relay."""

    pv: Term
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
        10.0, ge=0.01, le=50, description="the most that the output swings each way, in %"
    )
    hysteresis: Number | None = Field(
        None, ge=0, description="in sensor units; by default twice the noise"
    )
    pv_limits: Range | None = Field(
        None, description="the test ends outside these; by default 10% of the range each way"
    )
    output_limits: Range = Field((0.0, 100.0), description="within the controller's own, in %")
    cycles: int = Field(8, ge=1, le=1000, description="how many cycles are measured")
    timeout: Period = Field(3600.0, description="give up after this long")
    find_action: bool = Field(
        True, description="false trusts pid.action, as a plant with inverse response needs"
    )

    PORTS: ClassVar = {
        "relay_phase": Port(
            "0 idle, 1 testing, 2 done; ended early by 3 an operator, 4 a fault, "
            "5 a PV limit, 6 the time-out, 7 an output limit",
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

        start, phase = button(wiring, "relay.start"), Cell(IDLE, keep=Keep.NEVER)
        testing = phase.equals(TESTING)
        relay = RELAY(
            rarely(start | testing | previous(testing, "relay.was_testing", Keep.NEVER)),
            **{key: number(key) for key in ("amplitude", "timeout", "cycles")},
            **loop._asdict(),
            phase=phase,
            start=start,
            abort=button(wiring, "relay.abort"),
            hysteresis=number("hysteresis", -1.0),
            find_action=wiring.choice("relay.find_action", ()),
            pv_low=number("pv_limits.0", -math.inf),
            pv_high=number("pv_limits.1", math.inf),
            low=maximum(pid.low, number("output_limits.0")),
            high=minimum(pid.high, number("output_limits.1")),
            dt=wiring.dt,
        )
        ports = {port: Signal(getattr(relay, port.removeprefix("relay_"))) for port in self.PORTS}
        return relay.active, relay.output, ports
