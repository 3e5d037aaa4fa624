"""What has happened: alarms, trips and commands, of this run and of those in its history."""

import json
import math
import time
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from softpid.blocks.guards.alarms import alarm_changes
from softpid.errors import InputError
from softpid.history import schema
from softpid.history.reading import samples
from softpid.live.operator.commands import BUTTONS, CommandRecord
from softpid.live.scan.frames import Frames
from softpid.web.board import Board
from softpid.web.pens import Columns, listed

MOST_ENTRIES = 1000
MOST_LOOKED_UP = 50  # PVs of earlier runs' alarms, each of which costs a read of the trends


class Entry(NamedTuple):
    time: float  # on the wall clock
    t: float  # on this run's axis, where earlier runs lie below 0
    block: str
    kind: str  # an alarm's name, or "command" for all else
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
        self._news = [
            (k, port) for k, block in config.blocks.items() for port in block.newsworthy()
        ]
        self._news_columns = np.array([columns[f"{k}.{port}"] for k, port in self._news], int)
        self._known, self._news_cursor = np.zeros((1, len(self._news))), 0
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
        when, before = (time.time(), frame.time if frame else 0.0), record.get("before", {})
        self._add(_command(*when, *told, record.get("error"), before))

    def _collect_news(self) -> None:
        runtime = self._session.runtime
        frames = runtime.frames(self._news_cursor, self._news_columns)
        rows = np.concatenate([self._known, frames.values])
        self._news_cursor, self._known = frames.cursor, rows[-1:].copy()
        for row, column in np.argwhere(rows[1:] != rows[:-1])[-MOST_ENTRIES:].tolist():
            (name, port), tick = self._news[column], int(frames.ticks[row])
            news = runtime.config.blocks[name].port(port).news[int(rows[row + 1, column])]
            self._add(Entry(*self._when(tick, frames), name, "command", news))

    def _when(self, tick: int, frames: Frames) -> tuple[float, float]:
        runtime = self._session.runtime
        ago = 0.0 if runtime.is_stepped else (int(frames.ticks[-1]) - tick) * runtime.period
        return time.time() - ago, tick * runtime.config.tick

    def collect(self) -> None:
        self._collect_alarms()
        self._collect_news()

    def _collect_alarms(self) -> None:
        runtime = self._session.runtime
        frames = runtime.frames(self._cursor, self._bits)
        self._cursor = frames.cursor
        bits = np.concatenate([self._last, frames.values.astype(np.int64)])
        self._last = bits[-1:].copy()
        changes = np.argwhere(bits[1:] != bits[:-1])[-MOST_ENTRIES:].tolist()
        if not changes:
            return
        first = frames.cursor - len(frames.ticks)
        seen = runtime.frames(first, self._values.indices, len(frames.ticks))
        pvs = dict(zip(seen.ticks.tolist(), self._values.masked(seen.values), strict=True))
        found = []
        for row, column in changes:
            (before, after), tick = bits[row : row + 2, column].tolist(), int(frames.ticks[row])
            is_unseen, index = divmod(column, len(self._names))
            (value,) = listed(pvs[tick][index : index + 1]) if tick in pvs else (None,)
            place = *self._when(tick, frames), self._names[index]
            for alarm, change in alarm_changes(before, after, is_unseen=bool(is_unseen)):
                found.append(Entry(*place, alarm, _change(change, tick), value))
        for entry in _by_people(found):
            self._add(entry)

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
        return sorted(_by_people(found), key=lambda entry: entry.time)

    def put_first(self, earlier: list[Entry]) -> None:
        self._entries = deque([*earlier, *self._entries], maxlen=MOST_ENTRIES)
        self._count += MOST_ENTRIES  # so that each page gets all of them anew


def _by_people(entries: list[Entry]) -> list[Entry]:
    """The wait for a first reading needs no acknowledgement, and ends with one that nobody made."""
    ends = {(e.t, e.block) for e in entries if (e.kind, e.change) == ("bad_pv", "cleared")}
    return [
        e
        for e in entries
        if (e.kind, e.change) != ("bad_pv", "acknowledged") or (e.t, e.block) not in ends
    ]


def _change(change: str, tick: int) -> str:
    """A trip that a restart has taken over is no new one."""
    return "stands at the start" if change == "raised" and not tick else change


def _command(
    at: float,
    t: float,
    target: str,
    command: str,
    origin: str,
    error: object,
    before: Mapping[str, object] | None = None,
) -> Entry:
    note = f"from {origin}" + (f"; refused: {str(error)[:300]}" if error else "")
    return Entry(at, t, target, "command", _in_words(command, before or {}), note=note)


def _in_words(command: str, before: Mapping[str, object]) -> str:
    """{"setpoint": 195} is "setpoint 195 (was 120)". The history has no earlier values."""
    try:
        given = json.loads(command)
    except (ValueError, RecursionError):
        return command
    if not isinstance(given, dict):
        return command
    olds = {key.removeprefix("pid.").removeprefix("local_"): old for key, old in before.items()}
    parts = []
    for key, value in given.items():
        is_button, is_order = key in BUTTONS and value is True, key == "command"
        words = key.replace("_", " ") if is_button else _plain(value)
        words = words if is_button or is_order else f"{key} {words}"
        if key in olds and olds[key] != value and not (is_button or is_order):
            old = olds[key]
            words += f" (was {_plain(bool(old) if isinstance(value, bool) else old)})"
        parts += [] if key == "id" else [words]
    return ", ".join(parts) or command


def _plain(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    return value if isinstance(value, str) else "none" if value is None else json.dumps(value)
