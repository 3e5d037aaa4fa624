"""Where a loop's setpoint comes from: a number, a signal, or its primary."""

import math
from typing import NamedTuple

from softpid.blocks.block import Wiring
from softpid.blocks.field.sensor import Measurement
from softpid.blocks.last_good import last_good
from softpid.blocks.loop.loop_table import LoopTable
from softpid.blocks.loop.pid_records import IN_CASCADE, SETPOINT_GOOD
from softpid.graph.terms import Keep, Term, clip, resting, select, term


class Setpoint(NamedTuple):
    value: Term
    in_cascade: Term = term(0.0)
    source: Term = term(0.0)  # a change of it makes for a bumpless transfer


def wire_setpoint(loop: LoopTable, wiring: Wiring, reading: Measurement) -> Setpoint:
    if not loop.is_remote:
        return Setpoint(wiring.signal("setpoint").value)
    remote, good, _ = last_good(wiring, "setpoint", math.nan, Keep.ALWAYS)
    if loop.primary(wiring.neighbours()):
        remote = reading.low + remote * (reading.span / 100)
    if not loop.deviation:  # a setpoint that the sensor cannot show would saturate the output
        remote = clip(remote, reading.low, reading.low + reading.span)
    in_cascade, source = wiring.choice("cascade", ()), term(0.0)
    if loop.pid.resume != "bumpless":  # a setpoint that comes back is a step like any other
        good = term(1.0)
    if not (good.is_constant(1) and in_cascade.is_constant(1)):
        source = IN_CASCADE * in_cascade + SETPOINT_GOOD * good
    if in_cascade.is_constant(1) and not wiring.changes("local_setpoint"):
        return Setpoint(remote, in_cascade, source)

    first = remote if loop.cascade else reading.pv
    if loop.local_setpoint is not None:
        first = wiring.fixed("local_setpoint")
    local = wiring.register("local_setpoint", first, Keep.ALWAYS)
    local.name = "loop.local_setpoint"
    value = select(in_cascade, remote, local)
    local.next = select(value.equals(value), value, reading.pv)
    return Setpoint(resting(value, remote if loop.rests_on_remote else local), in_cascade, source)
