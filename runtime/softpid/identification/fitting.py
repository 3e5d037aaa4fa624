"""Least squares on the prediction error. With no memory in the upsets, that is simulation error.

The output is linear in the gains, the offset, the initial state and the sizes of loads, so those
are solved for at every trial, and the search sees only lags and times (variable projection).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.optimize import least_squares

from softpid.graph.arrays import Array
from softpid.identification.models import Record, Shape, Upsets

SHORTEST, LONGEST = 0.01, 100.0  # a lag, in samples and in lengths of the record
_Columns = Callable[[Record, int, Shape, bool], list[Array]]


@dataclass(frozen=True, eq=False)
class Fit:
    """output = Σ gain · path(input - its first value) + offset + the upsets."""

    record: Record
    shapes: tuple[Shape, ...]
    upsets: Upsets
    weights: Array  # of `regressors`
    squares: float  # of the prediction errors

    @property
    def gains(self) -> Array:
        return self.weights[: len(self.shapes)]

    @property
    def rmse(self) -> float:
        return math.sqrt(np.mean(self.residual**2))

    @property
    def size(self) -> int:
        """The number of parameters."""
        times = len(self.upsets.loads) + sum(1 + shape.order for shape in self.shapes)
        return len(self.weights) + times

    @cached_property
    def residual(self) -> Array:
        rows = regressors(self.record, self.shapes, self.upsets)
        return self.record.output - self.weights @ rows

    @cached_property
    def errors(self) -> Array:
        """Of the prediction."""
        return self.upsets.whiten(self.residual)


def _columns(record: Record, path: int, shape: Shape, at_rest: bool) -> list[Array]:
    forced = shape.forced(record.inputs[path], record.time)
    return [forced] if at_rest else [forced, *shape.free(record.time)]


def regressors(
    record: Record, shapes: Sequence[Shape], upsets: Upsets, columns: _Columns = _columns
) -> Array:
    """A row for each gain, the offset, a drift, the free responses, and last the loads."""
    paths = [columns(record, path, shape, upsets.at_rest) for path, shape in enumerate(shapes)]
    drifts = upsets.drifts or (shapes[0].integrates and not upsets.at_rest)
    common = [np.ones(len(record.time))] + ([record.time] if drifts else [])
    loads = [row for at in upsets.loads for row in shapes[0].loaded(record.time, at)]
    return np.array([p[0] for p in paths] + common + [c for p in paths for c in p[1:]] + loads)


def solve(rows: Array, output: Array) -> tuple[Array, Array]:
    """Weights and residual. The normal equations are quick, and a second pass makes them exact."""
    gram = rows @ rows.T
    norms = np.sqrt(np.diag(gram))
    scale = np.outer(*[1 / np.where(norms > 1e-100, norms, np.inf)] * 2)
    values, vectors = np.linalg.eigh(gram * scale)
    kept = values > 1e-12 * values[-1]
    inverse = (vectors[:, kept] / values[kept]) @ vectors[:, kept].T * scale
    weights = inverse @ (rows @ output)
    weights += inverse @ (rows @ (output - weights @ rows))
    return weights, output - weights @ rows


def evaluate(record: Record, shapes: Sequence[Shape], upsets: Upsets) -> Fit:
    rows = upsets.whiten(regressors(record, shapes, upsets))
    weights, errors = solve(rows, upsets.whiten(record.output))
    return Fit(record, tuple(shapes), upsets, weights, float(errors @ errors))


class _Coordinates:
    """Numbers of about one size for the search: the delay, ln τ and ln ζ of each path, and
    the time of each load."""

    def __init__(
        self, record: Record, shapes: Sequence[Shape], upsets: Upsets, least_damping: float
    ) -> None:
        self.shapes, self.upsets = shapes, upsets
        self.units = [max(shape.a1 / 3 or shape.delay / 3, record.dt) for shape in shapes]
        start, bounds = [], []
        lags = np.array([SHORTEST * record.dt, LONGEST * record.span])
        for shape, moves, unit in zip(shapes, record.inputs, self.units, strict=True):
            longest = max(0.95 * (record.span - moves.when[0]), record.dt)
            start += [1.0] + [0.0] * shape.order
            bounds.append(1 + (np.array([0, longest]) - shape.delay) / unit)
            if shape.a1:
                bounds.append(np.log(lags / shape.a1))
            if shape.a2:
                bounds.append(np.log(np.array([least_damping, 100]) / shape.damping))
        self.reach = min(self.units[0], record.span / 20)
        start += [0.0] * len(upsets.loads)
        bounds += [np.array([max(-3, -at / self.reach), 3]) for at in upsets.loads]
        low, high = np.transpose(bounds)
        self.start, self.bounds = np.clip(start, low + 1e-4, high - 1e-4), (low, high)

    def shapes_at(self, x: Array) -> list[Shape]:
        found, numbers = [], iter(x.tolist())
        for shape, unit in zip(self.shapes, self.units, strict=True):
            delay, lag, damping = (next(numbers) if n <= shape.order else 0.0 for n in range(3))
            a1, a2 = shape.a1 * math.exp(lag), shape.a2 * math.exp(2 * (lag - damping))
            delay = max(shape.delay + (delay - 1) * unit, 0.0)
            found.append(Shape(delay, a1, a2, shape.integrates))
        return found

    def upsets_at(self, x: Array) -> Upsets:
        if not (loads := self.upsets.loads):
            return self.upsets
        return replace(self.upsets, loads=tuple((loads + self.reach * x[-len(loads) :]).tolist()))


def refine(
    record: Record,
    shapes: Sequence[Shape],
    upsets: Upsets,
    trials: int = 40,
    least_damping: float = 0.01,
) -> Fit:
    """The nearest least-squares fit."""
    coordinates = _Coordinates(record, shapes, upsets, least_damping)
    output = upsets.whiten((record.output - record.output.mean()) / (record.output.std() or 1.0))
    columns = lru_cache(2 * len(shapes) - 1)(_columns)  # a derivative moves one path at a time

    def residual(x: Array) -> Array:
        rows = regressors(record, coordinates.shapes_at(x), coordinates.upsets_at(x), columns)
        return solve(upsets.whiten(rows), output)[1]

    def jacobian(x: Array) -> Array:
        base, step = residual(x), 1e-6
        return np.transpose([(residual(x + move) - base) / step for move in step * np.eye(len(x))])

    start, bounds = coordinates.start, coordinates.bounds
    ftol = max(0.003 / len(output), 1e-9)  # far inside the uncertainty
    with np.errstate(all="ignore"):
        best = least_squares(
            residual, start, jacobian, bounds, ftol=ftol, gtol=1e-12, max_nfev=trials
        )
    found = coordinates.shapes_at(best.x)
    # The search stays strictly inside its bounds, so it never quite reaches a delay of zero.
    found = [s._replace(delay=0.0) if s.delay < 0.01 * record.dt else s for s in found]
    return evaluate(record, found, coordinates.upsets_at(best.x))
