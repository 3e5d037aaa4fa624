"""Read the trends of a history file, also while a run is writing it."""

import json
import math
import os
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from softpid.errors import InputError, nearest
from softpid.graph.arrays import Array, Indices
from softpid.history import schema
from softpid.thinning import extreme_rows

MAX_VALUES = 2**27


class Trends(NamedTuple):
    """Rows in order of time. A signal that a run did not have is NaN there."""

    time: Array  # on the wall clock, in seconds since 1970
    run: Indices  # it changes at each restart
    run_time: Array  # seconds since the run's first tick, which --speed does not shorten
    values: dict[str, Array]


def is_history(path: str | Path) -> bool:
    """By its content, whatever its name."""
    if not os.path.isfile(path):
        return False
    try:
        with closing(schema.connect_to_read(Path(path))) as db:
            return bool(db.execute("PRAGMA application_id").fetchone()[0] == schema.APPLICATION_ID)
    except sqlite3.Error as error:  # a damaged one is best explained by the reader
        return schema.error_code(error) == sqlite3.SQLITE_CORRUPT


def signal_names(path: str | Path) -> list[str]:
    """Every signal that has a trend, those of the latest run first."""
    with schema.reading(Path(path)) as db:
        return _names_in(db)


def _names_in(db: sqlite3.Connection) -> list[str]:
    rows = db.execute("SELECT signals FROM runs GROUP BY 1 ORDER BY max(run) DESC").fetchall()
    return list(dict.fromkeys(name for (text,) in rows for name in json.loads(text)))


def read_trends(
    path: str | Path,
    signals: Iterable[str],
    *,
    start: float = -math.inf,
    end: float = math.inf,
    most: int | None = None,
) -> Trends:
    """Some signals between two wall-clock times.

    Above `most` rows, each stretch of time is cut down to two: every signal's lowest and highest
    value, in the order that they came. That is for drawing, since no spike is lost.
    """
    path, signals = Path(path), list(signals)
    with schema.reading(path) as db:
        known = _names_in(db)
        for name in set(signals) - set(known):
            raise InputError(f"{path}: there is no signal {name[:80]!r}; {nearest(name, known)}")
        parts: list[Array] = [np.empty((0, 3 + len(signals)))]
        size = 0
        for part in samples(db, signals, start, end):
            parts.append(part)
            size += part.size
            if most and size > max(2**21, 32 * most * part.shape[1]):
                parts = [_thinned(_joined(parts), 8 * most)]
                size = parts[0].size
            if size > MAX_VALUES:
                raise InputError(
                    f"{path}: these trends pass the limit of 1 GB; export a part of them with "
                    "`softpid replay --recorded --last TIME --csv FILE`"
                )
    rows = _thinned(_joined(parts), most) if most else _joined(parts)
    time, run, run_time, *columns = np.ascontiguousarray(rows.T)
    return Trends(time, run.astype(np.int64), run_time, dict(zip(signals, columns, strict=True)))


def samples(
    db: sqlite3.Connection,
    signals: Sequence[str],
    start: float = -math.inf,
    end: float = math.inf,
    run: int | None = None,
) -> Iterator[Array]:
    """Blocks of rows, as they were written: time, run, time in the run, and the signals."""
    keys = db.execute(
        "SELECT run, tick FROM trends WHERE end_time >= ? AND time <= ? AND run = coalesce(?, run) "
        "ORDER BY run, tick",
        (start, end, run),
    ).fetchall()
    current = None
    for number, tick in keys:  # one short query each, so that a writer is never kept waiting
        found = db.execute(
            "SELECT samples FROM trends WHERE run = ? AND tick = ?", (number, tick)
        ).fetchone()
        if found is None:  # it has just expired
            continue
        if number != current:
            text, tick_length = db.execute(
                "SELECT signals, tick_length FROM runs WHERE run = ?", (number,)
            ).fetchone()
            stored = {name: row for row, name in enumerate(json.loads(text), 2)}
            wanted = np.array([0, 1, 1, *(stored.get(name, -1) for name in signals)])
            current = number
        block = schema.unpack(found[0]).reshape(2 + len(stored), -1)[wanted]
        block[1], block[2], block[wanted < 0] = number, block[2] * tick_length, np.nan
        yield block.T[(block[0] >= start) & (block[0] <= end)]


def _joined(parts: Sequence[Array]) -> Array:
    rows = np.concatenate(parts)
    return rows[np.argsort(rows[:, 0], kind="stable")]  # the wall clock may have been set back


def _thinned(rows: Array, most: int) -> Array:
    if len(rows) <= max(most, 2):
        return rows
    edges = np.linspace(rows[0, 0], rows[-1, 0], max(most // 2, 1), endpoint=False)
    starts = np.unique(np.searchsorted(rows[:, 0], edges))
    ends = np.column_stack([starts, np.append(starts[1:], len(rows)) - 1])
    thin = rows[ends]
    is_long = np.diff(ends)[:, 0] > 1
    for column, values in enumerate(rows.T[3:], 3):
        thin[is_long, :, column] = values[extreme_rows(values, starts)[is_long]]
    return thin[np.diff(ends, prepend=-1) > 0]  # a stretch of one row stays one
