"""The models that can be identified, and the record that they are fitted to."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import convolve1d

from softpid.analysis.lags import respond
from softpid.graph.arrays import Array, Indices


@dataclass(frozen=True)
class Moves:
    """A held input: `first` until `when[0]`, and then `first + level[k]` from `when[k]`."""

    first: float
    when: Array
    level: Array

    @classmethod
    def of(cls, time: Array, values: Array, first: float) -> "Moves":
        moved = np.diff(values, prepend=first) != 0
        return cls(first, time[moved], values[moved] - first)

    def at(self, time: Array) -> Array:
        """Less its first value."""
        return np.append(0.0, self.level)[np.searchsorted(self.when, time, "right")]

    @cached_property
    def area(self) -> Array:
        return np.concatenate([[0.0], np.cumsum(self.level[:-1] * np.diff(self.when))])

    def integral(self, time: Array) -> Array:
        beyond = np.maximum(time - self.when[-1], 0) * self.level[-1]
        return np.asarray(np.interp(time, self.when, self.area) + beyond)


@dataclass(frozen=True, eq=False)
class Record:
    """The output's good samples, and each input's moves. Time 0 is the start of the record."""

    time: Array
    output: Array
    inputs: tuple[Moves, ...]
    dt: float
    origin: float  # the trend's time at which it starts
    thinned_from: "Record | None" = None

    @property
    def span(self) -> float:
        return float(self.time[-1])

    def rows(self, picked: Indices | slice) -> "Record":
        return replace(self, time=self.time[picked], output=self.output[picked])

    def around_largest_move(self, rows: int) -> "Record":
        """That many samples in a row, as a record of their own."""
        if len(self.time) <= rows:
            return self
        moves = self.inputs[0]
        at = moves.when[np.argmax(np.abs(np.diff(moves.level, prepend=0.0)))]
        first = min(max(int(np.searchsorted(self.time, at)) - rows // 4, 0), len(self.time) - rows)
        time, output = self.time[first : first + rows], self.output[first : first + rows]
        held = (one.first + one.at(time) for one in self.inputs)
        # Each input must have a first move, if only a tiny one.
        inputs = tuple(Moves.of(time - time[0], values, values[0] + 1e-12) for values in held)
        return Record(time - time[0], output, inputs, self.dt, self.origin + float(time[0]))

    def thinned(self, rows: int) -> "Record":
        """About that many samples, dense after the largest moves. The inputs stay exact."""
        count = len(self.time)
        if count <= 1.5 * rows:
            return self
        picks = [np.linspace(0, count - 1, rows), np.geomspace(1, count / 4, 300)]
        for moves in self.inputs:
            largest = np.argsort(-np.abs(np.diff(moves.level, prepend=0)))[:8]
            picks += [row + picks[1] for row in np.searchsorted(self.time, moves.when[largest])]
        kept = np.unique(np.concatenate(picks).clip(0, count - 1).astype(int))
        return replace(self.rows(kept), thinned_from=self)


@dataclass(frozen=True, eq=False)
class Upsets:
    """All that moves the output besides the inputs."""

    at_rest: bool = True  # or else it has an initial state
    drifts: bool = False
    loads: tuple[float, ...] = ()  # when a load that nobody logged made a step
    memory: Array = field(default_factory=lambda: np.zeros(0))  # autoregression of the rest

    def whiten(self, rows: Array) -> Array:
        """What is left of each row once `memory` has predicted it."""
        if not len(self.memory):
            return rows
        taps = np.r_[1.0, -self.memory]
        return np.asarray(convolve1d(rows, taps, mode="constant", origin=-(len(taps) // 2)))


class Shape(NamedTuple):
    """A path without its gain: exp(-delay·s) / (a2·s² + a1·s + 1), times 1/s if it integrates."""

    delay: float
    a1: float = 0.0
    a2: float = 0.0
    integrates: bool = False

    @property
    def order(self) -> int:
        """Of the lag."""
        return 2 if self.a2 else 1 if self.a1 else 0

    @property
    def damping(self) -> float:
        return self.a1 / (2 * math.sqrt(self.a2))

    @property
    def swings(self) -> bool:
        return bool(self.a2) and self.damping < 1

    def forced(self, moves: Moves, time: Array) -> Array:
        """The response from rest."""
        if not self.integrates:
            return respond(self.a1, self.a2, time, moves.when, moves.level, self.delay)
        ramp = moves.integral(time - self.delay)
        if self.a1:  # 1/(s(τs + 1)) = 1/s - τ/(τs + 1)
            ramp -= self.a1 * self._replace(integrates=False).forced(moves, time)
        return ramp

    def free(self, time: Array) -> list[Array]:
        """Responses to what came before the record: its state, and what was in the dead time."""
        pipe = Moves(0.0, np.array([0.0, self.delay]), np.array([1.0, 0.0]))
        starts = [(1.0, 0.0), (0.0, 1.0)][: self.order]
        modes = [respond(self.a1, self.a2, time, start=start) for start in starts]
        return [*modes, self._replace(delay=0.0).forced(pipe, time)]

    def loaded(self, time: Array, at: float) -> list[Array]:
        """Responses to a step of load: through these lags, and by a quicker way."""
        step = Moves(0.0, np.array([at]), np.ones(1))
        quick = Shape(0.0, max(self.a1 / 3, 1e-3 * time[-1]))
        return [self._replace(delay=0.0).forced(step, time), quick.forced(step, time)]

    def lags(self) -> tuple[float, float]:
        """The two time constants of a path that does not swing."""
        slow = (self.a1 + math.sqrt(max(self.a1**2 - 4 * self.a2, 0))) / 2
        return slow, self.a2 / slow

    def text(self, gain: float) -> str:
        """As `tune --tf` and a transfer plant read it."""
        factors = ["s"] if self.integrates else []
        if self.swings:
            factors.append(f"({self.a2:.5g}s^2+{self.a1:.5g}s+1)")
        elif self.a1:
            factors += [f"({lag:.5g}s+1)" for lag in self.lags() if lag]
        below = factors[0] if len(factors) == 1 else f"({''.join(factors)})"
        delay = f" exp(-{self.delay:.5g}s)" if self.delay else ""
        return f"{gain:.5g}{delay} / {below}"
