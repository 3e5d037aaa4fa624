"""A user's controller, with a loop's guards, safe output and scores."""

from collections.abc import Callable, Iterator, Mapping
from typing import ClassVar

from pydantic import Field

from softpid.blocks import last_good
from softpid.blocks.block import Blocks, Standstill, Wiring
from softpid.blocks.guards.regulator import Regulator
from softpid.blocks.keys import Percent, SignalName
from softpid.blocks.own.block import Coded
from softpid.blocks.ports import HELD, TRIPPED, Signal, flag, worst
from softpid.graph.terms import Cell, clip, select, term


class OwnController(Regulator, Coded):
    safe_output: Percent = Field(0.0, description="the output when off, tripped or without a PV")

    PORTS: ClassVar = {
        **Regulator.PORTS,
        "saturated": flag("1 while the output is at a limit"),
        "failed": flag("1 while its code gives what is not finite, which holds it"),
    }
    OUTPUT_CELL: ClassVar = "own.output"

    @property
    def is_opaque(self) -> bool:
        return True

    def faceplate(self, name: str, blocks: Blocks) -> dict[str, object]:
        return super().faceplate(name, blocks) | {"output": self.scale("out", blocks)._asdict()}

    def settings(self, now: Callable[[str], object]) -> dict[str, object]:
        return super().settings(now) | {"safe_output": now("safe_output")}

    def drivers(self) -> dict[str, SignalName]:
        return {k: wire for k, wire in self.wires() if k == "setpoint" or k.startswith("inputs.")}

    def risks(self, blocks: Blocks) -> Iterator[str]:
        yield from super().risks(blocks)
        yield from self.risks_of(last_good.planned(self.setpoint, blocks), blocks)

    def holders(self, name: str, now: Mapping[str, float]) -> Iterator[str]:
        if now[f"{name}.failed"]:
            yield "its code gives a number that is not finite"
        else:
            yield from super().holders(name, now)

    def build(self, wiring: Wiring) -> dict[str, Signal]:
        before = Cell(None, self.OUTPUT_CELL)
        seen = self.watch(wiring, before, "own.was_held")
        inputs = {name: wiring.signal(f"inputs.{name}") for name in self.inputs}
        u = {name: signal.value for name, signal in inputs.items()} | {"sp": seen.sp, "pv": seen.pv}
        runs = ~(seen.stop | worst(signal.quality for signal in inputs.values()))
        safe = wiring.number("safe_output")
        values, is_finite = self.stepped(wiring, u, {"out": safe}, runs)
        before.rest = before.next = out = clip(values["out"], 0.0, 100.0)
        doubt = worst([seen.signals["quality"].value, seen.signals["pv"].doubt])
        return seen.signals | {
            "out": Signal(
                out, forced=select(is_finite | seen.forced, seen.forced, HELD), doubt=doubt
            ),
            "saturated": Signal(runs & is_finite & ((out <= 0) | (out >= 100))),
            "failed": Signal(~is_finite),
            "held": Signal(seen.signals["held"].value | ~is_finite),
            "previous_out": Signal(before),
            "pv_true": seen.signals["pv"],
            "target": seen.signals["sp"],
        }

    def settled(self, at: Standstill) -> dict[str, Signal]:
        safe = Signal(at.number("safe_output"), forced=term(TRIPPED))
        return super().settled(at) | ({"out": safe} if at.stopped or at.tripped else {})
