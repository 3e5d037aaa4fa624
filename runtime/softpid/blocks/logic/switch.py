"""A relay that protects what it switches."""

import math
from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from softpid.blocks import cascade
from softpid.blocks.block import Block, Blocks, Standstill, Wiring
from softpid.blocks.keys import Duration, Period, SignalName, Source, Wire, Word
from softpid.blocks.library.glue import KIND, MAX_INPUTS
from softpid.blocks.logic.feedback import is_true, read
from softpid.blocks.ports import GOOD, QUALITY, Port, Signal, flag, percent, worst
from softpid.graph.kernel import Record, Unit
from softpid.graph.terms import Cell, Keep, Term, maximum, resting, select, term


class Parameters(Record):
    min_on: float = 0.0
    min_off: float = 0.0
    max_on: float = math.inf
    run_on: float = 0.0


class State(Record):
    on: float = 0.0
    held_for: float = math.inf
    unwanted_for: float = -1.0  # since the demand ended; below 0 while it lasts
    used: float = 0.0  # of max_on


class Inputs(Record):
    demand: float = 0.0
    stop: float = 0.0
    is_unsure: float = 0.0  # the demand may only seem to have ended
    blocked: float = 0.0
    dt: float = 0.0


class Outputs(Record):
    on: float = 0.0
    waiting: float = 0.0


def step(p: Parameters, state: State, u: Inputs, out: Outputs) -> None:
    slack = 1e-6 * u.dt
    state.held_for += u.dt
    if u.demand:
        state.unwanted_for = -1.0
    else:
        state.unwanted_for = 0.0 if state.unwanted_for < 0 else state.unwanted_for + u.dt
    is_resting = state.held_for < p.min_off - slack
    state.used += state.on * u.dt
    is_spent = state.used > 0 and state.used + u.dt > p.max_on + slack  # a tick on is too late
    if state.on:
        may_end = state.held_for >= p.min_on - slack
        if u.stop or (may_end and (is_spent or state.unwanted_for >= p.run_on - slack)):
            state.on = state.held_for = 0.0
    elif u.demand and not (u.stop or u.blocked or is_spent or is_resting):
        state.on, state.held_for = 1.0, 0.0
    if not state.on and (p.min_off > 0 or not (u.demand or u.stop or u.is_unsure)):
        state.used = 0.0
    out.on, out.waiting = state.on, u.demand > 0 and not (state.on or u.stop)


def rest(p: Parameters, state: State, u: Inputs, out: Outputs) -> None:
    out.on = 0.0


SWITCH = Unit("switch", step, rest)


def _as_list(names: object) -> object:
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list):
        return names
    return [f"{k.strip()}.out" if isinstance(k, str) and "." not in k else k for k in names]


