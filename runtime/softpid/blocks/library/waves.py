"""Test signals: sine, square, pseudo-random binary and noise."""

import math
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from softpid.blocks.block import Block, Standstill, Wiring
from softpid.blocks.keys import Duration, Number, Period, Word
from softpid.blocks.library.glue import KIND
from softpid.blocks.ports import Port, Role, Signal
from softpid.graph.kernel import Record, Unit
from softpid.graph.maths import sin
from softpid.graph.noise import normal
from softpid.graph.operations import Op
from softpid.graph.terms import Keep, apply, select

WAVES = ("sine", "square", "prbs", "noise")
SINE, SQUARE, PRBS = 0.0, 1.0, 2.0

# Feedback masks that take a shift register of 3, 4, 5 and more bits through all its states.
_MASKS: tuple[int, ...] = (0x6, 0xC, 0x14, 0x30, 0x60, 0xB8, 0x110, 0x240, 0x500, 0xE08)
_MASKS += (0x1C80, 0x3802, 0x6000, 0xD008)


class Parameters(Record):
    wave: float = SINE
    seed: float = 0.0
    mask: float = 0.0
    first: float = 0.0


class State(Record):
    register: float = 0.0
    shifts: float = 0.0


class Inputs(Record):
    periods: float = 0.0


class Outputs(Record):
    value: float = 0.0


def step(p: Parameters, state: State, u: Inputs, out: Outputs) -> None:
    whole = max(np.floor(u.periods + 1e-9), 0.0)
    if p.wave == SINE:
        turn = u.periods - whole - 0.25  # folded onto the rising half of the wave
        out.value = sin(2 * math.pi * (0.25 - abs(turn - 1 if turn > 0.5 else turn)))
    elif p.wave == SQUARE:
        out.value = 1.0 if u.periods - whole < 0.5 - 1e-9 else -1.0
    elif p.wave == PRBS:
        register = int(state.register or p.first)
        if whole != state.shifts:
            register = (register >> 1) ^ (int(p.mask) if register & 1 else 0)
        state.register, state.shifts = register, whole
        out.value = 1.0 if register & 1 else -1.0
    else:
        out.value = normal(p.seed, whole)


def rest(p: Parameters, state: State, u: Inputs, out: Outputs) -> None:
    out.value = 0.0


WAVE = Unit("sources", step, rest, Keep.NEVER)


class Wave(Block):
    """out = offset + amplitude · wave

    A sine or square wave; a maximum-length binary sequence of ±1; or normal noise, whose
    amplitude is its standard deviation. At rest, and until `start`, it gives `offset`.
    """

    type: Word[Literal["sine", "square", "prbs", "noise"]] = Field(description=KIND)
    amplitude: Number = Field(description="the swing each way")
    offset: Number = Field(0.0, description="the middle")
    period: Period | None = Field(
        None, description="of a wave, or how long each random value lasts; by default one tick"
    )
    start: Duration = Field(0.0, description="when it begins")
    seed: int | None = Field(None, ge=0, lt=2**53, description="by default made from the name")
    bits: int = Field(10, ge=3, le=16, description="prbs: it repeats after 2^bits - 1 periods")

    PORTS: ClassVar = {"out": Port("the signal", Role.RESULT)}
    MAY_SWING: ClassVar = True
    IS_SOURCE: ClassVar = True

    def check(self, name: str, blocks: object) -> None:
        if self.period is None and self.type in ("sine", "square"):
            raise ValueError(f'a {self.type} wave needs a period, as in period = "60 s"')

    def build(self, wiring: Wiring) -> dict[str, Signal]:
        period = wiring.fixed("period") if self.period else wiring.tick
        periods = (wiring.time - wiring.fixed("start")) / period
        mask, length = wiring.each(Wave, lambda block: [_MASKS[block.bits - 3], 2**block.bits - 1])
        seed = wiring.seed("seed")
        wave = WAVE(
            wave=WAVES.index(self.type),
            seed=seed,
            mask=mask,
            first=1 + seed - length * apply(Op.FLOOR, seed / length),
            periods=periods,
        )
        swing = select(periods > -1e-9, wiring.number("amplitude") * wave.value, 0.0)
        return {"out": Signal(wiring.number("offset") + swing)}

    def settled(self, at: Standstill) -> dict[str, Signal]:
        return {}
