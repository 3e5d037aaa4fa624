"""Tuning rules. K, τ and θ are the reduced plant's; Ku and Pu come from the exact one."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from softpid.analysis.loops.gains import Gains
from softpid.analysis.loops.process import Process
from softpid.analysis.loops.reduction import Reduced, UnfitError, reduce

KINDS = ("p", "pi", "pid")


@dataclass(frozen=True)
class Setting:
    """What a rule gives. Integral action alone has kc 0, and its gain in `ki`."""

    kc: float
    ti: float = math.inf
    td: float = 0.0
    form: str = "ideal"
    ki: float = 0.0
    model: Reduced | None = None

    def gains(self, like: Gains, sign: float) -> Gains:
        return replace(like, sign=sign).from_standard(self.kc, self.ti, self.td, self.form, self.ki)


def _synthesis(process: Process, kind: str, tau_c: float | None, *, limit_ti: bool) -> Setting:
    """Kc = τ1/(K(τc + θ)), Ti = τ1, Td = τ2. SIMC shortens Ti to 4(τc + θ)."""
    model = reduce(process, 2 if kind == "pid" else 1)
    if tau_c is None:  # a Smith predictor hides its dead time, but never knows it exactly
        tau_c = model.delay + process.predictor.delay / 2
    lag = model.delay + tau_c
    if not lag:
        raise UnfitError(
            "the plant has no dead time to set the speed by; give --tau-c, the closed loop's time "
            "constant, or --tick"
        )
    rate, reset = 1 / (abs(model.gain) * lag), 4 * lag if limit_ti else math.inf
    if model.integrators == 2:
        if kind != "pid" or not limit_ti:
            raise UnfitError("a double integrator needs both I and D action")
        return Setting(rate / reset, reset, reset, "series", model=model)
    if model.damping is not None:
        ti = 2 * model.damping * model.tau
        return Setting(rate * ti, ti, model.tau**2 / ti, model=model)
    if model.integrators and kind != "p" and not limit_ti:
        raise UnfitError("cancelling an integrator's lag leaves no integral action")
    if not model.tau:
        if kind == "p":
            raise UnfitError("a pure dead time needs integral action")
        return Setting(0.0, ki=rate, model=model)
    kc = rate if model.integrators else rate * model.tau
    ti = math.inf if kind == "p" else min(model.tau, reset)
    return Setting(kc, ti, model.tau2, "series" if model.tau2 else "ideal", model=model)


def _first_order(process: Process) -> tuple[Reduced, float, float, float]:
    model = reduce(process)
    if model.integrators == 2:
        raise UnfitError("the plant is a double integrator")
    if not model.delay:
        raise UnfitError("the plant has no dead time, so the gain would be infinite")
    return model, abs(model.gain), model.tau, model.delay


def cohen_coon(process: Process, kind: str, _: float | None) -> Setting:
    model, k, tau, theta = _first_order(process)
    if not 0 < tau < math.inf:
        raise UnfitError("the plant " + ("integrates" if tau else "is a pure dead time"))
    r = theta / tau
    if kind == "p":
        return Setting((1 + r / 3) / (k * r), model=model)
    if kind == "pi":
        return Setting((0.9 + r / 12) / (k * r), theta * (30 + 3 * r) / (9 + 20 * r), model=model)
    kc, ti = (4 / 3 + r / 4) / (k * r), theta * (32 + 6 * r) / (13 + 8 * r)
    return Setting(kc, ti, 4 * theta / (11 + 2 * r), model=model)


def amigo(process: Process, kind: str, _: float | None) -> Setting:
    model, k, tau, theta = _first_order(process)
    if model.integrators:  # the limits of the formulas below
        kc, ti, td = (0.35, 13.35, 0.0) if kind == "pi" else (0.45, 8.0, 0.5)
        return Setting(kc / (k * theta), ti * theta, td * theta, model=model)
    if kind == "pi":
        kc = 0.15 / k + (0.35 - theta * tau / (theta + tau) ** 2) * tau / (k * theta)
        ti = 0.35 * theta + 13 * theta * tau**2 / (tau**2 + 12 * theta * tau + 7 * theta**2)
        return Setting(kc, ti, model=model)
    kc = (0.2 + 0.45 * tau / theta) / k
    ti = theta * (0.4 * theta + 0.8 * tau) / (theta + 0.1 * tau)
    return Setting(kc, ti, 0.5 * theta * tau / (0.3 * theta + tau), model=model)


# Ku, Pu and Pu are divided by these to give kc, ti and td.
CYCLING = {
    "ziegler-nichols": {"p": (2, 0, math.inf), "pi": (2.2, 1.2, math.inf), "pid": (1.7, 2, 8)},
    "tyreus-luyben": {"pi": (3.2, 1 / 2.2, math.inf), "pid": (2.2, 1 / 2.2, 6.3)},
}


def _from_cycle(rule: str, kind: str, gain: float, period: float) -> Setting:
    for_kc, for_ti, for_td = CYCLING[rule][kind]
    return Setting(gain / for_kc, period / for_ti if for_ti else math.inf, period / for_td)


def _cycling(rule: str, process: Process, kind: str, _: float | None) -> Setting:
    if process.ultimate is None:
        raise UnfitError("P control alone is never stable here, so there is no ultimate gain")
    if process.ultimate.period is None:
        raise UnfitError("P control never makes this plant cycle, so it has no ultimate gain")
    return _from_cycle(rule, kind, process.ultimate.gain, process.ultimate.period)


class Rule(NamedTuple):
    apply: Callable[[Process, str, float | None], Setting]
    kinds: tuple[str, ...] = KINDS


RULES = {
    "simc": Rule(partial(_synthesis, limit_ti=True)),
    "imc": Rule(partial(_synthesis, limit_ti=False)),
    "amigo": Rule(amigo, ("pi", "pid")),
    "tyreus-luyben": Rule(partial(_cycling, "tyreus-luyben"), ("pi", "pid")),
    "ziegler-nichols": Rule(partial(_cycling, "ziegler-nichols")),
    "cohen-coon": Rule(cohen_coon),
}
