"""Simulate a config, to its end or a tick at a time."""

import csv
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sized
from dataclasses import asdict
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict, cast

import numpy as np

from softpid.blocks.block import leaves, lookup
from softpid.blocks.keys import SignalName
from softpid.blocks.loop.loop_table import DEVIATION_HINT
from softpid.blocks.loop.relay_table import WATCHED, Relay
from softpid.blocks.plants.plant import PlantBlock
from softpid.config.fault_codes import FaultCodes
from softpid.config.model import Config
from softpid.config.text import replacing
from softpid.engine.machine import Machine, Trace, status_of
from softpid.engine.scores import Scores
from softpid.errors import DivergedError, InputError, log, placed, show_duration
from softpid.graph.arrays import Array
from softpid.simulation.plots import plot_run
from softpid.simulation.step_watcher import StepWatcher
from softpid.step_measures import StepResponse

if TYPE_CHECKING:
    from softpid.tuning.autotune.referee import Referees

MAX_TRACE_BYTES = 2**30
_CHUNK_BYTES = 2**22


class StepMeasures(TypedDict):
    """A `StepResponse`, as results give it."""

    at: float
    size: float
    overshoot: float | None
    decay_ratio: float | None
    rise_time: float | None
    response_time: float | None
    period: float | None
    offset: float


class LoopResult(Scores):
    steps: list[StepMeasures]


