"""The one door to the scan's memory: keys, cells and signals by their blocks' names.

Outside the engine, nothing needs to know of groups, tiles, rows or lanes.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from softpid.blocks.keys import Setting, SignalName
from softpid.config.events import Change
from softpid.config.model import Config
from softpid.engine.building.network import Handle
from softpid.engine.group import Group
from softpid.engine.legend import Memory, legend_of
from softpid.errors import InputError
from softpid.graph.arrays import Array, Indices
from softpid.graph.terms import Keep


class Place(NamedTuple):
    """Where a block runs: its group and lane, and the name of its twin in the group's network."""

    group: int
    lane: int
    twin: str


class Write(NamedTuple):
    """Store `value` at `machine.arrays[group].flat[index]`."""

    group: int
    index: int  # type: ignore[assignment]
    value: float


class ScanMemory:
    def __init__(self, config: Config, groups: list[Group], places: dict[str, list[Place]]) -> None:
        self.config, self._groups, self._places = config, groups, places
        self._settings: dict[tuple[str, str], tuple[Group, int, Sequence[str]]] = {}

    def _home(self, block: str) -> tuple[Group, int, str]:
        """A block that several systems read is the same in each, so the first will do."""
        index, lane, twin = self._places[block][0]
        return self._groups[index], lane, twin

    # The memory as a whole.

    @property
    def arrays(self) -> list[Array]:
        return [group.memory for group in self._groups]

    @property
    def size(self) -> int:
        """In bytes."""
        return sum(group.size for group in self._groups)

    def copy(self) -> list[Array]:
        return [array.copy() for array in self.arrays]

    def restore(self, copies: Sequence[Array]) -> None:
        for array, copy in zip(self.arrays, copies, strict=True):
            array[:] = copy

    @cached_property
    def named(self) -> Memory:
        """The memory itself with its legend, as a history stores it."""
        return Memory(legend_of(self._groups), self.arrays)

    # Keys that can be written between ticks.

    def _handle(self, block: str, key: str) -> Handle:
        group, _, twin = self._home(block)
        return group.network.handles[twin, key]

    def can_write(self, block: str, key: str) -> bool:
        group, _, twin = self._home(block)
        return (twin, key) in group.network.handles

    def writable(self, block: str) -> list[str]:
        group, _, twin = self._home(block)
        return [key for owner, key in group.network.handles if owner == twin]

    def is_set(self, block: str, key: str, value: Setting) -> bool:
        """Whether a value differs from what stands for a key that is left out."""
        handle = self._handle(block, key)
        return handle.encode(value) != handle.absent

    def is_setting(self, block: str, key: str) -> bool:
        """Whether a writable key is a setting, and not a cell that the scan writes too."""
        return self._handle(block, key).cell.setting

    def writes(self, block: str, key: str, value: Setting) -> list[Write]:
        """The stores that set a block's key to a checked value; None stands for "left out"."""
        if not self.can_write(block, key):
            raise InputError(f"{self.config.path_of(block)}.{key} cannot change during a run")
        return [
            Write(group, index, number)
            for group, lane, twin in self._places[block]
            for index, number in self._groups[group].writes(twin, key, lane, value)
        ]

    def writes_after_outage(self, block: str) -> list[Write]:
        """The stores that a block wants whenever its devices have been without the run."""
        wanted = self.config.blocks[block].AFTER_OUTAGE.items()
        return [write for key, value in wanted for write in self.writes(block, key, value)]

    def apply(self, writes: Iterable[Write]) -> None:
        for group, index, value in writes:
            self._groups[group].memory.flat[index] = value

    def _address(self, block: str, key: str) -> tuple[Group, int]:
        group, lane, _ = self._home(block)
        return group, group.index(group.plan.rows[self._handle(block, key).cell], lane)

    def setting(self, block: str, key: str) -> Setting:
        """The present value of a key that can be written, after events and commands."""
        if (found := self._settings.get((block, key))) is None:
            found = *self._address(block, key), self._handle(block, key).words
            self._settings[block, key] = found
        group, index, words = found
        value = group.memory.item(index)
        return words[int(value)] if words else value if math.isfinite(value) else None

    def gauge(self, keys: Sequence[tuple[str, str]]) -> Callable[[], Array]:
        """A quick way to read many (block, key) pairs again and again, as bare numbers."""
        pairs = defaultdict(list)
        for position, (block, key) in enumerate(keys):
            group, index = self._address(block, key)
            pairs[group].append((position, index))
        parts = [(group, np.array(found).T) for group, found in pairs.items()]

        def read() -> Array:
            numbers = np.empty(len(keys))
            for group, (positions, indices) in parts:
                numbers[positions] = group.memory.take(indices)
            return numbers

        return read

    # What blocks remember.

    def keeps(self, block: str) -> dict[str, Keep]:
        """For each of a block's cells, which restarts take it over."""
        homes = ((self._groups[index], twin) for index, _, twin in self._places[block])
        return {name: c.keep for group, twin in homes for name, c in group.cells[twin].items()}

    def read(self, block: str, cell: str, runs: Indices | None = None) -> Array:
        """In a sweep: a cell or a score's sum in each run, or in those at the given positions."""
        group, _, twin = self._home(block)
        return group.read((group.sums[twin] | group.cells[twin])[cell], runs)

    def add(self, block: str, cell: str, amount: float) -> None:
        """In a sweep: move a cell in every run."""
        group, _, twin = self._home(block)
        group.memory[:, group.plan.rows[group.cells[twin][cell]]] += amount

    def states(self, runs: Indices | None = None) -> list[Array]:
        """In a sweep: each continuous state over its size at rest."""
        return [group.scaled(state, runs) for group in self._groups for state in group.states]

    # What is known before the first tick.

    def at_rest(self, signal: str) -> float:
        name = SignalName(signal)
        group, lane, twin = self._home(name.block)
        value = group.rest(group.network.signal(f"{twin}.{name.port}").value)
        return float(np.broadcast_to(value, group.lanes)[lane])

    def changes_near(self, block: str) -> list[Change]:
        """Those that events make in a block, and in all that is wired to it."""
        group, lane, _ = self._home(block)
        return group.network.systems[lane].changes

    def has_recycle(self, block: str) -> bool:
        substep = self._home(block)[0].plan.substep
        return bool(substep and substep.remember)

    def with_devices(self) -> set[str]:
        """The blocks of the systems that read or drive a device."""
        config = self.config
        ends = {*config.input, *(output.source.block for output in config.output.values())}
        every = (system.blocks for group in self._groups for system in group.network.systems)
        return {name for names in every if not ends.isdisjoint(names) for name in names}

    def start_on_devices(self) -> None:
        self.apply(w for name in self.with_devices() for w in self.writes_after_outage(name))
