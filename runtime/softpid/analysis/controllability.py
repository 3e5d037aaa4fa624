"""Whether any controller can keep the error within bounds, from the scaled plant alone.

G and Gd are scaled so that 1 is the allowed error, the input's range and the largest disturbance.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypedDict

import numpy as np

from softpid.analysis.loops.process import Process
from softpid.analysis.loops.reduction import UnfitError, reduce
from softpid.analysis.lti.zpk import Zpk, ZpkSum
from softpid.graph.arrays import Array, Lanes


class ControllabilityReport(TypedDict):
    scaled_gain: float
    scaled_disturbance_gain: float
    disturbance_frequency: float | None
    effective_delay: float
    input_delay: float
    disturbance_delay: float
    feedback_limit: float
    feedforward_limit: float
    feedback_ok: bool
    feedforward_ok: bool
    saturates: bool
    saturation_bands: list[tuple[float, float]]
    advice: list[str]


class Limits(NamedTuple):
    allowed_error: float
    input_range: float | None
    disturbance_size: float


@dataclass(frozen=True)
class Controllability:
    process: Process
    disturbance: ZpkSum
    limits: Limits
    measured: Process | None = None  # with the sensor, which slows feedback but not feedforward

    def input_effect(self, frequency: Lanes) -> Array:
        """|G|."""
        response = self.process.at(None)(np.atleast_1d(frequency) * (1e-9 + 1j))
        return np.abs(response) * (self.limits.input_range or 1.0) / self.limits.allowed_error

    def disturbance_effect(self, frequency: Lanes) -> Array:
        """|Gd|."""
        response = self.disturbance(np.atleast_1d(frequency) * (1e-9 + 1j))
        return np.abs(response) * self.limits.disturbance_size / self.limits.allowed_error

    @cached_property
    def grid(self) -> Array:
        corners = [*map(abs, [*self.process.corners, *self.disturbance.corners])] or [1.0]
        return np.geomspace(min(corners) * 1e-6, max(corners) * 1e6, 3000)

    def _bands(self, excess: Callable[[Lanes], Array]) -> list[tuple[float, float]]:
        """The ranges of frequency in which `excess` is above zero."""
        from scipy.optimize import brentq

        grid = self.grid
        inside = excess(grid) > 0
        edges = [
            float(brentq(lambda w: excess(w)[0], grid[i], grid[i + 1], xtol=1e-300, rtol=1e-12))
            for i in np.flatnonzero(inside[1:] != inside[:-1])
        ]
        edges = [0.0] * int(inside[0]) + edges + [math.inf] * int(inside[-1])
        return list(zip(edges[::2], edges[1::2], strict=True))

    def report(self) -> ControllabilityReport:
        felt = self._bands(lambda w: self.disturbance_effect(w) - 1)
        needed = felt[-1][1] if felt else None
        delay, acting = map(_effective_delay, (self.measured or self.process, self.process))
        warning = min(map(_lateness, self.disturbance.paths))
        reach = 1 / delay if delay else math.inf
        allowance = warning + 1 / needed if needed else math.inf
        short = self._bands(
            lambda w: self.disturbance_effect(w) - np.maximum(self.input_effect(w), 1) * (1 + 1e-9)
        )
        at_rest = np.array([self.grid[0] * 1e-3, self.grid[0] * 1e-4])
        gains = (effect(at_rest) for effect in (self.input_effect, self.disturbance_effect))
        gain, upset = (float(b) if b < 2 * a else math.inf for a, b in gains)
        found: ControllabilityReport = {
            "scaled_gain": gain,
            "scaled_disturbance_gain": upset,
            "disturbance_frequency": needed,
            "effective_delay": delay,
            "input_delay": acting,
            "disturbance_delay": warning,
            "feedback_limit": reach,
            "feedforward_limit": allowance,
            "feedback_ok": needed is None or needed < reach or not delay,
            "feedforward_ok": acting <= allowance,
            "saturates": bool(short),
            "saturation_bands": short,
            "advice": [],
        }
        return found | {"advice": _sentences(found)}


def _effective_delay(process: Process) -> float:
    try:
        return reduce(process).delay
    except UnfitError:  # what no controller can undo: dead time and inverse response
        return min(map(_lateness, process.plant.paths)) + (process.period or 0.0) / 2


def _lateness(path: Zpk) -> float:
    return path.delay + sum(1 / abs(zero) for zero in path.zeros if zero.real > 0)


def _sentences(found: ControllabilityReport) -> list[str]:
    def number(key: str) -> str:
        return f"{found.get(key):.3g}".replace("inf", "∞")

    if found["disturbance_frequency"] is None:
        return ["No control is needed: the disturbance never takes the error past its limit."]
    feedback, feedforward = found["feedback_ok"], found["feedforward_ok"]
    bands = " and ".join(f"from {a:.3g} to {b:.3g}" for a, b in found["saturation_bands"])
    return [
        f"Left alone, the disturbance gives {number('scaled_disturbance_gain')} times the allowed "
        f"error, and is too large at frequencies up to ωd = {number('disturbance_frequency')}.",
        f"Feedback is {'' if feedback else 'not '}fast enough: with an effective delay θ of "
        f"{number('effective_delay')} it works up to 1/θ = {number('feedback_limit')}, which is "
        f"{'above' if feedback else 'below'} ωd.",
        f"Feedforward {'would' if feedforward else 'would not'} be fast enough: the input acts "
        f"within {number('input_delay')}, which is {'under' if feedforward else 'over'} "
        f"1/ωd + θd = {number('feedforward_limit')}.",
        f"The input saturates: at frequencies {bands.replace('inf', '∞')} its full range does less "
        "than the disturbance. A larger valve, or a buffer that damps the disturbance, would help."
        if found["saturates"]
        else f"The input does not saturate: its range gives {number('scaled_gain')} times the "
        "allowed error at rest, and outweighs the disturbance up to ωd.",
    ]
