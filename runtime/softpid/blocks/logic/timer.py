"""The timers of IEC 61131-3: TON, TOF and TP."""

from typing import ClassVar, Literal

from pydantic import Field

from softpid.blocks.block import Block, Standstill, Wiring
from softpid.blocks.keys import Duration, Source, Word
from softpid.blocks.library.glue import KIND
from softpid.blocks.logic.feedback import is_true, read, withheld
from softpid.blocks.ports import BAD, GOOD, QUALITY, Port, Role, Signal, flag
from softpid.graph.kernel import Record, Unit
from softpid.graph.terms import Cell, Keep, term


class Parameters(Record):
    time: float = 0.0


class State(Record):
    was_true: float = 0.0
    timing: float = 0.0
    elapsed: float = 0.0


class Inputs(Record):
    is_true: float = 0.0
    is_good: float = 1.0
    dt: float = 0.0


class Outputs(Record):
    on: float = 0.0
    elapsed: float = 0.0


def on_delay(p: Parameters, state: State, u: Inputs, out: Outputs) -> None:
    if u.is_good:
        state.elapsed = run_on(p, state, u) if u.is_true and state.was_true else 0.0
        state.was_true = u.is_true
        out.on = u.is_true > 0 and has_run_out(p, state, u)
    out.elapsed = state.elapsed


def off_delay(p: Parameters, state: State, u: Inputs, out: Outputs) -> None:
    if u.is_good:
        state.elapsed = run_on(p, state, u) if state.timing and not u.is_true else 0.0
        state.timing = not u.is_true and (state.timing > 0 or state.was_true > 0)
        state.was_true = u.is_true
        out.on = u.is_true > 0 or (state.timing > 0 and not has_run_out(p, state, u))
    out.elapsed = state.elapsed


def pulse(p: Parameters, state: State, u: Inputs, out: Outputs) -> None:
    if u.is_good:
        state.elapsed = run_on(p, state, u) if state.timing else 0.0
        is_over = not state.timing or has_run_out(p, state, u)
        if is_over and not (u.is_true and state.was_true):
            state.timing, state.elapsed = u.is_true, 0.0
        state.was_true = u.is_true
        out.on = state.timing > 0 and not has_run_out(p, state, u)
    out.elapsed = state.elapsed


def run_on(p: Parameters, state: State, u: Inputs) -> float:
    return min(state.elapsed + u.dt, p.time)


def has_run_out(p: Parameters, state: State, u: Inputs) -> bool:
    return state.elapsed >= p.time - 1e-6 * u.dt


def rest(p: Parameters, state: State, u: Inputs, out: Outputs) -> None:
    out.on = 0.0


TIMERS = {step.__name__: Unit("timer", step, rest) for step in (on_delay, off_delay, pulse)}


class Timer(Block):
    """The TON, TOF and TP of IEC 61131-3.

    `on_delay` is true once its input has been so for `time`. `off_delay` stays true for `time`
    after its input. `pulse` is true for `time` from a rising edge. While the input is not good, the
    timer stands still and is false. A trip or a hold cuts a pulse or an `off_delay`:
    the output is bad, and so false, for as long as it would still have been true.
    """

    type: Word[Literal["timer"]] = Field(description=KIND)
    kind: Word[Literal["on_delay", "off_delay", "pulse"]] = Field(description="which timer")
    input: Source = Field(description="true or false")
    time: Duration = Field(description="the delay, or the length of the pulse")

    PORTS: ClassVar = {
        "out": flag("Q", Role.RESULT),
        "elapsed": Port("ET: how much of the time has run", Role.STATUS, "s"),
        "quality": QUALITY,
    }
    IS_LOGIC: ClassVar = True
    CUTS_CYCLES: ClassVar = True
    MAY_SWING: ClassVar = True

    @property
    def runs_on(self) -> bool:
        return self.kind == "off_delay"

    def build(self, wiring: Wiring) -> dict[str, Signal]:
        signal = read(wiring, "input")
        timer = TIMERS[self.kind](
            time=wiring.number("time"),
            # An input that was true before an outage must not fire a second pulse.
            was_true=Cell(0.0, keep=Keep.ALWAYS if self.kind == "pulse" else Keep.WARM),
            is_true=is_true(signal),
            is_good=signal.quality.equals(GOOD),
            dt=wiring.dt,
        )
        out = withheld(timer.on, signal.quality, signal.forced & float(self.kind != "on_delay"))
        return {
            "out": out,
            "elapsed": Signal(timer.elapsed, signal.quality),
            "quality": Signal(out.quality),
        }

    def settled(self, at: Standstill) -> dict[str, Signal]:
        signal = at.signal("input")
        if at.tripped and self.kind != "on_delay":
            return {"out": Signal(term(0.0), term(BAD))}
        is_good = signal.quality.equals(GOOD) | float(at.is_known("input"))
        on = is_good & float(self.kind != "pulse") & ~signal.value.equals(0.0)
        return {"out": Signal(on, signal.quality)}
