"""The linear loop's response to steps of setpoint and load, from its frequency response.

Inverting the z-transform on a circle outside the poles is exact for any dead time and structure,
and needs nothing compiled.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from softpid.analysis.loops.gains import Gains
from softpid.analysis.loops.process import Process
from softpid.analysis.lti.zpk import Complex
from softpid.graph.arrays import Array

STEPS = ("setpoint", "load")
_SAMPLES = 2**14
_FADE = math.log(1e9)  # of what wraps round from beyond the window

StepScores = dict[Literal["iae", "ise", "itae", "peak", "travel"], float]


@dataclass(frozen=True)
class Step:
    """After a step of 1% in the setpoint, or of 1% added to the output. All are in %."""

    time: Array
    pv: Array
    out: Array
    error: Array

    @property
    def settling_time(self) -> float:
        """When the error is last further than 2% of its swing from where it ends."""
        away = np.abs(self.error - self.error[-1])
        return float(self.time[np.flatnonzero(away >= 0.02 * away.max())[-1]])

    def scores(self) -> StepScores:
        size, tick = np.abs(self.error), float(self.time[1])
        lasting = size[-1] > 2e-3 * size.max()
        sums = size.sum(), size @ size, self.time @ size
        iae, ise, itae = (math.inf if lasting else float(value * tick) for value in sums)
        peak, travel = np.abs(self.pv).max(), np.abs(np.diff(self.out, prepend=0.0)).sum()
        return {"iae": iae, "ise": ise, "itae": itae, "peak": float(peak), "travel": float(travel)}


class Inverse:
    """Turns a z-transform's values at `s` into the first half of its `size` samples."""

    def __init__(self, tick: float, size: int, growth: float = 0.0, fade: float = _FADE) -> None:
        turns = 2j * math.pi * np.arange(size // 2 + 1)
        self.tick = tick
        self.time: Array = np.asarray(np.arange(size // 2) * tick)
        self.s: Complex = np.asarray(growth + (fade + turns) / (size * tick))

    def __call__(self, transform: Complex) -> Array:
        faded = np.fft.irfft(transform)[..., : len(self.time)]
        return np.asarray(faded * np.exp(self.s[0].real * self.time))


def steps(process: Process, gains: Gains, crossover: float | None) -> dict[str, Step]:
    """Both responses of a stable loop, for as long as they take to settle."""
    slowest = min(map(abs, process.corners), default=1 / (process.period or 1.0))
    span = 30 / (crossover or slowest) + 10 * process.delay
    for _ in range(8):
        found = _respond(process, gains, span)
        if all(step.settling_time < 0.35 * step.time[-1] for step in found.values()):
            break
        span *= 2
    return found


def _respond(process: Process, gains: Gains, span: float) -> dict[str, Step]:
    finest = span / _SAMPLES / (8 if process.others else 2)
    tick = max(process.period or span / _SAMPLES, finest)
    process = process.stand_in(tick)
    series = Inverse(tick, 2 ** math.ceil(math.log2(max(2 * span / tick, 128))))
    s, time = series.s, series.time
    plant, feedback = process(s), gains.feedback(s, tick)
    step = -1 / np.expm1(-s * tick) / (1 + feedback * (plant + process.predicted(s)))
    found = {}
    for name, out, load in (
        ("setpoint", gains.from_setpoint(s, tick) * step, 0.0),
        ("load", -feedback * plant * step, -1 / np.expm1(-s * tick)),
    ):
        pv = series(plant * (out + load))
        found[name] = Step(time, pv, series(out), (name == "setpoint") - pv)
    return found
