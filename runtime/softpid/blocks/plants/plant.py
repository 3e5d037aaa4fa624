"""Wire a plant model into the graph of terms."""

import dis
from collections.abc import Callable, Mapping
from functools import cache
from types import SimpleNamespace
from typing import Any, ClassVar, Self

from pydantic import Field, model_validator
from pydantic.fields import FieldInfo

from softpid.blocks.block import Block, Blocks, Standstill, Wiring
from softpid.blocks.keys import SignalName, Source
from softpid.blocks.ports import Port, Role, Scale, Signal
from softpid.errors import nearest
from softpid.graph.kernel import Kernel
from softpid.graph.terms import ContinuousState, Term, term
from softpid_plants.declare import Plant, Ports


class PlantBlock(Block):
    """The keys that every plant has. `block_for` joins them with a model's parameters."""

    model: str = Field(description="a built-in model's name, or the path of a Python file")
    inputs: dict[str, Source] = Field({}, description="a number or a signal for each input")

    IS_PROCESS: ClassVar = True

    @property
    def input_defaults(self) -> dict[str, float | None]:
        raise NotImplementedError

    @model_validator(mode="after")
    def _wired(self) -> Self:
        self.inputs = wired_inputs(self.inputs, self.input_defaults)
        return self

    @property
    def code_file(self) -> str | None:
        return self.model if ".py" in self.model else None

    def scale(self, port: str, blocks: Blocks) -> Scale:
        own, source = super().scale(port, blocks), self.inputs.get(port)
        if own.unit or not isinstance(source, SignalName):
            return own
        feeder = blocks[source.block]
        is_command = feeder.port(source.port).role is Role.COMMAND
        return feeder.scale(source.port, blocks) if is_command else own

    def pens(self, name: str) -> dict[str, str]:
        return {"pv": f"{name}.{next(port for port in self.ports if port not in self.inputs)}"}

    def drivers(self) -> dict[str, SignalName]:
        return {}  # a trip acts on a process only through its physics

    def settled(self, at: Standstill) -> dict[str, Signal]:
        return {}

    def respond(self, wiring: Wiring, inputs: dict[str, Term]) -> dict[str, Term]:
        raise NotImplementedError

    def build(self, wiring: Wiring) -> dict[str, Signal]:
        inputs = {k: wiring.signal(f"inputs.{k}", continuous=True).value for k in self.inputs}
        signals = inputs | self.respond(wiring, inputs)
        return {name: Signal(value, continuous=True) for name, value in signals.items()}


class EquationBlock(PlantBlock, Plant):
    """A plant given by differential equations."""

    @property
    def input_defaults(self) -> dict[str, float | None]:
        return defaults_of(self.Inputs)

    @model_validator(mode="after")
    def _inputs_in_bounds(self) -> Self:
        for name, value in self.inputs.items():
            for bound in self.Inputs.model_fields[name].metadata:
                least = getattr(bound, "ge", None)
                if isinstance(value, float) and least is not None and value < least:
                    raise ValueError(f"inputs.{name} must be {least:g} or more")
        return self

    @property
    def ports(self) -> Mapping[str, Port]:
        fields = self.Inputs.model_fields | (self.Outputs or self.State).model_fields
        return {name: process_port(f.description or "", unit_of(f)) for name, f in fields.items()}

    def respond(self, wiring: Wiring, inputs: dict[str, Term]) -> dict[str, Term]:
        names = [name for name in type(self).model_fields if name not in PlantBlock.model_fields]
        p = {name: wiring.flowing(name) for name in names}
        states = {
            name: ContinuousState(None, stable=self.never_unstable, guess=_guess(self.State, name))
            for name in self.State.model_fields
        }
        blank = dict.fromkeys(states, term(0.0))
        rates = self._call("derivative", p, states, inputs, blank)[3]
        guesses = {name: term(state.guess) for name, state in states.items()}
        first = self._call("rest", p, guesses, inputs)[1] if hasattr(self, "rest") else None
        limited = self._call("limit", p, states, inputs)[1] if hasattr(self, "limit") else states
        for name, state in states.items():
            state.rate, state.limited = rates[name], limited[name]
            state.rest = first[name] if first else guesses[name] if self.integrating else None
            state.drift = rates[name] if self.integrating else None
        if self.Outputs is None:
            return dict(states)
        # An output that never reads an input cannot close an algebraic loop through it.
        mentioned = _names(getattr(type(self), "output"))  # noqa: B009
        read = {name: value if name in mentioned else term(0.0) for name, value in inputs.items()}
        outputs = dict.fromkeys(self.Outputs.model_fields, term(0.0))
        return self._call("output", p, states, read, outputs)[3]

    def _call(self, method: str, *records: Mapping[str, Term]) -> list[dict[str, Term]]:
        """Plain arithmetic joins the graph, where it may prove linear; the rest is a kernel."""
        function = getattr(type(self), method)
        spaces = [SimpleNamespace(**record) for record in records]
        try:
            if _is_arithmetic(function):
                function(*spaces)
                pairs = zip(records, spaces, strict=True)
                return [{k: term(getattr(space, k)) for k in record} for record, space in pairs]
        except Exception:  # whatever is wrong with it, the kernel will report
            pass
        return Kernel(function, tuple(map(tuple, records)))(*records)


def defaults_of(ports: type[Ports]) -> dict[str, float | None]:
    return {k: None if f.is_required() else float(f.default) for k, f in ports.model_fields.items()}


def wired_inputs(
    inputs: Mapping[str, float | SignalName], known: Mapping[str, float | None]
) -> dict[str, float | SignalName]:
    """A config's `inputs`, as the model spells them and with its defaults."""
    by_lower = {name.lower(): name for name in known}
    given = {k if k in known else by_lower.get(k.lower(), k): v for k, v in inputs.items()}
    for name in given.keys() - known.keys():
        raise ValueError(f"inputs: unknown input {name!r}; {nearest(name, known)}")
    if len(given) < len(inputs):
        raise ValueError("inputs: one is given twice, in different letter case; keep one")
    every: dict[str, float | SignalName | None] = {**known, **given}
    if missing := [name for name, value in every.items() if value is None]:
        raise ValueError(f"inputs: give a number or a signal for {', '.join(missing)}")
    return {name: value for name, value in every.items() if value is not None}


def process_port(meaning: str, unit: str = "") -> Port:
    return Port(meaning, Role.READING, unit, sound=True)


def unit_of(field: FieldInfo) -> str:
    extra = field.json_schema_extra
    return str(extra.get("unit", "")) if isinstance(extra, dict) else ""


def _guess(ports: type[Ports], name: str) -> float:
    field = ports.model_fields[name]
    return 0.0 if field.is_required() else float(field.default)


@cache
def _is_arithmetic(function: Callable[..., None]) -> bool:
    """No comparisons and no calls: `x == 0` on a term would quietly take one branch for good."""
    steps = dis.get_instructions(function)
    return not any(step.opname.startswith(("COMPARE", "CALL", "CONTAINS")) for step in steps)


def _names(function: Any, seen: frozenset[object] = frozenset()) -> set[str]:
    names = set(function.__code__.co_names)
    for name in function.__code__.co_names:
        helper = function.__globals__.get(name)
        if hasattr(helper, "__code__") and helper not in seen:
            names |= _names(helper, seen | {function})
    return names
