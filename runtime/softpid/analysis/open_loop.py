"""A plant on its own: its response to a unit step, and the measures that textbooks take of it."""

import math
from typing import TypedDict

import numpy as np

from softpid.analysis.loops.linear_steps import Inverse
from softpid.analysis.lti.zpk import ZpkSum
from softpid.step_measures import step_response

_SAMPLES = 2**16


class OpenLoopStep(TypedDict):
    """Times count from the step, dead time included. What a response does not show is None."""

    gain: float | None  # the final value
    slope: float | None  # in its place, behind an integrator
    dead_time: float
    time_to_63: float | None
    rise_time: float | None
    peak_time: float | None
    response_time: float | None
    overshoot: float | None
    undershoot: float | None  # of an inverse response
    decay_ratio: float | None
    period: float | None


class OpenLoop:
    def __init__(self, plant: ZpkSum) -> None:
        self.plant = plant
        poles = [pole for path in plant.paths for pole in path.poles if pole]
        growth = max((pole.real for pole in poles if pole.real > 1e-9 * abs(pole)), default=0.0)
        dying = [pole for pole in poles if pole.real < -1e-9 * abs(pole)]
        self.settles = len(dying) == len(poles) and plant.integrators <= 0
        self.ramps = len(dying) == len(poles) and plant.integrators == 1
        lags = sum(-1 / p.real if p in dying else 5 / abs(p) for p in poles)
        span = 2 * plant.delay + (4 / growth if growth else 15 * lags) or 10.0
        inverse = Inverse(2 * span / _SAMPLES, _SAMPLES, 2 * growth)
        s, tick = inverse.s, inverse.tick
        self.time, self.output = inverse.time, inverse(plant(s, tick) / -np.expm1(-s * tick))
        if not plant.delay:  # a plant with no lag jumps at once, and the hold hides that
            self.output[0] = np.polyval(np.polyfit([1, 2, 3], self.output[1:4], 2), 0)

    def measures(self) -> OpenLoopStep:
        time, gain = self.time, self.plant.steady_gain
        final = 0.0 if self.plant.integrators else gain
        found = OpenLoopStep(
            gain=final if self.settles else None,
            slope=gain if self.ramps else None,
            dead_time=min(path.delay for path in self.plant.paths),
            time_to_63=None,
            rise_time=None,
            peak_time=None,
            response_time=None,
            overshoot=None,
            undershoot=None,
            decay_ratio=None,
            period=None,
        )
        if not self.settles or abs(final) <= 1e-9 * np.abs(self.output).max():
            return found
        share = self.output / final
        step, lag = step_response(time, share, 0.0, 1.0), 1 - 1 / math.e
        past = int(np.argmax(share >= lag))
        around = slice(max(past - 1, 0), past + 1)
        found["time_to_63"] = float(np.interp(lag, share[around], time[around]))
        found["peak_time"] = float(time[share.argmax()]) if step.overshoot else None
        found["undershoot"] = max(0.0, -round(float(share.min()), 6))
        found["rise_time"], found["response_time"] = step.rise_time, step.response_time
        found["overshoot"], found["decay_ratio"] = step.overshoot, step.decay_ratio
        found["period"] = step.period
        if share[0] >= 1:
            found["rise_time"], found["overshoot"] = 0.0, float(share.max() - 1)
            found["peak_time"] = float(time[share.argmax()]) if share.max() > 1 + 1e-6 else None
        return found
