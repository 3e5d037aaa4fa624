"""The relay test: the output swings about its present value, up further than down.

It listens to the noise, steps until the PV answers, and then cycles with as much swing as the PV
has room for. What the swings show is judged outside the scan, which writes a verdict back.
"""

import math

from softpid.blocks.loop.pid_records import AUTO
from softpid.graph.kernel import Record, Unit, clamp
from softpid.graph.terms import Keep

IDLE, TESTING, DONE, STOPPED, FAULT, PV_LIMIT, TIMED_OUT, NO_ROOM = map(float, range(8))
REFUSED, UNSTEADY, NEW_SETPOINT, UPSET = map(float, range(8, 12))
WIDEN = -1.0  # a verdict, as DONE and REFUSED are: the noise is switching the relay
LISTENING, PROBING, CYCLING, WAITING = map(float, range(4))
HEARD = 30.0  # samples that the noise is judged from
NEAR = 0.005  # of the range: so near its setpoint, a loop in auto has arrived
FIRST_SWING = 0.25
DOWN = 2 / 3  # of the swing up. The difference shows the plant's gain as well as its speed
FEWEST_CYCLES = 3.0
FINEST = 2e-4  # the least hysteresis, as a share of the range
SILENCE = 3600.0  # without a time-out, the test ends when the PV has not answered for this long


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
    rate_limit: float = 0.0
    sign: float = 0.0
    kp: float = 0.0
    ki: float = 0.0
    deadband: float = 0.0
    has_primary: float = 0.0  # which tracks during the test, so its setpoint means nothing
    sensor_low: float = 0.0
    span: float = 0.0


class State(Record):
    phase: float = IDLE
    stage: float = LISTENING
    first_mode: float = 0.0
    away: float = 0.0  # the output is the relay's
    elapsed: float = 0.0
    count: float = 0.0  # samples heard, and then cycles
    middle: float = 0.0  # the PV at the centre of the cycle
    bias: float = 0.0  # and the output
    setpoint: float = 0.0
    last: float = 0.0
    slope: float = 0.0
    noise: float = 0.0  # its standard deviation, and before that a sum of squares
    quantum: float = 0.0  # the smallest change of the PV
    band: float = 0.0  # the least hysteresis
    smooth: float = 0.0  # the PV's move, filtered
    passed: float = 0.0  # the share of the noise's variance that is left in that
    sampled: float = 0.0
    swing: float = 0.0  # a share of the amplitude
    side: float = 0.0
    direction: float = 0.0  # in which the PV answers to the output
    reach: float = 0.0  # the share of its room that the PV has used in this cycle
    switched: float = 0.0
    half: float = 0.0  # how long it last stayed on this side
    other_half: float = 0.0
    longest: float = 0.0  # of all those times
    down: float = DOWN
    patience: float = 0.0  # after which a swing is taken to be too weak
    gain: float = 0.0
    period: float = 0.0


class Inputs(Record):
    start: float = 0.0
    abort: float = 0.0
    verdict: float = 0.0
    found_gain: float = 0.0
    found_period: float = 0.0
    healthy: float = 0.0
    fresh: float = 0.0
    due: float = 0.0
    mode: float = 0.0
    pv: float = 0.0
    sp: float = 0.0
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
        state.elapsed = state.count = state.noise = state.band = state.slope = state.switched = 0.0
        state.middle, state.last, state.quantum = u.pv, u.pv, math.inf
        state.bias = state.bias if state.away else u.output
    if state.phase == TESTING:
        run(p, state, u)
    drive(p, state, u, out)
    out.phase = state.phase
    if state.stage != LISTENING:
        out.cycles = state.count
    if state.phase == DONE:
        out.gain, out.period = state.gain, state.period