class Switch(Block):
    """A protected relay, as for a compressor or a pump: 100 while its input is true, else 0.

    `min_on` is cut short only by a trip, a hold, a stop, an input that is not good, or a controller
    behind it that is off or has no PV. After `max_on` it rests for `min_off`. Without `min_off` it
    stays off until the demand has ended, and time on before a fault or a restart still counts. Of
    two that exclude each other, it is enough that one says so; the first in the file wins a tie.
    """

    type: Word[Literal["switch"]] = Field(description=KIND)
    input: Source = Field(description="the demand")
    min_on: Duration = Field(0.0, description="the shortest time on")
    min_off: Duration = Field(0.0, description="the shortest time off")
    max_on: Period | None = Field(None, description="the longest time on")
    run_on: Duration = Field(0.0, description="it stays on this long after the demand")
    not_with: Annotated[list[Wire], BeforeValidator(_as_list)] = Field(
        [], max_length=MAX_INPUTS, description="switches that are never on together with it"
    )
    changeover: Duration = Field(0.0, description="the pause between it and one of those")

    PORTS: ClassVar = {
        "out": percent("100 when on, else 0"),
        "waiting": flag("1 while it is wanted, and may not go on"),
        "quality": QUALITY,
    }
    IS_LOGIC: ClassVar = True
    CUTS_CYCLES: ClassVar = True
    MAY_SWING: ClassVar = True
    # The stop, or a watchdog, has switched the device off, and nobody knows for how long.
    AFTER_OUTAGE: ClassVar = {"switch.on": 0.0, "switch.held_for": 0.0}

    @model_validator(mode="after")
    def _has_room(self) -> Self:
        if self.max_on is not None and self.max_on < self.min_on:
            raise ValueError("max_on is shorter than min_on; change one of them")
        return self

    @property
    def ports(self) -> Mapping[str, Port]:
        """A restart must know that `max_on` is used up."""
        is_once = self.max_on is not None and not self.min_off
        return {**self.PORTS, "waiting": self.PORTS["waiting"]._replace(milestone=is_once)}

    @property
    def runs_on(self) -> bool:
        return self.run_on > 0

    def check(self, name: str, blocks: Blocks) -> None:
        for wire in self.not_with:
            if wire.block == name or not isinstance(blocks[wire.block], Switch):
                raise ValueError(f'not_with: {wire.block} is not another block of type "switch"')

    def drivers(self) -> dict[str, SignalName]:
        return {"input": self.input} if isinstance(self.input, SignalName) else {}

    def build(self, wiring: Wiring) -> dict[str, Signal]:
        demand = read(wiring, "input")
        on = wiring.register("switch.on", term(0.0))
        held_for = wiring.register("switch.held_for", term(math.inf))
        halt = wiring.register("halt", term(0.0), Keep.NEVER) if wiring.live else 0.0
        changeover = wiring.number("changeover")
        blocks = wiring.neighbours()
        leaders = (k for k in cascade.leaders(wiring.name, blocks) if blocks[k].MODES)
        is_let_go = worst([demand.doubt, *(wiring.named(f"{k}.is_off").value for k in leaders)])
        switch = SWITCH(
            min_on=select(is_let_go, 0.0, wiring.number("min_on")),
            **{key: wiring.number(key) for key in ("min_off", "run_on")},
            max_on=wiring.number("max_on", math.inf),
            on=on,
            held_for=held_for,
            used=Cell(0.0, keep=Keep.ALWAYS),
            is_unsure=demand.doubt,
            demand=is_true(demand),
            stop=demand.forced | ~demand.quality.equals(GOOD) | halt,
            blocked=self._blocked(wiring, changeover),
            dt=wiring.dt,
        )
        out = 100 * switch.on
        if isinstance(self.input, SignalName) and blocks[self.input.block].pulses():
            out = resting(out, demand.value)  # the plant starts from the mean
        return {
            "out": Signal(out, demand.quality),
            "waiting": Signal(switch.waiting),
            "quality": Signal(demand.quality),
            "off_for": Signal(select(on, -1.0, held_for + wiring.dt)),  # before this tick
            "changeover": Signal(changeover),
        }

    def _blocked(self, wiring: Wiring, changeover: Term) -> Term:
        blocks, is_earlier, reasons = wiring.neighbours(), True, []
        for name, other in blocks.items():
            is_earlier &= name != wiring.name
            names_us = isinstance(other, Switch) and any(
                w.block == wiring.name for w in other.not_with
            )
            if names_us or any(wire.block == name for wire in self.not_with):
                pause = maximum(changeover, wiring.named(f"{name}.changeover").value)
                off_for = wiring.named(f"{name}.off_for").value
                reasons.append((off_for < 0) | (off_for < pause - 1e-6 * wiring.dt))
                reasons += [wiring.named(f"{name}.out").value] if is_earlier else []
        return worst(reasons)

    def settled(self, at: Standstill) -> dict[str, Signal]:
        return {"out": Signal(term(0.0))} if at.stopped or at.tripped else {}
