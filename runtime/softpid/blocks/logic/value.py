"""A number or a switch that somebody sets."""

from collections.abc import Callable, Mapping
from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from softpid.blocks.block import Block, Blocks, Standstill, Wiring
from softpid.blocks.guards.alarms import button
from softpid.blocks.keys import NumberOrFlag, Range, Word
from softpid.blocks.library.glue import KIND
from softpid.blocks.ports import Port, Role, Scale, Signal


class Value(Block):
    """A number, or a switch, that an operator or an event sets. The command is `{"value": 53}`."""

    type: Word[Literal["value"]] = Field(description=KIND)
    value: NumberOrFlag = Field(description="a number; true or false makes it a switch, 1 or 0")
    range: Range | None = Field(None, description="the values that it may be set to")
    unit: str = Field("", max_length=30, description="shown beside the value")
    momentary: bool = Field(False, description="a push button: true lasts for one tick")

    PORTS: ClassVar = {"out": Port("the value", Role.RESULT)}
    IS_LOGIC: ClassVar = True
    IS_SOURCE: ClassVar = True
    COMMANDS: ClassVar = ("value",)
    KNOB: ClassVar = "value"

    @model_validator(mode="after")
    def _within_range(self) -> Self:
        if self.range and not self.range[0] <= self.value <= self.range[1]:
            low, high = self.range
            raise ValueError(f"value {self.value:g} is outside its range [{low:g}, {high:g}]")
        if self.momentary and not isinstance(self.value, bool):
            raise ValueError("a momentary value is a push button; set value = false")
        return self

    @property
    def ports(self) -> Mapping[str, Port]:
        return {"out": self.port("out")}

    def port(self, name: str) -> Port:
        return self.PORTS[name]._replace(flag=isinstance(self.value, bool))

    def scale(self, port: str, blocks: Blocks) -> Scale:
        return Scale(self.unit, self.range)

    def faceplate(self, name: str, blocks: Blocks) -> dict[str, object]:
        return {"switch": isinstance(self.value, bool), "momentary": self.momentary}

    def settings(self, now: Callable[[str], object]) -> dict[str, object]:
        return {"value": now("value")}

    def planned(self, port: str, blocks: Blocks) -> list[float]:
        return [float(self.value)]

    def build(self, wiring: Wiring) -> dict[str, Signal]:
        if self.momentary:
            return {"out": Signal(button(wiring, "value"))}
        value = wiring.number("value")
        return {"out": Signal(~value.equals(0.0) if isinstance(self.value, bool) else value)}

    def settled(self, at: Standstill) -> dict[str, Signal]:
        return {}
