"""The PID equation. The gains carry the action's sign and the sensor's span.

    out = bias + P + I + D + feedforward        within the limits
    P = kp·(e - (1 - b)·(sp - first sp))        e = sp - filtered pv, less the deadband
    I = I + ki·dt·e
    D = kd·slope,   slope = (tf·slope + Δ(c·sp - pv)) / (tf + dt)

`regulate` in modes.py joins the two halves below; `step` there adds modes and transfers.
"""

from softpid.blocks.loop.pid_records import (
    CONDITIONAL,
    EXTERNAL_RESET,
    NO_ANTI_WINDUP,
    Inputs,
    Outputs,
    Parameters,
    State,
)
from softpid.graph.kernel import clamp
from softpid.graph.maths import decay


def pd_action(p: Parameters, state: State, u: Inputs, out: Outputs) -> float:
    """bias + P + D + feedforward"""
    sp, pv = out.working_sp, u.pv
    if p.pv_filter > 0:
        pv += (state.pv - pv) * decay(u.dt / p.pv_filter)
    error, moved = sp - pv, sp - state.first_setpoint
    change = p.c * (moved - state.moved) - (pv - state.pv)
    state.slope = (p.tf * state.slope + change) / (p.tf + u.dt)
    state.pv, state.error, state.moved = pv, error, moved

    out.p = proportional(p, error, moved)
    state.action = p.bias + out.p
    if p.kd != 0:
        out.d = p.kd * state.slope
        state.action += out.d
    return state.action + u.feedforward if u.feedforward != 0 else state.action


def add_integral(
    p: Parameters, state: State, u: Inputs, out: Outputs, action: float, dt: float
) -> float:
    """action + I, between the limits, with anti-windup."""
    before, change = state.integral, p.ki * dt * past_deadband(p, state.error)
    if not ((u.cannot_rise and change > 0) or (u.cannot_fall and change < 0)):
        state.integral += change
    if p.anti_windup == CONDITIONAL:  # as far as the limit, and no further
        floor, ceiling = min(before, out.low - action), max(before, out.high - action)
        state.integral = clamp(state.integral, floor, ceiling)
    elif p.anti_windup != NO_ANTI_WINDUP:  # back-calculation, or external reset
        state.integral += min(p.tracking_rate * dt, 1.0) * (applied(p, state, u) - state.demand)
    state.demand = action + state.integral
    return clamp(state.demand, out.low, out.high)


def proportional(p: Parameters, error: float, moved: float) -> float:
    error = past_deadband(p, error)
    return p.kp * (error if p.b == 1 else error - (1 - p.b) * moved)


def past_deadband(p: Parameters, error: float) -> float:
    return error - clamp(error, -p.deadband, p.deadband) if p.deadband > 0 else error


def applied(p: Parameters, state: State, u: Inputs) -> float:
    """What became of the last demand."""
    return u.reset if p.anti_windup == EXTERNAL_RESET else state.output
