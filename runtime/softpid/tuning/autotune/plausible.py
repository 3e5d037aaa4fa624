"""The plant that best explains a relay test, and the rivals that explain it nearly as well.

The model is K·(b·s + 1)·exp(-delay·s) / (a2·s² + a1·s + 1), which spans a pure dead time, an
integrator and a resonance. The PV is linear in K, b and a wandering baseline, so those are solved
for at every trial, and the search sees three numbers.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from softpid.analysis.lags import respond
from softpid.analysis.lti.zpk import Zpk
from softpid.graph.arrays import Array
from softpid.tuning.autotune.swings import Binned

SIGMAS = 2.5  # how far the rivals stand from the best fit
_KNEE = 0.05  # a lag is searched for linearly below this, and by its logarithm above
_LOW = np.array([0.0, math.log(_KNEE), math.log(_KNEE + 1e-3)])
_HIGH = np.array([4.0, math.log(300.0), math.log(100.0)])
_CALM, _UPSET = 3.75, 1.0  # cycles between the bends of the baseline


class Plausible(NamedTuple):
    best: Zpk
    rivals: list[Zpk]
    frequency: float  # of the test's cycle
    unexplained: float  # the residual that is not white noise, over the response
    wanders: bool  # the baseline had to bend with every cycle
    fitted: Array  # the record's PV, as the model has it

    @property
    def plants(self) -> list[Zpk]:
        return [self.best, *self.rivals]


class _Problem:
    """A point is the delay, and stretched, a2/a1 and 1/a1, in radians of the cycle."""

    def __init__(self, record: Binned, bend: float = _CALM, *, has_zero: bool = False) -> None:
        self.record, self.bend, self.has_zero, self.load_at = record, bend, has_zero, 0.0
        knots = np.linspace(0, record.time[-1], 2 + int(record.time[-1] / math.tau / bend))
        hats = [np.interp(record.time, knots, row) for row in np.eye(len(knots))]
        self.baseline = np.linalg.qr(np.transpose(hats))[0]
        self.pv = self._level(record.pv)

    def _level(self, values: Array) -> Array:
        return np.asarray(values - self.baseline @ (self.baseline.T @ values))

    @staticmethod
    def shape(point: Array) -> tuple[float, float, float]:
        """The delay, a1 and a2."""
        fast, rate = (math.exp(x) - _KNEE for x in point[1:])
        return float(point[0]), 1 / rate, fast / rate if fast > 1e-4 else 0.0

    def solve(self, point: Array) -> tuple[Array, Array]:
        """K and K·b first among the weights, and the residual."""
        (delay, a1, a2), (time, _, when, level, *_) = self.shape(point), self.record
        columns = [respond(a1, a2, time, when, level, delay)]
        if self.has_zero:
            columns.append((columns[0] - respond(a1, a2, time, when, level, delay + 1e-4)) / 1e-4)
        if self.load_at:
            columns.append(respond(a1, a2, time, [self.load_at], [1.0]))
        columns.append(np.exp(-time / a1))  # the plant may not have been at rest
        matrix = self._level(np.transpose(columns))
        norms = np.linalg.norm(matrix, axis=0) + 1e-12
        weights = np.linalg.lstsq(matrix / norms, self.pv, rcond=1e-9)[0] / norms
        return weights, self.pv - matrix @ weights

    def squares(self, point: Array) -> float:
        residual = self.solve(point)[1]
        return float(residual @ residual)

    def variance(self, point: Array) -> float:
        return self.squares(point) / max(len(self.pv) - self.baseline.shape[1] - 6, 1)

    def leaves_noise(self, point: Array) -> bool:
        residual = self.solve(point)[1]
        return bool(residual.var() <= (self.record.resolution**2 / 4 or 1.5 * _white(residual)))

    def refine(self, point: Array, fixed: int | None = None) -> Array:
        from scipy.optimize import least_squares  # slow to import, and this runs on a thread

        free = np.arange(3) != fixed

        def at(x: Array) -> Array:
            moved = point.copy()
            moved[free] = x
            return moved

        def residual(x: Array) -> Array:
            return self.solve(at(x))[1] / scale

        start = np.clip(point, _LOW + 1e-3, _HIGH - 1e-3)[free]
        scale = math.sqrt(self.squares(point)) + 1e-12
        found = least_squares(
            residual,
            start,
            bounds=(_LOW[free], _HIGH[free]),
            ftol=0.05 / len(self.pv),
            xtol=1e-5,
            gtol=1e-10,
            max_nfev=40,
        )
        return at(found.x)

    def best(self) -> Array:
        """Lags and a delay can stand in for each other, so the search starts from several."""
        rates = np.log(_KNEE + np.array([0.03, 0.4, 1.5, 10]))
        starts = []
        for fast in np.log(_KNEE + np.array([0.02, 0.5, 4])):
            grid = product((0.03, 0.2, 0.5, 0.9, 1.3, 1.8, 2.3, 2.8), [fast], rates)
            starts.append(min(map(np.array, grid), key=self.squares))
        return min(map(self.refine, starts), key=self.squares)

    def place_load(self, point: Array, times: Array) -> Array:
        """Put the step of load at the best of these times, and fit again."""

        def squares(time: float) -> float:
            self.load_at = time
            return self.squares(point)

        self.load_at = min(times[times > 0], key=squares)
        return self.refine(point)

    def edge(self, best: Array, axis: int, step: float, allowed: float) -> Array:
        """Along one axis, the furthest point whose squares are `allowed` over the best's."""
        least, point = self.squares(best), best
        for _ in range(5):
            point = point.copy()
            point[axis] = np.clip(best[axis] + step, _LOW[axis], _HIGH[axis])
            step, point = point[axis] - best[axis], self.refine(point, axis)
            excess = max(self.squares(point) - least, 0.0) / allowed
            if 0.7 < excess < 1.6 or (excess < 1 and point[axis] in (_LOW[axis], _HIGH[axis])):
                break
            step /= max(math.sqrt(excess), 0.25)
        return point

    def deviations(self, best: Array) -> Array:
        """Of each coordinate, for a residual of unit variance."""
        base = self.solve(best)[1]
        slopes = np.array([(self.solve(best + move)[1] - base) / 1e-4 for move in 1e-4 * np.eye(3)])
        return np.asarray(np.sqrt(np.diag(np.linalg.pinv(slopes @ slopes.T, 1e-14))))

    def plant(self, point: Array, factor: float = 1.0) -> Zpk:
        """In seconds."""
        (delay, a1, a2), weights = self.shape(point), self.solve(point)[0]
        frequency = self.record.frequency
        zeros = np.roots([weights[1], weights[0]]) if self.has_zero else np.array([])
        top, bottom = (tuple(map(complex, r * frequency)) for r in (zeros, np.roots([a2, a1, 1])))
        return Zpk(float(weights[0]) * factor, top, bottom, delay / frequency)


