"""What a thermostat and a controller of one's own share: a PV, a setpoint, guards, and off."""

import math
from typing import ClassVar, Literal, NamedTuple

from pydantic import Field

from softpid.blocks import cascade, last_good
from softpid.blocks.block import Blocks, Wiring
from softpid.blocks.guards.protection import Protected, Watched
from softpid.blocks.keys import SignalName, Source, Wire, Word
from softpid.blocks.ports import BAD, GOOD, QUALITY, Port, Role, Scale, Signal, percent
from softpid.blocks.spans import Dial, Span
from softpid.graph.terms import Cell, Keep, Term, Value, select, term


class Seen(NamedTuple):
    sp: Term
    pv: Term
    stop: Term  # it must give its safe output, for whatever reason
    forced: Term
    signals: dict[str, Signal]  # all but `out`


class Regulator(Protected):
    pv: Wire = Field(description="the measurement")
    setpoint: Source = Field(description="in the PV's units")
    action: Word[Literal["reverse", "direct"]] = Field(
        "reverse", description="reverse: on when the PV is low, as for a heater"
    )
    mode: Word[Literal["auto", "off"]] = Field("auto", description="off keeps it off")

    PORTS: ClassVar = {
        "out": percent("the output"),
        "sp": Port("the setpoint", Role.STATUS),
        "pv": Port("the measurement", Role.READING),
        "quality": QUALITY,
    }
    MAY_SWING: ClassVar = True
    MODES: ClassVar = ("auto", "off")
    COMMANDS: ClassVar = ("setpoint", "mode", *Protected.COMMANDS)

    def scale(self, port: str, blocks: Blocks) -> Scale:
        is_circular = any(blocks[name] is self for name in cascade.origins(self.pv, blocks))
        if port in ("pv", "sp") and not is_circular:
            return blocks[self.pv.block].scale(self.pv.port, blocks)
        return super().scale(port, blocks)

    def shown(self) -> dict[str, str]:
        return {"mode": "mode"}

    def faceplate(self, name: str, blocks: Blocks) -> dict[str, object]:
        return {"remote": self.setpoint if isinstance(self.setpoint, SignalName) else None}

    def measured(self) -> float | SignalName:
        return self.pv

    def expected(self) -> Span:
        return Span.around([self.setpoint, *self.alarms.limits])

    def dial(self, blocks: Blocks) -> Dial:
        ends = self.scale("pv", blocks).range or self._likely_setpoints()
        return Dial(ends, isinstance(self.setpoint, float), self.raises_pv)

    def _likely_setpoints(self) -> tuple[float, float]:
        if not isinstance(sp := self.setpoint, float):
            return 0.0, 100.0
        low, high = min(0.0, sp - 20), max(1.5 * sp, sp + 20)
        if self.alarms.low_low is not None and self.alarms.low_low < sp:
            low = self.alarms.low_low
        if self.alarms.high_high is not None and self.alarms.high_high > sp:
            high = self.alarms.high_high
        return low, high

    @property
    def raises_pv(self) -> bool:
        return self.action == "reverse"

    def keeps_controlling(self, value: float, blocks: Blocks) -> float | None:
        return value if value > 0 or not self.raises_pv else None

    def watch(self, wiring: Wiring, before: Term, cell: str, margin: Value = 0.0) -> Seen:
        """`before` is the last output, and `margin` how far the PV must pass the setpoint for it to
        let go. `cell` is a name for what this remembers."""
        pv = wiring.signal("pv")
        sp, _, has_setpoint = last_good.last_good(wiring, "setpoint", math.nan, Keep.ALWAYS)
        quality = select(has_setpoint, pv.quality, BAD)
        sign = 1.0 if self.raises_pv else -1.0
        off, was_held = wiring.choice("mode", self.MODES), Cell(0.0, cell)
        chooser = cascade.selector(wiring.name, wiring.neighbours())
        own_say = ~cascade.outbid(wiring, chooser) if chooser else term(1.0)
        watched = Watched(
            Signal(pv.value, quality, doubt=pv.doubt),
            sp=sp,
            target=sp + sign * margin,
            auto=~off,
            closed=~off & ~was_held,
            driving=~off & ~was_held,
            pushing=(own_say & (before >= 100)) * sign,
            idling=(own_say & ~off & (before <= 0)) * -sign,
            output=own_say & before,
        )
        forced, alarms = self.protect(wiring, watched)
        was_held.next = forced | quality
        signals = alarms | {
            "sp": Signal(select(has_setpoint, sp, 0.0), select(has_setpoint, GOOD, BAD)),
            "pv": Signal(pv.value, pv.quality, doubt=pv.doubt),
            "quality": Signal(quality),
            "follows": Signal(~off),
            "is_off": Signal(off),
        }
        return Seen(sp, pv.value, forced | off | ~quality.equals(GOOD), forced, signals)
