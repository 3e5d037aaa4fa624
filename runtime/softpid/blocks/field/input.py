"""A reading from a real device, as the scan sees it."""

import math
from collections.abc import Hashable
from typing import ClassVar

from pydantic import Field

from softpid.blocks.block import Block, Restart, Standstill, Wiring
from softpid.blocks.keys import Number, Period
from softpid.blocks.ports import BAD, GOOD, QUALITY, STALE, Port, Role, Signal, flag
from softpid.graph.kernel import Record, Unit, finite
from softpid.graph.terms import Keep, term

_LONG_AGO = -1e15


class Parameters(Record):
    stale_after: float = 0.0
    initial: float = 0.0
    fallback: float = math.nan


class State(Record):
    value: float = 0.0
    taken_at: float = -math.inf
    # Written from outside the scan, between ticks.
    reading: float = math.nan  # a new reading, which the scan takes and clears
    age: float = 0.0  # how old it was on arrival
    failed: float = 1.0  # the device is known to be away or broken


class Inputs(Record):
    time: float = 0.0


class Outputs(Record):
    out: float = 0.0
    quality: float = BAD
    fresh: float = 0.0


def step(p: Parameters, state: State, u: Inputs, out: Outputs) -> None:
    if finite(state.reading):
        state.value, state.taken_at = state.reading, u.time - state.age
        state.failed = 0.0
        out.fresh = 1.0
    state.reading = math.nan
    out.quality = (
        BAD if state.failed else STALE if u.time - state.taken_at > p.stale_after else GOOD
    )
    lost = out.quality != GOOD and finite(state.taken_at) and finite(p.fallback)
    out.out = p.fallback if lost else state.value


def rest(p: Parameters, state: State, u: Inputs, out: Outputs) -> None:
    out.out = state.value = p.initial
    out.quality = BAD


INPUT = Unit("input", step, rest, Keep.NEVER)


class InputBlock(Block):
    """The keys of an input that the scan uses. An input starts bad."""

    stale_after: Period = Field(60.0, description="a reading older than this is stale")
    initial: Number = Field(0.0, description="what a simulated plant gets until the first reading")
    fallback: Number | None = Field(
        None, description="what a simulated plant gets once readings fail; by default the last"
    )

    PORTS: ClassVar = {
        "": Port("the last good reading", Role.READING),
        "quality": QUALITY,
        "fresh": flag("1 on the tick that takes a new reading"),
    }
    IS_SOURCE: ClassVar = True
    IS_DEVICE: ClassVar = True

    def shape(self) -> Hashable:
        return InputBlock, self.fallback is None

    def build(self, wiring: Wiring) -> dict[str, Signal]:
        unit = INPUT(
            stale_after=wiring.number("stale_after"),
            initial=wiring.fixed("initial"),
            fallback=wiring.number("fallback", math.nan),
            reading=wiring.register("reading", term(math.nan), Keep.NEVER),
            age=wiring.register("age", term(0.0), Keep.NEVER),
            failed=wiring.register("failed", term(1.0), Keep.NEVER),
            time=wiring.time,
        )
        return {
            "": Signal(unit.out, unit.quality),
            "quality": Signal(unit.quality),
            "fresh": Signal(unit.fresh),
        }

    def settled(self, at: Standstill) -> dict[str, Signal]:
        return {}

    def restarted(self, restart: Restart) -> None:
        """It is bad, as after a failure: it shows its last value, or else its fallback."""
        if restart.warm and math.isfinite(restart.stored("input.taken_at")):
            value = restart.stored("input.value")
            restart.set_cells({"input.value": value, "input.taken_at": _LONG_AGO})
