"""Somebody else's controller, as softpid sees it from outside."""

from typing import ClassVar

from pydantic import Field

from softpid.blocks import cascade
from softpid.blocks.block import Block, Blocks, Standstill, Wiring
from softpid.blocks.keys import Range, SignalName, Source, Wire
from softpid.blocks.ports import GOOD, QUALITY, Port, Role, Scale, Signal, flag
from softpid.graph.terms import previous


class External(Block):
    """A controller outside softpid. It is scored, plotted and shown as a loop is, and drives
    nothing by itself."""

    pv: Wire = Field(description="what it controls")
    setpoint: Source = Field(description="what it is asked to hold")
    out: Wire = Field(description="its output, usually an [input]")
    limits: Range = Field((0.0, 100.0), description="the ends of its output")
    range: Range | None = Field(None, description="of the PV, for the page; by default its own")
    unit: str = Field("", max_length=30, description="of the PV; by default its own")

    PORTS: ClassVar = {
        "sp": Port("the setpoint", Role.STATUS),
        "pv": Port("the controlled value", Role.READING),
        "out": Port("the controller's output", Role.READING),
        "quality": QUALITY._replace(meaning="of the PV: 0 good, 1 stale, 2 bad"),
        "out_quality": QUALITY._replace(meaning="of the output, likewise"),
        "saturated": flag("1 while the output is at one of its limits"),
    }
    OUTPUT_CELL: ClassVar = "external.previous_out"

    def scale(self, port: str, blocks: Blocks) -> Scale:
        if port == "out":
            return Scale("%" if self.limits == (0, 100) else "", self.limits)
        if port not in ("pv", "sp"):
            return Scale()
        known = [Scale(self.unit, self.range)]
        for wire in (self.pv, self.setpoint):
            behind = cascade.origins(wire, blocks)
            if isinstance(wire, SignalName) and all(blocks[k] is not self for k in behind):
                known.append(blocks[wire.block].scale(wire.port, blocks))
        unit = next((scale.unit for scale in known if scale.unit), "")
        return Scale(unit, next((scale.range for scale in known if scale.range), None))

    def pens(self, name: str) -> dict[str, str]:
        return {pen: f"{name}.{pen}" for pen in ("pv", "sp", "out")}

    def faceplate(self, name: str, blocks: Blocks) -> dict[str, object]:
        remote = self.setpoint if isinstance(self.setpoint, SignalName) else None
        return {"remote": remote, "output": self.scale("out", blocks)._asdict()}

    def drivers(self) -> dict[str, SignalName]:
        return {}

    def build(self, wiring: Wiring) -> dict[str, Signal]:
        pv, sp, out = map(wiring.signal, ("pv", "setpoint", "out"))
        low, high = (wiring.fixed(f"limits.{end}") for end in (0, 1))
        at_limit = out.quality.equals(GOOD) & ((out.value <= low) | (out.value >= high))
        read = {"pv": pv, "pv_true": pv, "sp": sp, "target": sp, "out": out}
        return {port: Signal(s.value, s.quality, doubt=s.doubt) for port, s in read.items()} | {
            "quality": Signal(pv.quality),
            "out_quality": Signal(out.quality),
            "saturated": Signal(at_limit),
            "previous_out": Signal(previous(out.value, self.OUTPUT_CELL)),
        }

    def settled(self, at: Standstill) -> dict[str, Signal]:
        return {}
