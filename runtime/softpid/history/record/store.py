"""A history file that is open for writing. Every call may wait for the disk."""

import contextlib
import math
import os
import sqlite3
import time
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from softpid.config.retention import History
from softpid.errors import InputError, log
from softpid.history import schema

Row = tuple[str, Mapping[str, object]]
"""A table, and its columns but for `run`. An array is packed, and a `note` follows `memory`."""

CHECKED_BYTES = 2**26  # a larger file would hold up the start; damage is then met as it comes
KEPT_CHECKPOINTS = 20
BUSY_FOR = 0.25  # seconds that a write waits for another program's lock
_EXPIRED_AT_ONCE = 1000  # rows of a table, so that the log stays small
_DATABASE_NAMES = (".db", ".db3", ".sqlite", ".sqlite3", ".history")
_EXPIRING = ("trends", "journal", "images", "alarms", "commands")
_DAMAGED = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_NO_ROOM = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)


class _Files(NamedTuple):
    """Enough to tell that another program has deleted, renamed or written over the history."""

    inodes: list[int]
    size: int
    changed: int


class Store:
    def __init__(self, path: Path) -> None:
        """Refuses a file that is not ours to write. A full disk is not a reason to refuse."""
        self.path = path
        self.run: int | None = None
        self.beginnings = 0  # how often this run has been entered in a file
        self.aside: Path | None = None  # where a damaged file was moved to
        self.trouble = ""  # and why
        self._db: sqlite3.Connection | None = None
        self._lock: sqlite3.Connection | None = None
        self._seen: _Files | None = None  # as we last left them
        self._pruned_at = -math.inf
        try:
            if path.exists() and not path.is_file():
                raise InputError(f"{path}: is a folder or a device; name a file")
            if not path.parent.is_dir():
                raise InputError(f"{path}: there is no folder {path.parent}; make it first")
            self._first_open()
        except (OSError, sqlite3.Error) as error:
            if schema.error_code(error) not in _NO_ROOM:
                self.close()
                raise InputError(f"{path}: cannot write it: {error}") from None
        except InputError:
            self.close()
            raise

    def _first_open(self) -> None:
        try:
            self._open()
        except sqlite3.DatabaseError as error:
            code = schema.error_code(error)
            if code == sqlite3.SQLITE_BUSY:  # writes can wait for a reader, if the state is read
                schema.connect_to_read(self.path).close()
                return
            if code == sqlite3.SQLITE_NOTADB and self.path.suffix.lower() not in _DATABASE_NAMES:
                raise schema.not_a_history(self.path) from None
            if code not in _DAMAGED:
                raise
            self._set_aside(error)
            self._open()

    def _take_lock(self) -> None:
        """The system lets go of it when the process ends, however it ends."""
        lock = sqlite3.connect(self._beside("-lock"), timeout=0, check_same_thread=False)
        try:
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            lock.close()
            if schema.error_code(error) == sqlite3.SQLITE_BUSY:
                raise InputError(
                    f"{self.path}: another run is writing this history; stop it, or use another"
                ) from None
            raise
        self._lock = lock

    def _beside(self, suffix: str) -> Path:
        return Path(f"{self.path.resolve()}{suffix}")

    def _open(self) -> sqlite3.Connection:
        if self._lock is None:
            self._take_lock()
        db = sqlite3.connect(
            self.path.absolute(), BUSY_FOR, isolation_level=None, check_same_thread=False
        )
        try:
            db.execute("PRAGMA fullfsync = ON")  # on macOS, fsync stops at the drive's cache
            if db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                schema.check_format(db, self.path)
            else:
                db.executescript(f"BEGIN; {schema.TABLES} COMMIT;")
            if self.run is None and _used_bytes(db) < CHECKED_BYTES:
                _check(db)
            # It stays so after a stop: in any other mode, a reader would lock the next run out.
            db.execute("PRAGMA journal_mode = WAL")
            db.execute("PRAGMA synchronous = FULL")  # a latched trip must outlive a power cut
            db.execute(f"PRAGMA journal_size_limit = {2**23}")
            db.execute("PRAGMA secure_delete = FAST")  # or each freed page is written once more
            db.execute("SELECT count(*) FROM runs").fetchall()  # the log is opened by a read
        except BaseException:
            db.close()
            raise
        self._db, self._seen = db, self._look()
        return db

    def _look(self) -> _Files | None:
        try:
            found = [os.stat(self._beside(end)) for end in ("", "-wal", "-lock")]
        except OSError:
            return None
        return _Files([file.st_ino for file in found], found[0].st_size, found[0].st_mtime_ns)

    def is_lost(self) -> bool:
        """SQLite would go on writing to a file that the next run will never find."""
        return self._db is not None and self._look() != self._seen

    def _begin_again(self) -> None:
        log.error(
            "%s: the history was deleted, renamed or replaced; recording begins again under "
            "this name, from the present state",
            self.path,
        )
        if self._db:  # a renamed file gets its latest records, and a new one must not
            with contextlib.suppress(sqlite3.Error):
                self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        self._disconnect()
        if self._lock:
            self._lock.close()
        self._lock = self.run = None

    def _set_aside(self, error: Exception) -> None:
        self._disconnect()
        stamp = time.strftime(".damaged-%Y%m%d-%H%M%S")
        while self._beside(stamp).exists():
            stamp += "+"
        self.aside = aside = self._beside(stamp)
        for suffix in ("-wal", "-shm", "-journal", ""):
            with contextlib.suppress(FileNotFoundError):
                self._beside(suffix).rename(f"{aside}{suffix}")
        self.run = None
        self.trouble = f"the file was damaged ({error}), and is kept as {aside.name}"

    def write(self, header: Iterable[Row], rows: Iterable[Row]) -> None:
        """All or nothing. `header` goes in first if the file does not know this run yet."""
        if self.is_lost():
            self._begin_again()
        with self._writing():
            db, run = self._db or self._open(), self.run
            with db:
                db.execute("BEGIN IMMEDIATE")
                if run is None:
                    first, *others = header
                    run = _insert(db, None, *first)
                    rows = [*others, *rows]
                for table, columns in rows:
                    _insert(db, run, table, columns)
            self.beginnings += self.run is None
            self.run = run
        if self.is_lost():
            raise OSError("the file was deleted or replaced")

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        """After a failure, makes ready for the next try. Our own changes never count as a loss."""
        try:
            yield
        except sqlite3.DatabaseError as error:
            if schema.error_code(error) in _DAMAGED:
                self._set_aside(error)
                log.error("%s: %s; a new one is begun", self.path, self.trouble)
            elif self._db:  # emptying the log lets the next write use its room again
                with contextlib.suppress(sqlite3.Error):
                    self._db.execute("PRAGMA wal_checkpoint(PASSIVE)")
            raise
        finally:
            # Emptying the log changes the file's size and time, but never which file it is.
            found = self._look()
            if found and self._seen and found.inodes == self._seen.inodes:
                self._seen = found

    def prune(self, limits: History, now: float) -> None:
        """Delete some of what is too old or, in a file that is too large, of the oldest."""
        if self._db is None or self.run is None:
            return
        most_bytes = limits.max_megabytes * 1e6
        with self._writing():
            # Deleting costs a write as well, so it is done in batches.
            is_soon = abs(now - self._pruned_at) < min(limits.keep / 100, 3600)
            if is_soon and _used_bytes(self._db) <= most_bytes:
                return
            with self._db as db:
                db.execute("BEGIN IMMEDIATE")
                deleted = _expire(db, now - limits.keep)
                for _ in range(50):
                    if _used_bytes(db) <= most_bytes or (oldest := _oldest(db)) >= now:
                        break
                    deleted += _expire(db, oldest + max((now - oldest) / 100, 1e-3))
                if deleted:
                    _forget_runs(db, self.run)
            if deleted < _EXPIRED_AT_ONCE:
                self._pruned_at = now

    def _disconnect(self) -> None:
        if self._db:
            self._db.close()
        self._db = None

    def close(self) -> None:
        self._disconnect()
        if self._lock:
            self._lock.close()
            self._lock = None
            with contextlib.suppress(OSError):
                self._beside("-lock").unlink()


