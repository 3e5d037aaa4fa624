"""Run one recorded run through the engine again."""

import json
import sqlite3
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from softpid.config.model import Config
from softpid.graph.arrays import Array
from softpid.history import schema
from softpid.history.legend import Memory, legend_of
from softpid.history.record.tracks import Ticks
from softpid.history.resume import carry
from softpid.live.scan.pacer import MAX_COAST
from softpid.live.scan.runtime import Runtime

_BLOCK_BYTES = 2**22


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
        runtime = Runtime(config, speed=run["speed"])
        runtime.close()
        self.machine, self.columns = runtime.machine, runtime.columns
        self.own = Memory(legend_of(self.machine), [g.memory for g in self.machine.groups])
        self.same_code = self.stored.legend == self.own.legend
        self._fresh = [] if self.same_code else [memory.copy() for memory in self.own.groups]
        sizes = sum(group.new_trace(1).nbytes for group in self.machine.groups)
        self._most = max(_BLOCK_BYTES // sizes, 1)
        self.ticks = self.missed = self.checked = self.gaps = 0
        self.first_mismatch: int | None = None  # the first tick of the first row that differs

    def frames(self, since: float) -> Iterator[tuple[Ticks, Array]]:
        """Tick numbers and their frames, from the last image before a wall-clock time."""
        db, at = self.db, None
        (first,) = db.execute(
            "SELECT coalesce(max(tick), 0) FROM images WHERE run = ? AND time <= ?",
            (self.run, since),
        ).fetchone()
        query = "SELECT tick FROM journal WHERE run = ? AND tick >= ? ORDER BY tick"
        for (tick,) in db.execute(query, (self.run, first)).fetchall():
            row, image = (
                self._row("journal", tick),
                None if tick == at else self._row("images", tick),
            )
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

    def _row(self, table: str, tick: int) -> Any:
        query = f"SELECT * FROM {table} WHERE run = ? AND tick = ?"
        return self.db.execute(query, (self.run, tick)).fetchone()

    def _load(self, image: sqlite3.Row) -> None:
        machine = self.machine
        self.stored = Memory.unpacked(self.stored.legend, image["memory"])
        machine.next_tick, machine.steps = image["tick"], image["steps"]
        for memory, numbers in zip(self.own.groups, self._fresh or self.stored.groups, strict=True):
            memory[:] = numbers
        if not self.same_code:
            carry.transplant(machine, self.own, self.stored, dict(image))

    def _gathered(self, row: sqlite3.Row) -> Iterator[tuple[Ticks, Array]]:
        """Each stretch between two stores is short; many are handed on together."""
        ticks: list[int] = []
        traces: list[Any] = []
        for first, count, arrays in self._stretches(row):
            ticks += range(first, first + count)
            traces.append(arrays)
            if len(ticks) >= self._most:
                yield _framed(ticks, traces)
                ticks, traces = [], []
        if ticks:
            yield _framed(ticks, traces)

    def _stretches(self, row: sqlite3.Row) -> Iterator[tuple[int, int, Any]]:
        machine = self.machine
        entries: list[Any] = schema.unpack(row["entries"]).reshape(4, -1).T.tolist()
        for tick, group, index, value in [*entries, (row["end_tick"], None, 0, 0)]:
            while (count := min(int(tick) - machine.next_tick, self._most)) > 0:
                yield machine.next_tick, count, machine.advance(count).arrays
            if group == schema.MISSED:
                self._coast(int(value))
            elif group is not None:
                self._store(int(group), int(index), value)

    def _store(self, group: int, index: int, value: float) -> None:
        machine = self.machine
        if self.same_code:
            machine.groups[group].memory.flat[index] = value
        elif (target := self.stored.key_at(group, index)) and machine.can_write(*target):
            block, key = target
            word = self.stored.blocks[block].decoded(key, value)
            is_reading = block in machine.config.input  # where NaN is a value like any other
            machine.apply(machine.writes(block, key, value if is_reading else word))

    def _coast(self, missed: int) -> None:
        """As the scan does: simulated plants go on, with every output held."""
        machine, count = self.machine, min(missed, MAX_COAST)
        machine.next_tick += missed
        for group in machine.groups:
            trace, tiles = group.new_trace(1), range(group.tiles)
            for step in range(count):
                tick = machine.next_tick - count + step
                group.run(trace, tick, machine.steps + step, 1, tiles, running=False)
        machine.steps += count
        self.missed += missed


def _with_first_defaults(document: dict[str, Any]) -> None:
    """Have a run of the first release behave as it did, where a default has changed since."""
    for loop in document.get("loop", {}).values():
        loop.setdefault("pid", {})["resume"] = "bumpless"
    for block in document.get("block", {}).values():
        block |= {"pwm": {"free_running": True}, "program": {"holdback": False}}.get(
            block["type"], {}
        )


def _framed(ticks: list[int], traces: list[Any]) -> tuple[Ticks, Array]:
    groups = (np.concatenate(parts).reshape(len(ticks), -1) for parts in zip(*traces, strict=True))
    return np.array(ticks, np.int64), np.hstack(list(groups))
