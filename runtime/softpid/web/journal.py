"""What has happened: alarms, trips and commands, of this run and of those in its history."""

import math
import time
from collections import deque
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from softpid.blocks.guards.alarms import alarm_changes
from softpid.errors import InputError
from softpid.history import schema
from softpid.history.reading import samples
from softpid.live.operator.commands import CommandRecord
from softpid.web.board import Board
from softpid.web.pens import Columns, listed

MOST_ENTRIES = 1000
MOST_LOOKED_UP = 50  # PVs of earlier runs' alarms, each of which costs a read of the trends


class Entry(NamedTuple):
    time: float  # on the wall clock
    t: float  # on this run's axis, where earlier runs lie below 0
    block: str
    kind: str  # an alarm's name, or "command"
    change: str  # raised, cleared or acknowledged; or the command
    value: float | None = None  # the PV
    note: str = ""


class Journal:
    def __init__(self, board: Board) -> None:
        self._board, self._session = board, board.session
        config, columns = self._session.config, self._session.runtime.columns
        self._pvs = {k: b.pens(k)["pv"] for k, b in config.blocks.items() if b.has_alarms}
        self._names = [*self._pvs]
        bits = [f"{name}.{port}" for port in ("alarms", "unacknowledged") for name in self._names]
        self._bits = np.array([columns[signal] for signal in bits], int)
        self._values = Columns(config, columns, [*self._pvs.values()])
        self._last, self._cursor = np.zeros((1, len(bits)), np.int64), 0
        self._began = time.time()
        self._entries: deque[Entry] = deque(maxlen=MOST_ENTRIES)
        self._count = 0
        self._session.commands.listeners.append(self._heard)

    def since(self, count: int) -> dict[str, object] | None:
        """For a page that has had `count` entries. With `whole`, they replace all that it has."""
        if count == self._count:
            return None
        new = min(self._count - count, len(self._entries))
        entries = islice(self._entries, len(self._entries) - new, None)
        whole = new == len(self._entries)
        return {"count": self._count, "whole": whole, "entries": [e._asdict() for e in entries]}

    @property
    def count(self) -> int:
        return self._count

    def _add(self, entry: Entry) -> None:
        self._entries.append(entry)
        self._count += 1

    def _heard(self, record: CommandRecord) -> None:
        frame = self._session.runtime.latest()
        told = str(record["target"])[:200], record["command"][:300], record["origin"]
        self._add(_command(time.time(), frame.time if frame else 0.0, *told, record.get("error")))

    def collect(self) -> None:
        runtime = self._session.runtime
        frames = runtime.frames(self._cursor, self._bits)
        self._cursor = frames.cursor
        bits = np.concatenate([self._last, frames.values.astype(np.int64)])
        self._last = bits[-1:].copy()
        changes = np.argwhere(bits[1:] != bits[:-1])[-MOST_ENTRIES:].tolist()
        if not changes:
            return
        first, now = frames.cursor - len(frames.ticks), time.time()
        seen = runtime.frames(first, self._values.indices, len(frames.ticks))
        pvs = dict(zip(seen.ticks.tolist(), self._values.masked(seen.values), strict=True))
        for row, column in changes:
            (before, after), tick = bits[row : row + 2, column].tolist(), int(frames.ticks[row])
            is_unseen, index = divmod(column, len(self._names))
            (value,) = listed(pvs[tick][index : index + 1]) if tick in pvs else (None,)
            ago = 0.0 if runtime.is_stepped else (int(frames.ticks[-1]) - tick) * runtime.period
            place = now - ago, tick * runtime.config.tick, self._names[index]
            for alarm, change in alarm_changes(before, after, is_unseen=bool(is_unseen)):
                self._add(Entry(*place, alarm, _change(change, tick), value))

    def read_earlier(self, path: Path) -> list[Entry]:
        """It may run on any thread."""
        found, speed = [], self._session.runtime.speed
        latest = f"WHERE time < ? ORDER BY time DESC, rowid DESC LIMIT {MOST_ENTRIES}"
        with suppress(InputError), schema.reading(path) as db:
            for (at,) in db.execute(f"SELECT time FROM runs {latest}", (self._began,)).fetchall():
                found.append(Entry(at, (at - self._began) * speed, "", "command", "the run starts"))
            asked = f"SELECT time, target, command, origin, error FROM commands {latest}"
            for at, *told in db.execute(asked, (self._began,)).fetchall():
                found.append(_command(at, (at - self._began) * speed, *told))
            asked = f"SELECT time, block, alarm, change, tick FROM alarms {latest}"
            rows = db.execute(asked, (self._began,)).fetchall()
            for row, (at, block, alarm, *change) in enumerate(rows):
                entry = Entry(at, (at - self._began) * speed, block, alarm, _change(*change))
                if row < MOST_LOOKED_UP and block in self._pvs and alarm != "bad_pv":
                    parts = samples(db, [self._pvs[block]], at, at + 2)
                    pv = next((part[0, -1] for part in parts if len(part)), math.nan)
                    entry = entry._replace(value=listed(np.array([pv]))[0], note="about")
                found.append(entry)
        found.reverse()  # those of one moment keep their order
        return sorted(found, key=lambda entry: entry.time)

    def put_first(self, earlier: list[Entry]) -> None:
        self._entries = deque([*earlier, *self._entries], maxlen=MOST_ENTRIES)
        self._count += MOST_ENTRIES  # so that each page gets all of them anew


def _change(change: str, tick: int) -> str:
    """A trip that a restart has taken over is no new one."""
    return "stands at the start" if change == "raised" and not tick else change


def _command(at: float, t: float, target: str, command: str, origin: str, error: object) -> Entry:
    note = f"from {origin}" + (f"; refused: {str(error)[:300]}" if error else "")
    return Entry(at, t, target, "command", command, note=note)
