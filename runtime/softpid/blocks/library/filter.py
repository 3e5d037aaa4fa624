"""A filter for a measurement: a median, a lag and a limit on its rate."""

import math
from collections.abc import Hashable
from functools import reduce
from operator import or_
from typing import Annotated, ClassVar, Literal

from pydantic import AfterValidator, Field

from softpid.blocks import cascade
from softpid.blocks.block import Block, Blocks, Standstill, Wiring
from softpid.blocks.keys import Duration, Number, SignalName, Wire, Word
from softpid.blocks.library.glue import KIND, RESULT_PORTS, in_order, with_quality
from softpid.blocks.ports import GOOD, Port, Role, Scale, Signal
from softpid.blocks.spans import Span
from softpid.graph.kernel import Record, Unit, clamp
from softpid.graph.maths import decay
from softpid.graph.terms import RUNNING, Cell, Term, delayed, held, lagged, resting, sampled, select


class Parameters(Record):
    lag: float = 0.0
    max_rate: float = math.inf


class State(Record):
    before: float = 0.0
    lagged: float = 0.0
    out: float = 0.0


class Inputs(Record):
    value: float = 0.0
    is_good: float = 1.0
    afresh: float = 0.0
    dt: float = 0.0


class Outputs(Record):
    out: float = 0.0
    rate: float = 0.0


def step(p: Parameters, state: State, u: Inputs, out: Outputs) -> None:
    if u.afresh:
        state.before = state.lagged = state.out = u.value
    if u.is_good:
        # Exact for a sample that was held until now.
        behind = (state.lagged - state.before) * decay(u.dt / p.lag) if p.lag > 0 else 0.0
        state.lagged = state.before + behind if p.lag > 0 else u.value
        most = p.max_rate * u.dt
        moved = clamp(state.lagged, state.out - most, state.out + most)
        out.rate = (moved - state.out) / u.dt
        state.before, state.out = u.value, moved
    out.out = state.out


def rest(p: Parameters, state: State, u: Inputs, out: Outputs) -> None:
    out.out = state.before = state.lagged = state.out = u.value


FILTER = Unit("filter", step, rest)


def _odd(count: int) -> int:
    if not count % 2:
        raise ValueError(f"must be an odd number of samples, such as {count + 1}")
    return count


class Filter(Block):
    """A median of the latest samples, then a first-order lag, then a limit on the rate.

    It starts at its first good input, and stands still while that is not good. From a device, the
    median takes each new reading; else each tick. A trip passes at once.
    """

    type: Word[Literal["filter"]] = Field(description=KIND)
    input: Wire = Field(description="the signal to smooth")
    median: Annotated[int, AfterValidator(_odd)] = Field(
        1, ge=1, le=31, description="of so many samples; 3 takes out single spikes"
    )
    lag: Duration | None = Field(None, description="time constant")
    max_rate: Number | None = Field(None, gt=0, description="in the input's units a second")

    PORTS: ClassVar = RESULT_PORTS | {"rate": Port("how fast it moves, a second", Role.STATUS)}

    def scale(self, port: str, blocks: Blocks) -> Scale:
        if port != "out" or any(blocks[k] is self for k in cascade.origins(self.input, blocks)):
            return Scale()
        return blocks[self.input.block].scale(self.input.port, blocks)

    def expected_behind(self, span: Span) -> list[tuple[float | SignalName, Span]]:
        return [(self.input, span)]

    def shape(self) -> Hashable:
        return super().shape(), self.median

    def build(self, wiring: Wiring) -> dict[str, Signal]:
        signal = wiring.signal("input")
        is_good = signal.quality.equals(GOOD) & (abs(signal.value) < 1e300)
        # A simulation starts from rest, so that a step at t = 0 is one.
        begun = Cell(is_good, "filter.begun")
        begun.next = begun | (RUNNING & is_good)
        afresh = is_good & (~begun | signal.forced)
        smooth = FILTER(
            lag=wiring.number("lag"),
            max_rate=wiring.number("max_rate", math.inf),
            value=self._median(wiring, signal.value, is_good, afresh),
            is_good=is_good,
            afresh=afresh,
            dt=wiring.dt,
        )
        model = signal.value  # for a linear analysis; a median delays all that is smooth
        if self.lag or self.median > 1:
            model = delayed(held(model), wiring.tick * max(self.median // 2 - (not self.lag), 0))
            model = sampled(lagged(model, wiring.fixed("lag")) if self.lag else model)
        checked = with_quality(signal.value, signal)
        quality = checked["out"].quality
        out = Signal(resting(smooth.out, model), quality)
        return checked | {"out": out, "rate": Signal(smooth.rate, quality)}

    def _median(self, wiring: Wiring, value: Term, is_good: Term, afresh: Term) -> Term:
        if self.median == 1:
            return value
        devices = cascade.devices(self.input, wiring.neighbours())
        is_new = reduce(or_, [wiring.named(f"{k}.fresh").value for k in devices] or [RUNNING])
        cells = [Cell(value, f"filter.sample{i}") for i in range(self.median)]
        window = []
        for cell, newer in zip(cells, [value, *cells], strict=False):
            cell.next = select(
                RUNNING & afresh, value, select(RUNNING & is_good & is_new, newer, cell)
            )
            window.append(cell.next)
        return in_order(window)[self.median // 2]

    def settled(self, at: Standstill) -> dict[str, Signal]:
        signal = at.signal("input")
        return with_quality(signal.value, signal)
