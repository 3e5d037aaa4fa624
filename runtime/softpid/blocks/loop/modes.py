"""The controller's modes, and the transfers between them. The equation is in pid.py."""

import math

from softpid.blocks.loop.pid import add_integral, applied, pd_action, proportional
from softpid.blocks.loop.pid_records import (
    AUTO,
    HOLD,
    INITIALISE,
    MANUAL,
    OFF,
    Inputs,
    Outputs,
    Parameters,
    State,
)
from softpid.blocks.ports import BAD, GOOD
from softpid.graph.kernel import Unit, clamp, finite


def regulate(p: Parameters, state: State, u: Inputs, out: Outputs) -> None:
    """A scan of a loop that nothing can take out of auto, or retune."""
    out.working_sp, out.closed = working_setpoint(p, state, u, u.dt), 1.0
    limit_rate(p, state, u, out)
    report(p, state, u, out, add_integral(p, state, u, out, pd_action(p, state, u, out), u.dt))


def step(p: Parameters, state: State, u: Inputs, out: Outputs) -> None:
    """A scan of any loop."""
    out.working_sp = math.nan
    if finite(u.sp):
        if state.waiting and not finite(state.resume):  # there is nothing to ramp from yet
            state.setpoint = clamp(u.sp, p.sp_low, p.sp_high)
        out.working_sp = working_setpoint(p, state, u, 0.0 if u.gap or state.waiting else u.dt)
    out.quality = u.pv_quality if finite(u.pv) and finite(out.working_sp) else BAD
    good = out.quality == GOOD and not u.held
    begins = good and state.waiting > 0
    if begins:
        begin(p, state, u, out.working_sp)
    limit_rate(p, state, u, out)

    # One unreadable sample is ridden out; a declared fault is not.
    ride_out = u.pv_quality == GOOD and state.bad_scans == 0 and not state.open
    output = by_mode(p, state, u, out, good or ride_out, begins)
    keeps_integral = out.paused > 0 and not p.bumpless
    runs = good and not keeps_integral
    if runs:  # in manual too, so that the way back is bumpless
        controlled = control(p, state, u, out)
        output = controlled if out.closed else output
    if output != p.safe_output:
        output = clamp(output, p.low, p.high)  # a held output obeys new limits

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
    out.waiting = state.waiting
    report(p, state, u, out, output)


def by_mode(
    p: Parameters, state: State, u: Inputs, out: Outputs, has_pv: bool, begins: bool
) -> float:
    """The output, unless this sets `out.closed` and so leaves it to the equation."""
    out.closed = out.tracking = out.paused = 0.0
    if u.trip:
        return p.safe_output
    if u.held or u.mode == OFF or (u.mode == AUTO and not has_pv and p.on_bad_pv != HOLD):
        out.paused = 1.0
        return p.safe_output
    if u.mode == MANUAL and u.track != INITIALISE:
        return clamp(state.manual, out.low, out.high)
    # A secondary waits for its primary's first output, so that one cannot wait for it.
    if u.track and not (begins and u.track == INITIALISE):
        out.tracking = 1.0
        return clamp(u.track_value, p.low, p.high)
    out.closed = has_pv and (begins or not u.wait)
    out.paused = 1.0 - out.closed
    return state.output


def control(p: Parameters, state: State, u: Inputs, out: Outputs) -> float:
    """The equation, with whatever keeps its output from jumping."""
    # After a pause, the last output is not this equation's, and says nothing of the integral.
    resumes = state.bad_scans > 0
    if not resumes:  # new settings, applied to the last scan, must give the output that it gave
        same_scan = p.bias + proportional(p, state.error, state.moved) + p.kd * state.slope
        state.integral += state.action - same_scan
        state.integral += clamp(state.output, p.low, p.high) - state.output
    if resumes or u.gap:  # there is nothing to filter or differentiate from
        state.pv, state.moved, state.slope = u.pv, out.working_sp - state.first_setpoint, 0.0

    action = pd_action(p, state, u, out)
    dt = 0.0 if u.gap or u.stand_by else u.dt
    takes_over = state.open > 0 or (u.source != state.source and not resumes)
    state.source = u.source
    if takes_over:
        state.integral = state.output - action
    elif p.ki == 0:  # what a transfer left fades back to the bias
        state.integral *= p.balance_time / (p.balance_time + dt)
    if takes_over or resumes:  # the last demand was not what set the output
        state.demand = applied(p, state, u)
    output = add_integral(p, state, u, out, action, dt)
    if finite(state.demand):
        return output

    # An input was so large that the sums overflow.
    state.pv = state.error = state.moved = state.slope = state.action = state.integral = 0.0
    state.demand, out.p, out.d, out.quality = state.output, 0.0, 0.0, BAD
    return clamp(state.output, out.low, out.high)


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


def working_setpoint(p: Parameters, state: State, u: Inputs, dt: float) -> float:
    sp = clamp(u.sp, p.sp_low, p.sp_high)
    if p.sp_ramp < math.inf:
        sp = clamp(sp, state.setpoint - p.sp_ramp * dt, state.setpoint + p.sp_ramp * dt)
    state.setpoint = sp
    return sp


def limit_rate(p: Parameters, state: State, u: Inputs, out: Outputs) -> None:
    out.low, out.high = p.low, p.high
    if p.rate_limit < math.inf:
        out.low = clamp(state.output - p.rate_limit * u.dt, p.low, p.high)
        out.high = clamp(state.output + p.rate_limit * u.dt, p.low, p.high)


def report(p: Parameters, state: State, u: Inputs, out: Outputs, output: float) -> None:
    out.out = state.output = output
    out.i, out.sp_shortfall = state.integral, u.sp - out.working_sp
    out.at_low = output <= p.low
    out.at_high = output >= p.high
    out.cannot_fall = output <= out.low or u.cannot_fall > 0
    out.cannot_rise = output >= out.high or u.cannot_rise > 0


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


CONTROLLER = Unit("pid", step, rest)
REGULATOR = Unit("pid", regulate, rest)
