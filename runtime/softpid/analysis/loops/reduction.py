"""Reduce a plant to one or two lags and a dead time, by Skogestad's half rule."""

import math
from typing import NamedTuple

import numpy as np

from softpid.analysis.loops.process import Process
from softpid.analysis.lti.zpk import Zpk
from softpid.errors import InputError

LEAST_DAMPING = 0.5  # below it, a pair of poles is no longer like two lags
_NEAR = 1.6 - 1e-6  # a zero within this factor of a smaller lag may cancel it


class UnfitError(InputError):
    """A rule does not suit a plant. The message says why, and names one that does."""


class Reduced(NamedTuple):
    """The numbers that a tuning rule reads: gain · exp(-delay·s) / ((tau·s + 1)(tau2·s + 1)).

    An infinite lag is a factor s. With `damping`, the denominator is tau²·s² + 2·damping·tau·s + 1.
    """

    gain: float
    tau: float
    tau2: float
    delay: float
    damping: float | None = None

    @property
    def integrators(self) -> int:
        return math.isinf(self.tau) + math.isinf(self.tau2)

    def zpk(self) -> Zpk:
        poles = [complex(-1 / lag) for lag in (self.tau, self.tau2) if lag]
        if self.damping is not None:
            poles = [*map(complex, np.roots([self.tau**2, 2 * self.damping * self.tau, 1]))]
        return Zpk(self.gain, (), tuple(poles), self.delay)


def reduce(process: Process, order: int = 1) -> Reduced:
    """The process as a rule sees it. The PV filter is one more lag; half of each hold is delay."""
    plant = process.plant
    if process.unstable_poles > 0:
        raise UnfitError("the plant is unstable on its own, which no lag can stand for")
    filtered = Reduced(1.0, process.gains.pv_filter, 0.0, 0.0).zpk()
    if plant.single is None or any(process.sp) or (process.others and not process.outline):
        return _fitted(process)
    holds = [process.period, *(other.period for other in process.others if not other.gains)]
    return half_rule(plant.single * filtered, order, sum(filter(None, holds)) / 2)


def half_rule(path: Zpk, order: int, more_delay: float) -> Reduced:
    if not 0 <= path.integrators <= 2:
        count = "no steady gain" if path.integrators < 0 else "more than two integrators"
        raise UnfitError(f"the plant has {count}")
    if any(pole.real > 0 for pole in path.poles):
        raise UnfitError("the plant is unstable on its own, which no lag can stand for")
    lags = sorted((1 / abs(pole) if pole else math.inf for pole in path.poles), reverse=True)
    leads = sorted((1 / abs(zero) for zero in path.zeros if zero.real <= 0), reverse=True)
    delay = path.delay + more_delay + sum(1 / abs(z) for z in path.zeros if z.real > 0)
    order = max(order, path.integrators)

    pairs = [p for p in path.poles if p.imag > 1e-3 * abs(p) and 1 / abs(p) >= lags[0] * 0.999]
    damping = abs(pairs[0].real / pairs[0]) if pairs else None
    if damping and order == 2 and not leads:
        return Reduced(path.gain, lags[0], lags[0], delay + sum(lags[2:]), damping)
    if damping is not None and damping < LEAST_DAMPING:
        raise UnfitError(f"the plant oscillates (ζ = {damping:.2g}), which no lag can stand for")

    # What a zero cancels depends on the final dead time, which depends on what it cancelled.
    reduced = Reduced(path.gain, 0.0, 0.0, delay)
    for _ in range(100):
        gain, left = _without_leads(path.gain, leads, lags, reduced.delay)
        left += [0.0] * 3
        kept, halved = [*left[:order], 0.0], left[order] / 2
        kept[order - 1] += halved
        tau, tau2 = sorted(kept[:2], reverse=True)
        last, reduced = reduced, Reduced(gain, tau, tau2, delay + halved + sum(left[order + 1 :]))
        if abs(last.delay - reduced.delay) <= 1e-12 * reduced.delay:
            break
    return reduced


def _without_leads(
    gain: float, leads: list[float], lags: list[float], delay: float
) -> tuple[float, list[float]]:
    """Cancel each zero against a neighbouring lag, as seen at the frequency 1/delay."""
    lags = list(lags)
    for lead in leads:
        finite = [lag for lag in lags if 0 < lag < math.inf]
        above = min((lag for lag in finite if lag >= lead), default=math.inf)
        below = max((lag for lag in finite if lag < lead), default=None)
        if below and (math.isinf(above) or lead / below < min(above / lead, _NEAR)):
            lags.remove(below)
            gain *= max(lead, delay) / max(below, delay)
        elif above in lags:
            lags.remove(above)
            seen = max(min(above, 5 * delay), lead)
            gain *= seen / above if math.isfinite(above) else seen
            lags.append(seen - lead)
        else:
            raise UnfitError("the plant has more zeros than lags")
    return gain, sorted(lags, reverse=True)


def _fitted(process: Process) -> Reduced:
    """For a sum of paths: the lag and dead time that match where the phase reaches -135°."""
    plain = process.gains.retuned(1.0)
    locus = process.locus(plain)
    used = locus.frequency >= locus.low / 100
    frequency, value = locus.frequency[used], locus.value[used] * plain.sign * process.sign
    integrating = abs(locus.value[0]) > 1e3 * abs(value[0])
    phase = -np.unwrap(np.angle(value))
    if phase.max() < 0.75 * math.pi or abs(locus.value[0]) < 1e-3 * abs(value[0]):
        raise UnfitError("the plant is a sum of paths that no lag and dead time resemble")
    at = int(np.argmax(phase >= 0.75 * math.pi))
    w, size = float(frequency[at]), float(abs(value[at]))
    if integrating:
        return Reduced(process.sign * size * w, math.inf, 0.0, float(phase[at] - math.pi / 2) / w)
    gain = float(abs(locus.value[0]))
    tau = math.sqrt(max((gain / size) ** 2 - 1, 0.0)) / w
    return Reduced(process.sign * gain, tau, 0.0, float(phase[at] - math.atan(w * tau)) / w)


def closed_secondary(process: Process) -> Zpk | None:
    """A closed loop from its setpoint, as exp(-θs)/(τc·s + 1), with the τc that its gains give."""
    gains = process.gains
    try:
        plant = reduce(process, 2 if gains.kd else 1)
    except UnfitError:
        return None
    size = abs(plant.gain)
    if plant.integrators:
        speed = size * gains.kp
    elif not plant.tau or not gains.kp:
        speed = size * gains.ki
    else:
        speed = (size * gains.kp + (not gains.ki)) / (plant.tau + plant.tau2)
    if not speed:
        return None
    lag = max(1 / speed - plant.delay, 0.0)
    steady = 1.0 if gains.ki or plant.integrators else size * gains.kp / (1 + size * gains.kp)
    closed = Reduced(steady, lag, 0.0, plant.delay).zpk()
    if gains.ki and gains.kp and gains.b != 1:
        zeros = (complex(-gains.ki / (gains.b * gains.kp)),) if gains.b else ()
        return closed * Zpk(1.0, zeros, (complex(-gains.ki / gains.kp),))
    return closed
