"""A controller's gains, and the frequency response of its difference equations."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from softpid.analysis.lti.zpk import Complex
from softpid.blocks.loop.pid_table import Tuning


@dataclass(frozen=True)
class Gains:
    """A controller in parallel form. The gains may be arrays, one value for each candidate."""

    kp: Any = 0.0
    ki: Any = 0.0
    kd: Any = 0.0
    sign: float = 1.0  # 1 for reverse action
    derivative_filter: float = math.inf
    pv_filter: float = 0.0
    b: float = 1.0
    c: float = 0.0

    @classmethod
    def of(cls, tuning: Tuning) -> "Gains":
        return cls(
            *tuning.gains(tuning.plain),
            sign=1.0 if tuning.action == "reverse" else -1.0,
            derivative_filter=tuning.derivative_filter,
            pv_filter=tuning.plain("pv_filter"),
            b=tuning.plain("b", 1.0),
            c=tuning.plain("c"),
        )

    def __bool__(self) -> bool:
        return bool(np.any(self.kp) or np.any(self.ki))

    def retuned(self, kp: Any, ki: Any = 0.0, kd: Any = 0.0) -> "Gains":
        return replace(self, kp=kp, ki=ki, kd=kd)

    @property
    def action(self) -> str:
        return "reverse" if self.sign > 0 else "direct"

    @property
    def filter_time(self) -> Any:
        return self.kd / np.where(self.kp > 0, self.kp, np.inf) / self.derivative_filter

    @property
    def corners(self) -> list[complex]:
        lags = (self.filter_time, self.pv_filter)
        zeros = np.roots([self.kd, self.kp, self.ki])
        return [*map(complex, zeros), *(complex(-1 / lag) for lag in lags if lag)]

    def feedback(self, s: Complex, period: float | None) -> Complex:
        """From the PV to the output, with the minus sign left out."""
        value = self._weighted(s, period, 1.0, 1.0)
        if not self.pv_filter:
            return value
        if period is None:
            return value / (1 + self.pv_filter * s)
        rate = period / self.pv_filter
        return value * math.expm1(-rate) / np.expm1(-rate - s * period)

    def from_setpoint(self, s: Complex, period: float | None) -> Complex:
        return self._weighted(s, period, self.b, self.c)

    def _weighted(self, s: Complex, period: float | None, b: float, c: float) -> Complex:
        if period is not None:  # both I and D are backward differences
            s = np.asarray(-np.expm1(-s * period) / period, complex)
        value = b * self.kp + self.ki * (1 / s)
        if c and np.any(self.kd):
            value = value + c * self.kd * s / (1 + self.filter_time * s)
        return np.asarray(self.sign * value)


def standard(gains: Gains, form: str = "ideal") -> tuple[float, float | None, float | None] | None:
    """kc, ti and td in a form, or None if these gains cannot be written in it."""
    kp, ki, kd = float(gains.kp), float(gains.ki), float(gains.kd)
    if not kp:
        return None
    if form == "series" and ki and kd:
        spread = 1 - 4 * ki * kd / kp**2
        if spread < -1e-9:
            return None
        kp *= (1 + math.sqrt(max(spread, 0.0))) / 2
    return kp, kp / ki if ki else None, kd / kp if kd else None
