"""Turn the scan's frames and journal into rows. A row that is still growing is written anew."""

import itertools
import zlib
from collections.abc import Sequence

import numpy as np

from softpid.blocks.guards.alarms import alarm_changes
from softpid.graph.arrays import Array, Indices
from softpid.history import schema
from softpid.history.record.writer import Writer
from softpid.live.scan.frames import Entry
from softpid.live.scan.runtime import Runtime

BLOCK_ROWS, BLOCK_VALUES = 256, 2**15
JOURNAL_ENTRIES, JOURNAL_SECONDS = 2048, 60.0


class TrendTrack:
    def __init__(self, runtime: Runtime, writer: Writer) -> None:
        self.runtime, self.writer = runtime, writer
        self.signals = runtime.config.signals()
        self._columns = np.array([runtime.columns[name] for name in self.signals])
        self._most = min(max(BLOCK_VALUES // len(self.signals), 1), BLOCK_ROWS)
        self._rows: Array = np.empty((0, 2 + len(self.signals)))
        self._last_tick = -(2**62)
        self._is_saved = True
        self.bytes = 0

    def take(self, ticks: Indices, times: Array, values: Array) -> None:
        config = self.runtime.config
        stride = min(max(round(config.history.trend_every / config.tick), 1), 2**61)
        due = np.flatnonzero(np.diff(ticks // stride, prepend=self._last_tick // stride))
        self._last_tick = int(ticks[-1])
        if not len(due):
            return
        if len(self._rows) and times[due[0]] < self._rows[-1, 0]:  # the wall clock was set back
            self.save(close=True)
        new = np.column_stack([times[due], ticks[due], values[np.ix_(due, self._columns)]])
        rows = np.concatenate([self._rows, new])
        self.bytes += new.nbytes
        for start in range(0, len(rows), self._most):
            self._rows, self._is_saved = rows[start : start + self._most], False
            span = self._rows[-1, 0] - self._rows[0, 0]
            if len(self._rows) == self._most or span > config.history.keep / 10:
                self.save(close=True)

    def save(self, *, close: bool = False) -> None:
        rows = self._rows
        if not self._is_saved:
            tick, time, end_time = int(rows[0, 1]), float(rows[0, 0]), float(rows[-1, 0])
            row = {"tick": tick, "time": time, "end_time": end_time, "samples": rows.T}
            self.writer.put("trends", tick, row)
        self._is_saved = True
        if close:
            self._rows = rows[:0].copy()


class AlarmTrack:
    def __init__(self, runtime: Runtime, writer: Writer) -> None:
        self.writer = writer
        blocks = runtime.config.blocks
        self._blocks = [k for k, block in blocks.items() if "unacknowledged" in block.extras]
        ports = ("alarms", "unacknowledged")
        columns = [runtime.columns[f"{k}.{port}"] for k in self._blocks for port in ports]
        self._columns = np.array(columns, int)
        self._last = np.zeros((1, len(self._columns)), np.int64)
        self._count = itertools.count()

    def take(self, ticks: Indices, times: Array, values: Array) -> bool:
        """Whether any alarm changed."""
        bits = np.concatenate([self._last, values[:, self._columns].astype(np.int64)])
        self._last = bits[-1:].copy()
        changes = np.argwhere(bits[1:] != bits[:-1]).tolist()
        for row, column in changes:
            before, after = bits[row : row + 2, column].tolist()
            for alarm, change in alarm_changes(before, after, is_unseen=bool(column % 2)):
                when = {"tick": int(ticks[row]), "time": float(times[row])}
                what = {"block": self._blocks[column // 2], "alarm": alarm, "change": change}
                self.writer.put("alarms", next(self._count), when | what)
        return bool(changes)


class MilestoneTrack:
    """Signals whose every change a restart must know of, whichever block has them."""

    def __init__(self, runtime: Runtime) -> None:
        found = [
            runtime.columns[f"{name}.{port}"]
            for name, block in runtime.config.blocks.items()
            for port, declared in {**block.ports, **block.extras}.items()
            if declared.milestone
        ]
        self._columns = np.array(found, int)
        self._last: Array = np.zeros(len(found))

    def take(self, values: Array) -> bool:
        """Whether any changed."""
        before, rows = self._last, np.nan_to_num(values[:, self._columns])
        self._last = rows[-1]
        return bool((rows != before).any())


class JournalTrack:
    """A row has what went into the scan on some ticks, and a checksum of all that came out."""

    def __init__(self, writer: Writer) -> None:
        self.writer = writer
        self.is_whole = False  # since the last image; if not, there is no use in more rows
        self.bytes = 0
        self.begin(0)

    def begin(self, tick: int) -> None:
        self._tick = self._end = self._checked_from = tick
        self._time: float | None = None
        self._entries: list[tuple[float, ...]] = []
        self._checksum = 0

    def frames_lost(self, resumed_at: int) -> None:
        """The ticks before can still be replayed, but not checked."""
        self.save(close=True)
        self._checked_from = resumed_at

    def take(self, entries: Sequence[Entry], values: Array, end: int, time: float) -> None:
        """All that happened before tick `end`."""
        if not self.is_whole or end <= self._end:
            return
        self._entries += [(e.tick, *(e.write or (schema.MISSED, 0, e.missed))) for e in entries]
        self._checksum = zlib.crc32(np.ascontiguousarray(values).data, self._checksum)
        self._end, self._time = end, time if self._time is None else self._time
        self.bytes += 8 * len(entries)
        if len(self._entries) >= JOURNAL_ENTRIES or abs(time - self._time) >= JOURNAL_SECONDS:
            self.save(close=True)

    def save(self, *, close: bool = False) -> None:
        if self.is_whole and self._end > self._tick:
            row = {
                "tick": self._tick,
                "time": self._time,
                "end_tick": self._end,
                "checked_from": self._checked_from,
                "checksum": self._checksum,
                "entries": np.array(self._entries, float).reshape(-1, 4).T,
            }
            self.is_whole = self.writer.put("journal", self._tick, row)
        if close:
            self.begin(self._end)
