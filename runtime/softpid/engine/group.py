"""One compiled shape, with the memory of all its lanes."""

import math
from collections.abc import Callable, Iterable, Mapping
from copy import copy
from functools import cached_property, partial

import numpy as np

from softpid.blocks.keys import Setting
from softpid.engine import scores
from softpid.engine.building.evaluate import is_same
from softpid.engine.building.network import Network, stack
from softpid.engine.building.rest import find_rest
from softpid.engine.compiling.assemble import assemble
from softpid.engine.llvm import emit, event_table, native
from softpid.engine.threads import share
from softpid.errors import InputError, show_duration
from softpid.graph.arrays import Array, Indices, Lanes, Mask
from softpid.graph.terms import Cell, Term

MAX_BYTES = 2**30
RUNAWAY = 1e12  # times a state's size at rest


class Group:
    """Memory is [tile, row, lane]. A few lanes get a tile each, and run as scalars."""

    def __init__(
        self, network: Network, record: Iterable[str], last_tick: Lanes, score_on: str | None
    ) -> None:
        self.network, self.lanes = network, network.lanes
        self.width = native.vector_lanes() if self.lanes >= 4 else 1
        self.tiles = -(-self.lanes // self.width)
        self.columns = {name: column for column, name in enumerate(dict.fromkeys(record))}
        self.rest = find_rest(network)
        last = Cell(last_tick, setting=True) if np.isfinite(last_tick).any() else None
        self.sums = {
            name: scores.sums(network.signals, name, last, score_on, "setpoint" in block.drivers())
            for name, block in network.blocks.items()
            if score_on and block.OUTPUT_CELL
        }
        keep = [cell for cells in self.sums.values() for cell in cells.values()]
        recorded = [network.signal(name) for name in self.columns]
        self.plan, self.states = assemble(network, self.rest, recorded, keep)

        self._state_rows = [self.plan.rows[state] for state in self.states]
        self._built_in = set(self.rest.asked)  # values at rest that the plan has taken over

        self.event_row = row = len(self.plan.rows) + 1
        self.event_count = len(network.systems[0].changes)
        row += event_table.SIZE * self.event_count
        rings = []
        for ring in self.plan.rings:
            rings += [row, ring.rows - 1]
            row += ring.rows
        writable = len(network.handles) + len(network.slopes) + self.event_count
        self.slots = self.lanes * writable + self.tiles
        self.frame_size = self.tiles * len(self.columns) * self.width
        self._memory: Array | None = None
        self.size = row * self.tiles * self.width * 8
        if self.size > MAX_BYTES:
            raise InputError(self._too_large())
        self.layout = np.array(
            [row, self.tiles, self.event_row, self.event_count, *rings], np.int64
        )

    def _too_large(self) -> str:
        need = f"{self.size / 2**30:.3g} GB, above the limit of {MAX_BYTES / 2**30:g} GB"
        ring = max(self.plan.rings, key=lambda ring: ring.length, default=None)
        if ring is None or ring.rows < self.event_row:
            return f"{self.lanes:,} runs at once need {need}; take fewer at a time"
        tick = show_duration(float(np.min(self.network.tick_length)))
        return (
            f"{self.network.config.path_of(ring.owner)}: its dead time at a tick of {tick} needs "
            f"{need}; lengthen the tick, or check the dead time's unit"
        )

    @property
    def memory(self) -> Array:
        return self.set_up(1) if self._memory is None else self._memory

    def set_up(self, threads: int) -> Array:
        """Make the memory, at rest, unless it is there already."""
        if self._memory is not None:
            return self._memory
        memory = _aligned((self.tiles, int(self.layout[0]), self.width))
        first: list[tuple[int, int, Lanes]] = [(0, 1, -1.0)]  # settings are prepared on tick 0
        first += [(row, 1, self.rest(cell)) for cell, row in self.plan.rows.items()]
        first += [(row, 1, value) for row, value in enumerate(self._event_table(), self.event_row)]
        rings = zip(self.plan.rings, self.layout[4::2], strict=True)
        first += [(row, ring.rows, ring.rest) for ring, row in rings]
        tile, uneven = np.zeros(memory.shape[1:]), []
        for row, count, value in first:
            if np.ndim(value):
                uneven.append((slice(row, row + count), self._tiled(value)[:, None]))
            else:
                tile[row : row + count] = value

        def fill(tiles: range) -> None:
            part = slice(tiles.start, tiles.stop)
            memory[part] = tile
            for rows, values in uneven:
                memory[part, rows] = values[part]

        share(fill, self.tiles, threads, 4)
        self._memory = memory
        return memory

    def _tiled(self, value: Lanes) -> Array:
        padded = np.pad(value, (0, self.tiles * self.width - self.lanes), "edge")
        return padded.reshape(self.tiles, self.width)

    def revised(self, numbers: Mapping[Term, Lanes]) -> "Group | None":
        """Of one that has not run: a copy with other numbers, or None if it must be built anew."""
        memory, _ = self.memory, self.address
        numbers = {cell: new for cell, new in numbers.items() if not is_same(new, self.rest(cell))}
        rest, changed = self.rest.revised(numbers)
        if not changed.isdisjoint(self._built_in) or (changed and rest.has_given_up):
            return None
        other = copy(self)
        other.rest, other._memory = rest, _aligned(memory.shape)
        other._memory[:] = memory
        for cell in changed & self.plan.rows.keys():
            value = rest(cell)
            other._memory[:, self.plan.rows[cell]] = self._tiled(value) if np.ndim(value) else value
        return other

    def _event_table(self) -> list[Lanes]:
        network, rows = self.network, self.plan.rows
        table: list[Lanes] = []
        for alike in zip(*(system.changes for system in network.systems), strict=True):
            key = alike[0].block, alike[0].key
            handle, slope = network.handles[key], network.slopes.get(key)
            given = [network.config.event[change.event] for change in alike]
            at, over, to = (
                network.varied.get(f"event.{alike[0].event}.{part}", stack(values))
                for part, values in (
                    ("at", [event.at for event in given]),
                    ("over", [event.over for event in given]),
                    ("to", [handle.encode(change.value) for change in alike]),
                )
            )
            table += [rows[handle.cell], 0 if slope is None else rows[slope]]
            table += [
                at / network.tick_length,
                over / network.tick_length,
                to,
                0,
                event_table.WAITING,
            ]
        return table

    @cached_property
    def source(self) -> tuple[str, dict[str, native.Routine], str]:
        """The scan's text, the routines that it calls, and its entry."""
        return emit.source(self.plan, self.width)

    @cached_property
    def address(self) -> int:
        """Of the compiled scan."""
        return native.load(*self.source)

    def coast(self, tick: int, step: int) -> None:
        """One tick on which the blocks hold their outputs."""
        self._bound(self.memory, self._spare_trace, tick, step, 1, False)(range(self.tiles))

    def rehearsal(self, trace: Array) -> Callable[[int, int], None]:
        """A call that traces one tick, given with its step, and leaves the memory as it is."""
        memory, spare, scan = self.memory, _aligned(self.memory.shape), emit.SCAN(self.address)
        pointers = [array.ctypes.data for array in (spare, self.layout, trace)]

        def rehearse(tick: int, step: int) -> None:
            spare[...] = memory
            scan(*pointers, tick, step, 1, 0, self.tiles, True)

        return rehearse

    @cached_property
    def _spare_trace(self) -> Array:
        return self.new_trace(1)

    def _bound(
        self, memory: Array, trace: Array, tick: int, step: int, count: int, running: bool = True
    ) -> Callable[[range], None]:
        pointers = (array.ctypes.data for array in (memory, self.layout, trace))
        scan = partial(emit.SCAN(self.address), *pointers, tick, step, count)
        return lambda tiles: scan(tiles.start, tiles.stop, running)

    def advance(self, tick: int, step: int, count: int, threads: int, lanes: Mask | None) -> Array:
        """Run every lane, or at least those of a mask, and return the trace."""
        trace, memory = self.new_trace(count), self.set_up(threads)
        if lanes is None or self.columns or 2 * np.count_nonzero(lanes) > self.lanes:
            share(self._bound(memory, trace, tick, step, count), self.tiles, threads)
            return trace
        # A few scattered lanes run packed together, so that their neighbours cost nothing.
        wanted = np.flatnonzero(lanes)
        wanted = np.resize(wanted, (-(-len(wanted) // self.width), self.width))
        tile, place = np.divmod(wanted, self.width)
        packed = _aligned((len(wanted), *memory.shape[1:]))
        packed[:] = memory[tile, :, place].transpose(0, 2, 1)
        packed[:, 0] = -1.0  # each tile works out anew when its next event is due
        share(self._bound(packed, trace, tick, step, count), len(packed), threads)
        memory[tile, :, place] = packed.transpose(0, 2, 1)
        memory[tile, 0] = -1.0
        return trace

    def new_trace(self, count: int) -> Array:
        return np.empty((count, self.tiles, len(self.columns), self.width))

    def read(self, cell: Term, lanes: Indices | None = None) -> Array:
        """A cell's value in each lane, or in those at the given positions."""
        values = self.memory[:, self.plan.rows[cell]]
        if lanes is None:
            return values.flatten()[: self.lanes]
        return values[np.divmod(lanes, self.width)]

    def index(self, row: int, lane: int) -> int:
        """Where a number is in `memory.flat`."""
        tile, place = divmod(lane, self.width)
        return (tile * int(self.layout[0]) + row) * self.width + place

    def writes(self, block: str, key: str, lane: int, value: Setting) -> list[tuple[int, float]]:
        """What to store where, to set a key between two ticks."""
        handle = self.network.handles[block, key]
        row = self.plan.rows[handle.cell]
        stores = [(self.index(row, lane), float(handle.encode(value)))]
        if handle.cell.setting:
            stores.append((self.index(0, lane - lane % self.width), -1.0))
        if (slope := self.network.slopes.get((block, key))) is not None:
            stores.append((self.index(self.plan.rows[slope], lane), 0.0))
        for i, change in enumerate(self.network.systems[0].changes):
            status = self.index(self.event_row + i * event_table.SIZE + event_table.STATUS, lane)
            if change[1:3] == (block, key) and self.memory.flat[status] == event_table.RAMPING:
                stores.append((status, event_table.DONE))
        return stores

    def size_of(self, state: Cell) -> Array:
        return np.asarray(np.maximum(np.abs(self.rest(state)), 1.0))

    def scaled(self, state: Cell, lanes: Indices | None = None) -> Array:
        """A state as `read` gives it, over its size at rest."""
        size = self.size_of(state)
        if lanes is not None and np.ndim(size):
            size = size[lanes]
        return np.asarray(self.read(state, lanes) / size)

    def runaways(self) -> Mapping[str, Mask]:
        """By block, the lanes in which a continuous state has run away. It is empty if none has."""
        found: dict[str, Mask] = {}
        if (np.abs(self.memory[:, self._state_rows]) < RUNAWAY).all():  # as is usual, and quick
            return found
        for state in self.states:
            found[state.owner] = ran_away(self.scaled(state)) | found.get(state.owner, False)
        return found

    @cached_property
    def cells(self) -> dict[str, dict[str, Cell]]:
        """By block and by name, each number that is remembered between ticks."""
        cells: dict[str, dict[str, Cell]] = {block: {} for block in self.network.blocks}
        for cell in (cell for cell in self.network.cells if cell in self.plan.rows):
            if cells[cell.owner].setdefault(cell.name, cell) is not cell:
                raise TypeError("two cells of a block have the same name; give each unit a label")
        return cells


def ran_away(scaled: Array) -> Mask:
    return ~(np.abs(scaled) < RUNAWAY)  # NaN too


def _aligned(shape: tuple[int, ...]) -> Array:
    """Uninitialised memory in which no vector straddles two cache lines."""
    raw = np.empty(math.prod(shape) + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + len(raw) - 8].reshape(shape)
