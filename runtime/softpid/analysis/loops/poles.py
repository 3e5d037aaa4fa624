"""The closed loop's poles, which exist as a finite set only without dead time."""

import numpy as np

from softpid.analysis.loops.gains import Gains
from softpid.analysis.loops.process import Process
from softpid.analysis.lti.routh import roots_of, routh
from softpid.analysis.lti.zpk import Roots
from softpid.graph.arrays import Array


def closed_loop(process: Process, gains: Gains) -> dict[str, object]:
    """The characteristic polynomial of the continuous loop, its roots and its Routh array."""
    path = process.pv[0].single
    if path is None or process.delay or process.others:
        return {}
    lag = [gains.filter_time, 1.0]
    top = np.polyadd(np.polymul([gains.kp, gains.ki], lag), [gains.kd, 0.0, 0.0])
    bottom = np.polymul([gains.pv_filter, 1.0, 0.0], lag)
    if not gains.ki:
        top, bottom = top[:-1], bottom[:-1]
    top = gains.sign * path.gain * np.polymul(top, _expanded(path.zeros))
    coefficients = np.trim_zeros(np.polyadd(top, np.polymul(bottom, _expanded(path.poles))), "f")
    if len(coefficients) < 2:
        return {}
    monic = coefficients / coefficients[0]
    poles = roots_of(monic)
    damping = min(pole["damping"] for pole in poles)
    return {"polynomial": monic.tolist(), "poles": poles, "routh": routh(monic), "damping": damping}


def _expanded(roots: Roots) -> Array:
    return np.atleast_1d(np.real(np.poly(roots) / np.prod([-root for root in roots if root])))


def offset(process: Process, gains: Gains) -> float:
    """The share of a setpoint step that is left for good: 1/(1 + K·Kc) under P control."""
    if gains.ki:
        return 0.0
    s = np.array([1e-12 * min(map(abs, process.corners), default=1.0)], complex)
    plant, period = process(s), process.period
    loop = gains.feedback(s, period) * (plant + process.predicted(s))
    return round(float((1 - gains.from_setpoint(s, period) * plant / (1 + loop)).real[0]), 9) + 0.0
