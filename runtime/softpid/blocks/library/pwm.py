"""A time-proportioning output."""

import math
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from softpid.blocks.block import Block, Standstill, Wiring
from softpid.blocks.keys import Duration, Period, SignalName, Source, Word
from softpid.blocks.library.glue import KIND
from softpid.blocks.ports import GOOD, QUALITY, Signal, derived, percent
from softpid.graph.kernel import Record, Unit, clamp
from softpid.graph.terms import maximum, select, term


class Parameters(Record):
    period: float = 0.0
    min_pulse: float = 0.0
    free_running: float = 0.0
    offset: float = -1.0  # of the periods from t = 0, if they are tied to it


class State(Record):
    on: float = 0.0
    phase: float = math.inf  # time since the period began; infinite while none has
    held_for: float = math.inf
    owed: float = 0.0  # on-time asked for and not yet given
    duty: float = 0.0


class Inputs(Record):
    percent: float = 0.0
    urgent: float = 0.0  # a trip or a failure: going off does not wait for the minimum pulse
    time: float = 0.0
    dt: float = 0.0


class Outputs(Record):
    percent: float = 0.0


def step(p: Parameters, state: State, u: Inputs, out: Outputs) -> None:
    slack = 1e-6 * u.dt
    state.owed = clamp(state.owed + (state.duty - state.on) * u.dt, -p.period, p.period)
    state.phase += u.dt
    state.held_for += u.dt
    state.duty = duty = clamp(u.percent / 100, 0.0, 1.0)
    if duty == 0 or duty == 1:
        state.owed = 0.0
    begins = state.phase >= p.period - slack
    can_pulse = duty > 0 and (state.on > 0 or state.held_for >= p.min_pulse - slack)
    if p.offset >= 0:
        since = u.time - p.offset + slack
        state.phase = max(since - p.period * np.floor(since / p.period) - slack, 0.0)
        begins = since >= 0 and state.phase < u.dt - 2 * slack
        state.duty = duty = duty if since >= 0 else 0.0
    elif begins and not (can_pulse or p.free_running):  # a demand would have to sit the period out
        begins, state.phase = False, math.inf
    elif begins:
        state.phase = state.phase - p.period if state.phase < 2 * p.period else 0.0
    left = max(p.period - state.phase, 0.0)
    wanted = state.owed + duty * left

    on = state.on
    if duty == 0 or duty == 1:
        on = duty
    elif begins:
        on = wanted >= max(p.min_pulse - slack, u.dt / 2)
    elif wanted < u.dt / 2 and left >= p.min_pulse - slack:
        on = 0.0
    if on != state.on and (state.held_for >= p.min_pulse - slack or (u.urgent and not on)):
        state.on, state.held_for = on, 0.0
    out.percent = 100 * state.on


def rest(p: Parameters, state: State, u: Inputs, out: Outputs) -> None:
    out.percent = clamp(u.percent, 0.0, 100.0)  # the plant starts from the mean


PWM = Unit("pwm", step, rest)


class Pwm(Block):
    """On for input % of each period.

    A pulse or a pause shorter than `min_pulse` is saved up for a later period, which keeps the
    mean. With no demand, the next period waits to begin. An input that is not good turns it off
    at once, as does a trip to 0%.
    """

    type: Word[Literal["pwm"]] = Field(description=KIND)
    input: Source = Field(description="the duty, in %")
    period: Period = Field(description="the cycle time")
    min_pulse: Duration = Field(0.0, description="the shortest time on, and off")
    free_running: bool = Field(False, description="periods begin on time, even with no demand")
    phase: Duration | None = Field(
        None, description="periods begin on time, this long after those of a block with phase 0"
    )

    PORTS: ClassVar = {"out": percent("100 when on, else 0"), "quality": QUALITY}
    MAY_SWING: ClassVar = True
    # The stop, or a watchdog, has switched the device off, and nobody knows for how long.
    AFTER_OUTAGE: ClassVar = {"pwm.on": 0.0, "pwm.held_for": 0.0}

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.min_pulse > self.period / 2:
            raise ValueError("min_pulse may be at most half the period; lengthen the period")
        if self.phase is not None and self.phase >= self.period:
            raise ValueError('phase is a time within the period, such as "5 s"; shorten it')
        return self

    def pulses(self) -> tuple[SignalName, float] | None:
        return (self.input, self.period) if isinstance(self.input, SignalName) else None

    def build(self, wiring: Wiring) -> dict[str, Signal]:
        duty = wiring.signal("input")
        good = duty.quality.equals(GOOD)
        pulse = PWM(
            period=maximum(wiring.number("period"), wiring.tick),  # no pulse is shorter than a tick
            min_pulse=wiring.number("min_pulse"),
            free_running=wiring.choice("free_running", ()),
            on=wiring.register("pwm.on", term(0.0)),
            held_for=wiring.register("pwm.held_for", term(math.inf)),
            percent=select(good, duty.value, 0.0),
            urgent=duty.forced | ~good,
            dt=wiring.dt,
            **(
                {}
                if self.phase is None
                else {"offset": wiring.number("phase"), "time": wiring.time}
            ),
        )
        return {"out": derived(pulse.percent, duty), "quality": Signal(duty.quality)}

    def settled(self, at: Standstill) -> dict[str, Signal]:
        duty = at.signal("input")
        wanted = select(duty.quality, 0.0, duty.value).number
        if 0 < wanted < 100 and not at.stopped:
            return {}
        # After a stop nobody would end a pulse, so only 100% leaves it on.
        return {"out": derived(term(100.0 if wanted >= 100 else 0.0), duty)}
