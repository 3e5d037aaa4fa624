"""Kernels: plain functions on records of floats, which numba compiles and the scan inlines."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from functools import cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING, dataclass_transform, get_type_hints

from softpid.graph.operations import Op
from softpid.graph.terms import RUNNING, Cell, Keep, Term, Value, resting, select, term


@dataclass_transform()
class Record:
    """A kernel's argument: a dataclass of floats, each with a default."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls)


def clamp(value: float, low: float, high: float) -> float:
    value = low if value < low else value
    return high if value > high else value


def finite(value: float) -> bool:
    return abs(value) < 1e300


@dataclasses.dataclass(frozen=True)
class Kernel:
    """A function whose arguments are records, each given by the names of its fields."""

    function: Callable[..., None]
    records: tuple[tuple[str, ...], ...]

    def __call__(self, *records: Mapping[str, Value]) -> list[dict[str, Term]]:
        """The records as the function leaves them. A field that is not given starts as 0."""
        pairs = zip(self.records, records, strict=True)
        args = tuple(term(given.get(name, 0.0)) for names, given in pairs for name in names)
        call = Term(Op.CALL, args, self)
        fields = (Term(Op.FIELD, (call,), index) for index in range(len(args)))
        return [{name: next(fields) for name in names} for names in self.records]


class Fields(SimpleNamespace):
    """Terms, by the names of a record's fields."""

    if TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Term: ...


class Unit:
    """A sampled element: `step(p, state, u, out)` each scan, after `rest(p, state, u, out)` once.

    The four arguments are `Record`s, named by `step`'s annotations: parameters,
    state, inputs and outputs. Without `rest`, one `step` from the state's defaults stands in.

    Histories store a state field as `name.field` and an output as `name.last_field`, so neither
    `name` nor those fields may be renamed without a migration.
    """

    def __init__(
        self,
        name: str,
        step: Callable[..., None],
        rest: Callable[..., None] | None = None,
        keep: Keep = Keep.WARM,
    ) -> None:
        self.name, self.keep = name, keep
        self.step, self.rest = step, rest

    @cached_property
    def defaults(self) -> list[dict[str, float]]:
        records = [kind for name, kind in get_type_hints(self.step).items() if name != "return"]
        return [dataclasses.asdict(record()) for record in records]

    def kernel(self, function: Callable[..., None]) -> Kernel:
        return Kernel(function, tuple(map(tuple, self.defaults)))

    def at_rest(self, **given: Value) -> Fields:
        """The outputs that `rest` gives for constants."""
        records = [
            SimpleNamespace(**{k: term(given.get(k, v)).number for k, v in record.items()})
            for record in self.defaults
        ]
        (self.rest or self.step)(*records)
        return Fields(**{name: term(value) for name, value in vars(records[-1]).items()})

    def __call__(self, when: Term | None = None, label: str = "", /, **given: Value) -> Fields:
        """Wire one instance in, and return its outputs.

        `given` names parameters and inputs; the others are constants, at their defaults.
        A state field may be given a cell, which keeps its own first value and its own `keep`.
        Given a plain number, it is not kept, and the compiler drops all that only it depends on.
        `label` tells apart the cells of several instances in one block.
        While `when` is 0 the unit does not run, and its outputs hold.
        """
        if unknown := given.keys() - {name for record in self.defaults for name in record}:
            raise TypeError(f"{self.name} has no field {unknown.pop()!r}")
        p, state, u = ({k: given.get(k, v) for k, v in r.items()} for r in self.defaults[:3])
        unkept = {name for name in given.keys() - u.keys() if isinstance(given[name], float)}
        shared = {name: cell for name, cell in state.items() if isinstance(cell, Cell)}
        _, first, _, first_out = self.kernel(self.rest or self.step)(p, state, u, {})
        cells = {name: Cell(None, keep=self.keep) for name in state if name not in unkept} | shared
        when = RUNNING if when is None else RUNNING & when
        family = f"{self.name}.{label}" if label else self.name
        _, after, _, out = self.kernel(self.step)(p, state | cells, u, {})
        for name, cell in cells.items():
            if name not in shared:
                cell.rest = first[name] if self.rest else term(state[name])
            cell.next = select(when, after[name], cell)
            cell.name = f"{family}.{name}"
        for name in out:
            last = Cell(first_out[name], f"{family}.last_{name}", self.keep)
            last.next = select(when, out[name], last)
            out[name] = resting(last.next, first_out[name])
        return Fields(**out)