def _memory(residual: Array) -> float:
    """How many samples of the residual count as one."""
    size = len(residual)
    lagged = np.correlate(residual, residual, "full")[size - 1 :] / (residual @ residual + 1e-300)
    return float(1 + 2 * lagged[1 : np.argmax(lagged < 0)].sum())


def _simplest(record: Binned) -> tuple[_Problem, Array]:
    """If more than noise is left, it may be an inverse response, a step of load or a wandering
    one. Each is believed only if it explains much."""
    plain = _Problem(record)
    best = plain.best()
    if plain.leaves_noise(best):
        return plain, best
    inverse, loaded = _Problem(record, has_zero=True), _Problem(record)
    wandering = _Problem(record, _UPSET)
    calmed = wandering.best()
    point = loaded.place_load(calmed, np.linspace(0, record.time[-1], 60))
    for width in (1.0, 0.3, 0.1):
        point = loaded.place_load(point, loaded.load_at + width * np.linspace(-1, 1, 11))
    tried = [
        (1.0, plain, best),
        (2.5, wandering, calmed),
        (2.0 if loaded.leaves_noise(point) else 10.0, loaded, point),
        (3.0, inverse, inverse.best()),
    ]
    return min(tried, key=lambda one: one[0] * one[1].variance(one[2]))[1:]


def _white(residual: Array) -> float:
    return float(np.diff(residual).var() / 2)


def fit(record: Binned) -> Plausible:
    problem, best = _simplest(record)
    residual = problem.solve(best)[1]
    response = problem.pv - residual
    power = float(response @ response) + 1e-300
    variance = problem.variance(best) * _memory(residual)
    variance = max(variance, 1e-6 * power, record.resolution**2)
    steps = np.clip(SIGMAS * math.sqrt(variance) * problem.deviations(best), 1e-3, 1.0)
    stronger = 1 + SIGMAS * math.sqrt(variance / power)
    rivals = [
        problem.plant(problem.edge(best, axis, way * steps[axis], SIGMAS**2 * variance), stronger)
        for axis, way in product(range(3), (1, -1))
    ]
    unexplained = math.sqrt(max(residual.var() - _white(residual), 0.0) * len(residual) / power)
    wanders = problem.bend == _UPSET
    return Plausible(
        problem.plant(best), rivals, record.frequency, unexplained, wanders, record.pv - residual
    )
