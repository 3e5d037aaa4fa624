"""The controller.

    out = bias + P + I + D + feedforward
    P = kp·(e - (1 - b)·(sp - first sp))        e = sp - pv, less the deadband
    I = I + ki·dt·e
    D = kd·slope,   slope = (tf·slope + Δ(c·sp - pv)) / (tf + dt)

The gains carry the action's sign and the sensor's span.
"""

import math
from dataclasses import dataclass

from softpid.blocks.ports import BAD, GOOD
from softpid.graph.kernel import Unit, clamp, finite
from softpid.graph.maths import decay

MODES = ("auto", "manual", "off")
AUTO, MANUAL, OFF = 0.0, 1.0, 2.0
ANTI_WINDUP = ("conditional", "back_calculation", "none")
CONDITIONAL, BACK_CALCULATION = 0.0, 1.0
BAD_PV = ("safe", "hold")
HOLD = 1.0
INITIALISE = 2.0  # as `track`: follow in manual too


@dataclass
class Parameters:
    kp: float = 0.0
    ki: float = 0.0
    kd: float = 0.0
    tf: float = 0.0
    b: float = 1.0
    c: float = 0.0
    bias: float = 0.0
    low: float = 0.0
    high: float = 100.0
    rate_limit: float = math.inf
    deadband: float = 0.0
    pv_filter: float = 0.0
    sp_low: float = -math.inf
    sp_high: float = math.inf
    sp_ramp: float = math.inf
    anti_windup: float = CONDITIONAL
    tracking_rate: float = 0.0
    balance_time: float = 0.0
    safe_output: float = 0.0
    on_bad_pv: float = 0.0
    bumpless: float = 0.0  # after a pause too, at the cost of the integral
    # Each flag is a constant in the scan, so a feature that is off compiles to nothing.
    has_integral: float = 1.0
    has_derivative: float = 1.0
    has_external_reset: float = 0.0
    may_retune: float = 1.0
    may_leave_auto: float = 1.0


@dataclass
class State:
    integral: float = 0.0
    output: float = 0.0
    manual: float = 0.0
    demand: float = 0.0  # the output before its limits
    setpoint: float = 0.0
    first_setpoint: float = 0.0
    moved: float = 0.0  # setpoint - first_setpoint
    pv: float = 0.0  # filtered
    error: float = 0.0
    slope: float = 0.0
    action: float = 0.0  # bias + P + D
    open: float = 0.0  # somebody else set the last output, and the equation must take it over
    bad_scans: float = 0.0  # since the equation last ran
    waiting: float = 0.0  # in auto since the start, and still without a first good PV
    resume: float = math.nan  # after a warm restart: the output to take up from
    source: float = 0.0


@dataclass
class Inputs:
    sp: float = 0.0
    pv: float = 0.0
    pv_quality: float = GOOD
    dt: float = 0.0
    mode: float = AUTO
    gap: float = 0.0  # the last scan is too long ago to integrate or differentiate from
    feedforward: float = 0.0
    track: float = 0.0  # 1: in auto; or INITIALISE
    track_value: float = 0.0
    reset: float = 0.0
    cannot_rise: float = 0.0
    cannot_fall: float = 0.0
    source: float = 0.0  # changes when the setpoint or feedforward comes from somewhere else
    trip: float = 0.0
    held: float = 0.0  # a guard cannot see: safe, for now
    wait: float = 0.0  # the secondary has a fault of its own
    stand_by: float = 0.0  # so has the loop that a selector has chosen


@dataclass
class Outputs:
    out: float = 0.0
    working_sp: float = 0.0
    p: float = 0.0
    i: float = 0.0
    d: float = 0.0
    quality: float = GOOD
    at_low: float = 0.0
    at_high: float = 0.0
    cannot_rise: float = 0.0
    cannot_fall: float = 0.0
    tracking: float = 0.0
    waiting: float = 0.0
    closed: float = 0.0  # the output answers to the setpoint
    paused: float = 0.0  # by a fault, or by `off`
    sp_shortfall: float = 0.0  # the setpoint asked for, less the working one


