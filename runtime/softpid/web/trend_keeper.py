"""Keep every block's trend, and hand out stretches of it to draw or to download."""

import asyncio
import csv
import io
import math
from collections.abc import AsyncIterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from softpid.blocks.keys import SignalName
from softpid.errors import InputError, log
from softpid.history.reading import read_trends
from softpid.web.board import GRACE, Board
from softpid.web.pens import Columns, listed
from softpid.web.trend_memory import Rows, TrendMemory

MOST_VALUES = 2**19  # taken from the scan at once, which bounds the time and the memory
MOST_ROWS = 500_000  # from the history file, in one download
STRETCH = 1800.0  # seconds on the wall clock: a read that nobody wants any more ends after one
MOST_STRETCHES = 128
MOST_SIGNALS = 8  # in one trend


class TrendKeeper:
    def __init__(self, board: Board) -> None:
        self.board, self.session = board, board.session
        config = self.session.config
        self.pens = {name: block.pens(name) for name, block in config.blocks.items()}
        signals = [signal for drawn in self.pens.values() for signal in drawn.values()]
        self._positions = {signal: position for position, signal in enumerate(signals)}
        self._columns = Columns(config, self.session.runtime.columns, signals)
        self.trends = TrendMemory(len(signals))
        self.reader = ThreadPoolExecutor(1, "softpid trends")  # of the file, a stretch at a time
        self._cursor = 0
        self.next_tick = 0

    def signals(self, name: str) -> list[str]:
        """Of a block's trend or, for signals with a comma after each, those. Empty if unknown."""
        if name in self.pens:
            return list(self.pens[name].values())
        *chosen, rest = name.split(",")
        is_known = not rest and len(chosen) <= MOST_SIGNALS and {*chosen} <= self._positions.keys()
        return chosen if is_known else []

    def collect(self) -> bool:
        """Take new frames from the scan. True if more are waiting."""
        indices = self._columns.indices
        most = max(MOST_VALUES // len(indices), 1)
        frames = self.session.runtime.frames(self._cursor, indices, most)
        self._cursor = frames.cursor
        if len(frames.ticks):
            self.trends.add(frames.ticks, self._columns.masked(frames.values))
            self.next_tick = int(frames.ticks[-1]) + 1
        return len(frames.ticks) == most

    def tick_at(self, time: float) -> int:
        return math.floor(min(max(time / self.session.config.tick + 1e-9, -(2**60)), 2**60))

    def rows(self, name: str, start: int, end: int, stride: int, older: Rows | None) -> Rows:
        """From memory, but for the stretch that `older` covers."""
        columns = [self._positions[signal] for signal in self.signals(name)]
        held = partial(self.trends.between, columns=columns, stride=stride)
        if older is None:
            return held(start, end)
        first, last = int(older.ticks[0]), int(older.ticks[-1])
        return Rows.joined([held(start, first), older, held(last + 1, end)])

    async def older(self, name: str, start: int, end: int, stride: int) -> Rows | None:
        """What the history file has, of the ticks that memory lacks or holds too coarsely."""
        config, path = self.session.config, self.session.history
        in_file = round(config.history.trend_every / config.tick)
        end = min(end, self.trends.detailed_from(max(stride, in_file)))
        if path is None or start >= end:
            return None
        signals, parts, count = self.signals(name), [], 0
        try:
            async for part in self._stored(path, signals, start, end, stride):
                parts.append(part)
                count += len(part.ticks)
                if count > MOST_ROWS:
                    break
        except InputError as error:  # such as a file that has yet to get its first rows
            log.debug("no older trends: %s", error)
        if count > MOST_ROWS:
            raise InputError(f"that is over {MOST_ROWS:,} rows; choose a shorter time")
        return Rows.joined(parts) if count else None

    async def _stored(
        self, path: Path, signals: Sequence[str], start: int, end: int, stride: int
    ) -> AsyncIterator[Rows]:
        """Ticks from `start` to before `end`. Earlier runs lie below 0, and each ends in a gap."""
        session, epoch = self.session, self.board.epoch
        runtime, frame = session.runtime, session.runtime.latest()
        if runtime.is_stepped:  # the file finds its rows by a clock that such a run does not keep
            return
        unwritten = runtime.config.history.checkpoint_period / runtime.period  # ticks, at most
        if session.store_commands and frame and end > max(frame.tick - unwritten, 0):
            await session.store_commands()
        qualities = (f"{SignalName(signal).block}.quality" for signal in signals)
        names = list(dict.fromkeys([*signals, *(q for q in qualities if q in runtime.columns)]))
        columns = Columns(runtime.config, {name: i for i, name in enumerate(names)}, signals)
        # The file's clock may differ a little from ours, so its rows are cut by their ticks.
        first, last = epoch + start * runtime.period - GRACE, epoch + end * runtime.period + GRACE
        count = min(math.ceil((last - first) / STRETCH), MOST_STRETCHES)
        most = math.ceil(2 * (last - first) / runtime.period / stride / count) + 2
        read = partial(read_trends, path, names, most=most if stride > 1 else None)
        before: tuple[int, int] | None = None  # the run and tick of the last row
        for since, until in pairwise(np.linspace(first, last, count + 1).tolist()):
            reading = self.reader.submit(read, start=since, end=math.nextafter(until, 0))
            found = await asyncio.wrap_future(reading)
            if not len(found.time):
                continue
            values = columns.read(np.column_stack([found.values[name] for name in names]))
            if stride > 1:  # a thinned row's value and quality may come from different ticks
                hidden = np.isnan(values)
                values[1:][hidden[:-1]] = values[:-1][hidden[1:]] = np.nan
            began = found.time - found.run_time / runtime.speed
            is_ours = (found.run == found.run.max()) & (abs(began - epoch) < GRACE)
            earlier = np.minimum((found.time - epoch) / runtime.period, -2)
            ticks = np.where(is_ours, found.run_time / runtime.config.tick, earlier).round()
            ticks = np.maximum.accumulate(ticks.astype(np.int64))
            run, tick = before or (found.run[0], ticks[0])
            before = found.run[-1], ticks[-1]
            gaps = np.flatnonzero(np.diff(found.run, prepend=run))
            ticks = np.insert(ticks, gaps, np.append(tick, ticks)[gaps])
            rows = Rows.of(ticks, np.insert(values, gaps, np.nan, 0))
            yield rows.cut((start <= ticks) & (ticks < end))
        if before and start <= before[1] < min(end, 0):
            yield Rows.of(np.array([before[1]]), np.full((1, len(signals)), np.nan))

    def as_csv(self, name: str, rows: Rows) -> str:
        """Real samples only, never the extremes that stand for them on the screen."""
        times = rows.ticks * self.session.config.tick
        clocks = self.board.epoch + times / self.session.runtime.speed
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow(["time", *self.signals(name), "clock"])
        for time, clock, values in zip(times.tolist(), clocks.tolist(), rows.first, strict=True):
            if not np.isnan(values).all():
                stamp = datetime.fromtimestamp(clock, UTC).isoformat(timespec="milliseconds")
                stamp = "" if self.session.runtime.is_stepped else stamp
                writer.writerow([f"{time:.14g}", *listed(values), stamp])
        return text.getvalue()


class Feed:
    """One browser's trend: all of its window at first, and after that only what is new.

    The window is `span` seconds up to `end` or, without one, up to the present.
    """

    def __init__(
        self, keeper: TrendKeeper, name: str, span: float, end: float | None, points: int
    ) -> None:
        self.keeper, self.name, self.span, self.end = keeper, name, span, end
        ticks = span / keeper.session.config.tick
        self.stride = 1 << min(max(math.ceil(math.log2(ticks / points)), 0), 50)
        self._sent: int | None = None  # the first tick that the browser lacks
        # The file may be slow, and the live values must not wait for it.
        older = keeper.older(name, *self._window(), self.stride)
        self._reading: asyncio.Task[Rows | None] | None = asyncio.create_task(older)

    def close(self) -> None:
        if self._reading:
            self._reading.cancel()

    def _window(self) -> tuple[int, int]:
        keeper, stride = self.keeper, self.stride
        end = keeper.next_tick if self.end is None else keeper.tick_at(self.end) + 1 + stride
        return (end - keeper.tick_at(self.span) - 2 * stride - 1) // stride * stride, end

    def news(self) -> dict[str, object] | None:
        """Points that replace whatever the browser has from `since` on."""
        older = None
        if self._reading and self._reading.done():
            reading, self._reading = self._reading, None
            if error := reading.exception():
                log.warning("older trends cannot be shown: %s", error)
            elif (older := reading.result()) is not None:
                self._sent = None
        if self._sent is not None and self.end is not None:
            return None
        start, end = self._window()
        if self._sent is not None:
            start = max(start, self._sent // self.stride * self.stride)
        self._sent = end
        rows = self.keeper.rows(self.name, start, end, self.stride, older)
        ticks, values = rows.line(min(end, self.keeper.next_tick))
        tick = self.keeper.session.config.tick
        return {
            "since": (start - 0.5) * tick,
            "t": (ticks * tick).tolist(),
            "pens": [listed(column) for column in values.T],
        }
