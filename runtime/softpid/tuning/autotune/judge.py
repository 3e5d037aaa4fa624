"""Whether a relay test's record supports a tuning yet, and that tuning."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from softpid.analysis.loops.gains import Gains, standard
from softpid.analysis.loops.linear_steps import steps
from softpid.analysis.loops.process import Process
from softpid.analysis.loops.reduction import UnfitError
from softpid.analysis.lti.zpk import Zpk, ZpkSum
from softpid.blocks.loop import relay
from softpid.graph.arrays import Array
from softpid.tuning.autotune.plausible import Plausible, fit
from softpid.tuning.autotune.swings import Binned
from softpid.tuning.optimal import Search
from softpid.tuning.proposal import Method, Proposal, propose
from softpid.tuning.tuned import Cycle

GOOD_ENOUGH = 0.12  # by this share, rivals may differ from the model where the tuning works
TOO_DOUBTFUL = 0.5
SURE_CYCLE = 0.25  # and by this share, the ultimate gain may be above theirs
UPSET, UNEXPLAINED = 0.1, 0.35  # of the response: the tuning is cautious, and there is none
LEEWAY = 1.15  # on Ms, for the rivals
JITTERY = 5.0  # % of output
_POINTS = 60  # of a predicted response


class Terms(NamedTuple):
    """What is asked for, and the controller that is to run it."""

    method: Method
    like: Gains
    period: float
    series: bool
    present: Gains | None = None  # None for a loop on a schedule


@dataclass(frozen=True)
class Judgement:
    verdict: float = 0.0  # as the scan takes it; with 0 the test goes on
    wanted: float = 1.0  # the record that would do, as a multiple of this one
    proposal: Proposal | None = None
    findings: dict[str, object] = field(default_factory=dict)

    @property
    def is_final(self) -> bool:
        return self.verdict > 0


def refusal(reason: str) -> Judgement:
    return Judgement(relay.REFUSED, findings={"reason": reason})


def judge(record: Binned, terms: Terms, allowed: float) -> Judgement:
    """The test may still make the record `allowed` times as long."""
    try:
        with np.errstate(all="ignore"):
            return _weigh(record, terms, allowed)
    except UnfitError as error:
        return refusal(f"{terms.method.rule} does not fit the plant that was found: {error}")
    except Exception as error:  # whatever the record holds, a running loop must go on
        return refusal(f"no model fits its record ({error})")


def _weigh(record: Binned, terms: Terms, allowed: float) -> Judgement:
    found = fit(record)
    doubt = _doubt(found, 135)
    if found.unexplained > UNEXPLAINED or doubt > TOO_DOUBTFUL:
        if allowed > 1:
            is_chatter = found.unexplained > UNEXPLAINED and doubt > GOOD_ENOUGH * 3
            return Judgement(relay.WIDEN if is_chatter else 0.0, allowed)
        if found.unexplained > UNEXPLAINED:
            return refusal(
                "the PV did not follow the output as a linear plant would; look for upsets, "
                "ripple or a sticking valve, and raise relay.amplitude"
            )
        return refusal("the PV's swing was lost in the noise; raise relay.amplitude or cycles")
    if terms.method.kind != "pi":
        doubt = max(doubt, _doubt(found, 165))
    cycles = _ultimate_cycles(found, terms.period)
    spread = float(cycles[0, 0] / cycles[:, 0].min() - 1)
    wanted, for_cycle = (doubt / GOOD_ENOUGH) ** 2, (spread / SURE_CYCLE) ** 2
    wanted = max(wanted, for_cycle if for_cycle <= allowed else 0.0)
    if min(wanted, allowed) > 1:
        return Judgement(wanted=min(wanted, allowed))
    return _conclude(found, cycles, terms, record)


def _lag(plant: Zpk, frequency: float, period: float = 0.0) -> tuple[Array, Array]:
    """Frequencies about the cycle's, and the phase lag in degrees at each."""
    grid = frequency * np.geomspace(1e-2, 1e4, 1500)
    rational = replace(plant, gain=1.0, delay=0.0)(np.asarray(1j * grid, complex))
    return grid, np.degrees(grid * (plant.delay + period / 2) - np.unwrap(np.angle(rational)))


def _frequency_at(plant: Zpk, lag: float, frequency: float, period: float = 0.0) -> float:
    grid, lags = _lag(plant, frequency, period)
    return float(np.interp(lag, np.maximum.accumulate(lags), grid))


def _doubt(found: Plausible, lag: float) -> float:
    """How far the rivals' responses are from the model's, where it lags by so many degrees."""
    s = np.array([1j * _frequency_at(found.best, lag, found.frequency)])
    return float(max(abs(rival(s)[0] / found.best(s)[0] - 1) for rival in found.rivals))


def _ultimate_cycles(found: Plausible, period: float) -> Array:
    """The ultimate gain and period of the model, and then of each rival."""
    plants = found.plants
    at = [_frequency_at(plant, 180, found.frequency, period) for plant in plants]
    pairs = zip(plants, at, strict=True)
    return np.array([(1 / abs(plant(np.array([1j * w]))[0]), math.tau / w) for plant, w in pairs])


