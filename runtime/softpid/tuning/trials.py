"""Score many tunings of one linear loop at once, from its frequency response."""

import math
from functools import cache

import numpy as np

from softpid.analysis.loops.gains import Candidates, Gains
from softpid.analysis.loops.linear_steps import Inverse
from softpid.analysis.loops.process import Process
from softpid.analysis.lti.zpk import Complex
from softpid.graph.arrays import Array

_MOST_SAMPLES = 2**13
_FADE = math.log(1e3)  # an error has died out by the end of its window, so little wraps round


class Trials:
    """A loop that samples far faster than it answers is followed only as finely as it needs."""

    def __init__(self, process: Process, like: Gains, speed: float, step: str) -> None:
        self.process, self.like, self.speed, self.step = process, like, speed, step
        self.tick, period = 0.1 / speed, process.period or 0.0
        self.is_exact = period > self.tick / 1.5
        self.tick = period if self.is_exact else self.tick
        self._grid = cache(self._sample)

    def _sample(self, size: int) -> tuple[Inverse, Complex, Complex]:
        inverse = Inverse(self.tick, size, fade=_FADE)
        return inverse, self.process(inverse.s), self.process.predicted(inverse.s)

    def _fading(self, s: Complex, rate: float) -> Complex:
        """The transform of exp(-rate·t), as the loop samples it."""
        period = self.process.period or 1e-6 * self.tick
        return np.asarray(-period / self.tick / np.expm1(-(s + rate) * period))

    def scores(self, candidates: Candidates, span: float, name: str) -> Array:
        """One score for each tuning, in no particular unit."""
        size = 2 ** math.ceil(math.log2(max(2 * span / self.tick, 64)))
        inverse, plant, predicted = self._grid(min(size, _MOST_SAMPLES))
        s, period = inverse.s, self.process.period
        feedback, step = self.like.feedback(s, period, candidates), self._fading(s, 0.0)
        felt = plant * step / (1 + feedback * (plant + predicted))
        if self.step == "load":
            error, jump = felt * (1 + feedback * predicted), 0.0
        else:  # without the error's jump at the start, which would ring
            pv = felt * self.like.from_setpoint(s, period, candidates)
            error, jump = step - self._fading(s, self.speed) - pv, 1.0
        taper = 1.0 if self.is_exact else np.cos(s.imag * self.tick / 2) ** 2
        errors = np.abs(inverse(error * taper) + jump * np.exp(-self.speed * inverse.time))
        weight = {"iae": 1.0, "ise": errors, "itae": inverse.time}[name]
        return np.asarray(np.nan_to_num((errors * weight).sum(-1), nan=np.inf))
