"""A control valve: demand → stiction → backlash → stroke rate → lag → trim → range."""

import math
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from softpid.blocks.block import Block, Blocks, Settings, Standstill, Wiring
from softpid.blocks.keys import Duration, Percent, Range, Source, Word
from softpid.blocks.ports import GOOD, Port, Role, Scale, Signal, percent
from softpid.blocks.tables import lookup
from softpid.graph.kernel import Record, Unit, clamp
from softpid.graph.operations import Op
from softpid.graph.terms import (
    ELAPSED,
    Cell,
    Keep,
    Term,
    Value,
    apply,
    clip,
    delayed,
    held,
    lagged,
    maximum,
    resting,
    select,
    term,
)
from softpid_plants.declare import Table


class Parameters(Record):
    stiction: float = 0.0
    slip: float = 0.0
    backlash: float = 0.0


class State(Record):
    stem: float = 0.0
    plug: float = 0.0
    direction: float = 0.0  # of the stem's last move, 0 once it has stuck
    last_demand: float = 0.0


class Inputs(Record):
    demand: float = 0.0


class Outputs(Record):
    position: float = 0.0


def step(p: Parameters, state: State, u: Inputs, out: Outputs) -> None:
    # The stem breaks free at `stiction`, jumps by `slip`, and slides until the demand turns back.
    pull = u.demand - state.stem
    if (u.demand - state.last_demand) * state.direction <= 0:
        state.direction = 0.0
    if abs(pull) > p.stiction:
        state.direction = math.copysign(1.0, pull)
    if state.direction:
        state.stem = u.demand - state.direction * max(p.stiction - p.slip, 0.0)
    state.last_demand = u.demand
    state.plug = clamp(state.plug, state.stem - p.backlash / 2, state.stem + p.backlash / 2)
    out.position = state.plug


def rest(p: Parameters, state: State, u: Inputs, out: Outputs) -> None:
    state.stem = state.plug = state.last_demand = out.position = u.demand


FRICTION = Unit("valve", step, rest)


def equal_percentage(lift: Term, log_rangeability: Term) -> Term:
    """exp(x) as a series in x/256, squared eight times: a call to `exp` would not vectorise."""
    x = (clip(lift, -1, 2) - 1) * (log_rangeability / 256)
    flow = term(1.0)
    for n in range(9, 0, -1):
        flow = apply(Op.FMA, x * (1 / n), flow, 1.0)
    for _ in range(8):
        flow *= flow
    return flow


