"""Wire the blocks of one shape into a graph of terms, with each number as a row of lanes."""

import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel

from softpid.blocks.block import AnyBlock, Block
from softpid.blocks.cascade import devices
from softpid.blocks.keys import Setting, SignalName
from softpid.blocks.loop.timing import once_in, since_last
from softpid.blocks.ports import Signal
from softpid.blocks.tables import attribute, lookup
from softpid.config.model import Config
from softpid.engine.building.cycles import STATUS, Reference, untangle
from softpid.engine.building.systems import System
from softpid.errors import InputError
from softpid.graph.arrays import Array, Lanes
from softpid.graph.operations import Op
from softpid.graph.terms import CLOCK, Cell, ContinuousState, Keep, Term, held, sampled, term
from softpid.graph.walk import everything, reach

Numbers = Callable[[Any], Sequence[Lanes]]
"""Reads from a block what goes into some cells."""


class Handle(NamedTuple):
    """A key that may be written during a run."""

    cell: Cell
    absent: float = 0.0
    words: Sequence[str] = ()

    def encode(self, value: Setting) -> float:
        if isinstance(value, str):
            return float(self.words.index(value))
        return self.absent if value is None else value


def stack(values: Sequence[Lanes]) -> Lanes:
    """One value for each lane, as a scalar where they are all the same."""
    if len(values) == 1:
        return np.float64(values[0])
    array = np.array(values, float)
    return array[0] if (array == array[0]).all() else array


class Network:
    """The graph for `systems`, which share a shape. Names are those of the first.

    With `varied`, there is one system, and each path has an array with a value for each lane.
    A block in `paced` passes its result on to a plant only once in so many ticks.
    """

    def __init__(
        self,
        config: Config,
        systems: Sequence[System],
        *,
        live: bool = False,
        varied: Mapping[str, Array] | None = None,
        paced: Mapping[str, int] | None = None,
    ) -> None:
        self.config, self.systems, self.live = config, systems, live
        self.varied, self.paced = varied or {}, paced or {}
        self.lanes = len(next(iter(varied.values()))) if varied else len(systems)
        self.blocks = {name: config.blocks[name] for name in systems[0].blocks}
        self.tick_length = stack([self.varied.get("tick", config.tick)])
        self.tick = Cell(self.tick_length, setting=True)
        self.last_scan = Cell(-1.0)
        self.dt = since_last(self.tick, term(1.0), self.last_scan) if live else self.tick
        self.handles: dict[tuple[str, str], Handle] = {}
        self.slopes: dict[tuple[str, str], Cell] = {}
        self.references: list[Term] = []
        self.signals: dict[str, Signal] = {}
        self.cells: list[Cell] = []
        self.numbers: dict[str, list[tuple[Sequence[Cell], Numbers]]] = {k: [] for k in self.blocks}
        for name, block in self.blocks.items():
            self._add(name, block)
        for reference in self.references:
            self._resolve(reference)
        self._check_events()
        untangle(self.references)

    def _add(self, name: str, block: Block) -> None:
        wiring = _Wiring(self, name)
        signals = block.with_trips(block.build(wiring), wiring)
        self.signals |= {f"{name}.{port}".rstrip("."): value for port, value in signals.items()}
        roots = [part for s in signals.values() for part in (s.value, s.quality, s.forced)]
        for node in reach(roots, everything):
            if isinstance(node, Cell | ContinuousState):
                node.owner = name
            if isinstance(node, Cell) and node.name:
                self.cells.append(node)

    def signal(self, name: str) -> Signal:
        """`TIC1.out` is a signal, and `TIC1.out:forced` is one of its statuses as a signal."""
        wire, _, status = name.partition(":")
        signal = self.signals[wire.rstrip(".")]
        return Signal(getattr(signal, status)) if status else signal

    def numbers_of(self, name: str, config: Config) -> Iterator[tuple[Cell, Lanes]]:
        """What a block's cells would hold for another config of the same shape."""
        position = self.systems[0].blocks.index(name)
        models = [config.blocks[system.blocks[position]] for system in self.systems]
        for cells, numbers in self.numbers[name]:
            yield from zip(cells, _columns(numbers, models), strict=True)

    def _resolve(self, reference: Term) -> None:
        _, name, part = reference.holding(Reference)
        signal = self.signals[name]
        if part in STATUS:
            reference.args = (getattr(signal, part),)
        elif (part == "continuous") == signal.continuous:
            reference.args = (signal.value,)
        elif signal.continuous:
            reference.args = (sampled(signal.value),)
        else:
            ticks = self.paced.get(SignalName(name).block)
            reference.args = (held(once_in(ticks, signal.value) if ticks else signal.value),)

    def _check_events(self) -> None:
        for change in self.systems[0].changes:
            if (change.block, change.key) not in self.handles:
                raise InputError(
                    f"event.{change.event}: {self.config.path_of(change.block)}.{change.key} "
                    "cannot change during a run; set it in the file or with --set"
                )


