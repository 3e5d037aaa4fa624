"""The layout of a history file. A change here needs a new FORMAT, and must still read the old."""

import json
import os
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from softpid.errors import InputError

FORMAT = 1
APPLICATION_ID = int.from_bytes(b"sPID")
MAX_BLOB_BYTES = 2**31

# Each `time` is in seconds since 1970, UTC. Each `tick` counts from the start of its run.
TABLES = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT};
CREATE TABLE runs (
    run INTEGER PRIMARY KEY AUTOINCREMENT, time REAL, name TEXT, release TEXT, folder TEXT,
    tick_length REAL, speed REAL, start TEXT, signals TEXT, legend TEXT);
CREATE TABLE configs (
    run INTEGER, revision INTEGER, time REAL, config TEXT, PRIMARY KEY (run, revision));
CREATE TABLE trends (
    run INTEGER, tick INTEGER, time REAL, end_time REAL, samples BLOB, PRIMARY KEY (run, tick));
CREATE TABLE alarms (run INTEGER, tick INTEGER, time REAL, block TEXT, alarm TEXT, change TEXT);
CREATE TABLE commands (
    run INTEGER, tick INTEGER, time REAL, origin TEXT, target TEXT, command TEXT, error TEXT);
CREATE TABLE checkpoints (
    run INTEGER PRIMARY KEY, tick INTEGER, time REAL, steps INTEGER, event_time REAL,
    revision INTEGER, memory BLOB);
CREATE TABLE images (
    run INTEGER, tick INTEGER, time REAL, steps INTEGER, event_time REAL, memory BLOB,
    PRIMARY KEY (run, tick));
CREATE TABLE journal (
    run INTEGER, tick INTEGER, time REAL, end_tick INTEGER, checked_from INTEGER,
    checksum INTEGER, entries BLOB, PRIMARY KEY (run, tick));
CREATE INDEX trends_by_time ON trends (time, end_time);
CREATE INDEX alarms_by_time ON alarms (time);
CREATE INDEX commands_by_time ON commands (time);
CREATE INDEX images_by_time ON images (time);
CREATE INDEX journal_by_time ON journal (time);
"""
STEPPED_SPEED = 1e9  # the speed of a run in lockstep, whose ticks take no time of their own
MISSED = -1  # in a journal entry, in place of a group; the value is then a count of ticks

# What reading bytes that are not as they were written can raise.
DAMAGE = (sqlite3.DatabaseError, zlib.error, ValueError, TypeError, LookupError)
_OUT_OF_REACH = (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_BUSY, sqlite3.SQLITE_IOERR)


def pack(numbers: NDArray[np.number]) -> bytes:
    """Little-endian doubles, with like bytes side by side so that they compress, through zlib."""
    planes = np.ascontiguousarray(numbers, "<f8").reshape(-1, 1).view(np.uint8).T
    return zlib.compress(planes.tobytes(), 1)


def unpack(blob: bytes) -> NDArray[np.float64]:
    """zlib's own checksum catches damage."""
    stream = zlib.decompressobj()
    planes = np.frombuffer(stream.decompress(blob, MAX_BLOB_BYTES), np.uint8)
    if not stream.eof:
        raise zlib.error("a record is cut short")
    return np.ascontiguousarray(planes.reshape(8, -1).T).view("<f8").reshape(-1)


def note_of(blob: bytes) -> bytes:
    """What follows the numbers in a blob. Every release's `unpack` passes over it."""
    stream = zlib.decompressobj()
    stream.decompress(blob, MAX_BLOB_BYTES)
    return stream.unused_data


def to_json(value: object) -> str:
    return json.dumps(value, separators=(",", ":"))


def error_code(error: BaseException) -> int:
    """SQLite's primary result code, or 0."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def check_format(db: sqlite3.Connection, path: Path) -> None:
    if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise not_a_history(path)
    if (found := db.execute("PRAGMA user_version").fetchone()[0]) > FORMAT:
        raise InputError(f"{path}: history format {found} needs a newer softpid; upgrade it")


def not_a_history(path: Path) -> InputError:
    return InputError(
        f"{path}: this is not a history file; `softpid run --history` makes one under a new name"
    )


def connect_to_read(path: Path) -> sqlite3.Connection:
    """Only SQLite may open the file: closing it any other way drops this process's locks on it."""
    address, log = path.absolute().as_uri(), Path(f"{path.resolve()}-wal")
    try:
        if log.exists():
            db = _connect(f"{address}?mode=ro")
        elif os.access(path, os.W_OK):  # only one who may write clears up the log that this makes
            db = _connect(f"{address}?mode=rw", "PRAGMA query_only = ON;")
        else:
            db = _connect(f"{address}?mode=ro&immutable=1")
    except sqlite3.OperationalError as error:
        # A full or read-only disk has no room for the index of SQLite's log.
        if error_code(error) == sqlite3.SQLITE_BUSY:
            raise
        if log.exists() and log.stat().st_size:  # alone, SQLite keeps that index in memory
            db = _connect(f"{address}?mode=rw", "PRAGMA locking_mode = EXCLUSIVE;")
        else:
            db = _connect(f"{address}?mode=ro&immutable=1")
    db.row_factory = sqlite3.Row
    return db


def _connect(address: str, first: str = "") -> sqlite3.Connection:
    db = sqlite3.connect(address, uri=True)
    try:
        db.executescript(f"{first} PRAGMA application_id")
    except sqlite3.Error:
        db.close()
        raise
    return db


@contextmanager
def reading(path: Path) -> Iterator[sqlite3.Connection]:
    """A history file, which may be in use. What is wrong with it becomes an InputError."""
    if not path.is_file():
        raise InputError(f"{path}: cannot read it: there is no such file")
    try:
        with closing(connect_to_read(path)) as db:
            check_format(db, path)
            yield db
    except InputError:
        raise
    except DAMAGE as error:
        if error_code(error) == sqlite3.SQLITE_NOTADB:
            raise not_a_history(path) from None
        if error_code(error) in _OUT_OF_REACH:
            raise InputError(f"{path}: cannot read it: {error}") from None
        raise InputError(
            f"{path}: the history is damaged ({error}); `sqlite3 FILE .recover` may save part of it"
        ) from None