def step(p: Parameters, state: State, u: Inputs, out: Outputs) -> None:
    out.working_sp = sp = working_setpoint(p, state, u)
    glitch = bool(p.may_leave_auto) and not (finite(u.pv) and finite(sp))
    out.quality = BAD if glitch else u.pv_quality
    good = out.quality == GOOD and not u.held
    begins = bool(p.may_leave_auto) and good and state.waiting > 0
    if begins:
        begin(p, state, u, sp)
    low, high = p.low, p.high
    if p.rate_limit < math.inf:
        low = clamp(state.output - p.rate_limit * u.dt, p.low, p.high)
        high = clamp(state.output + p.rate_limit * u.dt, p.low, p.high)

    # One unreadable sample is ridden out; a declared fault is not.
    ride_out = glitch and u.pv_quality == GOOD and state.bad_scans == 0 and not state.open
    output = by_mode(p, state, u, out, good or ride_out, begins, low, high)
    keeps_integral = out.paused > 0 and not p.bumpless
    runs = good and not keeps_integral
    if runs:  # in manual too, so that the way back is bumpless
        controlled = control(p, state, u, out, sp, low, high)
        output = controlled if out.closed else output
    if p.may_leave_auto and p.may_retune and not runs and output != p.safe_output:
        output = clamp(output, p.low, p.high)  # a held output obeys new limits

    if p.may_leave_auto:
        if keeps_integral and state.open:  # all that is known is what the output was set to
            state.integral = state.output - p.bias - u.feedforward
        state.open = not (out.closed or keeps_integral)
        if good or u.mode != AUTO:
            state.waiting = 0.0
        if good or u.mode != AUTO or u.trip:
            state.resume = math.nan
        state.bad_scans = 0.0 if runs else state.bad_scans + 1
        if u.mode != MANUAL or u.trip or out.tracking:
            state.manual = output
        if state.open and not state.waiting:
            state.integral = output - state.action - u.feedforward
    out.out = state.output = output
    out.waiting = state.waiting
    out.i = state.integral
    out.at_low = output <= p.low
    out.at_high = output >= p.high
    out.cannot_fall = output <= low or u.cannot_fall > 0
    out.cannot_rise = output >= high or u.cannot_rise > 0
    out.sp_shortfall = u.sp - sp


def by_mode(
    p: Parameters,
    state: State,
    u: Inputs,
    out: Outputs,
    has_pv: bool,
    begins: bool,
    low: float,
    high: float,
) -> float:
    """The output, unless this sets `out.closed` and so leaves it to the equation."""
    out.closed = out.tracking = out.paused = 0.0
    if u.trip:
        return p.safe_output
    if u.held or u.mode == OFF or (u.mode == AUTO and not has_pv and p.on_bad_pv != HOLD):
        out.paused = 1.0
        return p.safe_output
    if u.mode == MANUAL and u.track != INITIALISE:
        return clamp(state.manual, low, high)
    # A secondary waits for its primary's first output, so that one cannot wait for it.
    if u.track and not (begins and u.track == INITIALISE):
        out.tracking = 1.0
        return clamp(u.track_value, p.low, p.high)
    out.closed = has_pv and (begins or not u.wait)
    out.paused = 1.0 - out.closed
    return state.output


def control(
    p: Parameters, state: State, u: Inputs, out: Outputs, sp: float, low: float, high: float
) -> float:
    """The PID equation, between `low` and `high`."""
    # After a pause, the last output is not this equation's, and says nothing of the integral.
    resumes = bool(p.may_leave_auto) and state.bad_scans > 0
    if p.may_retune and not resumes:
        # New settings, applied to the last scan, must give the output that it gave.
        same_scan = p.bias + proportional(p, state.error, state.moved) + p.kd * state.slope
        state.integral += state.action - same_scan
        state.integral += clamp(state.output, p.low, p.high) - state.output
    fresh = bool(u.gap) or resumes
    dt = 0.0 if u.gap else u.dt

    pv = u.pv
    if p.pv_filter > 0 and not fresh:
        pv += (state.pv - pv) * decay(dt / p.pv_filter)
    error, moved = sp - pv, sp - state.first_setpoint
    out.p = proportional(p, error, moved)
    action = p.bias + out.p
    if p.has_derivative:
        change = p.c * (moved - state.moved) - (pv - state.pv)
        state.slope = 0.0 if fresh else (p.tf * state.slope + change) / (p.tf + dt)
        out.d = p.kd * state.slope
        action += out.d
    if p.has_derivative or p.pv_filter > 0 or p.may_retune or p.may_leave_auto:
        state.pv, state.error, state.moved, state.action = pv, error, moved, action
    if u.feedforward != 0:
        action += u.feedforward

    rebalance = False
    if p.may_leave_auto:
        rebalance = state.open > 0 or (u.source != state.source and not resumes)
        state.source = u.source
    if rebalance:
        state.integral = state.output - action
    if u.stand_by:
        pass
    elif p.has_integral:
        integrate(p, state, u, p.ki * dt * past_deadband(p, error), low - action, high - action)
        if (p.has_external_reset or p.anti_windup == BACK_CALCULATION) and not (
            rebalance or resumes
        ):
            applied = u.reset if p.has_external_reset else state.output
            state.integral += min(p.tracking_rate * dt, 1.0) * (applied - state.demand)
    elif not rebalance and (p.may_retune or p.may_leave_auto):
        state.integral *= p.balance_time / (p.balance_time + dt)  # back to the bias

    demand = action + state.integral
    if p.may_leave_auto and not finite(demand):  # an input so large that the sums overflow
        state.pv = state.error = state.moved = state.slope = state.action = state.integral = 0.0
        out.p, out.d, out.quality = 0.0, 0.0, BAD
        demand = state.output
    if p.has_external_reset or p.anti_windup == BACK_CALCULATION or p.may_retune:
        state.demand = demand
    return clamp(demand, low, high)


