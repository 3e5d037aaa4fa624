"""Where a loop's output starts, and the bias that holds its setpoint at rest."""

from typing import NamedTuple

from softpid.blocks.block import Wiring
from softpid.blocks.field.sensor import Measurement
from softpid.blocks.loop.loop_table import LoopTable
from softpid.blocks.loop.structure import Structure
from softpid.graph.kernel import Fields
from softpid.graph.operations import Op
from softpid.graph.terms import Goal, Term, clip, select, term


class FirstOutput(NamedTuple):
    bias: Term
    output: Term
    manual: Term


def first_output(
    loop: LoopTable, wiring: Wiring, p: Fields, reading: Measurement, around: Structure, sp: Term
) -> FirstOutput:
    is_measured = wiring.is_measured("pv")
    by_hand = loop.mode == "manual" and loop.manual is not None
    fallback = wiring.fixed("manual") if by_hand else p.safe_output
    if loop.pid.bias is not None:
        bias = wiring.number("pid.bias")
        output = bias + around.feedforward
    elif loop.setpoint is None or is_measured or by_hand:
        bias, output = wiring.default("pid.bias", fallback), fallback
    else:
        output = Term(Op.UNKNOWN)
        output.data = Goal(*_aim(wiring, p, reading, around, sp, output), p.low, p.high, fallback)
        applied = output if around.reset is None else around.reset
        bias = wiring.default("pid.bias", applied - around.feedforward)
    output = clip(output, p.low, p.high)
    manual = output if loop.manual is None else wiring.fixed("manual")
    if loop.mode == "manual":
        output = clip(manual, p.low, p.high)
    elif loop.mode == "off" or is_measured:  # with no reading yet, there is nothing to hold
        output = p.safe_output
    return FirstOutput(bias, output, manual)


def _aim(
    wiring: Wiring, p: Fields, reading: Measurement, around: Structure, sp: Term, output: Term
) -> tuple[Term, Term]:
    """The PV that the default bias holds, if any, and what must be zero at rest."""
    error = sp - reading.true
    if around.reset is not None:  # not selected, a loop rests at the selected output plus its P
        gain = select(p.kp.equals(0.0), p.ki * wiring.tick, p.kp)
        return term(0.0), output - clip(around.reset + gain * error, p.low, p.high)
    for name in around.followers[:1]:
        follower = wiring.neighbours()[name]
        assert isinstance(follower, LoopTable)
        if follower.has_own_output:
            return term(0.0), output - wiring.named(f"{name}.pv_pct").value
        if not follower.rests_on_remote:
            return term(0.0), output - around.track_value
    return reading.true, error / reading.span