class Result(Mapping[str, Array]):
    """A simulation's signals by name, as arrays that go with `time`, and each loop's scores."""

    def __init__(
        self, config: Config, signals: dict[str, Array], loops: dict[str, LoopResult]
    ) -> None:
        self.config = config
        self.ticks = config.ticks
        self.loops = loops
        self._signals = signals

    @property
    def time(self) -> Array:
        """Seconds, from 0 to the duration."""
        return np.arange(self.ticks + 1, dtype=np.float64) * self.config.tick

    def __getitem__(self, signal: str) -> Array:
        try:
            return self._signals[signal if signal in self._signals else self.config.signal(signal)]
        except InputError as error:
            raise KeyError(str(error)) from None

    def __iter__(self) -> Iterator[str]:
        return iter(self._signals)

    def __len__(self) -> int:
        return len(self._signals)

    def plot(self, path: str | Path) -> None:
        """Draw each loop's PV, setpoint and output to a .png, .svg or .pdf file."""
        plot_run(self.config, self.time, self, path)

    def to_csv(self, path: str | Path) -> None:
        """Write `time` in seconds and a column for each signal."""
        columns = [self.time.round(12), *self._signals.values()]
        rows = max(_CHUNK_BYTES // (32 * len(columns)), 1)
        with replacing(Path(path)) as draft, draft.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(["time", *self._signals])
            for start in range(0, self.ticks + 1, rows):
                writer.writerows(
                    np.column_stack([c[start : start + rows] for c in columns]).tolist()
                )


def simulate(config: Config, *, signals: Iterable[str] | None = None) -> Result:
    """Run a config for its duration. `signals` names those to keep: by default all, `()` none."""
    signals = [signals] if isinstance(signals, str) else signals
    kept = config.signals() if signals is None else [str(config.signal(name)) for name in signals]
    if signals is None:
        kept += dict.fromkeys(f"{name}.{port}" for name in _tested(config) for port in Relay.PORTS)
    return traced(config, kept)


def check_trace(config: Config, kept: Sized) -> None:
    rows = config.ticks + 1
    if rows * len(kept) * 8 > MAX_TRACE_BYTES:
        raise InputError(
            f"{config.source or 'config'}: a trace of {rows:,} rows and {len(kept):,} signals "
            f"needs {rows * len(kept) * 8 / 2**30:.3g} GB, above the limit of 1 GB; shorten the "
            "duration, lengthen the tick, or keep fewer signals (no --csv or --plot keeps none)"
        )


def traced(config: Config, kept: list[str], statuses: Collection[SignalName] = ()) -> Result:
    """The signals in `statuses` are kept with their quality, under `status_of`'s name."""
    rows, qualities = config.ticks + 1, [status_of(wire)[0] for wire in statuses]
    check_trace(config, [*kept, *qualities])
    for place in islice(config.link_changes, 1):
        log.warning("the faults of %s.link act on messages, and a simulation sends none", place)
    if config.input:
        log.warning(
            "no readings reach [input.%s] in a simulation; use `run` or `test`",
            next(iter(config.input)),
        )
    # Plants that no loop reads must still be watched for running away.
    watched = [f"{name}.pv" for name in config.scored]
    watched += [f"{name}.{[*plant.ports][-1]}" for name, plant in _unread_plants(config).items()]
    watched += [f"{name}.{port}" for name in _tested(config) for port in WATCHED]
    machine = Machine(config, record=dict.fromkeys([*kept, *watched]), statuses=statuses)
    steps, referees = StepWatcher(machine), _referees(machine) if _tested(config) else None
    arrays = {name: np.empty(rows) for name in (*kept, *qualities)}
    chunk = max(max(_CHUNK_BYTES, machine.size // 4) // max(8 * machine.frame_size, 64), 1)
    while (start := machine.next_tick) < rows:
        count = min(referees.stride(chunk) if referees else chunk, rows - start)
        trace = machine.advance(count)
        if machine.diverged():
            raise _find_divergence(config, machine.recorded, start, count)
        steps.watch(trace, start, count)
        if referees:
            referees.watch(trace)
        for name, array in arrays.items():
            array[start : start + count] = trace[name]
    for name in filter(partial(_is_pinned_at_zero, machine), config.loop):
        log.warning(
            "loop.%s: it rests with its PV and output at 0, and neither can go lower. If these "
            "are changes from a steady state, %s",
            name,
            DEVIATION_HINT,
        )
    return Result(config, arrays, loop_results(machine.scores(), steps))


def loop_results(scores: Mapping[str, Scores], steps: StepWatcher) -> dict[str, LoopResult]:
    responses = steps.responses()
    return {
        name: LoopResult(**sums, steps=[*map(_measures, responses.get(name, []))])
        for name, sums in scores.items()
    }


def _is_pinned_at_zero(machine: Machine, name: str) -> bool:
    """As a textbook's loop is, which is written in deviation variables."""
    loop = machine.config.loop[name]
    if loop.deviation or loop.mode != "auto" or loop.setpoint != 0 or loop.sensor.range[0] != 0:
        return False
    rises = any(c[1:3] == (name, "setpoint") for c in machine.config.changes)
    at_zero = all(abs(machine.at_rest(f"{name}.{port}")) < 1e-6 for port in ("pv", "out"))
    return at_zero and (not rises or machine.scores()[name]["time_saturated"] > 0)


def _tested(config: Config) -> list[str]:
    """The loops in which an event starts a relay test."""
    return [change.block for change in config.changes if change.key == "relay.start"]


def _referees(machine: Machine) -> "Referees":
    from softpid.tuning.autotune.referee import Referees

    return Referees(machine)


def _measures(response: StepResponse) -> StepMeasures:
    return cast(StepMeasures, asdict(response))


def _unread_plants(config: Config) -> dict[str, PlantBlock]:
    read = {loop.pv.block for loop in config.loop.values() if isinstance(loop.pv, SignalName)}
    return {name: plant for name, plant in config.plant.items() if name not in read}


def _find_divergence(config: Config, record: list[str], good: int, count: int) -> DivergedError:
    """Run again, to find the tick. That is cheaper than checking on every tick of every run."""
    machine = Machine(config, record=record)
    while machine.next_tick < good:
        machine.advance(min(count, good - machine.next_tick))
    while count > 1:  # bisect, going back to the last good memory
        saved = machine.copy()
        machine.advance(half := count // 2)
        if machine.diverged():
            machine.restore(saved)
            machine.next_tick = machine.steps = machine.steps - half
        count = half if machine.next_tick == good else count - half
        good = machine.next_tick
    machine.advance(1)
    return _diverged(machine)


def _diverged(machine: Machine) -> DivergedError:
    config = machine.config
    time = machine.next_tick * config.tick
    where = ", ".join(map(config.path_of, machine.diverged()[:5]))
    when = f"{time:.6g} s ({show_duration(time)})" if time >= 120 else f"{time:.6g} s"
    problem = (
        f"the simulation diverged in {where} at t = {when}; the plant is unstable and no loop "
        "holds it, or it is too stiff for this tick. Check the loop's action, tuning and limits, "
        "and the plant's numbers"
    )
    return DivergedError(placed(config.source, problem))


class Simulation:
    """A simulation that its caller advances, and whose settings may change between ticks."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self._machine = Machine(config, record=config.signals(extras=True), live=True)
        self._blocks = dict(config.blocks)
        self._codes = {name: FaultCodes(name) for name in config.input}
        self._last: Trace | None = None
        self._referees = _referees(self._machine) if _tested(config) else None

    @property
    def time(self) -> float:
        """Of the tick that was run last, in seconds."""
        return max(self._machine.next_tick - 1, 0) * self.config.tick

    @property
    def loops(self) -> dict[str, Scores]:
        """Each loop's scores so far."""
        return self._machine.scores()

    def step(self, ticks: int = 1) -> None:
        """Run the next tick, or several. The first is at t = 0."""
        if ticks < 1:
            raise InputError(f"ticks must be 1 or more, not {ticks}")
        while ticks:
            count = min(self._referees.stride(1000) if self._referees else 1000, ticks)
            self._last, ticks = self._machine.advance(count), ticks - count
            if self._machine.diverged():
                raise _diverged(self._machine)
            if self._referees:
                self._referees.watch(self._last)

    def __getitem__(self, signal: str) -> float:
        """A signal's value on the last tick."""
        if self._last is None:
            raise InputError("there are no values before the first step()")
        return float(self._last[self.config.signal(signal)][-1])

    def set(self, path: str, value: object) -> None:
        """Change a value from the next tick on, as an event would."""
        name, key = self.config.locate(path)
        if value is None and ("." not in key or key == "pid.bias"):
            raise InputError(f"{path}: must be a value; only a gain or a limit can be left out")
        block = self.config.changed_block(name, self._blocks[name], {key: value})
        new = lookup(block, key)
        parts = list(leaves(new, key + ".")) if isinstance(new, tuple | list) else [(key, new)]
        if any(isinstance(item, SignalName) for _, item in parts):
            raise InputError(f"{path}: the wiring cannot change during a run")
        self._machine.apply([w for k, v in parts for w in self._machine.writes(name, k, v)])
        self._blocks[name] = block
        if key == "relay.start":
            self._referees = self._referees or _referees(self._machine)
            self._referees.expect(name, self._machine.next_tick)

    def feed(self, name: str, reading: float) -> None:
        """Give an `[input]` a new reading, as a device would. NaN and infinity are ignored.

        A probe's fault code makes the input bad. An input that scales or reads words takes the
        result here, which is never such a code.
        """
        if name not in self.config.input:
            raise InputError(f"there is no [input.{name}]")
        keys, writes = self.config.input[name], self._machine.writes
        if not (keys.range or keys.on) and self._codes[name].is_fault(self.config, reading):
            self._machine.apply([*writes(name, "reading", math.nan), *writes(name, "failed", 1.0)])
        else:
            self._machine.apply(writes(name, "reading", reading))
