"""The whole system at a glance: every block's main values, the alarms, and the scan's health."""

import base64
import math
import time
from collections.abc import Callable
from functools import cached_property

import numpy as np

from softpid.blocks.guards.alarms import ALARMS
from softpid.blocks.loop.pid_records import MODES
from softpid.blocks.ports import QUALITIES
from softpid.graph.arrays import Array
from softpid.live.scan.frames import Frame
from softpid.live.session import Session
from softpid.web.pens import Columns, kind
from softpid.web.shelf import Shelf

PENS = ("pv", "sp", "out")
FLAGS = ("mode", "quality", "alarms", "unacknowledged", "tripped", "cascade", "tracking", "held")
FIELDS = (*PENS, *FLAGS, "cycling", "shelved")
RELAYS = ("on_off", "switch", "pwm")
RECENT = 60.0  # how long a missed tick is pointed out, in seconds
GRACE = 2.0  # how long a tick may be overdue, in seconds, before the scan counts as stalled


class Board:
    def __init__(self, session: Session, clock: Callable[[], float] = time.monotonic) -> None:
        self.session, self._clock = session, clock
        config, columns = session.config, session.runtime.columns
        self.names = list(config.blocks)
        signals: list[str | None] = []
        self._modes_set: list[tuple[int, str]] = []  # their mode is a setting, and no signal
        for row, (name, block) in enumerate(config.blocks.items()):
            if "mode" in block.shown():
                self._modes_set.append((row, name))
            drawn = block.pens(name)
            flags = (None if name in config.plant else f"{name}.{flag}" for flag in FLAGS)
            signals += [*map(drawn.get, PENS), *(s if s in columns else None for s in flags)]
            signals += [None, None]  # the last two fields are the page's own
        self._columns = Columns(config, columns, signals)
        self._tick, self._advanced_at = -1, clock()
        self._missed, self._missed_at = 0, -math.inf
        self.shelf = Shelf(session, clock)
        self.cycling: set[str] = set()
        self.rows = {name: row for row, name in enumerate(self.names)}
        self.epoch = time.time()  # the wall-clock time of t = 0

    def catalog(self) -> dict[str, object]:
        """What does not change from tick to tick."""
        config, runtime = self.session.config, self.session.runtime
        blocks, speed = [], None if runtime.is_stepped else runtime.speed
        for name, block in config.blocks.items():
            unit, span = config.scale(block.pens(name)["pv"])
            blocks.append(
                {"name": name, "kind": kind(config, name), "description": block.description}
                | {"unit": unit, "range": span, "protected": block.has_alarms}
                | {"controls": "out" in block.pens(name), "signals": block.pens(name)}
                | {"relay": kind(config, name) in RELAYS}
            )
        return {
            **{"name": config.name, "tick": config.tick, "speed": speed},
            **{"simulated": bool(config.plant), "blocks": blocks, "fields": FIELDS},
            **{"alarms": ALARMS, "modes": MODES, "qualities": QUALITIES},
        }

    def look(self) -> "Glance":
        runtime, now = self.session.runtime, self._clock()
        frame = runtime.latest()
        if frame is None:
            return Glance(self, None, "starting")
        if frame.tick != self._tick:
            epoch = time.time() - frame.time / runtime.speed
            # A frame is seen some time after its tick, so the earliest estimate is the best.
            if not 0 <= epoch - self.epoch < GRACE or self._tick < 0:
                self.epoch = epoch
            self._tick, self._advanced_at = frame.tick, now
        is_stalled = now - self._advanced_at > runtime.period + GRACE
        return Glance(self, frame, "stalled" if is_stalled else "running")

    def missed_lately(self, missed: int) -> bool:
        if missed != self._missed:
            self._missed, self._missed_at = missed, self._clock()
        return self._clock() - self._missed_at < RECENT

    def table(self, frame: Frame) -> Array:
        """A row for each block and a column for each of FIELDS; NaN where there is no value."""
        table = self._columns.read(frame.row).reshape(-1, len(FIELDS))
        for row, name in self._modes_set:
            mode = self.session.commands.value(name, "mode")
            table[row, FIELDS.index("mode")] = MODES.index(mode)
        return table


class Glance:
    """One moment, worked out once for all browsers, and only as far as they ask."""

    def __init__(self, board: Board, frame: Frame | None, scan: str) -> None:
        self.board, self.frame, self.scan = board, frame, scan
        self.stats, self.broker = board.session.runtime.stats(), board.session.broker_state
        self.missed_lately = board.missed_lately(self.stats["missed"])

    @cached_property
    def table(self) -> Array:
        return self.board.table(self.frame) if self.frame else np.empty((0, len(FIELDS)))

    @cached_property
    def shelved(self) -> dict[str, dict[str, float]]:
        return self.board.shelf.left()

    @cached_property
    def shown(self) -> Array:
        """The table as operators see it, without the alarms that they have shelved."""
        table, rows = self.table.copy(), self.board.rows
        alarms = [FIELDS.index("alarms"), FIELDS.index("unacknowledged")]
        for name, shelved in self.shelved.items() if self.frame else ():
            bits = sum(1 << ALARMS.index(alarm) for alarm in shelved)
            table[rows[name], alarms] = table[rows[name], alarms].astype(int) & ~bits
            table[rows[name], FIELDS.index("shelved")] = len(shelved)
        if self.frame:
            table[[rows[name] for name in self.board.cycling], FIELDS.index("cycling")] = 1
        return table

    @cached_property
    def packed(self) -> str:
        """The table as little-endian float32, which is far cheaper than JSON for 1,000 loops."""
        with np.errstate(over="ignore"):
            return base64.b64encode(self.shown.astype("<f4").tobytes()).decode()

    @cached_property
    def status(self) -> dict[str, object]:
        active, waiting = (
            np.nan_to_num(self.shown[:, FIELDS.index(field)]).astype(np.int64)
            for field in ("alarms", "unacknowledged")
        )
        return {
            "scan": self.scan,
            "t": self.frame.time if self.frame else 0.0,
            "epoch": self.board.epoch,
            "health": {**self.stats, "missed_lately": self.missed_lately, "broker": self.broker}
            | {"links": self.board.session.links},
            "alarms": {
                "active": int(np.bitwise_count(active).sum()),
                "unacknowledged": int(np.bitwise_count(waiting).sum()),
                "shelved": sum(map(len, self.shelved.values())),
                "bits": int(np.bitwise_or.reduce(active | waiting)),
            },
        }