class _Wiring:
    """The `Wiring` of one block."""

    def __init__(self, network: Network, name: str) -> None:
        self.network, self.name = network, name
        self.tick: Term = network.tick
        self.time = CLOCK * network.tick
        self.live, self.dt = network.live, network.dt
        self.has_outputs = bool(network.config.output)
        config, first = network.config, network.systems[0]
        position = first.blocks.index(name)
        self.names = [system.blocks[position] for system in network.systems]
        blocks = config.blocks
        self.models = [blocks[name] for name in self.names]
        prefix = config.path_of(name) + "."
        for path, values in network.varied.items():
            if path.startswith(prefix):
                self.models[0] = _with(self.models[0], path[len(prefix) :].split("."), values)
        mine = [change for change in first.changes if change.block == name]
        self.scheduled = {change.key for change in mine}
        self.ramped = {change.key for change in mine if config.event[change.event].over}

    def _given(self, key: str) -> object:
        return lookup(self.models[0], key)

    def _cells(self, numbers: Numbers, *, changes: bool = False) -> list[Cell]:
        columns = _columns(numbers, self.models)
        cells = [Cell(column, setting=True, changes=changes) for column in columns]
        self.network.numbers[self.name].append((cells, numbers))
        return cells

    def _cell(self, key: str, *, changes: bool = False) -> Cell:
        return self._cells(lambda model: [lookup(model, key)], changes=changes)[0]

    def _writable(
        self, key: str, rest: Term | Lanes, absent: float = 0.0, words: Sequence[str] = ()
    ) -> Cell:
        handle = Handle(Cell(rest, setting=True, changes=True), absent, words)
        return self.network.handles.setdefault((self.name, key), handle).cell

    def number(self, key: str, absent: float = 0.0, *, live: bool = True) -> Term:
        given = self._given(key) is not None
        if not (key in self.scheduled or (live and self.live)):
            return self._cell(key) if given else term(absent)
        if given and (self.name, key) not in self.network.handles:
            self.network.handles[self.name, key] = Handle(self._cell(key, changes=True), absent)
        return self._writable(key, absent, absent)

    def fixed(self, key: str) -> Term:
        return term(0.0) if self._given(key) is None else self._cell(key)

    def default(self, key: str, rest: Term) -> Term:
        return self._writable(key, rest) if self.changes(key) else Cell(rest, setting=True)

    def choice(self, key: str, words: Sequence[str]) -> Term:
        given = lookup(self.models[0], key)
        code = float(words.index(given) if isinstance(given, str) else given)
        return self._writable(key, code, words=words) if self.changes(key) else term(code)

    def register(
        self, key: str, rest: Term, keep: Keep = Keep.WARM, words: Sequence[str] = ()
    ) -> Cell:
        cell = Cell(rest, keep=keep)
        self.network.handles[self.name, key] = Handle(cell, words=words)
        return cell

    def changes(self, *keys: str) -> bool:
        return self.live or any(f"{s}.".startswith(f"{k}.") for k in keys for s in self.scheduled)

    def flowing(self, key: str, absent: float = 0.0, *, live: bool = True) -> Term:
        value = self.number(key, absent, live=live)
        if not isinstance(value, Cell) or not value.changes:
            return value
        if key not in self.ramped:
            return held(value)
        slope = Cell(0.0, setting=True, changes=True)
        slope = self.network.slopes.setdefault((self.name, key), slope)
        return held(value) + held(slope) * Term(Op.ELAPSED, (), "setting")

    def signal(self, key: str, *, continuous: bool = False) -> Signal:
        given = self._given(key)
        if isinstance(given, SignalName):
            return self.named(given, continuous=continuous)
        return Signal(self.flowing(key) if continuous else self.number(key), continuous=continuous)

    def named(self, name: str, *, continuous: bool = False) -> Signal:
        parts = ("continuous" if continuous else "sampled", *STATUS)
        references = [Term(Op.REFERENCE, (), Reference(self.name, name, part)) for part in parts]
        self.network.references += references
        value, quality, forced, doubt = references
        return Signal(value, quality, continuous, forced, doubt)

    def own(self, port: str) -> Term:
        return self.named(f"{self.name}.{port}").value

    def neighbours(self) -> Mapping[str, Block]:
        return self.network.blocks

    def is_measured(self, key: str) -> bool:
        return bool(devices(self._given(key), self.network.blocks))

    def is_sound(self, key: str) -> bool:
        given = self._given(key)
        if not isinstance(given, SignalName):
            return True
        return self.network.blocks[given.block].port(given.port).sound

    def seed(self, key: str) -> Term:
        if self._given(key) is not None:
            return self.fixed(key)
        return Cell(stack([zlib.crc32(f"{n}.{key}".encode()) for n in self.names]), setting=True)

    def each(
        self, kind: type[AnyBlock], numbers: Callable[[AnyBlock], Sequence[Lanes]]
    ) -> list[Term]:
        return [*self._cells(numbers)]


def _columns(numbers: Numbers, models: Sequence[Block]) -> Iterator[Lanes]:
    return map(stack, zip(*map(numbers, models), strict=True))


def _with(node: Any, parts: Sequence[str], values: Array) -> Any:
    """An unchecked copy with an array in place of one number."""
    if not parts:
        return values
    child = _with(lookup(node, parts[0]), parts[1:], values)
    if isinstance(node, BaseModel):
        return node.model_copy(update={attribute(node, parts[0]): child})
    if isinstance(node, dict):
        return node | {parts[0]: child}
    return [child if i == int(parts[0]) else item for i, item in enumerate(node)]
