"""A formula over named signals."""

import ast
from collections.abc import Hashable, Mapping
from typing import ClassVar, Literal, Self, cast

import numpy as np
from pydantic import Field, model_validator

from softpid.blocks.block import Settings, Standstill, Stateless
from softpid.blocks.keys import SignalName, Word
from softpid.blocks.library.glue import KIND, RESULT_PORTS
from softpid.blocks.logic import syntax
from softpid.blocks.logic.expression import Evaluation, Result, is_flag
from softpid.blocks.ports import BAD, GOOD, Port, Signal
from softpid.blocks.spans import Span
from softpid.graph.terms import select, term


class Formula(Stateless):
    """out = a formula of the named inputs

    It has `+ - * / // % **`, comparisons, `and or not`, `a if c else b`, and `min max abs clamp
    sqrt exp log`. The result is as good as the inputs that it used. One that is not finite is bad,
    and one that is not good is 0.
    """

    type: Word[Literal["formula"]] = Field(description=KIND)
    inputs: syntax.NamedInputs = Field({}, description="a signal or a number for each name")
    formula: syntax.Expression = Field(description='such as "level > 0.2 and not door"')

    PORTS: ClassVar = RESULT_PORTS
    IS_LOGIC: ClassVar = True

    @model_validator(mode="after")
    def _knows_its_names(self) -> Self:
        try:
            syntax.names_in([self.formula], self.inputs)
        except ValueError as error:
            raise ValueError(f"formula: {error}") from None
        return self

    @property
    def _used(self) -> list[str]:
        return syntax.names_in([self.formula], self.inputs)

    @property
    def _constants(self) -> list[ast.Constant]:
        nodes = syntax.walk(syntax.parse(self.formula))
        return [node for node in nodes if isinstance(node, ast.Constant)]

    @property
    def ports(self) -> Mapping[str, Port]:
        out = self.PORTS["out"]._replace(flag=is_flag(syntax.parse(self.formula)))
        return {**self.PORTS, "out": out}

    def port(self, name: str) -> Port:
        return self.ports[name]

    def drivers(self) -> dict[str, SignalName]:
        wires = ((name, self.inputs[name]) for name in self._used)
        return {f"inputs.{name}": wire for name, wire in wires if isinstance(wire, SignalName)}

    def expected_behind(self, span: Span) -> list[tuple[float | SignalName, Span]]:
        return [] if self.port("out").flag else super().expected_behind(span)

    def shape(self) -> Hashable:
        """Formulas that differ only in their numbers share their code."""
        nodes = syntax.walk(syntax.parse(self.formula))
        outline = tuple(map(_outline, nodes))
        return (
            outline,
            self.port("out").flag,
            Stateless.shape(self.model_copy(update={"formula": ""})),
        )

    def result(self, wiring: Settings) -> dict[str, Signal]:
        value, quality = self._of(wiring, {k: wiring.signal(f"inputs.{k}") for k in self._used})
        return {"out": Signal(select(quality, 0.0, value), quality), "quality": Signal(quality)}

    def _of(self, wiring: Settings, names: Mapping[str, Signal]) -> Result:
        numbers = wiring.each(
            Formula, lambda one: [cast(np.float64, n.value) for n in one._constants]
        )
        constants = dict(zip(self._constants, numbers, strict=True))
        return Evaluation(names, constants)(syntax.parse(self.formula))

    def settled(self, at: Standstill) -> dict[str, Signal]:
        if not at.stopped:
            return self.result(at)
        # Other signals count as 0, but a stop switches nothing on for want of them.
        doubt = BAD if self.port("out").flag else GOOD
        names = {}
        for name, key in ((name, f"inputs.{name}") for name in self._used):
            quality = BAD if at.is_withheld(key) else GOOD if at.is_known(key) else doubt
            names[name] = Signal(at.signal(key).value, term(quality))
        found = self._of(at, names)
        out = Signal(select(found.quality, 0.0, found.value), found.quality)
        return self.result(at) | {"out": out}


def _outline(node: ast.AST) -> Hashable:
    if isinstance(node, ast.Name):
        return node.id
    called = node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else ""
    return type(node).__name__, called, len([*ast.iter_child_nodes(node)])
