"""One reader for trend files, however they were saved."""

import logging
import os
import shutil
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import IO, Unpack

import numpy as np
from scipy.ndimage import median_filter

from softpid.config.messages import validate
from softpid.errors import InputError, counted, log, show_duration
from softpid.graph.arrays import Array, Indices, Mask
from softpid.history.reading import is_history
from softpid.step_measures import noise_level
from softpid.trendfiles import sources
from softpid.trendfiles.from_history import read_history
from softpid.trendfiles.read_options import Column, Options, ReadingKeys
from softpid.trendfiles.table import Signals, TableReader

Source = str | os.PathLike[str] | sources.NamedColumns


@dataclass(frozen=True)
class Series:
    name: str
    unit: str
    cells: Array  # NaN where the row has no sample, infinite where it has a bad one

    @property
    def caption(self) -> str:
        unit = f", {self.unit}" if self.unit and self.unit not in self.name else ""
        return self.name[-40:] + unit

    @property
    def samples(self) -> Array:
        """The good samples, and NaN elsewhere."""
        return np.where(np.isfinite(self.cells), self.cells, np.nan)

    def held(self, *, through_bad: bool = True) -> Array:
        """Each sample held until the next. Before the first there is NaN."""
        known = np.isfinite(self.cells) if through_bad else ~np.isnan(self.cells)
        return self.samples[np.maximum.accumulate(np.arange(len(known)) * known)]

    def spikes(self) -> Mask:
        """Rare, lone samples far from their neighbours, such as a failing probe's -127."""
        found, good = np.zeros(len(self.cells), bool), np.isfinite(self.cells)
        values = self.cells[good]
        if len(values) >= 30:
            usual = median_filter(values, 5, mode="mirror")
            far = np.abs(values - usual) > max(0.5 * np.ptp(usual), 10 * noise_level(values))
            found[good] = far & (far.mean() <= 0.03 and np.ptp(usual) > 0)
        return found


@dataclass(frozen=True)
class Trend:
    source: str
    time: Array  # seconds from the file's first row
    series: list[Series]
    notes: list[str]  # what was read and skipped

    @property
    def dt(self) -> float:
        return usual_step(self.time)

    @property
    def span(self) -> float:
        return float(self.time[-1] - self.time[0])

    def to_dict(self) -> dict[str, object]:
        return {"rows": len(self.time), "dt": self.dt, "duration": self.span, "notes": self.notes}

    def tell(self, message: str, level: int = logging.INFO) -> None:
        self.notes.append(message)
        log.log(level, "%s: %s", self.source, message)

    def warn(self, message: str) -> None:
        self.tell(message, logging.WARNING)

    def warn_of_spikes(self, series: Series, fate: str, first: int = 0) -> Indices:
        """Say what becomes of those from row `first` on. Returns their rows, counted from it."""
        rows = first + np.flatnonzero(series.spikes()[first:])
        if len(rows):
            where = f"{series.cells[rows[0]]:g} at {show_duration(self.time[rows[0]])}"
            self.warn(f"{fate} {counted(len(rows), 'spike')} in {series.name}, the first {where}")
        return rows - first

    def error(self, message: str) -> InputError:
        return InputError(f"{self.source}: {message}")


def usual_step(time: Array) -> float:
    steps = np.diff(time)
    return float(f"{np.median(steps[steps > 0]):.9g}")


def read_trend(source: Source, wanted: Sequence[Column], **keys: Unpack[ReadingKeys]) -> Trend:
    """The wanted columns or tags, in order of time."""
    options = validate(Options, {key: value for key, value in keys.items() if value is not None})
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else "data"
    try:
        if isinstance(source, str | os.PathLike):
            signals = _read_file(name, wanted, options)
        else:
            signals = TableReader(sources.from_columns(source), wanted, options).read()
        time, values = _window(signals, options)
    except InputError as error:
        raise InputError(f"{name}: {str(error).removeprefix(name + ': ')}") from None
    except OSError as error:
        raise InputError(f"{name}: cannot read it: {error.strerror or error}") from None

    series = [Series(*parts) for parts in zip(signals.names, signals.units, values, strict=True)]
    trend = Trend(name, time, series, [])
    dt, steps = trend.dt, np.diff(time)
    is_even = np.mean(np.abs(steps - dt) < 0.1 * dt) > 0.9
    spacing = show_duration(dt) + (" apart" if is_even else " apart at the median")
    form = "; ".join(signals.form)
    trend.tell(f"read {len(time):,} rows over {show_duration(trend.span)}, {spacing} ({form})")
    for note in dict.fromkeys(signals.notes):
        trend.tell(note)
    for warning in signals.warnings:
        trend.warn(warning)
    if is_even and (gap := steps.max()) > 10 * dt:
        hint = "; if summer time began there, give --timezone" if abs(gap - dt - 3600) < dt else ""
        trend.warn(
            f"there are no rows for {show_duration(gap)} after "
            f"{show_duration(time[np.argmax(steps)])}; the last values are held{hint}"
        )
    return trend


def _read_file(path: str, wanted: Sequence[Column], options: Options) -> Signals:
    if is_history(path):
        return read_history(path, wanted, options)
    with ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(open(path, "rb"))
        if not file.seekable():  # a pipe
            pipe, file = file, stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(pipe, file)
            file.seek(0)
        problems = []
        names = [str(name) for name in (*wanted, options.time or "")]
        for sheet in sources.sheets(file, names, options, stack):
            if isinstance(sheet, InputError):
                problems.append(sheet)
                continue
            try:
                reader = TableReader(sheet, wanted, options)
            except InputError as error:
                problems.insert(0, error)
            else:
                return reader.read()
        raise problems[0]


def _window(signals: Signals, options: Options) -> tuple[Array, Array]:
    """The rows from --start to --end."""
    time, values = signals.time - signals.time[:1], signals.values
    if len(time) < 3 or not time[-1] > 0:
        raise InputError("it needs at least 3 rows, at different times")
    if options.start is None and options.end is None:
        return time, values
    low = int(np.searchsorted(time, options.start or 0))
    high = int(np.searchsorted(time, options.end or np.inf, "right"))
    if high - low < 3 or time[high - 1] == time[low]:
        span = show_duration(float(time[-1]))
        raise InputError(f"--start and --end leave fewer than 3 rows; the file covers {span}")
    for name, row in zip(signals.names, values, strict=True):
        # A signal that is logged only when it changes may have its last sample long before.
        row[low] = row[np.flatnonzero(~np.isnan(row[: low + 1])).max(initial=0)]
        if not np.isfinite(row[low:high]).any():
            raise InputError(f"{name} holds no numbers between --start and --end")
    return time[low:high], values[:, low:high]
