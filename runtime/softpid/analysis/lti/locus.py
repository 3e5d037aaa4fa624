"""The Nyquist curve of a loop, and the count of unstable poles that follows from it.

The contour runs a hair to the right of the imaginary axis, so integrators and undamped poles need
no detour. Each crossing of the negative real axis is found with its direction, which gives the
encirclements of -1/k for every gain k at once.
"""

import math
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from softpid.analysis.lti.zpk import Complex, Response
from softpid.graph.arrays import Array, Indices

_PER_DECADE = 30
_TURNS = 30  # of a dead time's spiral that are followed; past them only its radius matters
_PER_TURN = 12
_MAX_POINTS = 50_000


class Crossing(NamedTuple):
    """Raising the gain past `gain` times its value adds `poles` unstable poles at `frequency`."""

    gain: float
    frequency: float
    poles: float


class Locus:
    """`response` along the contour, on a grid that is fine wherever the curve bends.

    `corners` are its poles and zeros, as far as they are known, and `delay` its longest dead time.
    """

    def __init__(
        self, response: Response, corners: Iterable[complex], delay: float, tick: float | None
    ) -> None:
        self.response, self.delay, self.tick = response, delay, tick
        known = [corner for corner in corners if corner]
        sizes = [*map(abs, known), *([1 / tick] if tick else [])] or [1.0]
        with np.errstate(all="ignore"):
            self.low = self._past_crossover(min(sizes), 0.1)
            self.shift = 1e-9 * self.low
            self.high = math.pi / tick if tick else 1e5 * self._past_crossover(max(sizes), 10.0)
            grid, self.end = self._with_turns(self._first_grid(known))
            self.tail = grid[grid >= self.end] if self.end < self.high else grid[:0]
            self.frequency, self.value = self._refined(grid[grid <= self.end])

    def __call__(self, frequency: Array | float) -> Complex:
        with np.errstate(all="ignore"):
            return self.response(self.shift + 1j * np.atleast_1d(frequency))

    def _past_crossover(self, start: float, step: float) -> float:
        """Beyond the last corner |L| is a straight line, which may still have to pass 1."""
        far = start * step ** np.array([3.0, 4.0])
        near, next_ = np.log10(np.abs(self.response(far * (1e-3 + 1j))))
        if not np.isfinite(next_ - near) or abs(next_ - near) < 0.5:
            return start
        return float(start * step ** np.clip(3 + near / (near - next_), 0, 40))

    def _first_grid(self, corners: list[complex]) -> Array:
        decades = math.log10(self.high / self.low) + 3
        parts = [
            np.zeros(1),
            np.geomspace(self.shift / 100, self.low / 1000, 25),
            np.geomspace(self.low / 1000, self.high, int(decades * _PER_DECADE)),
        ]
        for corner in corners:
            if corner.imag > 10 * abs(corner.real):  # a resonance, which sampling may fold down
                centre = corner.imag
                if self.tick:
                    centre = abs(math.remainder(centre, 2 * self.high))
                width = max(abs(corner.real), self.shift)
                offsets = np.geomspace(width / 10, max(centre, width), 50)
                parts.append(centre + np.r_[-offsets, 0, offsets])
        grid = np.unique(np.concatenate(parts))
        return grid[(grid >= 0) & (grid <= self.high)]

    def _with_turns(self, grid: Array) -> tuple[Array, float]:
        """Add points for each turn that dead time gives, and find where the spiral takes over.

        The longest dead time may only ripple the curve, as a slow loop does to a fast one beside
        it. The curve is then followed further, until it really circles the origin.
        """
        delay = self.delay
        while delay:
            end = min(self.high, math.tau * _TURNS / delay)
            grid = np.union1d(
                grid, np.linspace(0, end, int(end * delay / math.tau * _PER_TURN) + 2)
            )
            if end == self.high:
                break
            tail = grid[grid >= end]
            widest = tail[np.nan_to_num(np.abs(self(tail))).argmax()]
            value = self(widest - np.linspace(2 * math.tau / delay, 0, 50))
            circles = not np.angle(value[1:] / value[:-1]).sum() > -1.2 * math.pi
            if circles or np.abs(value).min() < 0.1 * np.abs(value).max():
                return grid, end
            delay /= 4
        return grid, self.high

    def _refined(self, frequency: Array) -> tuple[Array, Complex]:
        """Split each step in which the curve turns far about the origin or about -1."""
        value = self(frequency)
        for _ in range(30):
            turn = np.maximum(
                np.abs(np.angle(value[1:] / value[:-1])),
                np.abs(np.angle((1 + value[1:]) / (1 + value[:-1]))),
            )
            felt = np.abs(value[1:]) > 1e-12 * np.abs(value[frequency >= self.low]).max(initial=0)
            wide = np.diff(frequency) > 1e-12 * frequency[1:]
            coarse = np.flatnonzero((turn > 0.6) & wide & (felt | (np.abs(value[1:]) > 1e-6)))
            if not len(coarse) or len(frequency) > _MAX_POINTS:
                break
            middle = (frequency[coarse] + frequency[coarse + 1]) / 2
            frequency = np.insert(frequency, coarse + 1, middle)
            value = np.insert(value, coarse + 1, self(middle))
        return frequency, value

    def roots(self, measure: Callable[[Complex], Array], steps: Indices) -> Array:
        """Where `measure` of the curve is zero, within the given steps of the grid."""
        a, b = self.frequency[steps], self.frequency[steps + 1]
        with np.errstate(all="ignore"):
            at_a, at_b = measure(self.value[steps]), measure(self.value[steps + 1])
            for _ in range(40):  # the Illinois method, on all brackets at once
                if not (np.abs(at_b) > 1e-11).any():
                    break
                new = np.where(at_a == at_b, b, (a * at_b - b * at_a) / (at_b - at_a))
                new = np.where(np.isfinite(new), new, (a + b) / 2)
                at_new = measure(self(new))
                passed = at_new * at_b < 0
                a, at_a = np.where(passed, b, a), np.where(passed, at_b, at_a / 2)
                b, at_b = new, at_new
        return b

    @cached_property
    def crossings(self) -> list[Crossing]:
        """In order of gain."""
        value = self.value
        folds = self.tick is not None and self.end == self.high
        first, last = 1, len(value) - 1 - folds  # the curve is real at rest and at half the rate
        above, left = value.imag > 0, (value[1:] + value[:-1]).real < 0
        steps = np.flatnonzero((above[1:] != above[:-1]) & left)
        steps = steps[(steps >= first) & (steps < last)]
        frequency = self.roots(lambda point: np.angle(-point), steps)
        found = [
            (float(w), abs(point), 2.0 if above[step + 1] else -2.0)
            for w, point, step in zip(frequency, self(frequency), steps, strict=True)
            if point.real < 0
        ]
        if value[0].real < 0:
            found.append((0.0, abs(value[0]), 1.0 if above[first] else -1.0))
        if folds and value[-1].real < 0:
            found.append((self.high, abs(value[-1]), -1.0 if above[last] else 1.0))
        if not self.tick and not len(self.tail) and self.at_infinity.real < 0:
            found.append((math.inf, abs(self.at_infinity), -1.0 if above[last] else 1.0))
        crossings = [Crossing(self._gain(w, size), w, poles) for w, size, poles in found]
        if self.spiral[0] > 0:  # yields to a true crossing of the same size
            crossings.append(Crossing((1 + 1e-7) / self.spiral[0], self.spiral[1], math.inf))
        return sorted(crossings, key=lambda c: (float(f"{c.gain:.7g}"), c.frequency))

    def _gain(self, frequency: float, size: float) -> float:
        """1/size, unless that only reflects how near the contour passes a pole or a zero."""
        if math.isfinite(frequency) and not 1e-3 < size < 1e3:
            points = self.shift * np.array([1, 2]) + 1j * frequency
            with np.errstate(all="ignore"):
                change = np.diff(np.log(-self.response(points)))[0]
            # With twice the shift, the crossing's logarithm would move by |change|²/Re(change).
            if abs(change) > 1e-7 and abs(change) ** 2 > 0.05 * abs(change.real):
                return 0.0 if change.real < 0 else math.inf
        return float(1 / size) if size else math.inf

    @cached_property
    def at_infinity(self) -> complex:
        """The limit of a continuous loop with no spiral, along the real axis."""
        with np.errstate(all="ignore"):
            near, far = self.response(self.high * np.array([1e3, 1e4], complex))
        if not abs(far) > abs(near) / 2:
            return 0j
        return complex(far if abs(far) < 2 * abs(near) else math.copysign(math.inf, far.real))

    @cached_property
    def spiral(self) -> tuple[float, float]:
        """The greatest radius of the part of the spiral that is not followed, and its frequency."""
        if not len(self.tail) or not (share := self._share_that_crosses()):
            return 0.0, math.nan
        size = share * np.nan_to_num(np.abs(self(self.tail)))
        top = int(size.argmax())
        if top < len(size) - 1 or self.tick:
            return float(size[top]), float(self.tail[top])
        return math.inf if size[-1] > 1.01 * size[-2] else float(size[-1]), math.inf

    def _share_that_crosses(self) -> float:
        """Of the spiral's radius. Turns that touch the origin, as a moving average's do, may
        hardly reach the negative axis."""
        late = self.value[self.frequency > 0.75 * self.end]
        radius = float(np.abs(late).max())
        if not np.abs(late).min() < 1e-6 * radius:
            return 1.0
        beyond = np.maximum(-late.real[1:], -late.real[:-1])[np.diff(late.imag > 0)]
        share = float(beyond.max(initial=0)) / radius
        return share if share > 1e-5 else 0.0

    def encirclements(self) -> float:
        """Clockwise, of -1."""
        return sum(crossing.poles for crossing in self.crossings if crossing.gain < 1)

    def grazes(self, gain: float) -> bool:
        """Whether `gain` times the curve runs along the axis through -1, as it does for 1/s²."""
        on_axis = np.abs(self.value.imag) < -1e-6 * self.value.real
        beyond = gain * self.value.real < -1
        return bool((on_axis[1:] & on_axis[:-1] & (beyond[1:] != beyond[:-1])).any())

    def peak(self, measure: Callable[[Complex], Array]) -> float:
        """The greatest value of `measure` along the curve."""
        with np.errstate(all="ignore"):
            height = np.nan_to_num(measure(self.value), nan=0.0, posinf=np.inf)
            padded = np.r_[-np.inf, height, -np.inf]
            tops = np.flatnonzero((height >= padded[:-2]) & (height >= padded[2:]))
            tops = tops[np.argsort(-height[tops], kind="stable")[:6]]
            tops = tops[height[tops] >= 0.7 * height[tops[0]]]  # the grid misses less than that
            low = self.frequency[np.maximum(tops - 1, 0)]
            high = self.frequency[np.minimum(tops + 1, len(height) - 1)]
            for _ in range(3):
                grid = np.linspace(low, high, 25)
                zoomed = np.nan_to_num(measure(self(grid.ravel())), posinf=np.inf)
                best = zoomed.reshape(grid.shape).argmax(0)
                columns = np.arange(len(tops))
                low = grid[np.maximum(best - 1, 0), columns]
                high = grid[np.minimum(best + 1, 24), columns]
            if self.spiral[0] > 0:
                nearest = np.array([-min(self.spiral[0], 1.0)], complex)
                return max(float(zoomed.max()), float(measure(nearest)[0]) * (1 - 1e-9))
        return float(zoomed.max())
