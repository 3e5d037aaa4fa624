"""A user's block: its `step` as a kernel, inside the fail-safe rules."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Self

from pydantic import Field, model_validator

import softpid_plants
from softpid.blocks.block import Block, Restart, Standstill, Wiring
from softpid.blocks.keys import Source
from softpid.blocks.logic.feedback import read
from softpid.blocks.plants.plant import defaults_of, unit_of, wired_inputs
from softpid.blocks.ports import BAD, GOOD, QUALITY, Port, Role, Signal, worst
from softpid.graph.kernel import Kernel
from softpid.graph.terms import RUNNING, Cell, Keep, Term, Value, resting, select, term


class Stepped(NamedTuple):
    values: dict[str, Term]
    is_finite: Term


class Coded(Block, softpid_plants.Block):
    """What a block and a controller of one's own share."""

    type: str = Field(description="the path of a Python file")
    inputs: dict[str, Source] = Field({}, description="a number or a signal for each input")

    @model_validator(mode="after")
    def _wired(self) -> Self:
        self.inputs = wired_inputs(self.inputs, defaults_of(self.Inputs))
        return self

    @property
    def code_file(self) -> str | None:
        return None if self.is_from_script else self.type

    @property
    def is_opaque(self) -> bool:
        return bool(self.State.model_fields)

    def stepped(
        self, wiring: Wiring, u: Mapping[str, Value], safe: Mapping[str, Term], runs: Term
    ) -> Stepped:
        """The outputs are `safe` unless it `runs`, and all that it gives is finite. Only then does
        its state move on."""
        kind = self.__class__
        taken = {name for base in kind.__bases__[:1] for name in base.model_fields}  # type: ignore[attr-defined]
        p = {name: wiring.number(name) for name in kind.model_fields if name not in taken}
        start = {name: term(value or 0.0) for name, value in defaults_of(self.State).items()}
        has_run = Cell(0.0, "own.has_run", Keep.NEVER)
        u = {**u, "dt": wiring.dt, "first": ~has_run}

        def call(method: str, state: Mapping[str, Term]) -> list[dict[str, Term]]:
            records = p, state, u, safe
            return Kernel(getattr(kind, method), tuple(map(tuple, records)))(*records)

        first: Mapping[str, Term] = safe
        if hasattr(kind, "rest"):
            _, start, _, first = call("rest", start)
        cells = {name: Cell(value, f"own.state.{name}") for name, value in start.items()}
        _, after, _, y = call("step", cells)
        is_finite = ~worst(~(abs(value) < 1e300) for value in (*after.values(), *y.values()))
        is_taken = runs & is_finite
        has_run.next = select(RUNNING, is_taken, has_run)
        for name, cell in cells.items():
            cell.next = select(RUNNING & is_taken, after[name], cell)
        values = {}
        for name in safe:
            value = select(is_taken, y[name], safe[name])
            if cells or self.MODES or hasattr(kind, "rest"):
                last = Cell(first[name], f"own.last_{name}")
                last.next = select(RUNNING, value, last)
                value = resting(last.next, first[name])
            values[name] = value
        return Stepped(values, resting(is_finite | ~runs, 1.0))


class OwnBlock(Coded):
    """An output with a default is a command, and that is its safe value. Any other is a result."""

    CUTS_CYCLES: ClassVar = True
    MAY_SWING: ClassVar = True

    @property
    def ports(self) -> Mapping[str, Port]:
        own = {
            name: Port(
                f.description or name, Role.RESULT if f.is_required() else Role.COMMAND, unit_of(f)
            )
            for name, f in self.Outputs.model_fields.items()
        }
        return own | {"quality": QUALITY}

    def build(self, wiring: Wiring) -> dict[str, Signal]:
        inputs = {name: read(wiring, f"inputs.{name}") for name in self.inputs}
        quality = worst(signal.quality for signal in inputs.values())
        forced = worst(signal.forced for signal in inputs.values())
        safe = {name: term(value or 0.0) for name, value in defaults_of(self.Outputs).items()}
        u = {name: signal.value for name, signal in inputs.items()}
        values, is_finite = self.stepped(wiring, u, safe, quality.equals(GOOD) & ~forced)
        quality = select(is_finite, quality, BAD)
        signals = {
            # A result that was not worked out must not pass for a measurement.
            name: Signal(value, select(forced & float(self._is_result(name)), BAD, quality))
            for name, value in values.items()
        }
        return signals | {"quality": Signal(quality)}

    def restarted(self, restart: Restart) -> None:
        if self.State.model_fields and not restart.warm:
            restart.warn("it has forgotten its state, and begins again from its defaults")

    def _is_result(self, port: str) -> bool:
        return self.port(port).role is Role.RESULT

    def settled(self, at: Standstill) -> dict[str, Signal]:
        safe = defaults_of(self.Outputs) if at.stopped or at.tripped else {}
        return {name: Signal(term(value)) for name, value in safe.items() if value is not None}
