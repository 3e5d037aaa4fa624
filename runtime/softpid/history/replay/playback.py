"""Run one recorded run through the engine again."""

import json
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from softpid.config.model import Config
from softpid.engine.legend import Memory
from softpid.engine.memory import Write
from softpid.graph.arrays import Array, Indices
from softpid.history import schema
from softpid.history.resume import carry
from softpid.live.scan.runtime import Runtime

_BLOCK_BYTES = 2**22
_END = schema.MISSED - 1  # in place of a group: the row is over


class Playback:
    """With the code that made the record, memory is loaded as it was, and each tick's checksum
    can be compared. With other code, state and stores go in by name."""

    def __init__(self, db: sqlite3.Connection, run: sqlite3.Row, beside: Path) -> None:
        self.db, self.run = db, run["run"]
        (text,) = db.execute(
            "SELECT config FROM configs WHERE run = ? AND revision = 0", (self.run,)
        ).fetchone()
        folder = run["folder"] if Path(run["folder"]).is_dir() else beside
        self.stored = Memory(json.loads(run["legend"]), [])
        document = json.loads(text)
        if "flows" not in self.stored.legend[0]:
            _with_first_defaults(document)
        config = Config.from_dict(document, folder=folder, source=f"run {self.run}")
        runtime = Runtime(config, is_stepped=True)
        runtime.close()
        self.machine, self.columns = runtime.machine, runtime.columns
        self.same_code = self.stored.legend == self.machine.named.legend
        self._fresh = [] if self.same_code else self.machine.copy()
        self._most = max(_BLOCK_BYTES // (8 * self.machine.frame_size), 1)
        self.ticks = self.missed = self.checked = self.gaps = 0
        self.first_mismatch: int | None = None  # the first tick of the first row that differs

    def frames(self, since: float) -> Iterator[tuple[Indices, Array]]:
        """Tick numbers and their frames, from the last image before a wall-clock time."""
        db, at = self.db, None
        (first,) = db.execute(
            "SELECT coalesce(max(tick), 0) FROM images WHERE run = ? AND time <= ?",
            (self.run, since),
        ).fetchone()
        query = "SELECT tick FROM journal WHERE run = ? AND tick >= ? ORDER BY tick"
        for (tick,) in db.execute(query, (self.run, first)).fetchall():
            row = self._row("journal", tick)
            image = None if tick == at else self._row("images", tick)
            if row is None or (tick != at and image is None):
                continue
            if image is not None:
                self.gaps += at is not None
                self._load(image)
            checksum, checked = 0, 0
            for ticks, values in self._gathered(row):
                sure = values[np.searchsorted(ticks, row["checked_from"]) :]
                checksum, checked = zlib.crc32(sure.tobytes(), checksum), checked + len(sure)
                self.ticks += len(ticks)
                yield ticks, values
            if self.same_code:
                self.checked += checked
                if checksum != row["checksum"] and self.first_mismatch is None:
                    self.first_mismatch = tick
            at = row["end_tick"]

    def _row(self, table: str, tick: int) -> sqlite3.Row | None:
        query = f"SELECT * FROM {table} WHERE run = ? AND tick = ?"
        return next(self.db.execute(query, (self.run, tick)), None)

    def _load(self, image: sqlite3.Row) -> None:
        machine = self.machine
        self.stored = Memory.split(self.stored.legend, schema.unpack(image["memory"]))
        machine.next_tick, machine.steps = image["tick"], image["steps"]
        machine.restore(self._fresh or self.stored.arrays)
        if not self.same_code:
            machine.set_clock(image["tick"], image["steps"])
            carry.transplant(machine, self.stored, image["event_time"])

    def _gathered(self, row: sqlite3.Row) -> Iterator[tuple[Indices, Array]]:
        """Each stretch between two stores is short; many are handed on together."""
        ticks: list[int] = []
        traces: list[Sequence[Array]] = []
        for first, count, arrays in self._stretches(row):
            ticks += range(first, first + count)
            traces.append(arrays)
            if len(ticks) >= self._most:
                yield _framed(ticks, traces)
                ticks, traces = [], []
        if ticks:
            yield _framed(ticks, traces)

    def _stretches(self, row: sqlite3.Row) -> Iterator[tuple[int, int, Sequence[Array]]]:
        machine = self.machine
        entries = schema.unpack(row["entries"]).reshape(4, -1).T.tolist()
        for tick, group, index, value in [*entries, [row["end_tick"], _END, 0, 0]]:
            while (count := min(int(tick) - machine.next_tick, self._most)) > 0:
                yield machine.next_tick, count, machine.advance(count).arrays
            if group == schema.MISSED:
                machine.coast(int(value))
                self.missed += int(value)
            elif group != _END:
                self._store(int(group), int(index), value)

    def _store(self, group: int, index: int, value: float) -> None:
        machine = self.machine
        if self.same_code:
            machine.apply([Write(group, index, value)])
        elif (target := self.stored.key_at(group, index)) and machine.can_write(*target):
            block, key = target
            word = self.stored.blocks[block].decoded(key, value)
            is_reading = block in machine.config.input  # where NaN is a value like any other
            machine.apply(machine.writes(block, key, value if is_reading else word))


def _with_first_defaults(document: dict[str, Any]) -> None:
    """Have a run of the first release behave as it did, where a default has changed since."""
    for loop in document.get("loop", {}).values():
        loop.setdefault("pid", {})["resume"] = "bumpless"
    defaults = {"pwm": {"free_running": True}, "program": {"holdback": False}}
    for block in document.get("block", {}).values():
        block |= defaults.get(block["type"], {})


def _framed(ticks: list[int], traces: list[Sequence[Array]]) -> tuple[Indices, Array]:
    groups = (np.concatenate(parts).reshape(len(ticks), -1) for parts in zip(*traces, strict=True))
    return np.array(ticks, np.int64), np.hstack(list(groups))
