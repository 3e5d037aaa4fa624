"""What analysis and tuning return, and how the keys of one loop are found."""

from collections.abc import Callable
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from softpid.analysis.loops.gains import Gains
from softpid.analysis.loops.process import Process
from softpid.analysis.lti.routh import roots_of, routh
from softpid.analysis.lti.zpk import Complex, Zpk, expanded
from softpid.errors import InputError
from softpid.graph.arrays import Array
from softpid.plotting import PlotPath
from softpid.viewing import Rows, Viewed, scalars

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Report(Viewed, dict[str, Any]):
    """A command's JSON object, in which `report["ms"]` and `report.ms` are the same.

    Type checkers know the attributes.
    """

    _draw: Callable[[PlotPath], Any] | None = None

    if not TYPE_CHECKING:  # which would then let any name pass

        def __getattr__(self, key: str) -> object:
            if key not in self:
                raise AttributeError(f"there is no {key!r}; the keys are {', '.join(self)}")
            return self[key]

    def _view(self) -> tuple[str, Rows]:
        title = f"{type(self).__name__}, with the keys {', '.join(self)}"
        if each := self.get("loops") or self.get("compare"):
            kind = "loop" if self.get("loops") else "rule"
            return title, [{kind: name, **scalars(one)} for name, one in each.items()]
        plants = self.get("plants", {}).items()
        paths = [{"plant": k, "path": p, "tf": tf} for k, tfs in plants for p, tf in tfs.items()]
        return title, paths or [scalars(self)]

    def drawn_by(self, draw: Callable[[PlotPath], "Figure"]) -> Self:
        self._draw = draw
        return self

    def plot(self, path: PlotPath = None) -> "Figure":
        """Draw what the command's --plot draws. A `path` saves it too."""
        if self._draw is None:
            raise InputError(f"{path or 'plot'}: there is no loop to draw; leave out --plot")
        return cast("Figure", self._draw(path))


class LoopReport(Report):
    """The keys that `analyze` and `tune` share. A config's result has `loops` and `skipped`."""

    stable: bool
    gain_margin: float
    lower_gain_margin: float | None
    phase_margin: float
    delay_margin: float | None
    crossover: float | None
    phase_crossover: float | None
    ms: float
    mt: float
    crossovers: list[float]
    stable_gains: list[tuple[float, float]]
    ultimate_gain: float | None
    ultimate_period: float | None
    notes: list[str]
    loops: dict[str, Self]
    skipped: dict[str, str]


def stability(process: Process, gains: Gains) -> dict[str, object]:
    found = asdict(process.limits(gains))
    scale = gains.kp or gains.ki
    found["stable_gains"] = [(a * scale, b * scale) for a, b in found.pop("stable_factors")]
    return found | ultimate(process)


def ultimate(process: Process) -> dict[str, object]:
    gain, period = process.ultimate or (None, None)
    return {"ultimate_gain": gain, "ultimate_period": period}


def closed_loop(process: Process, gains: Gains) -> dict[str, object]:
    """The continuous loop's transfer functions, its poles and their Routh array.

    With dead time there are endlessly many poles, and none of this is given.
    """
    path = process.plant.single
    if path is None or path.delay or process.loops or any(process.sp):
        return {}
    lag, smoothing = [gains.filter_time, 1.0], [gains.pv_filter, 1.0]

    def law(b: float, c: float) -> Array:
        top = np.polyadd(np.polymul([b * gains.kp, gains.ki], lag), [c * gains.kd, 0.0, 0.0])
        return np.asarray(gains.sign * (top if gains.ki else top[:-1]), float)

    below = np.polymul(np.polymul(smoothing, [1.0, 0.0] if gains.ki else [1.0]), lag)
    plant = path.gain * expanded(path.zeros)
    around = np.polyadd(np.polymul(law(1, 1), plant), np.polymul(below, expanded(path.poles)))
    coefficients = np.trim_zeros(around, "f")
    if len(coefficients) < 2:
        return {}
    monic = coefficients / coefficients[0]
    poles = roots_of(monic)
    tops = {"setpoint": np.polymul(law(gains.b, gains.c), smoothing), "load": below}
    return {
        "polynomial": monic.tolist(),
        "poles": poles,
        "routh": routh(monic),
        "damping": min(pole["damping"] for pole in poles),
        "closed_loop": {
            k: _ratio(np.polymul(top, plant), around).text() for k, top in tops.items()
        },
    }


def _ratio(top: Array | Complex, bottom: Array | Complex) -> Zpk:
    if not top.any():
        return Zpk(0.0)
    zeros, poles = (tuple(map(complex, np.roots(one))) for one in (top, bottom))
    gain = top[np.flatnonzero(top)[-1]] / bottom[np.flatnonzero(bottom)[-1]]
    return Zpk(float(gain.real), zeros) * Zpk(1.0, (), poles)


def offset(process: Process, gains: Gains) -> float:
    """The share of a setpoint step that is left for good: 1/(1 + K·Kc) under P control."""
    if gains.ki:
        return 0.0
    s = np.array([1e-12 * min(map(abs, process.corners), default=1.0)], complex)
    plant, period = process(s), process.period
    loop = gains.feedback(s, period) * (plant + process.predicted(s))
    return round(float((1 - gains.from_setpoint(s, period) * plant / (1 + loop)).real[0]), 9) + 0.0
