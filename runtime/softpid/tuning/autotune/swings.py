"""The record of a relay test, in bounded memory."""

from typing import NamedTuple

import numpy as np

from softpid.graph.arrays import Array, Indices

_MOST_ROWS = 20_000
_BINS_A_CYCLE = 60
_MOST_BINS = 1500


class Binned(NamedTuple):
    """Means of the PV and the output, in %. Time is in radians of the cycle, from 0."""

    time: Array
    pv: Array
    when: Array  # the output moves to each `level`, from its first
    level: Array
    frequency: float  # of the cycle, in radians a second
    noise: float  # from one sample to the next
    resolution: float = 0.0  # to which a PV is trusted, however well it fits


class Swings:
    """Rows of sums: samples, their times, their PVs, and each output's length and area."""

    def __init__(self) -> None:
        self.ends: list[float] = []  # of each cycle, in seconds from the start
        self.elapsed = 0.0
        self.began: float | None = None  # the first swing; until then it waits and listens
        self._parts: list[Array] = []
        self._last: tuple[float, float, float] | None = None  # waits until its length is known
        self._rows, self._start, self._jumps = 0, 0.0, 0.0
        self._steps: Array = np.empty((0, 3))  # of the PV: when, half way up, and how far

    def add(self, time: Array, pv: Array, out: Array, cycles: Array, swinging: Array) -> None:
        if self._last is None:
            self._start = float(time[0])
        time = time - self._start
        if self.began is None and swinging.any():
            self.began = float(time[np.argmax(swinging)])
        counts = range(len(self.ends) + 1, int(cycles[-1]) + 1)
        self.ends += [float(time[np.argmax(cycles >= count)]) for count in counts]
        if self._last:
            time, pv, out = (np.r_[a, b] for a, b in zip(self._last, (time, pv, out), strict=True))
        self._last = self.elapsed, _, _ = float(time[-1]), float(pv[-1]), float(out[-1])
        length = np.diff(time)
        rows = np.column_stack([length > 0, time[:-1], pv[:-1], length, length * out[:-1]])
        jump = np.diff(pv)
        self._jumps += float(jump @ jump)
        if self.began is None:
            self._steps, self._jumps = self._steps[-10:], 0.0
        if len(self._steps) <= _MOST_BINS:
            steps = np.column_stack([time[:-1] + length / 2, pv[:-1] + jump / 2, np.abs(jump)])
            self._steps = np.r_[self._steps, steps[jump != 0]]
        self._parts.append(rows)
        self._rows += len(rows)
        if self._rows > _MOST_ROWS:
            self._parts = [self._merged(2 * self.elapsed / _MOST_ROWS)]
            self._rows = len(self._parts[0])

    def _merged(self, width: float) -> Array:
        rows = np.concatenate(self._parts)
        bins = np.floor(rows[:, 1] / rows[:, 0] / width)
        firsts: Indices = np.flatnonzero(np.diff(bins, prepend=-1))
        return np.asarray(np.add.reduceat(rows, firsts))

    @property
    def period(self) -> float:
        """Of the cycle that most of the time was spent in."""
        lengths = np.sort(np.diff(self.ends if self.ends[1:] else [self.began or 0, *self.ends]))
        return float(lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 2)])

    def binned(self) -> Binned:
        """Up to the end of the last cycle."""
        width = max(self.period / _BINS_A_CYCLE, (self.ends[-1] - (self.began or 0.0)) / _MOST_BINS)
        rows, frequency = self._merged(width), 2 * np.pi / self.period
        # What came long before the first swing is the loop's way to its setpoint.
        first, middles = max((self.began or 0.0) - self.period / 2, 0.0), rows[:, 1] / rows[:, 0]
        first = float(rows[middles < first, 3].sum())
        count, time, pv, length, area = rows[(first <= middles) & (middles <= self.ends[-1])].T
        level, begins = area / length, np.cumsum(length) - length
        moved = np.abs(np.diff(level, prepend=level[0])) > 1e-9
        when, level = begins[moved] * frequency, level[moved] - level[0]
        noise = float(np.sqrt(self._jumps / count.sum() / 2))
        if quantum := self._quantum():
            time, pv, _ = self._steps.T
            kept = (first <= time) & (time <= self.ends[-1])
            return Binned(
                (time[kept] - first) * frequency,
                pv[kept],
                when,
                level,
                frequency,
                noise,
                quantum / 20,
            )
        return Binned((time / count - first) * frequency, pv / count, when, level, frequency, noise)

    def _quantum(self) -> float:
        """The step of a probe that climbs a stair at a time, or else 0.

        Its error repeats with each cycle, and so never averages out. But at the moment of a step,
        the PV is known exactly.
        """
        _, middles, sizes = self._steps.T
        samples = sum(part[:, 0].sum() for part in self._parts)
        if not 16 <= len(sizes) <= min(_MOST_BINS, samples / 4):
            return 0.0
        quantum = float(np.median(sizes))
        is_stair = np.mean(np.abs(sizes / quantum - 1) < 0.1) > 0.95
        return quantum if is_stair and np.ptp(middles) > 1.5 * quantum else 0.0
