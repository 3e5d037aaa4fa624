"""Hand a sweep's chunks to threads or to a cluster, and take their results in order."""

import math
import os
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Protocol

from softpid.studies.sweep.chunk import ChunkResult, Crew, run_chunk
from softpid.studies.sweep.plan import Plan, Values
from softpid.studies.sweep.space import Space

CHUNK_SECONDS = 0.5
FIRST_EFFORT = 1.5e8  # of a chunk, until one has been timed
MOST_RUNS = 16_384


class Workers(Protocol):
    def count(self) -> int:
        """How many chunks can run at once."""

    def submit(self, values: Values) -> Callable[[], ChunkResult]:
        """Start a chunk, and return a call that waits for it."""

    def close(self) -> None: ...


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Threads:
    """The scan releases the interpreter's lock, so threads are enough to fill the cores."""

    def __init__(self, plan: Plan, threads: int, *, one_chunk: bool) -> None:
        # Building a machine holds the lock. A short sweep builds one, and all threads share it.
        self.plan, self.crew = plan, Crew(threads if one_chunk else 1)
        self.at_once = 1 if one_chunk else threads
        self.pool = ThreadPoolExecutor(self.at_once, "softpid-sweep")

    def count(self) -> int:
        return self.at_once

    def submit(self, values: Values) -> Callable[[], ChunkResult]:
        future = self.pool.submit(run_chunk, self.plan, values, self.crew)

        def wait() -> ChunkResult:
            while True:  # Windows delivers Ctrl-C only between waits
                with suppress(TimeoutError):
                    return future.result(0.2)

        return wait

    def close(self) -> None:
        self.crew.stop.set()
        self.pool.shutdown(cancel_futures=True)


def is_short(space: Space, effort: float) -> bool:
    return space.runs <= min(MOST_RUNS, FIRST_EFFORT / max(effort, 1))


def outcomes(
    workers: Workers, space: Space, effort: float, chunk: int | None
) -> Generator[tuple[Values, ChunkResult], None, None]:
    """Each chunk's values and outcome. Without `chunk`, sizes follow the measured speed."""
    pending: deque[tuple[Values, Callable[[], ChunkResult]]] = deque()
    size = FIRST_EFFORT / max(effort, 1)
    values: Values
    start = 0
    while start < space.runs or pending:
        count = workers.count()
        while start < space.runs and len(pending) < 2 * count:
            stop = min(start + (chunk or _even(space.runs, size, count)), space.runs)
            values = space.values(start, stop)
            pending.append((values, workers.submit(values)))
            start = stop
        values, wait = pending.popleft()
        outcome = wait()
        size = len(outcome.status) * min(max(CHUNK_SECONDS / outcome.seconds, 0.5), 4)
        yield values, outcome


def _even(runs: int, most: float, workers: int) -> int:
    """A size in whole vectors that gives each worker as many chunks."""
    chunks = workers * math.ceil(runs / (workers * min(max(most, 64), MOST_RUNS)))
    return 16 * math.ceil(runs / (16 * chunks))
