"""Repeat the runs in a history file, check them against the record, and export them."""

import csv
import json
import math
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from softpid.config.text import replacing
from softpid.errors import InputError
from softpid.graph.arrays import Array, Indices
from softpid.history import reading, schema
from softpid.history.replay.playback import Playback

ROUNDING = 1e-7  # other code may round, or step a nonlinear plant, differently
RECYCLED = 1e-5  # small steps across the kinks of an interpolated past err by up to 1e-6

Export = Callable[[sqlite3.Row, Array, Array, Sequence[str], Array], None]
"""Takes a run, its rows' wall-clock times and times in the run, signals, and their values."""


@dataclass(frozen=True)
class RunReplay:
    """One run, from a start to a stop."""

    run: int
    started: float  # in seconds since 1970
    start: str  # warm or cold, and why
    release: str  # of the softpid that recorded it
    ticks: int = 0
    missed: int = 0
    checked: int = 0  # ticks that could be compared with the record
    gaps: int = 0  # places where records were lost, and the replay took up again
    same_code: bool | None = None  # if not, only the trends' rows can be compared
    identical: bool | None = None  # None if nothing was compared
    first_difference: float | None = None  # seconds into the run; it is at or after this
    largest_difference: float = 0.0  # from a trend
    signal: str | None = None  # where that was


@dataclass(frozen=True)
class Replay:
    runs: list[RunReplay]

    @property
    def ticks(self) -> int:
        return sum(run.ticks for run in self.runs)

    @property
    def identical(self) -> bool | None:
        """Whether all that was compared came out as recorded; None if nothing was."""
        verdicts = [run.identical for run in self.runs if run.identical is not None]
        return all(verdicts) if verdicts else None


def replay(
    history: str | Path,
    *,
    csv: str | Path | None = None,
    run: int | None = None,
    last: float | None = None,
    recorded: bool = False,
) -> Replay:
    """Feed a history's inputs, commands and missed ticks through the engine, and compare.

    `csv` gets every signal on every tick or, with `recorded`, the stored trends, without a
    replay. `run` picks one run, and `last` the final so many seconds on the wall clock.

    For example:

        softpid.run("heated_tank.toml", run_for=0.2, speed=100, history="tank.db")
        assert softpid.replay("tank.db", csv="tank.csv").identical
    """
    path = Path(history)
    if csv is not None and Path(csv).resolve() == path.resolve():
        raise InputError(f"{csv}: that is the history itself; choose another name")
    with schema.reading(path) as db:
        runs = db.execute("SELECT * FROM runs ORDER BY run").fetchall()
        if not runs:
            raise InputError(f"{path}: no run has been recorded in it yet")
        if run is not None and run not in [row["run"] for row in runs]:
            span = f"{runs[0]['run']} to {runs[-1]['run']}"
            raise InputError(f"{path}: there is no run {run}; it has runs {span}")
        ends = dict(db.execute("SELECT run, max(end_time) FROM trends GROUP BY run").fetchall())
        runs = [row for row in runs if run in (None, row["run"])]
        since = -math.inf
        if last is not None:
            since = max(ends.get(row["run"], row["time"]) for row in runs) - last
            runs = [row for row in runs if ends.get(row["run"], row["time"]) >= since]
        with nullcontext() if csv is None else _exporting(Path(csv), runs, since) as export:
            try:
                one = _recorded if recorded else _replayed
                return Replay([one(db, row, path, since, export) for row in runs])
            except InputError as error:
                raise InputError(f"{path}: {error}; --recorded exports without a replay") from None


def _heading(run: sqlite3.Row) -> tuple[int, float, str, str]:
    return run["run"], run["time"], run["start"], run["release"]


def _recorded(
    db: sqlite3.Connection, run: sqlite3.Row, path: Path, since: float, export: Export | None
) -> RunReplay:
    signals, count = json.loads(run["signals"]), 0
    for rows in reading.samples(db, signals, since, run=run["run"]):
        count += len(rows)
        if export:
            export(run, rows[:, 0], rows[:, 2], signals, rows[:, 3:])
    return RunReplay(*_heading(run), ticks=count)


