"""The thread that waits for the disk, so that nothing else has to."""

import sqlite3
import threading
import time
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import NamedTuple

from softpid.config.retention import History
from softpid.errors import log
from softpid.history.record.store import Row, Store

MAX_BACKLOG = 2**25  # bytes
_FAILURES = (sqlite3.Error, OSError, ValueError)
RETRY = 1.0  # seconds
QUIET = 60.0  # a nearly full disk fails and recovers over and over


class Outcome(NamedTuple):
    """Of the latest try to write a checkpoint."""

    checkpoints: int  # how many had been handed over by then
    trouble: str | None


class Writer:
    """Rows wait in a bounded backlog, where a newer one replaces an older one of the same key."""

    def __init__(self, store: Store, limits: History) -> None:
        self.store, self.limits = store, limits
        self.header: list[Row] = []  # what a file needs before any other row of this run
        self.dropped = self.checkpoints = 0
        self.outcome = Outcome(0, None)
        self._state: list[Row] = []  # the last checkpoint, for a file that is begun again
        self._rows: dict[Hashable, Row] = {}
        self._size = 0
        self._now = 0.0
        self._failing = self._complained = False
        self._quiet_until = 0.0
        self._guard = threading.Lock()
        self._wanted, self._closing = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._work, name="softpid history", daemon=True)

    @property
    def is_filling(self) -> bool:
        return self._size > MAX_BACKLOG / 8

    def put(self, table: str, key: Hashable, columns: Mapping[str, object]) -> bool:
        """False if there was no room. The state to resume from always has room."""
        with self._guard:
            if self._size >= MAX_BACKLOG and table not in ("checkpoints", "configs"):
                if not self.dropped:
                    log.error("%s: the disk is not keeping up; records are lost", self.store.path)
                self.dropped += 1
                return False
            self._size += _size((table, columns)) - _size(self._rows.get((table, key)))
            self._rows[table, key] = table, columns
            if table == "checkpoints":
                self._state = [(table, columns)]
                self.checkpoints += 1
        return True

    def commit(self, now: float) -> None:
        """Have the backlog written soon."""
        self._now = now
        self._wanted.set()

    def start(self) -> None:
        self._thread.start()

    def close(self, patience: float) -> None:
        self._closing.set()
        self._wanted.set()
        self._thread.join(patience)
        if self._rows:
            log.error("%s: the last records could not be written", self.store.path)

    def _work(self) -> None:
        try:
            while True:
                if not (self._wanted.wait(RETRY) or self._failing or self.store.is_lost()):
                    continue
                self._wanted.clear()
                is_last = self._closing.is_set()
                self.flush()
                if is_last:
                    return
                if self._failing:
                    self._closing.wait(RETRY)
        finally:
            self.store.close()

    def flush(self) -> None:
        """Write the backlog, on the caller's thread. What fails stays for the next try."""
        with self._guard:
            batch, count = dict(self._rows), self.checkpoints
        try:
            if batch or self._failing or self.store.is_lost():
                self._write(batch)
                self.outcome = Outcome(count, None)
                self.store.prune(self.limits, self._now)
        except _FAILURES as error:
            if not self._complained and time.monotonic() >= self._quiet_until:
                log.error("%s: cannot write: %s; control goes on", self.store.path, error)
                self._complained, self._quiet_until = True, time.monotonic() + QUIET
            self._failing = True
            state = {key: row for key, row in batch.items() if row[0] in ("checkpoints", "configs")}
            trouble: str | None = f"cannot write the history: {error}"
            with suppress(*_FAILURES):  # there may still be room for this much
                self._write(state)
                trouble = None
            self.outcome = Outcome(count, trouble)
            return
        if self._complained or self.dropped:
            log.warning("%s: writing again; %d records were lost", self.store.path, self.dropped)
        self._failing, self._complained, self.dropped = False, False, 0

    def _write(self, batch: Mapping[Hashable, Row]) -> None:
        self.store.write([*self.header, *self._state], batch.values())
        with self._guard:
            for key, row in batch.items():
                if self._rows[key] is row:
                    self._size -= _size(self._rows.pop(key))


def _size(row: Row | None) -> int:
    return 0 if row is None else 1000 + sum(getattr(v, "nbytes", 0) for v in row[1].values())
