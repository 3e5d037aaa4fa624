"""What the scan hands out: frames of signals, its journal, and images of its memory."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypedDict

import numpy as np

from softpid.engine.memory import Write
from softpid.graph.arrays import Array, Indices
from softpid.live.scan.pacer import BINS_PER_OCTAVE


class Frames(NamedTuple):
    """Consecutive scans: their tick numbers, and a row of values for each."""

    ticks: Indices
    values: Array
    cursor: int  # ask from here next time
    lost: int  # frames that the ring had already overwritten


class Frame(Mapping[str, float]):
    """Every signal on one tick."""

    def __init__(self, tick: int, time: float, row: Array, columns: Mapping[str, int]) -> None:
        self.tick, self.time, self.row, self.columns = tick, time, row, columns

    def __getitem__(self, signal: str) -> float:
        return float(self.row[self.columns[signal]])

    def port(self, block: str, port: str) -> float:
        return self[f"{block}.{port}"]

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(self.columns)


class Entry(NamedTuple):
    """Before `tick`: a value was stored, or else `missed` ticks from it on were not run."""

    tick: int
    write: Write | None
    missed: int = 0


class Journal(NamedTuple):
    entries: list[Entry]
    cursor: int
    lost: int


class Image(NamedTuple):
    """Each group's memory between two ticks. With the journal from there on, a run repeats."""

    next_tick: int
    steps: int
    journal_cursor: int
    memories: Sequence[Array]


class Percentiles(TypedDict):
    p50: float | None
    p99: float | None
    max: float | None


def percentiles(histogram: Array | Indices, worst: int) -> Percentiles:
    """The median, the 99th percentile and the worst, in µs, from logarithmic bins of ns."""
    total = np.cumsum(histogram)
    if not total[-1]:
        return Percentiles(p50=None, p99=None, max=None)
    bins = np.searchsorted(total, total[-1] * np.array([0.5, 0.99]))
    middles = 2 ** ((bins + 0.5) / BINS_PER_OCTAVE)
    p50, p99, most = np.round(np.append(np.minimum(middles, worst), worst) / 1000, 2).tolist()
    return Percentiles(p50=p50, p99=p99, max=most)
