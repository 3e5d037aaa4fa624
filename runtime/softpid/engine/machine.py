"""A config made ready to run, a tick at a time or many."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from softpid.blocks.keys import SignalName
from softpid.config import paths
from softpid.config.model import Config
from softpid.config.ticks import last_tick
from softpid.engine.building.network import Network
from softpid.engine.building.systems import alike, systems
from softpid.engine.group import RUNAWAY, Group
from softpid.engine.llvm import emit
from softpid.engine.memory import Place, ScanMemory
from softpid.engine.scores import TICK_POWER, Scores
from softpid.errors import InputError, placed
from softpid.graph.arrays import Array, Indices, Lanes, Mask
from softpid.graph.terms import Term

MAX_COAST = 10_000  # missed ticks that plants are taken through; for the rest they stand still


class Scan(NamedTuple):
    """What compiled code needs to run one part of a machine."""

    address: int
    memory: Array
    layout: int  # an address too
    tiles: int
    frame_size: int  # the numbers that one tick records
    slots: int  # those that may be written between ticks


class Machine(ScanMemory):
    """The compiled scan of a config, and its memory. Nothing is compiled until it first runs.

    `record` names the signals to trace; by default, all. In a `live` machine every setting may
    be written between ticks. `varied` maps paths to equally long arrays, and makes each position
    a run in its own lane. The signals in `statuses` have their quality and whether they are forced
    traced too, under `status_of`'s names. Scores use each loop's `score_on` signal; None leaves
    them out. `paced` is as `Network` takes it.
    """

    def __init__(
        self,
        config: Config,
        *,
        record: Iterable[str] | None = None,
        live: bool = False,
        varied: Mapping[str, ArrayLike] | None = None,
        score_on: str | None = "pv",
        endless: bool = False,
        statuses: Iterable[SignalName] = (),
        paced: Mapping[str, int] | None = None,
    ) -> None:
        self.varied = {spelled(config, p): np.asarray(v, float) for p, v in (varied or {}).items()}
        if self.varied:  # a feature that any run uses must be part of the shape
            config = config.with_values({p: _typical(v) for p, v in self.varied.items()})
        super().__init__(config, [], {})
        self.recorded: list[str] = config.signals() if record is None else [*record]
        known = set(config.signals(extras=True) if len(self.recorded) > 100 else ())
        self.recorded = [SignalName(k) if k in known else config.signal(k) for k in self.recorded]
        self.recorded += dict.fromkeys(name for wire in statuses for name in status_of(wire))
        self.next_tick = self.steps = 0
        self.last_tick: Lanes = math.inf
        if not (live or endless or config.duration is None):
            tick = self.varied.get("tick", config.tick)
            self.last_tick = last_tick(self.varied.get("duration", config.duration), tick)
        try:
            self._build(live, score_on, paced)
        except InputError as error:
            raise InputError(placed(config.source, error)) from None

    def _build(self, live: bool, score_on: str | None, paced: Mapping[str, int] | None) -> None:
        if any(block.is_from_script for block in self.config.blocks.values()):
            emit.forget_kernels()
        found = systems(self.config)
        shapes = [[system] for system in found] if self.varied else alike(self.config, found)
        for index, members in enumerate(shapes):
            for lane, system in enumerate(members):
                for name, twin in zip(system.blocks, members[0].blocks, strict=True):
                    self._places.setdefault(name, []).append(Place(index, lane, twin))
        wanted: list[dict[str, None]] = [{} for _ in shapes]
        for name in self.recorded:
            place, twin = self._twin(name)
            wanted[place.group][twin] = None
        for members, names in zip(shapes, wanted, strict=True):
            network = Network(self.config, members, live=live, varied=self.varied, paced=paced)
            self._groups.append(Group(network, names, self.last_tick, score_on))

    def revised(self, config: Config, blocks: Iterable[str]) -> "Machine | None":
        """Of one that has not run: a copy for a config in which these blocks have other numbers.

        None if those change more than the memory.
        """
        numbers: list[dict[Term, Lanes]] = [{} for _ in self._groups]
        for index, twin in {(p.group, p.twin) for name in blocks for p in self._places[name]}:
            numbers[index].update(self._groups[index].network.numbers_of(twin, config))
        groups = [group.revised(new) for group, new in zip(self._groups, numbers, strict=True)]
        other = copy(self)
        other.config, other._groups = config, [group for group in groups if group]
        other._settings = {}
        return other if all(groups) else None

    def _twin(self, signal: str) -> tuple[Place, str]:
        name = SignalName(signal)
        place = self._places[name.block][0]
        return place, f"{place.twin}.{name.port}".rstrip(".")

    def scans(self) -> list[Scan]:
        return [
            Scan(g.address, g.memory, g.layout.ctypes.data, g.tiles, g.frame_size, g.slots)
            for g in self._groups
        ]

    @property
    def frame_size(self) -> int:
        return sum(group.frame_size for group in self._groups)

    def columns(self) -> dict[str, int]:
        """Where each recorded signal is in a frame: one tick's traces, one after another."""
        starts = np.cumsum([0, *(group.frame_size for group in self._groups)]).tolist()
        columns = {}
        for signal in self.recorded:
            (index, lane, _), twin = self._twin(signal)
            group = self._groups[index]
            tile, place = divmod(lane, group.width)
            row = tile * len(group.columns) + group.columns[twin]
            columns[str(signal)] = starts[index] + row * group.width + place
        return columns

    def advance(self, count: int, *, threads: int = 1, lanes: Mask | None = None) -> "Trace":
        """Run `count` ticks, and return their rows.

        `lanes` is a mask of runs. The others may be left behind, and then must not run again.
        """
        start = self.next_tick, self.steps
        traces = [group.advance(*start, count, threads, lanes) for group in self._groups]
        self.next_tick += count
        self.steps += count
        return Trace(self, traces, self.next_tick - count)

    def finish(self, count: int) -> tuple["Trace", dict[str, Scores]]:
        """The rows that end a run, and its scores. The last row moves, but lasts no time."""
        first, scores, last = self.advance(count - 1), self.scores(), self.advance(1)
        for loop, own in scores.items():
            group, lane, twin = self._home(loop)
            own["travel"] = group.read(group.sums[twin]["travel"]).item(lane)
        arrays = [np.concatenate(parts) for parts in zip(first.arrays, last.arrays, strict=True)]
        return Trace(self, arrays, first.first_tick), scores

    def rehearsal(self) -> Callable[[int, int], Array]:
        """A call that gives the frame of a tick and its step, without running it for good."""
        frame = np.empty(self.frame_size)
        parts = np.split(frame, np.cumsum([group.frame_size for group in self._groups])[:-1])
        groups = [group.rehearsal(part) for group, part in zip(self._groups, parts, strict=True)]

        def rehearse(tick: int, step: int) -> Array:
            for group in groups:
                group(tick, step)
            return frame

        return rehearse

    def coast(self, missed: int) -> None:
        """As a live scan does: simulated plants go on, with every output held."""
        count = min(missed, MAX_COAST)
        self.next_tick += missed
        for group in self._groups:
            for step in range(count):
                group.coast(self.next_tick - count + step, self.steps + step)
        self.steps += count

    def set_clock(self, next_tick: int, steps: int) -> None:
        """Go on from another tick, as if the one before it had been run."""
        self.next_tick, self.steps = next_tick, steps
        for group in self._groups:
            if (row := group.plan.rows.get(group.network.last_scan)) is not None:
                group.memory[:, row] = next_tick - 1

    def _totals(self) -> list[dict[str, dict[str, Array]]]:
        return [
            {
                loop: {k: g.read(c) * g.network.tick_length ** TICK_POWER[k] for k, c in s.items()}
                for loop, s in g.sums.items()
            }
            for g in self._groups
        ]

    def swept_scores(self) -> dict[str, dict[str, Array]]:
        """With `varied`: each loop's scores so far, in each run."""
        totals = self._totals()
        return {loop: totals[self._places[loop][0].group][loop] for loop in self.config.scored}

    def scores(self) -> dict[str, Scores]:
        """Each loop's scores so far."""
        totals, scores = self._totals(), {}
        for loop in self.config.scored:
            index, lane, twin = self._places[loop][0]
            own = totals[index].get(twin, {})
            scores[loop] = cast(Scores, {name: lanes.item(lane) for name, lanes in own.items()})
        return scores

    def watched_states(self) -> tuple[Indices, Array]:
        """The address of each continuous state, and the size at which it has run away."""
        places, limits = [np.zeros(0, np.intp)], [np.zeros(0)]
        for group in self._groups:
            for state in group.states:
                index = [group.index(group.plan.rows[state], lane) for lane in range(group.lanes)]
                places.append(group.memory.ctypes.data + 8 * np.array(index))
                limits.append(np.broadcast_to(RUNAWAY * group.size_of(state), group.lanes))
        return np.concatenate(places), np.concatenate(limits)

    def diverged(self) -> list[str]:
        """The blocks whose state has run away; with `varied`, in any run."""
        found: list[str] = []
        for group in self._groups:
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
        (index, lane, _), twin = self.machine._twin(signal)
        group = self.machine._groups[index]
        tiles = self.arrays[index][:, :, group.columns[twin]]
        if self.machine.varied:
            return tiles.reshape(len(tiles), -1)[:, : group.lanes]
        return tiles[:, lane // group.width, lane % group.width]

    def last_frame(self) -> Array:
        """In the order of `Machine.columns`."""
        return np.concatenate([array[-1].ravel() for array in self.arrays])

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
