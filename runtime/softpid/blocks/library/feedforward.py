"""Feedforward, which also serves as a decoupler."""

from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from softpid.blocks.block import Block, Standstill, Wiring
from softpid.blocks.keys import Duration, Number, Wire, Word
from softpid.blocks.library.glue import KIND, RESULT_PORTS, with_quality
from softpid.blocks.ports import GOOD, Signal
from softpid.graph.terms import Cell, at_rest, delayed, held, lagged, sampled, select, term


class Feedforward(Block):
    """out = gain · (lead·s + 1)/(lag·s + 1) · exp(-dead_time·s) · (input - rest)

    Wire `out` to a loop's `feedforward`. With another loop's output as input it is a decoupler.
    """

    type: Word[Literal["feedforward"]] = Field(description=KIND)
    input: Wire = Field(description="the measured disturbance")
    gain: Number = Field(description="% of output for each unit of input")
    lead: Duration | None = Field(None, description="lead time")
    lag: Duration | None = Field(None, description="lag time")
    dead_time: Duration | None = Field(None, description="delay")
    rest: Number | None = Field(
        None, description="the input that gives 0; by default its first good value"
    )

    PORTS: ClassVar = RESULT_PORTS

    @model_validator(mode="after")
    def _proper(self) -> Self:
        if self.lead and not self.lag:
            raise ValueError("a lead needs a lag; add one, such as a tenth of the lead")
        return self

    def build(self, wiring: Wiring) -> dict[str, Signal]:
        signal = wiring.signal("input")
        good = signal.quality.equals(GOOD)
        known = Cell(good, "feedforward.known")
        known.next = known | good
        if self.rest is None:
            first = Cell(at_rest(signal.value), "feedforward.rest")
            rest = first.next = select(known, first, signal.value)
        else:
            rest = wiring.number("rest")
        move = select(known.next, signal.value - rest, 0.0)
        flowing = held(move)
        if self.dead_time:
            flowing = delayed(flowing, wiring.fixed("dead_time"))
            move = sampled(flowing)
        if self.lag:
            lag = wiring.fixed("lag")
            slow = sampled(lagged(flowing, lag))
            move = slow + wiring.number("lead") / lag * (move - slow)
        return with_quality(wiring.number("gain") * move, signal)

    def settled(self, at: Standstill) -> dict[str, Signal]:
        signal = at.signal("input")
        if self.rest is not None:
            return with_quality(at.number("gain") * (signal.value - at.number("rest")), signal)
        # Its first good value is not known beforehand, so a stop takes it to be at rest.
        return with_quality(term(0.0), signal) if at.stopped else {}