def proportional(p: Parameters, error: float, moved: float) -> float:
    error = past_deadband(p, error)
    return p.kp * (error if p.b == 1 else error - (1 - p.b) * moved)


def past_deadband(p: Parameters, error: float) -> float:
    return error - clamp(error, -p.deadband, p.deadband) if p.deadband > 0 else error


def integrate(
    p: Parameters, state: State, u: Inputs, change: float, floor: float, ceiling: float
) -> None:
    """`floor` and `ceiling` are the integrals that put the output at its limits."""
    if (u.cannot_rise and change > 0) or (u.cannot_fall and change < 0):
        change = 0.0
    before = state.integral
    state.integral += change
    if p.anti_windup == CONDITIONAL and not p.has_external_reset:  # to the limit, and no further
        floor = before if before < floor else floor
        ceiling = before if before > ceiling else ceiling
        state.integral = clamp(state.integral, floor, ceiling)


def begin(p: Parameters, state: State, u: Inputs, sp: float) -> None:
    """On the first good PV: take up from before a restart, or else start from the bias."""
    if finite(state.resume):
        # Only the PV's move is absorbed. A setpoint that has changed meanwhile is a step.
        state.output, state.open = state.resume, 0.0
        error = state.first_setpoint + state.moved - u.pv
        action = p.bias + proportional(p, error, state.moved)
        # A PV that is now far past its setpoint must not leave more than a full output stored.
        most = max(state.integral, p.high - p.bias - u.feedforward)
        state.integral = min(state.resume - action - u.feedforward, most)
        return
    state.output = state.demand = clamp(state.output, p.low, p.high)
    state.open = state.integral = state.error = state.moved = state.slope = 0.0
    state.action, state.source, state.first_setpoint = p.bias, u.source, sp


def working_setpoint(p: Parameters, state: State, u: Inputs) -> float:
    if p.may_leave_auto and not finite(u.sp):
        return math.nan
    sp = clamp(u.sp, p.sp_low, p.sp_high)
    if p.sp_ramp < math.inf and (not state.waiting or finite(state.resume)):
        reach = 0.0 if u.gap or state.waiting else p.sp_ramp * u.dt
        sp = clamp(sp, state.setpoint - reach, state.setpoint + reach)
    if p.sp_ramp < math.inf or p.may_retune:
        state.setpoint = sp
    return sp


def rest(p: Parameters, state: State, u: Inputs, out: Outputs) -> None:
    """Start as if the loop had long been at `state.output`, with no stored action."""
    sp = clamp(u.sp, p.sp_low, p.sp_high)
    good = u.pv_quality == GOOD and finite(u.pv) and finite(sp)
    state.setpoint = state.first_setpoint = out.working_sp = sp if finite(sp) else 0.0
    state.pv = u.pv if good else 0.0
    state.action = p.bias
    state.demand = out.out = state.output
    state.source = u.source
    out.closed = u.mode == AUTO and good
    state.open = u.mode == MANUAL or (p.bumpless > 0 and not out.closed)
    state.bad_scans = not good
    state.waiting = out.waiting = u.mode == AUTO and not good
    out.quality = u.pv_quality


PID = Unit("pid", step, rest)
