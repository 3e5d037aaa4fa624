"""Older trends, from the history file. It is read on one thread, a stretch at a time."""

import asyncio
import math
from collections.abc import AsyncIterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from softpid.history.reading import read_trends
from softpid.web.board import GRACE, Board
from softpid.web.pens import Columns, with_qualities
from softpid.web.trend_memory import Rows

STRETCH = 1800.0  # seconds on the wall clock: a read that nobody wants any more ends after one
MOST_STRETCHES = 128


class Archive:
    def __init__(self, board: Board) -> None:
        self.board = board
        self._reader = ThreadPoolExecutor(1, "softpid trends")

    def close(self) -> None:
        self._reader.shutdown(wait=False, cancel_futures=True)

    async def read(
        self, path: Path, signals: Sequence[str], start: int, end: int, stride: int
    ) -> AsyncIterator[Rows]:
        """Ticks from `start` to before `end`. Earlier runs lie below 0, and each ends in a gap."""
        session, epoch = self.board.session, self.board.epoch
        runtime, frame = session.runtime, session.runtime.latest()
        unwritten = runtime.config.history.checkpoint_period / runtime.period  # ticks, at most
        if session.store_commands and frame and end > max(frame.tick - unwritten, 0):
            await session.store_commands()
        names = with_qualities(runtime.columns, signals)
        columns = Columns(runtime.config, {name: i for i, name in enumerate(names)}, signals)
        # The file's clock may differ a little from ours, so its rows are cut by their ticks.
        first, last = epoch + start * runtime.period - GRACE, epoch + end * runtime.period + GRACE
        count = min(math.ceil((last - first) / STRETCH), MOST_STRETCHES)
        most = math.ceil(2 * (last - first) / runtime.period / stride / count) + 2
        before: tuple[int, int] | None = None  # the run and tick of the last row
        for since, until in pairwise(np.linspace(first, last, count + 1).tolist()):
            read = partial(read_trends, path, names, start=since, end=math.nextafter(until, 0))
            found = await asyncio.get_running_loop().run_in_executor(
                self._reader, partial(read, most=most if stride > 1 else None)
            )
            if not len(found.time):
                continue
            values = columns.masked(
                np.column_stack([found.values[name] for name in names])[:, columns.indices]
            )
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