def _replayed(
    db: sqlite3.Connection, run: sqlite3.Row, path: Path, since: float, export: Export | None
) -> RunReplay:
    playback = Playback(db, run, path.parent)
    signals = [name for name in json.loads(run["signals"]) if name in playback.columns]
    columns = [playback.columns[name] for name in signals]
    trends = _Comparison(reading.samples(db, signals, since, run=run["run"]), run, len(signals))
    if not playback.same_code:
        has_recycle = any(map(playback.machine.has_recycle, playback.machine.config.blocks))
        trends.tolerance = RECYCLED if has_recycle else ROUNDING
    for ticks, frames in playback.frames(since):
        values = frames[:, columns]
        times = trends.compare(ticks, values)
        if export:
            export(run, times, ticks * run["tick_length"], signals, values)
    firsts = [t for t in (trends.first_mismatch, playback.first_mismatch) if t is not None]
    checked = playback.checked if playback.same_code else trends.compared
    return RunReplay(
        *_heading(run),
        ticks=playback.ticks,
        missed=playback.missed,
        checked=checked,
        gaps=playback.gaps,
        same_code=playback.same_code,
        identical=False if firsts else True if checked else None,
        first_difference=min(firsts) * run["tick_length"] if firsts else None,
        largest_difference=float(trends.largest.max(initial=0)),
        signal=signals[trends.largest.argmax()] if trends.largest.any() else None,
    )


class _Comparison:
    """Walks through a run's trends in step with its replay."""

    def __init__(self, blocks: Iterator[Array], run: sqlite3.Row, width: int) -> None:
        self._blocks, self._tick = blocks, run["tick_length"]
        self._period = self._tick / run["speed"]
        self._origin = run["time"]
        self._rows = np.empty((0, 3 + width))
        self.largest = np.zeros(width)
        self.compared = 0
        self.tolerance = 0.0
        self.first_mismatch: int | None = None

    def compare(self, ticks: Indices, values: Array) -> Array:
        """Returns the ticks' wall-clock times, which the trends know best."""
        first, last = (ticks[0] - 0.5) * self._tick, (ticks[-1] + 0.5) * self._tick
        parts = [self._rows]
        while not len(parts[-1]) or parts[-1][-1, 2] < last:
            if (block := next(self._blocks, None)) is None:
                break
            parts.append(block[block[:, 2] > first])
        rows = np.concatenate(parts)
        if len(rows):
            self._origin = rows[0, 0] - rows[0, 2] / self._tick * self._period
        rows, self._rows = rows[rows[:, 2] < last], rows[rows[:, 2] >= last]
        stored = np.rint(rows[:, 2] / self._tick).astype(np.int64)
        shared, theirs, ours = np.intersect1d(stored, ticks, return_indices=True)
        old, new = rows[theirs, 3:], values[ours]
        differs = (old != new) & ~(np.isnan(old) & np.isnan(new))
        self.compared += len(shared)
        if differs.any():
            with np.errstate(invalid="ignore"):
                sizes = np.nan_to_num(np.abs(old - new), nan=np.inf, posinf=np.inf)
            self.largest = np.maximum(self.largest, np.where(differs, sizes, 0).max(0))
            differs &= ~np.isclose(old, new, self.tolerance, self.tolerance)
            if self.first_mismatch is None and differs.any():
                self.first_mismatch = int(shared[differs.any(1).argmax()])
        origins = np.append(rows[:, 0] - stored * self._period, self._origin)
        nearest = np.maximum(np.searchsorted(stored, ticks, "right") - 1, 0)
        return np.asarray(origins[nearest] + ticks * self._period)


@contextmanager
def _exporting(path: Path, runs: Sequence[sqlite3.Row], since: float) -> Iterator[Export]:
    header = list(dict.fromkeys(name for run in runs for name in json.loads(run["signals"])))
    offsets: dict[int, float] = {}
    latest = [0.0, runs[0]["time"]]  # the last row's `time`, and its time on the wall clock

    def export(
        run: sqlite3.Row, wall: Array, times: Array, signals: Sequence[str], values: Array
    ) -> None:
        wanted = wall >= since
        wall, times, values = wall[wanted], times[wanted], values[wanted]
        if not len(wall):
            return
        if run["run"] not in offsets:  # `time` goes on across a restart, counting the pause
            speed = 0 if run["speed"] == schema.STEPPED_SPEED else run["speed"]
            pause = max(round((wall[0] - latest[1]) * speed / run["tick_length"]), 1)
            start = latest[0] + pause * run["tick_length"] - times[0]
            offsets[run["run"]] = start if offsets else 0.0
        times = (times + offsets[run["run"]]).round(9)
        latest[:] = times[-1], wall[-1]
        stamps = np.datetime_as_string(np.rint(wall * 1e3).astype("datetime64[ms]"), timezone="UTC")
        place = {name: column for column, name in enumerate(signals)}
        order = [place.get(name, -1) for name in header]
        for time, stamp, row in zip(times.tolist(), stamps.tolist(), values.tolist(), strict=True):
            row.append("")
            writer.writerow([time, *map(row.__getitem__, order), run["run"], stamp])

    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time", *header, "run", "timestamp"])
        yield export
