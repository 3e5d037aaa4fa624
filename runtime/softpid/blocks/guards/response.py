"""Whether the PV answers to the output: the tests behind the alarms `no_response` and `frozen`."""

from softpid.graph.kernel import Record, Unit, clamp


class Parameters(Record):
    time: float = 0.0
    distance: float = 0.0  # how far the PV must come, or may go


class StallState(Record):
    side: float = 0.0  # the way that the output last pushed
    away: float = 0.0  # for how long it has been off that limit
    mark: float = 0.0  # the PV that it must get past


class Inputs(Record):
    pv: float = 0.0
    sp: float = 0.0
    way: float = 0.0  # +1 or -1, where the output is at the limit that sends the PV up or down
    auto: float = 0.0
    paused: float = 0.0  # by a fault
    dt: float = 0.0


class StallOutputs(Record):
    stalled: float = 0.0
    paused: float = 0.0


def stall(p: Parameters, state: StallState, u: Inputs, out: StallOutputs) -> None:
    """At full effort, the PV must keep coming nearer."""
    # Noise and faults take the output off its limit for a while, which only pauses the count.
    moment = u.way == 0 and u.auto > 0 and state.away < p.time / 10
    if not moment:
        state.side = u.way
    if not u.paused:
        state.away = state.away + u.dt if u.way == 0 else 0.0
    elif state.side * (u.pv - state.mark) < 0:  # it has lost ground meanwhile
        state.mark = u.pv
    is_short = state.side != 0 and state.side * (u.sp - u.pv) >= 0
    out.stalled = is_short and state.side * (u.pv - state.mark) < p.distance
    out.paused = out.stalled > 0 and moment
    if not out.stalled:
        state.mark = u.pv


def stall_rest(p: Parameters, state: StallState, u: Inputs, out: StallOutputs) -> None:
    state.mark = u.pv


STALL = Unit("no_response", stall, stall_rest)


class RiseState(Record):
    watching: float = 0.0
    smooth: float = 0.0
    mark: float = 0.0  # what the rise is counted from
    waited: float = 0.0
    before: float = 0.0  # the rise in the half of the time before this one
    rising: float = 0.0


class RiseOutputs(Record):
    rising: float = 0.0


def rise(p: Parameters, state: RiseState, u: Inputs, out: RiseOutputs) -> None:
    """At no effort, the PV may stay where it is, but must not keep moving away.

    An overshoot, or a jug of hot water, is over within one half of the time. A welded relay
    raises the PV in two halves running, or else by a great deal that does not go away.
    """
    out.rising = state.rising
    if u.paused:
        return
    state.smooth += (u.pv - state.smooth) * min(20 * u.dt / p.time, 1.0)
    state.waited += u.dt
    if not (state.watching and u.way * (u.sp - u.pv) > 0):
        state.waited = state.before = state.rising = 0.0
        state.smooth = u.pv
        # What the PV gains on the far side of the setpoint while the output winds down counts too.
        nearest = clamp(state.mark, min(u.sp, u.pv), max(u.sp, u.pv))
        state.mark = nearest if state.watching else u.pv
        state.watching = u.auto
    elif state.waited >= p.time / 2 - 1e-6 * u.dt:
        risen, half = u.way * (state.mark - state.smooth), p.distance / 2
        steadily = state.before > half and risen > half
        state.rising = steadily or (state.before > 10 * p.distance and risen > -half)
        state.mark, state.before, state.waited = state.smooth, risen, 0.0
    out.rising = state.rising


RISE = Unit("rise", rise)


class FreezeParameters(Record):
    time: float = 0.0
    move: float = 0.0
    gain: float = 0.0  # % of output for each unit of error


class FreezeState(Record):
    reading: float = 0.0
    known: float = 0.0
    mark: float = 0.0  # the output when the reading last changed
    answer: float = 0.0  # and what P alone made of that change
    still: float = 0.0
    moved: float = 0.0


class FreezeInputs(Record):
    pv: float = 0.0
    good: float = 0.0
    driving: float = 0.0  # the output is neither off nor at its safe value
    output: float = 0.0
    baseline: float = 0.0  # the output that a move is counted from
    dt: float = 0.0


class FreezeOutputs(Record):
    frozen: float = 0.0


def freeze(p: FreezeParameters, state: FreezeState, u: FreezeInputs, out: FreezeOutputs) -> None:
    """The reading has stood still for the time, and the output has been away for a third of it."""
    if u.good and not (state.known and u.pv == state.reading):
        # One step of a coarse probe moves the output too, and may be just what settles the loop.
        kick = p.gain * (state.reading - u.pv) if state.known else 0.0
        state.mark, state.answer = u.baseline, u.baseline + kick
        state.reading, state.known = u.pv, 1.0
        state.still = state.moved = 0.0
    elif u.good and u.driving:
        state.still += u.dt
        if min(abs(u.output - state.mark), abs(u.output - state.answer)) >= p.move:
            state.moved += u.dt
    slack = 1e-6 * u.dt
    out.frozen = state.still >= p.time - slack and state.moved >= p.time / 3 - slack


FREEZE = Unit("frozen", freeze)
