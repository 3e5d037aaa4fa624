"""A config made ready to run, a tick at a time or many."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from softpid.blocks.keys import SignalName
from softpid.config import paths
from softpid.config.model import Config
from softpid.engine.building.network import Network
from softpid.engine.building.systems import alike, systems
from softpid.engine.group import Group
from softpid.engine.scores import TICK_POWER
from softpid.errors import InputError
from softpid.graph.arrays import Array


class Place(NamedTuple):
    """Where a block runs: its group and lane, and the name of its twin in the group's network."""

    group: int
    lane: int
    twin: str


class Write(NamedTuple):
    """Store `value` at `machine.groups[group].memory.flat[index]`."""

    group: int
    index: int  # type: ignore[assignment]
    value: float


class Machine:
    """The compiled scan of a config, and its memory. Nothing is compiled until it first runs.

    `record` names the signals to trace; by default, all. In a `live` machine every setting may
    be written between ticks. `varied` maps paths to equally long arrays, and makes each position
    a run in its own lane. The signals in `statuses` have their quality and whether they are forced
    traced too, under `status_of`'s names. Scores use each loop's `score_on` signal; None leaves
    them out.
    """

    def __init__(
        self,
        config: Config,
        *,
        record: Iterable[str] | None = None,
        live: bool = False,
        varied: Mapping[str, Any] | None = None,
        score_on: str | None = "pv",
        endless: bool = False,
        statuses: Iterable[SignalName] = (),
    ) -> None:
        self.varied = {spelled(config, p): np.asarray(v, float) for p, v in (varied or {}).items()}
        if self.varied:  # a feature that any run uses must be part of the shape
            config = config.with_values({p: _typical(v) for p, v in self.varied.items()})
        self.config = config
        self.recorded: list[str] = (
            config.signals() if record is None else [*map(config.signal, record)]
        )
        self.recorded += dict.fromkeys(name for wire in statuses for name in status_of(wire))
        self.next_tick = self.steps = 0
        self.last_tick: Any = math.inf
        if not (live or endless or config.duration is None):
            span = self.varied.get("duration", config.duration) / self.varied.get(
                "tick", config.tick
            )
            self.last_tick = np.floor(span * (1 + 1e-12) + 1e-9)
        try:
            self._build(live, score_on)
        except InputError as error:
            raise InputError(f"{config.source}: " * bool(config.source) + str(error)) from None

    def _build(self, live: bool, score_on: str | None) -> None:
        found = systems(self.config)
        shapes = [[system] for system in found] if self.varied else alike(self.config, found)
        self.places: dict[str, list[Place]] = {}
        for index, members in enumerate(shapes):
            for lane, system in enumerate(members):
                for name, twin in zip(system.blocks, members[0].blocks, strict=True):
                    self.places.setdefault(name, []).append(Place(index, lane, twin))
        wanted: list[dict[str, None]] = [{} for _ in shapes]
        for name in self.recorded:
            place, twin = self._twin(name)
            wanted[place.group][twin] = None
        networks = (Network(self.config, m, live=live, varied=self.varied) for m in shapes)
        self.groups = [
            Group(network, names, self.last_tick, score_on)
            for network, names in zip(networks, wanted, strict=True)
        ]

    def _twin(self, signal: str) -> tuple[Place, str]:
        name = SignalName(signal)
        place = self.places[name.block][0]
        return place, f"{place.twin}.{name.port}".rstrip(".")

    def column(self, signal: str) -> tuple[int, int, int, int]:
        """Where a recorded signal is in a trace: its group, tile, column and place in the tile."""
        place, twin = self._twin(signal)
        group = self.groups[place.group]
        return place.group, place.lane // group.width, group.columns[twin], place.lane % group.width

    def advance(self, count: int, *, threads: int = 1, lanes: Any = None) -> "Trace":
        """Run `count` ticks, and return their rows.

        `lanes` is a mask of runs. The others may be left behind, and then must not run again.
        """
        traces = [g.advance(self.next_tick, self.steps, count, threads, lanes) for g in self.groups]
        self.next_tick += count
        self.steps += count
        return Trace(self, traces, self.next_tick - count)

    def can_write(self, block: str, key: str) -> bool:
        place = self.places[block][0]
        return (place.twin, key) in self.groups[place.group].network.handles

    def writable(self, block: str) -> list[str]:
        """The keys of a block that can be written between ticks."""
        place = self.places[block][0]
        return [k for twin, k in self.groups[place.group].network.handles if twin == place.twin]

    def is_set(self, block: str, key: str, value: Any) -> bool:
        """Whether a value differs from what stands for a key that is left out."""
        place = self.places[block][0]
        handle = self.groups[place.group].network.handles[place.twin, key]
        return bool(handle.encode(value) != handle.absent)

    def writes(self, block: str, key: str, value: Any) -> list[Write]:
        """The stores that set a block's key to a checked value; None stands for "left out"."""
        if not self.can_write(block, key):
            raise InputError(f"{self.config.path_of(block)}.{key} cannot change during a run")
        return [
            Write(place.group, index, number)
            for place in self.places[block]
            for index, number in self.groups[place.group].writes(place.twin, key, place.lane, value)
        ]

    def apply(self, writes: Iterable[Write]) -> None:
        for group, index, value in writes:
            self.groups[group].memory.flat[index] = value

    def is_setting(self, block: str, key: str) -> bool:
        """Whether a writable key is a setting, and not a cell that the scan writes too."""
        place = self.places[block][0]
        return self.groups[place.group].network.handles[place.twin, key].cell.setting

    def place_of(self, block: str, key: str) -> tuple[int, int]:
        """The group of a writable key, and its index in that group's `memory.flat`."""
        place = self.places[block][0]
        group = self.groups[place.group]
        cell = group.network.handles[place.twin, key].cell
        return place.group, group.index(group.program.rows[cell], place.lane)

    def setting(self, block: str, key: str) -> float | str | None:
        """The present value of a key that can be written, after events and commands."""
        number, index = self.place_of(block, key)
        group = self.groups[number]
        words = group.network.handles[self.places[block][0].twin, key].words
        value = float(group.memory.flat[index])
        return words[int(value)] if words else value if math.isfinite(value) else None

    def with_devices(self) -> set[str]:
        """The blocks of the systems that read or drive a device."""
        config = self.config
        ends = {*config.input, *(output.source.block for output in config.output.values())}
        every = (system.blocks for group in self.groups for system in group.network.systems)
        return {name for names in every if not ends.isdisjoint(names) for name in names}

    def writes_after_outage(self, block: str) -> list[Write]:
        """The stores that a block wants whenever its devices have been without the run."""
        wanted = self.config.blocks[block].AFTER_OUTAGE.items()
        return [write for key, value in wanted for write in self.writes(block, key, value)]

    def start_on_devices(self) -> None:
        self.apply(w for name in self.with_devices() for w in self.writes_after_outage(name))

    def scores(self) -> dict[str, dict[str, Any]]:
        """Each loop's scores so far: floats or, with `varied`, an array of runs."""
        totals = {
            (index, loop, name): group.read(cell) * group.network.tick_length ** TICK_POWER[name]
            for index, group in enumerate(self.groups)
            for loop, cells in group.sums.items()
            for name, cell in cells.items()
        }
        result: dict[str, dict[str, Any]] = {}
        for loop in self.config.loop:
            index, lane, twin = self.places[loop][0]
            names = self.groups[index].sums.get(twin, ())
            values = {name: totals[index, twin, name] for name in names}
            result[loop] = values if self.varied else {k: float(v[lane]) for k, v in values.items()}
        return result

    def diverged(self) -> list[str]:
        """The blocks whose state has run away; with `varied`, in any run."""
        found: list[str] = []
        for group in self.groups:
            members = group.network.systems
            for twin, lanes in group.runaways().items():
                position = members[0].blocks.index(twin)
                lost = np.flatnonzero(lanes.any() if self.varied else lanes).tolist()
                found += [members[i].blocks[position] for i in lost]
        return list(dict.fromkeys(found))


class Trace(Mapping[str, Array]):
    """Rows of recorded signals: [tick] or, with `varied`, [tick, run]."""

    def __init__(self, machine: Machine, arrays: Sequence[Array], first_tick: int) -> None:
        self.machine, self.arrays, self.first_tick = machine, arrays, first_tick

    def __getitem__(self, signal: str) -> Array:
        index, tile, column, place = self.machine.column(signal)
        array = self.arrays[index]
        if self.machine.varied:
            return array[:, :, column].reshape(len(array), -1)[
                :, : self.machine.groups[index].lanes
            ]
        return array[:, tile, column, place]

    def __iter__(self) -> Iterator[str]:
        return iter(self.machine.recorded)

    def __len__(self) -> int:
        return len(self.machine.recorded)


def status_of(wire: SignalName) -> tuple[str, str]:
    """The names under which a signal's quality, and whether it is forced, are traced."""
    return f"{wire.block}.{wire.port}:quality", f"{wire.block}.{wire.port}:forced"


def spelled(config: Config, path: str) -> str:
    """A path in the config's own spelling."""
    return ".".join(paths.assign(config, config.to_dict(), paths.split(path), 0))


def _typical(values: Array) -> float:
    return float(values[np.argmax(values != 0)])
