"""A controller's gains, and the frequency response of its difference equations."""

import math
from dataclasses import dataclass, replace

import numpy as np

from softpid.analysis.lti.zpk import Complex
from softpid.blocks.loop.pid_table import Tuning
from softpid.graph.arrays import Array

Candidates = tuple[Array, Array, Array]  # kp, ki and kd, with a value for each of many tunings


@dataclass(frozen=True)
class Gains:
    """A controller in parallel form."""

    kp: float = 0.0
    ki: float = 0.0
    kd: float = 0.0
    sign: float = 1.0  # 1 for reverse action
    derivative_filter: float = Tuning.model_fields["derivative_filter"].default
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
        return bool(self.kp or self.ki)

    def retuned(self, kp: float, ki: float = 0.0, kd: float = 0.0) -> "Gains":
        return replace(self, kp=kp, ki=ki, kd=kd)

    def scaled(self, factor: float) -> "Gains":
        return self.retuned(self.kp * factor, self.ki * factor, self.kd * factor)

    def from_standard(self, kc: float, ti: float, td: float, form: str, ki: float) -> "Gains":
        """Retuned in the ideal or series form. Integral action alone has kc 0 and a `ki`."""
        kp = kc * (1 + td / ti) if form == "series" else kc
        return self.retuned(kp, ki or kc / ti, kc * td)

    @property
    def action(self) -> str:
        return "reverse" if self.sign > 0 else "direct"

    @property
    def filter_time(self) -> float:
        return self.kd / self.kp / self.derivative_filter if self.kp > 0 else 0.0

    @property
    def corners(self) -> list[complex]:
        lags = (self.filter_time, self.pv_filter)
        zeros = np.roots([self.kd, self.kp, self.ki])
        return [*map(complex, zeros), *(complex(-1 / lag) for lag in lags if lag)]

    def feedback(self, s: Complex, period: float | None, many: Candidates | None = None) -> Complex:
        """From the PV to the output, with the minus sign left out. For `many`, a row for each."""
        value = self._weighted(s, period, 1.0, 1.0, many)
        if not self.pv_filter:
            return value
        if period is None:
            return value / (1 + self.pv_filter * s)
        rate = period / self.pv_filter
        return value * math.expm1(-rate) / np.expm1(-rate - s * period)

    def from_setpoint(
        self, s: Complex, period: float | None, many: Candidates | None = None
    ) -> Complex:
        return self._weighted(s, period, self.b, self.c, many)

    def _weighted(
        self, s: Complex, period: float | None, b: float, c: float, many: Candidates | None = None
    ) -> Complex:
        kp, ki, kd = (gain[:, None] for gain in many) if many else (self.kp, self.ki, self.kd)
        if period is not None:  # both I and D are backward differences
            s = np.asarray(-np.expm1(-s * period) / period, complex)
        value = b * kp + ki * (1 / s)
        if c and np.any(kd):
            lag = kd / kp / self.derivative_filter if many else self.filter_time
            value = value + c * kd * s / (1 + lag * s)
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
