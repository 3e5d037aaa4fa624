"""The controller's numbers. Histories store the state's fields, and the codes, as they are here."""

import math

from softpid.blocks.ports import GOOD
from softpid.graph.kernel import Record

MODES = ("auto", "manual", "off")
AUTO, MANUAL, OFF = 0.0, 1.0, 2.0
ANTI_WINDUP = ("conditional", "back_calculation", "none")
CONDITIONAL, BACK_CALCULATION, NO_ANTI_WINDUP, EXTERNAL_RESET = 0.0, 1.0, 2.0, 3.0
BAD_PV = ("safe", "hold")
HOLD = 1.0
TRACK_IN_AUTO, INITIALISE = 1.0, 2.0  # the second follows in manual too
IN_CASCADE, SETPOINT_GOOD, FEEDFORWARD_GOOD = 1.0, 2.0, 4.0  # they add up to `source`


class Parameters(Record):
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


class State(Record):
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


class Inputs(Record):
    sp: float = 0.0
    pv: float = 0.0
    pv_quality: float = GOOD
    dt: float = 0.0
    mode: float = AUTO
    gap: float = 0.0  # the last scan is too long ago to integrate or differentiate from
    feedforward: float = 0.0
    track: float = 0.0  # or TRACK_IN_AUTO, or INITIALISE
    track_value: float = 0.0
    reset: float = 0.0
    cannot_rise: float = 0.0
    cannot_fall: float = 0.0
    source: float = 0.0  # changes when the setpoint or feedforward comes from somewhere else
    trip: float = 0.0
    held: float = 0.0  # a guard cannot see: safe, for now
    wait: float = 0.0  # the secondary has a fault of its own
    stand_by: float = 0.0  # so has the loop that a selector has chosen


class Outputs(Record):
    out: float = 0.0
    working_sp: float = 0.0
    p: float = 0.0
    i: float = 0.0
    d: float = 0.0
    low: float = 0.0  # the limits on this scan, within the rate limit
    high: float = 0.0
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
