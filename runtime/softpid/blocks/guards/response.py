"""Whether the PV answers to the output: the tests behind the alarms `no_response` and `frozen`."""

from dataclasses import dataclass

from softpid.graph.kernel import Unit, clamp


@dataclass
class StallParameters:
    time: float = 0.0
    response: float = 0.0


@dataclass
class StallState:
    side: float = 0.0  # the way that the output last pushed
    away: float = 0.0  # for how long it has been off that limit
    mark: float = 0.0  # the PV that it must get past


@dataclass
class StallInputs:
    pv: float = 0.0
    sp: float = 0.0
    pushing: float = 0.0  # at full effort: +1 to raise the PV, -1 to lower it
    auto: float = 0.0
    paused: float = 0.0  # by a fault
    dt: float = 0.0


@dataclass
class StallOutputs:
    stalled: float = 0.0
    paused: float = 0.0


def stall(p: StallParameters, state: StallState, u: StallInputs, out: StallOutputs) -> None:
    """At full effort, the PV must keep coming nearer."""
    # Noise and faults take the output off its limit for a while, which only pauses the count.
    moment = u.pushing == 0 and u.auto > 0 and state.away < p.time / 10
    if not moment:
        state.side = u.pushing
    if not u.paused:
        state.away = state.away + u.dt if u.pushing == 0 else 0.0
    elif state.side * (u.pv - state.mark) < 0:  # it has lost ground meanwhile
        state.mark = u.pv
    is_short = state.side != 0 and state.side * (u.sp - u.pv) >= 0
    out.stalled = is_short and state.side * (u.pv - state.mark) < p.response
    out.paused = out.stalled > 0 and moment
    if not out.stalled:
        state.mark = u.pv


def stall_rest(p: StallParameters, state: StallState, u: StallInputs, out: StallOutputs) -> None:
    state.mark = u.pv


STALL = Unit("no_response", stall, stall_rest)


@dataclass
class RiseParameters:
    time: float = 0.0
    rise: float = 0.0


@dataclass
class RiseState:
    watching: float = 0.0
    smooth: float = 0.0
    mark: float = 0.0  # what the rise is counted from
    waited: float = 0.0
    before: float = 0.0  # the rise in the half of the time before this one
    rising: float = 0.0


@dataclass
class RiseInputs:
    pv: float = 0.0
    sp: float = 0.0
    idling: float = 0.0  # at no effort: -1 to let the PV fall, +1 to let it rise
    auto: float = 0.0
    paused: float = 0.0  # by a fault
    dt: float = 0.0


@dataclass
class RiseOutputs:
    rising: float = 0.0


def rise(p: RiseParameters, state: RiseState, u: RiseInputs, out: RiseOutputs) -> None:
    """At no effort, the PV may stay where it is, but must not keep moving away.

    An overshoot, or a jug of hot water, is over within one half of the time. A welded relay
    raises the PV in two halves running, or else by a great deal that does not go away.
    """
    out.rising = state.rising
    if u.paused:
        return
    state.smooth += (u.pv - state.smooth) * min(20 * u.dt / p.time, 1.0)
    state.waited += u.dt
    if not (state.watching and u.idling * (u.sp - u.pv) > 0):
        state.waited = state.before = state.rising = 0.0
        state.smooth = u.pv
        # What the PV gains on the far side of the setpoint while the output winds down counts too.
        nearest = clamp(state.mark, min(u.sp, u.pv), max(u.sp, u.pv))
        state.mark = nearest if state.watching else u.pv
        state.watching = u.auto
    elif state.waited >= p.time / 2 - 1e-6 * u.dt:
        risen, half = u.idling * (state.mark - state.smooth), p.rise / 2
        steadily = state.before > half and risen > half
        state.rising = steadily or (state.before > 10 * p.rise and risen > -half)
        state.mark, state.before, state.waited = state.smooth, risen, 0.0
    out.rising = state.rising


RISE = Unit("rise", rise)


@dataclass
class FreezeParameters:
    time: float = 0.0
    move: float = 0.0
    gain: float = 0.0  # % of output for each unit of error


@dataclass
class FreezeState:
    reading: float = 0.0
    known: float = 0.0
    mark: float = 0.0  # the output when the reading last changed
    answer: float = 0.0  # and what P alone made of that change
    still: float = 0.0
    moved: float = 0.0


@dataclass
class FreezeInputs:
    pv: float = 0.0
    good: float = 0.0
    driving: float = 0.0  # the output is neither off nor at its safe value
    output: float = 0.0
    baseline: float = 0.0  # the output that a move is counted from
    dt: float = 0.0


@dataclass
class FreezeOutputs:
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