class Valve(Table):
    """A control valve, or any final element."""

    range: Range = Field((0.0, 100.0), description="the manipulated variable, shut and fully open")
    unit: str = Field("", max_length=30, description="shown beside the value")
    lag: Duration | None = Field(None, description="time constant of the actuator")
    stroke_time: Duration | None = Field(None, description="shortest time from shut to open")
    trim: Word[Literal["linear", "equal_percentage", "quick_opening"]] = Field(
        "linear", description="flow at lift x: x, rangeability^(x - 1), or √x"
    )
    rangeability: float = Field(50.0, gt=1, le=1e6, description="of an equal-percentage trim")
    backlash: Percent | None = Field(None, description="travel lost at each reversal, in %")
    stiction: Percent | None = Field(None, description="pull that frees a stuck stem, in %")
    slip: Percent | None = Field(None, description="the jump when it frees; by default stiction")
    fail: Word[Literal["closed", "open"]] = Field(
        "closed", description="position with no signal; a fail-open valve is shut at 20 mA"
    )

    def drive(
        self, wiring: Wiring, demand: Term, at: str = "", delay: Value = 0.0
    ) -> dict[str, Signal]:
        """The valve's signals for a demand in % open. The valve's own keys start with `at`."""
        target = demand
        if self.has_friction or wiring.changes(at + "backlash", at + "stiction"):
            stiction = wiring.number(at + "stiction")
            target = FRICTION(
                stiction=stiction,
                slip=stiction if self.slip is None else wiring.number(at + "slip"),
                backlash=wiring.number(at + "backlash"),
                demand=demand,
            ).position
        position = held(target)
        if self.stroke_time:
            reach = 100 * wiring.tick / wiring.fixed(at + "stroke_time")
            start = Cell(target, "valve.stroke")
            start.next = clip(target, start - reach, start + reach)
            origin = held(start)
            position = resting(
                clip(position, origin - reach * ELAPSED, origin + reach * ELAPSED), position
            )
        position = delayed(position, term(delay))
        if self.lag:
            position = lagged(position, wiring.flowing(at + "lag", live=False))
        return self.signals(wiring, demand, position, at)

    def signals(
        self, wiring: Settings, demand: Term, position: Term, at: str = ""
    ) -> dict[str, Signal]:
        pressure = demand if self.fail == "closed" else 100 - demand
        opening = position * 0.01
        if self.trim == "equal_percentage":
            (log,) = wiring.each(Block, lambda block: [np.log(lookup(block, at + "rangeability"))])
            opening = equal_percentage(opening, log)
        elif self.trim == "quick_opening":
            opening = apply(Op.SQRT, maximum(opening, 0.0))
        low, high = (wiring.flowing(f"{at}range.{end}", live=False) for end in (0, 1))
        return {
            "out": Signal(demand),
            "out_ma": Signal(4 + 0.16 * pressure),
            "out_psi": Signal(3 + 0.12 * pressure),
            "valve": Signal(low + (high - low) * opening, continuous=True),
        }

    @property
    def has_friction(self) -> bool:
        return bool(self.backlash or self.stiction)

    @property
    def manipulated(self) -> Scale:
        return Scale(self.unit or ("%" if self.range == (0, 100) else ""), self.range)


class ValveBlock(Valve, Block):
    """A valve on its own, for a plant emulator or after a selector. With a signal that is not
    good it goes to its `fail` position."""

    input: Source = Field(description="the demand")
    signal: Word[Literal["percent", "ma"]] = Field(
        "percent", description="percent open, or a 4-20 mA current"
    )
    initial: Percent | None = Field(
        None, description="% open from the start until the first good signal; by default `fail`"
    )

    PORTS: ClassVar = {
        "out": percent("the demand, in % open", sound=True),
        "out_ma": Port("the current to the valve", Role.COMMAND, "mA", (4.0, 20.0), sound=True),
        "out_psi": Port(
            "the air pressure to the valve", Role.COMMAND, "psi", (3.0, 15.0), sound=True
        ),
        "valve": Port(
            "the manipulated variable, after the valve's dynamics", Role.COMMAND, sound=True
        ),
    }

    def scale(self, port: str, blocks: Blocks) -> Scale:
        return self.manipulated if port == "valve" else super().scale(port, blocks)

    @property
    def _fail_position(self) -> float:
        return 0.0 if self.fail == "closed" else 100.0

    def _demand(self, signal: Signal, failed: Value) -> Term:
        demand = signal.value
        if self.signal == "ma":
            demand = (demand - 4 if self.fail == "closed" else 20 - demand) / 0.16
        usable = signal.quality.equals(GOOD) & (abs(demand) < 1e300)
        return select(usable, clip(demand, 0, 100), failed)

    def build(self, wiring: Wiring) -> dict[str, Signal]:
        signal = wiring.signal("input")
        failed: Value = self._fail_position
        if self.initial is not None:
            failed = Cell(wiring.fixed("initial"), "input.valve_fallback", Keep.NEVER)
            failed.next = select(signal.quality.equals(GOOD), self._fail_position, failed)
            failed = select(signal.forced, self._fail_position, failed)
        return self.drive(wiring, self._demand(signal, failed))

    def settled(self, at: Standstill) -> dict[str, Signal]:
        demand = self._demand(at.signal("input"), self._fail_position)
        return self.signals(at, demand, demand)