def drive(p: Parameters, state: State, u: Inputs, out: Outputs) -> None:
    """The output swings, and afterwards goes back, unless an operator has taken it over."""
    swings = state.phase == TESTING and LISTENING < state.stage < WAITING
    out.active = (swings or state.away > 0) and u.mode == state.first_mode
    size = min(p.amplitude, min(p.high - state.bias, (state.bias - p.low) / DOWN))
    push = state.swing * size * (1.0 if state.side > 0 else -state.down)
    target = clamp(state.bias + push, p.low, p.high) if swings else state.bias
    if u.mode == AUTO and (state.phase == PV_LIMIT or state.phase >= NEW_SETPOINT):
        # A bumpless return would leave the whole error to the integral.
        target = clamp(state.bias + p.kp * (u.sp - u.pv), p.low, p.high)
    most = p.rate_limit * u.dt if u.healthy else math.inf
    out.output = clamp(target, u.output - most, u.output + most)
    # Limits that were narrowed meanwhile may keep the output from ever arriving.
    arrived = out.output == target or not p.low <= out.output <= p.high
    state.away = out.active > 0 and (swings or not arrived)


def run(p: Parameters, state: State, u: Inputs) -> None:
    state.elapsed += u.dt
    low = p.pv_low if p.pv_low > -math.inf else max(state.middle - p.span / 10, p.sensor_low)
    top = p.sensor_low + p.span
    high = p.pv_high if p.pv_high < math.inf else min(state.middle + p.span / 10, top)
    if u.abort or u.mode != state.first_mode:
        state.phase = STOPPED
    elif u.verdict > 0:
        state.phase, state.gain, state.period = u.verdict, u.found_gain, u.found_period
    elif state.stage == WAITING:
        return
    elif not u.healthy:
        state.phase = FAULT
    elif is_overdue(p, state):
        state.phase = UNSTEADY if state.stage == LISTENING else TIMED_OUT
    elif state.stage == LISTENING:
        listen(p, state, u)
    elif not low < u.pv < high:
        state.phase = PV_LIMIT
    elif u.mode == AUTO and not p.has_primary and abs(u.sp - state.setpoint) > NEAR * p.span:
        state.phase = NEW_SETPOINT
    elif is_stuck(state):
        state.phase = UPSET
    else:
        room = min(high - state.middle, state.middle - low)
        follow(state, u, (high if u.pv > state.middle else low) - state.middle)
        if u.verdict == WIDEN:
            state.band = max(2 * state.band, 1.5 * max(state.reach * room, state.noise))
        if u.due:
            cycle(p, state, hysteresis(p, state, room), room)


def is_overdue(p: Parameters, state: State) -> bool:
    if p.timeout < math.inf:
        return state.elapsed > p.timeout
    if state.stage == LISTENING:
        return state.elapsed > SILENCE
    return state.elapsed - state.switched > max(SILENCE, 10 * state.longest)


def is_stuck(state: State) -> bool:
    """It has cycled at its full swing, and now the PV no longer comes back."""
    is_late = state.elapsed - state.switched > max(6 * state.longest, 300.0)
    return is_late and state.count >= 2 and state.swing == 1 and state.band == 0


def note_change(state: State, pv: float) -> None:
    if pv != state.last:
        state.quantum = min(state.quantum, abs(pv - state.last))
    state.slope, state.last = pv - state.last, pv


def listen(p: Parameters, state: State, u: Inputs) -> None:
    """The loop runs on as it was. Second differences show the noise, whatever the trend."""
    if u.fresh:
        state.count += 1
        state.middle += (u.pv - state.middle) / state.count
        state.bias += 0.0 if state.away else (u.output - state.bias) / state.count
        if state.count > 2:
            state.noise += (u.pv - state.last - state.slope) ** 2
        note_change(state, u.pv)
    heard = state.elapsed - state.switched
    if state.count < HEARD and heard < min(p.timeout / 10, max(300.0, 10 * u.dt)):
        return
    if heard < min(state.switched / 2, 300.0):  # a loop that was slow to arrive is slow to settle
        return
    state.noise = math.sqrt(state.noise / (6 * max(state.count - 2, 1.0)))
    if u.mode == AUTO and not has_arrived(p, state, u):
        state.count = state.noise = 0.0
        state.switched = state.elapsed
        return
    if min(state.bias - p.low, p.high - state.bias) < p.amplitude / 20:
        state.phase = NO_ROOM
        return
    state.stage, state.direction, state.side, state.swing = PROBING, p.sign, 1.0, FIRST_SWING
    state.count = state.smooth = state.reach = state.half = state.longest = 0.0
    state.setpoint, state.other_half, state.down = u.sp, 0.0, DOWN
    state.switched = state.sampled = state.elapsed
    state.passed, state.patience = 1.0, min(60.0, p.timeout / 60)