def _integrating(found: Plausible) -> Zpk:
    """An integrator with the model's cycle. Upsets spoil all that is slower than the cycle, and
    this is the plant that then bears the least integral action."""
    frequency, best = found.frequency, found.best
    lag = math.radians(np.interp(frequency, *_lag(best, frequency)))
    size = abs(best(np.array([1j * frequency]))[0]) * frequency
    return Zpk(math.copysign(size, best.gain), (), (0j,), max(lag - math.pi / 2, 0.1) / frequency)


def _conclude(found: Plausible, cycles: Array, terms: Terms, record: Binned) -> Judgement:
    plants = [Process.of(ZpkSum((one,)), terms.period, terms.like) for one in found.plants]
    notes = []
    if found.wanders or found.unexplained > UPSET:
        plants.append(Process.of(ZpkSum((_integrating(found),)), terms.period, terms.like))
        notes.append(
            "The model explains only part of the record, so the tuning is cautious. Look for "
            "upsets, ripple or a sticking valve."
        )
    (process, *rivals), method = plants, terms.method
    if any(rival.sign != process.sign for rival in rivals):
        raise UnfitError("even the sign of its gain is in doubt; raise relay.amplitude")
    if method.rule == "optimal":
        search = Search(process, method.kind, rivals, LEEWAY, series=terms.series)
        proposal = Proposal(method, search.best(method.score, method.step, method.ms))
    else:
        proposal = propose(process, method)
    gains = proposal.gains
    if terms.series and not standard(gains, "series"):
        raise UnfitError("the series form cannot spell its tuning")
    margins, *others = (plant.margins(gains) for plant in plants)
    if not all(other.stable for other in others):
        raise UnfitError("its tuning might be unstable; use the optimal rule")
    if gains.sign != terms.like.sign:
        notes.append(f'The loop must have action = "{gains.action}"; in auto it would run away.')
    worst = max(one.ms for one in (margins, *others))
    if worst > 2:
        notes.append(f"Ms may be as high as {worst:.3g}: above 2, a loop rings.")
    (gain, period), least = cycles[0], cycles[cycles[:, 0].argmin()]
    if gain > (1 + SURE_CYCLE) * least[0]:
        share = math.log(1 + SURE_CYCLE) / math.log(gain / least[0])
        gain, period = least * (cycles[0] / least) ** share
        notes.append(
            "The noise hides the dead time, so the ultimate gain may be higher than it says, "
            "and the tuning is cautious. A larger amplitude would show more."
        )
    if np.ptp(np.log([abs(plant.gain) for plant in found.plants])) > 0.5:
        notes.append(
            "The test was too short to show the model's gain and its slowest lag. "
            "Their ratio is known, and that is what the tuning needs."
        )
    kick = gains.kp * record.noise * (1 + bool(gains.kd) * gains.derivative_filter)
    if kick > JITTERY and not gains.pv_filter:
        harm = f"shake the output by about {kick:.0f}%" if kick < 30 else "swamp the output"
        notes.append(
            f"The noise will {harm}. Set pid.pv_filter to {period / 15:.2g} s and test again."
        )
    cycle: Cycle = {"ultimate_gain": float(gain), "ultimate_period": float(period)}
    findings: dict[str, object] = {
        "ultimate_gain": cycle["ultimate_gain"],
        "ultimate_period": cycle["ultimate_period"],
        "rule": method.rule,
        "kind": method.kind,
        "model": found.best.text(),
        "ms": margins.ms,
        "worst_ms": worst,
        "gain_margin": _finite(margins.gain_margin),
        "phase_margin": _finite(margins.phase_margin),
        "response": _predicted(process, gains, margins.crossover, terms.present),
        "record": _shown(record, found.fitted),
        "notes": notes,
    }
    return Judgement(relay.DONE, proposal=replace(proposal, relay=cycle), findings=findings)


def _predicted(
    process: Process, gains: Gains, crossover: float | None, present: Gains | None
) -> dict[str, list[float]]:
    """The PV after a step of 1% in the setpoint, and in the load."""
    responses = steps(process, gains, crossover)
    time = np.linspace(0, 1.3 * max(one.settling_time for one in responses.values()), _POINTS)
    if present and (margins := process.margins(present)).stable:
        found = steps(process, present, margins.crossover).items()
        responses |= {f"present_{name}": one for name, one in found}
    curves = {name: np.interp(time, one.time, one.pv) for name, one in responses.items()}
    return _rounded({"time": time, **curves})


def _shown(record: Binned, fitted: Array) -> dict[str, list[float]]:
    every = -(-len(record.time) // (2 * _POINTS))
    curves = {"time": record.time / record.frequency, "pv": record.pv, "model": fitted}
    return _rounded({name: values[::every] for name, values in curves.items()}, 6)


def _rounded(curves: dict[str, Array], digits: int = 4) -> dict[str, list[float]]:
    return {name: [float(f"{x:.{digits}g}") for x in values] for name, values in curves.items()}


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
