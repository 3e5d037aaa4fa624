"""Two tables that fit a controller to a hard plant: a gain schedule and a Smith predictor."""

from dataclasses import replace
from typing import Literal, Self

from pydantic import Field, model_validator

from softpid.blocks.block import Block, Wiring
from softpid.blocks.keys import Duration, Period, Wire, Word
from softpid.blocks.library.glue import Points, interpolate
from softpid.blocks.loop.pid_table import Positive
from softpid.blocks.plants.transfer_block import realise
from softpid.blocks.tables import lookup
from softpid.graph.terms import Term, at_rest, delayed, held, sampled
from softpid_plants.declare import Table
from softpid_plants.notation import read_path
from softpid_plants.rational import Branch, is_stable, is_zero, order
from softpid_plants.systems import TransferFunction
from softpid_plants.transfer import SECONDS


class Schedule(Table):
    """Gains that follow a signal, interpolated between points and level beyond them."""

    signal: Wire = Field(description="what the gains depend on; it may be the loop's own")
    points: Points = Field(description="values of the signal, rising")
    kc: list[Positive] | None = Field(None, description="the gain at each point")
    ti: list[Period] | None = Field(None, description="the integral time at each point")
    td: list[Duration] | None = Field(None, description="the derivative time at each point")

    @property
    def keys(self) -> list[str]:
        return [key for key in ("kc", "ti", "td") if getattr(self, key) is not None]

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not self.keys:
            raise ValueError("give a list for kc, ti or td")
        for key in self.keys:
            if len(getattr(self, key)) != len(self.points):
                raise ValueError(f"{key} needs one value for each of the {len(self.points)} points")
        return self

    def gains(self, wiring: Wiring, signal: Term) -> dict[str, Term]:
        def row(key: str) -> list[Term]:
            return [wiring.number(f"schedule.{key}.{i}") for i in range(len(self.points))]

        return {key: interpolate(signal, row("points"), row(key)) for key in self.keys}


class Smith(Table):
    """A Smith predictor: the controller sees the PV as it will be once the dead time has passed."""

    model: TransferFunction = Field(
        description="from output in % to the PV, valve and sensor included"
    )
    time_unit: Word[Literal["ms", "s", "min", "h"]] = Field("s", description="of the model")
    constants: dict[str, float] = Field({}, description="named numbers that the model may use")

    @model_validator(mode="after")
    def _usable(self) -> Self:
        branch, *others = read_path(self.model, self.constants)
        if others or is_zero(branch.delay):
            raise ValueError("the model needs exactly one dead time, as in 2 exp(-30s)/(10s+1)")
        if order(branch.zeros) >= order(branch.poles) or not all(map(is_stable, branch.poles)):
            raise ValueError("the model needs a lag, and may not be unstable")
        return self

    def correction(self, wiring: Wiring, loop: Block, output: Term) -> Term:
        """What the outputs still on their way will add to the PV."""

        def model(block: Block) -> Branch:
            return read_path(lookup(block, "smith.model"), lookup(block, "smith.constants"))[0]

        unit = SECONDS[self.time_unit]
        move = held(output) - at_rest(output)
        now = realise(wiring, loop, lambda b: [replace(model(b), delay=0.0)], unit, move)
        (delay,) = wiring.each(Block, lambda block: [model(block).delay * unit])
        return sampled(now - delayed(now, delay))