def has_arrived(p: Parameters, state: State, u: Inputs) -> bool:
    """On its way, a loop has an output that would take the PV far past the setpoint."""
    step = state.quantum if state.quantum < math.inf else 0.0
    near = max(NEAR * p.span, max(state.noise, step)) + p.deadband
    is_near = p.ki == 0 or abs(u.sp - state.middle) <= near
    still = max(NEAR * p.span / 10, max(3 * state.noise, 1.5 * step))
    return is_near and abs(u.pv - state.middle) <= still


def follow(state: State, u: Inputs, room: float) -> None:
    """The filter's time is a tenth of a half cycle, so it suits a plant of any speed. Its lag also
    slows the cycle towards where a PI works, which a model needs even without noise."""
    if not u.fresh:
        return
    note_change(state, u.pv)
    lasted, gap = max(state.half, state.elapsed - state.switched), state.elapsed - state.sampled
    weight = min(10 * gap / lasted, 1.0)
    state.smooth += weight * (u.pv - state.middle - state.smooth)
    state.passed = (1 - weight) ** 2 * state.passed + weight**2
    state.sampled, state.reach = state.elapsed, max(state.reach, abs(state.smooth / room))


def hysteresis(p: Parameters, state: State, room: float) -> float:
    """Clear of the noise, and of a probe that flickers between two steps."""
    if p.hysteresis >= 0:
        return p.hysteresis
    noise = state.noise * max(5 * math.sqrt(state.passed), 1.0)
    steps = 1.5 * state.quantum if state.quantum < math.inf else 0.0
    return min(max(max(noise, steps), max(state.band, FINEST * p.span)), 0.3 * room)


def cycle(p: Parameters, state: State, band: float, room: float) -> None:
    waited, move = state.elapsed - state.switched, state.smooth * state.direction
    is_late = waited > state.patience
    # An inverse response starts the wrong way too, but it neither goes far nor stays.
    is_wrong = move < -band and (move < -0.15 * room or (is_late and state.swing == 1))
    if state.stage == PROBING and p.find_action and is_wrong:
        state.direction = -state.direction
    elif is_late and state.swing < 1 and state.reach < 0.4:
        state.swing, state.patience = min(2 * state.swing, 1.0), 4 * state.patience
    elif state.band > 0 and waited > max(state.patience, SILENCE / 6):
        state.band = 0.0  # it was widened beyond the PV's reach
    elif move * state.side > band and waited >= state.half / 4:
        state.stage, state.side = CYCLING, -state.side
        if state.side > 0 and waited > 3 * state.other_half:  # it began with too much output
            state.down = 1.0
        state.half, state.other_half = state.other_half if state.other_half else waited, waited
        state.switched = state.elapsed
        state.patience, state.longest = 10 * state.half, max(state.longest, waited)
        if state.side > 0:
            close_cycle(p, state)


def close_cycle(p: Parameters, state: State) -> None:
    """Lags in series go on building up their swing, so half of the room is kept in hand."""
    state.count += 1
    factor = clamp(clamp(state.reach, 0.35, 0.6) / max(state.reach, 1e-9), 0.5, 4.0)
    state.swing, state.reach = min(state.swing * factor, 1.0), 0.0
    if state.count >= max(p.cycles, FEWEST_CYCLES):
        state.stage = WAITING


RELAY = Unit("relay", step, keep=Keep.NEVER)
