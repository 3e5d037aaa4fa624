"""Where to start a fit. The error has many minima in dead time, so all dead times are tried."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import fft

from softpid.graph.arrays import Array
from softpid.identification.models import Moves, Record, Shape


class Scanner:
    """On an even grid, one cross-correlation gives a lag's error at every dead time."""

    def __init__(self, record: Record, sign: float = 0.0) -> None:
        """With a `sign`, the first input's gain must have it."""
        self.sign = sign
        record, rows = _without_long_gaps(record), len(record.time)
        even = round(record.span / record.dt) + 1
        count = max(min(even, 8 * rows, max(8192, rows // 8)), 8)
        self.time = np.linspace(0, record.span, count)
        self.step = float(self.time[1])
        self.size = fft.next_fast_len(2 * count, real=True)
        cell = np.rint(record.time / self.step).astype(int)
        filled = np.bincount(cell, minlength=count)
        means = np.bincount(cell, record.output)[filled > 0] / filled[filled > 0]
        self.output = np.interp(self.time, self.time[filled > 0], means)
        self.inputs = [self._coarse(moves) for moves in record.inputs]
        self.shortest, self.span = min(record.dt, self.step), record.span

    def _coarse(self, moves: Moves) -> Moves:
        if len(moves.when) <= len(self.time):
            return moves
        return Moves(moves.first, self.time[:-1], np.diff(moves.integral(self.time)) / self.step)

    def lags(self, ratio: float) -> list[float]:
        count = int(np.log(6 * self.span / self.shortest) / np.log(ratio)) + 1
        return list(map(float, np.geomspace(self.shortest / 2, 3 * self.span, count)))

    def starts(self, trials: Sequence[Shape], at_rest: bool, count: int) -> list[list[Shape]]:
        """The most promising shapes for all the inputs, each scanned with the others in place."""
        paths = range(len(self.inputs))
        if len(paths) == 1:
            return [[shape] for shape in self._ranked(0, {}, trials, at_rest)[:count]]
        found = []
        for order in (paths, paths[::-1])[:count]:
            shapes: dict[int, Shape] = {}
            for path in [*order, *order]:
                shapes.pop(path, None)
                shapes[path] = self._ranked(path, shapes, trials, at_rest)[0]
            found.append([shapes[path] for path in paths])
        return found[:1] if found[0] == found[-1] else found

    def _ranked(
        self, path: int, others: dict[int, Shape], trials: Sequence[Shape], at_rest: bool
    ) -> list[Shape]:
        known = [np.ones(len(self.time))]
        known += [shape.forced(self.inputs[i], self.time) for i, shape in others.items()]
        known += [self.time] if trials[0].integrates and not at_rest else []
        reach = max(int(0.8 * (self.span - self.inputs[path].when[0]) / self.step), 1)
        # An input that moves all the time would match something at some long dead time.
        reach = min(reach, len(self.time) // 5 + 1) if self.sign else reach
        scored = []
        for number, trial in enumerate(trials):
            if number == 0 or not at_rest:
                rows = known if at_rest else known + trial.free(self.time)[:-1]
                basis = np.linalg.qr(np.transpose(rows))[0].T
                rest = self.output - (basis @ self.output) @ basis
                spectra = fft.rfft([rest, *basis], self.size)
            response = trial.forced(self.inputs[path], self.time)
            overlap = fft.irfft(spectra * fft.rfft(response, self.size).conj(), self.size)
            overlap = overlap[:, :reach]
            whole = np.cumsum(response**2)[::-1][:reach]
            own = np.maximum(whole - np.sum(overlap[1:] ** 2, axis=0), 1e-9 * whole + 1e-300)
            gained = overlap[0] ** 2 / own * (path > 0 or overlap[0] * self.sign >= 0)
            shift = int(np.argmax(gained))
            scored.append((rest @ rest - gained[shift], trial._replace(delay=shift * self.step)))
        ranked: list[Shape] = []
        for _, shape in sorted(scored):
            if not any(_alike(shape, other) for other in ranked):
                ranked.append(shape)
        return ranked


def high_passed(record: Record) -> Record:
    """The plant is the same between signals that have passed one filter."""
    time, lag = record.time, Shape(0.0, max(record.span / 100, 3 * record.dt))

    def quick(moves: Moves) -> Array:
        return moves.at(time) - lag.forced(moves, time)

    output = quick(Moves.of(time, record.output, float(record.output[0])))
    inputs = tuple(Moves(0.0, time, quick(moves)) for moves in record.inputs)
    return replace(record, output=output, inputs=inputs)


def _without_long_gaps(record: Record) -> Record:
    """A night without samples would take up most of the grid, so it is cut short."""
    events = np.unique(np.concatenate([[0.0], record.time, *(m.when for m in record.inputs)]))
    longest = record.dt * max(len(record.time) / 2, 50)
    if np.diff(events).max() <= longest:
        return record
    closer = np.concatenate([[0.0], np.cumsum(np.minimum(np.diff(events), longest))])
    inputs = [replace(m, when=np.interp(m.when, events, closer)) for m in record.inputs]
    return replace(record, time=np.interp(record.time, events, closer), inputs=tuple(inputs))


def _alike(one: Shape, other: Shape) -> bool:
    """Whether a fit from either would end in the same place."""
    short, long = sorted((one.a1, other.a1))
    return long <= 4 * short and abs(one.delay - other.delay) <= long
