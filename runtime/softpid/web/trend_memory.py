"""Trends in memory, of bounded size: every recent tick, and ever coarser summaries behind it."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from softpid.graph.arrays import Indices, Mask
from softpid.thinning import extremes

BUDGET_BYTES = 2**26
STRIDES = (1, 16, 256, 4096)
MOST_ROWS, FEWEST_ROWS = 2**15, 32

Samples = NDArray[np.floating]  # a row for each tick and a column for each signal


class Rows(NamedTuple):
    """Stretches of ticks: where each starts, its first values, and their extremes within it."""

    ticks: Indices
    first: Samples
    low: Samples
    high: Samples

    @classmethod
    def of(cls, ticks: Indices, values: Samples) -> "Rows":
        return cls(ticks, values, values, values)

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        ticks, *values = map(np.concatenate, zip(*parts, strict=True))
        return cls(ticks, *values)

    def cut(self, which: slice | Mask) -> "Rows":
        return Rows(self.ticks[which], self.first[which], self.low[which], self.high[which])

    def merged(self, stride: int) -> "Rows":
        """One row for each `stride` ticks. Extremes pass over NaN, unless there is nothing else."""
        buckets = self.ticks // stride
        starts = np.flatnonzero(np.diff(buckets, prepend=buckets[:1] - 1))
        if len(starts) == len(buckets):
            return self
        low, high = extremes(np.fmin, self.low, starts), extremes(np.fmax, self.high, starts)
        return Rows(self.ticks[starts], self.first[starts], low, high)

    def line(self, end: int) -> tuple[Indices, Samples]:
        """Points to draw, at both ends of each row, so that no peak is lost by zooming out."""
        if np.array_equal(self.low, self.high, equal_nan=True):
            return self.ticks, self.low
        rising = self.first - self.low <= self.high - self.first
        pairs = np.where(rising, self.low, self.high), np.where(rising, self.high, self.low)
        ends = np.maximum(np.append(self.ticks[1:], end) - 1, self.ticks)
        values = np.stack(pairs, 1).reshape(-1, self.low.shape[1])
        return np.stack((self.ticks, ends), 1).ravel(), values


class _Ring:
    def __init__(self, stride: int, capacity: int, width: int) -> None:
        self.stride, self.capacity, self.count = stride, capacity, 0
        self.ticks = np.empty(capacity, np.int64)
        self.arrays = np.empty((1 if stride == 1 else 3, capacity, width), np.float32)

    def add(self, rows: Rows) -> None:
        last = (self.count - 1) % self.capacity
        if self.count and self.ticks[last] // self.stride == rows.ticks[0] // self.stride:
            _, low, high = self.arrays[:, last]
            np.fmin(low, rows.low[0], out=low)
            np.fmax(high, rows.high[0], out=high)
            rows = rows.cut(slice(1, None))
        self.count += len(rows.ticks)
        rows = rows.cut(slice(-self.capacity, None))
        places = np.arange(self.count - len(rows.ticks), self.count) % self.capacity
        self.ticks[places] = rows.ticks
        for array, values in zip(self.arrays, rows[1:], strict=False):
            array[places] = values

    @property
    def oldest(self) -> int:
        return int(self.ticks[self.count % self.capacity if self.count > self.capacity else 0])

    def between(self, start: int, end: int, columns: slice | list[int]) -> Rows:
        split = self.count % self.capacity
        halves = ((split, self.capacity if self.count >= self.capacity else split), (0, split))
        places = np.concatenate(
            [np.arange(*a + np.searchsorted(self.ticks[a:b], [start, end])) for a, b in halves]
        )
        values = self.arrays[:, places[:, None], np.arange(self.arrays.shape[2])[columns]]
        return Rows(self.ticks[places], *(values if self.stride > 1 else [values[0]] * 3))


class TrendMemory:
    """The past of `width` signals."""

    def __init__(self, width: int, budget: int = BUDGET_BYTES) -> None:
        rows = budget // (len(STRIDES) * (3 * 4 * width + 24))
        rows = min(max(rows, FEWEST_ROWS), MOST_ROWS)
        self._rings = [_Ring(s, 3 * rows if s == 1 else rows, width) for s in STRIDES]

    def _from_finest(self, stride: int) -> list[_Ring]:
        """The coarsest ring that is fine enough for `stride`, and those behind it."""
        finest = max(s for s in STRIDES if s <= stride)
        return [ring for ring in self._rings if ring.stride >= finest]

    def detailed_from(self, stride: int) -> int:
        """The tick before which rows are coarser than `stride`, or gone."""
        ring = self._from_finest(stride)[0]
        return ring.oldest + STRIDES[1] * ring.stride if ring.count > ring.capacity else 0

    def add(self, ticks: Indices, values: Samples) -> None:
        """Take one or more rows that are later than all before them."""
        with np.errstate(over="ignore"):
            rows = Rows.of(ticks, values.astype(np.float32))
        for ring in self._rings:
            rows = rows.merged(ring.stride)
            ring.add(rows)

    def between(self, start: int, end: int, columns: slice | list[int], stride: int = 1) -> Rows:
        """Ticks from `start` to before `end`, a row for each `stride`, or as near as is held."""
        rings = self._from_finest(stride)
        parts = []
        for finer, ring in reversed(list(pairwise(rings))):
            if finer.count > finer.capacity:
                # Hand over where one of these rows ends, so that no tick is told twice.
                until = max(start, -(-finer.oldest // ring.stride) * ring.stride)
                parts.append(ring.between(start, min(until, end), columns))
                start = until
        return Rows.joined([*parts, rings[0].between(start, end, columns)]).merged(stride)
