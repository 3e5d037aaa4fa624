"""Simulate a config, to its end or a tick at a time."""

import csv
from collections.abc import Collection, Iterable, Iterator, Mapping, Sized
from dataclasses import asdict
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict, cast

import numpy as np

from softpid.blocks.keys import SignalName
from softpid.blocks.loop.loop_table import DEVIATION_HINT
from softpid.blocks.loop.relay_table import WATCHED, Relay
from softpid.blocks.plants.plant import PlantBlock
from softpid.config.loading import ConfigLike, config_of
from softpid.config.model import Config
from softpid.config.text import replacing
from softpid.engine.machine import Machine, status_of
from softpid.engine.reuse import machine_for
from softpid.engine.scores import Scores
from softpid.errors import DivergedError, InputError, log, placed, show_duration
from softpid.graph.arrays import Array
from softpid.plotting import PlotPath
from softpid.simulation.plots import plot_run
from softpid.simulation.step_watcher import StepWatcher
from softpid.step_measures import StepResponse
from softpid.viewing import Columns, Rows, data_frame, scalars

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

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


class Result(Columns):
    """A simulation's signals by name, as arrays that go with `time`, and each loop's scores.

    For example:

        result = softpid.simulate("heated_tank.toml")
        print(result["TIC101.pv"].max(), result.loops["TIC101"]["iae"])
        frame, figure = result.to_frame(), result.plot()
    """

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

    def _view(self) -> tuple[str, Rows]:
        span = show_duration(self.ticks * self.config.tick)
        title = f"{self.config.name}: {len(self)} signals over {span}, in {self.ticks:,} ticks"
        return title, [{"loop": name, **scalars(scores)} for name, scores in self.loops.items()]

    def to_frame(self) -> "pandas.DataFrame":
        """A column for each signal, with the time in seconds as the index."""
        return data_frame(self._signals).set_axis(self.time).rename_axis("time")

    def plot(self, path: PlotPath = None) -> "Figure":
        """Draw each loop's PV, setpoint and output. A `path` saves it too."""
        return plot_run(self.config, self.time, self, path)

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


def simulate(config: ConfigLike, signals: Iterable[str] | None = None) -> Result:
    """Run a config for its duration. `signals` names those to keep: by default all, `()` none.

    For example:

        result = softpid.simulate("heated_tank.toml", ["TIC101.pv"])
    """
    config = config_of(config)
    signals = [signals] if isinstance(signals, str) else signals
    kept = config.signals() if signals is None else [str(config.signal(name)) for name in signals]
    if signals is None:
        kept += dict.fromkeys(f"{name}.{port}" for name in tested(config) for port in Relay.PORTS)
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
    watched += [f"{name}.{port}" for name in tested(config) for port in WATCHED]
    machine = machine_for(config, [*dict.fromkeys([*kept, *watched])], statuses)
    steps, referees = StepWatcher(machine), referees_for(machine) if tested(config) else None
    arrays = {name: np.empty(rows) for name in (*kept, *qualities)}
    chunk = max(max(_CHUNK_BYTES, machine.size // 4) // max(8 * machine.frame_size, 64), 1)
    while (start := machine.next_tick) < rows:
        count = min(referees.stride(chunk) if referees else chunk, rows - start)
        if start + count < rows:
            trace = machine.advance(count)
        else:
            trace, scores = machine.finish(count)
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
    return Result(config, arrays, loop_results(scores, steps))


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


def tested(config: Config) -> list[str]:
    """The loops in which an event starts a relay test."""
    return [change.block for change in config.changes if change.key == "relay.start"]


def referees_for(machine: Machine) -> "Referees":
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
    return diverged(machine)


def diverged(machine: Machine) -> DivergedError:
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