def _check(db: sqlite3.Connection) -> None:
    if (finding := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
        error = sqlite3.DatabaseError(finding.splitlines()[-1])
        error.sqlite_errorcode = sqlite3.SQLITE_CORRUPT
        raise error


def _insert(
    db: sqlite3.Connection, run: int | None, table: str, columns: Mapping[str, object]
) -> int | None:
    values = {k: schema.pack(v) if isinstance(v, np.ndarray) else v for k, v in columns.items()}
    note, memory = values.pop("note", None), values.get("memory")
    if isinstance(note, bytes) and isinstance(memory, bytes):
        values["memory"] = memory + note
    marks = ", ?" * len(values)
    sql = f"INSERT OR REPLACE INTO {table} (run, {', '.join(values)}) VALUES (?{marks})"
    return db.execute(sql, [run, *values.values()]).lastrowid


def _used_bytes(db: sqlite3.Connection) -> int:
    pages, free, size = (
        db.execute(f"PRAGMA {name}").fetchone()[0]
        for name in ("page_count", "freelist_count", "page_size")
    )
    return int((pages - free) * size)


def _oldest(db: sqlite3.Connection) -> float:
    times = (db.execute(f"SELECT min(time) FROM {table}").fetchone()[0] for table in _EXPIRING)
    return float(min((t for t in times if t is not None), default=math.inf))


def _expire(db: sqlite3.Connection, before: float) -> int:
    return sum(
        db.execute(
            f"DELETE FROM {table} WHERE rowid IN "
            f"(SELECT rowid FROM {table} WHERE time < ? ORDER BY time LIMIT ?)",
            (before, _EXPIRED_AT_ONCE),
        ).rowcount
        for table in _EXPIRING
    )


def _forget_runs(db: sqlite3.Connection, current: int) -> None:
    """Runs of which nothing is left. The latest checkpoints stay, however old they are."""
    idle = " AND ".join(f"NOT EXISTS (SELECT 1 FROM {t} WHERE run = r.run)" for t in _EXPIRING[:3])
    query = f"SELECT run FROM runs r WHERE run <= ? AND {idle}"
    for (run,) in db.execute(query, (current - KEPT_CHECKPOINTS,)).fetchall():
        for table in ("checkpoints", "configs", "runs"):
            db.execute(f"DELETE FROM {table} WHERE run = ?", (run,))
