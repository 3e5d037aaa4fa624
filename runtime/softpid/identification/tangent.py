"""The reaction curve's tangent at its steepest point, as Ziegler and Nichols drew it."""

import math

import numpy as np

from softpid.graph.arrays import Array
from softpid.identification.fitting import Fit
from softpid.identification.models import Record, Shape, Upsets
from softpid.trendfiles.trend import Trend


def tangent(trend: Trend, record: Record) -> tuple[Fit, list[str]]:
    """The model of the input's first step, and what to beware of."""
    if len(record.inputs) > 1:
        raise trend.error("the tangent takes one input; leave out the others")
    (moves,) = record.inputs
    at, size = float(moves.when[0]), float(moves.level[0])
    others = moves.when[np.abs(moves.level - size) > 0.02 * abs(size)]
    record = record.rows(slice(int(np.searchsorted(record.time, min(others, default=np.inf)))))
    before, after = record.output[record.time < at], record.output[record.time >= at]
    if len(after) < 10:
        raise trend.error(
            "the tangent needs one clean step, held for 10 rows or more; "
            "choose one with --start and --end, or leave out --model"
        )
    time = record.time[record.time >= at] - at
    time, curve = (even := np.linspace(0, time[-1], len(time))), np.interp(even, time, after)
    start = float(before.mean() if len(before) else after[0])
    tail = curve[-max(len(curve) // 20, 2) :]
    change = float(tail.mean()) - start
    noise = float(np.std(np.diff(curve, 3))) / math.sqrt(20)
    if abs(change) <= 3 * noise:
        raise trend.error("the output does not move clear of its noise after the step")
    if (curve[1] - start) / change > 0.6:
        raise trend.error("the output moves too quickly to draw a tangent; sample faster")
    when, height, slope = _steepest(time, (curve - start) / change, noise / abs(change))
    shape = Shape(max(when - height / slope, 0.0), 1 / slope)
    weights = np.array([change / size, start])
    residual = record.output - start - weights[0] * shape.forced(moves, record.time)
    warnings = []
    if abs(tail.mean() - curve[-4 * len(tail) :][: len(tail)].mean()) > 0.02 * abs(change) + noise:
        warnings.append("The output had not settled, so the gain and tau are too small.")
    return Fit(record, (shape,), Upsets(), weights, float(residual @ residual)), warnings


def _steepest(time: Array, curve: Array, noise: float) -> tuple[float, float, float]:
    """A line through as few samples as bring the noise in its slope down to 2%."""
    area = np.concatenate([[0], np.cumsum(curve)])
    half = 1
    while True:
        means = (area[half:] - area[:-half]) / half
        rises = means[half:] - means[:-half]
        at = int(np.argmax(rises))
        if noise * math.sqrt(2 / half) < 0.02 * rises[at] or 8 * half > len(curve):
            break
        half = math.ceil(1.3 * half)
    when, height = (time[at] + time[at + 2 * half - 1]) / 2, (means[at] + means[at + half]) / 2
    return float(when), float(height), float(max(rises[at], 1e-9) / (half * time[1]))
