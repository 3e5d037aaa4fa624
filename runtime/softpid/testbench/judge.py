"""Hold what happened in a scenario against its expectations."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple, cast

import numpy as np

from softpid.blocks.ports import GOOD, QUALITIES
from softpid.config.model import Config
from softpid.errors import show_duration
from softpid.graph.arrays import Array, Mask
from softpid.simulation.simulate import LoopResult, StepMeasures
from softpid.step_measures import SETTLED
from softpid.testbench.plan import Check

Verdict = Literal["pass", "fail", "invalid"]

FOLLOWED = 0.5  # the least share of a step that counts as a response to it
_SIGNED = ("offset", "ie")
_NOT_SHOWN = {
    "overshoot": "the PV does not move clear of its noise",
    "decay_ratio": "the PV does not move clear of its noise",
    "rise_time": "the PV never passes its final value",
    "response_time": "the PV does not move and settle before the next event or the end",
    "period": "the PV does not swing twice",
}


class Record(NamedTuple):
    """A scenario's signals on each tick. A tick that was not run has NaN as its quality."""

    values: Mapping[str, Array]
    qualities: Mapping[str, Array]
    loops: dict[str, LoopResult]


@dataclass(frozen=True)
class Finding:
    """How one expectation came out. `time`, `value` and `limit` are of its first breach or, if it
    held, of where it came nearest to one."""

    expect: str
    signal: str
    verdict: Verdict
    message: str = ""
    time: float | None = None
    value: float | None = None
    limit: float | None = None

    def outcome(self, check: Check) -> str:
        if self.message or self.value is None:
            return self.message or "not judged"
        at = "" if self.time is None else f" at {_time(self.time)}"
        return (
            f"{'' if check.is_score or check.once else 'at worst '}{check.shown(self.value, 4)}{at}"
        )


class Band(NamedTuple):
    """A signal and its limits, on each tick of a window."""

    time: Array
    value: Array
    low: Array
    high: Array
    quality: Array

    @property
    def excess(self) -> Array:
        """Above 0 for a breach; NaN on a tick that was not run."""
        with np.errstate(invalid="ignore"):
            excess = np.maximum(self.low - self.value, self.value - self.high)
        excess[(self.quality != GOOD) | ~np.isfinite(self.value)] = np.inf
        return np.where(np.isnan(self.quality), np.nan, excess)

    @property
    def breaches(self) -> Mask:
        return self.excess > 0


def band(check: Check, record: Record, tick: float) -> Band:
    window = slice(check.first, check.last + 1)
    value, quality = record.values[check.subject][window], record.qualities[check.subject][window]
    low, high = np.full(len(value), check.low), np.full(len(value), check.high)
    if check.near is not None:
        middle: Array | float
        if isinstance(check.near, str):
            middle = record.values[check.near][window]
            quality = np.maximum(quality, record.qualities[check.near][window])
        else:
            middle = check.near
        low, high = np.fmax(low, middle - check.within), np.fmin(high, middle + check.within)
    return Band(
        np.arange(check.first, check.last + 1, dtype=np.float64) * tick, value, low, high, quality
    )


def judge(check: Check, record: Record, config: Config) -> Finding:
    if check.is_score:
        return _judge_score(check, record, config)
    what, name = check.text(config), str(check.subject)
    seen = band(check, record, config.tick)
    excess = seen.excess
    if np.isnan(excess).all():
        return Finding(what, name, "invalid", "every tick of its window was missed")
    ran = np.flatnonzero(~np.isnan(excess))
    if check.once:
        at = ran[excess[ran].argmin()]
    else:
        at = seen.breaches.argmax() if seen.breaches.any() else ran[excess[ran].argmax()]
    time, value = float(seen.time[at]), float(seen.value[at])
    limit = _nearest(value, float(seen.low[at]), float(seen.high[at]))
    if excess[at] <= 0:
        return Finding(what, name, "pass", "", time, value, limit)
    if math.isinf(excess[at]):
        names = [check.subject, *([check.near] if isinstance(check.near, str) else [])]
        state = {k: record.qualities[k][check.first + at] for k in names}
        worst = max(state, key=state.__getitem__)
        quality = QUALITIES[int(state[worst])] if state[worst] else "not finite"
        since = "is never good; it " if check.once else ""
        message = f"{worst} {since}is {quality} at {_time(time)}; expected {what}"
        return Finding(what, name, "fail", message, time, None, limit)
    if check.once:
        message = f"{name} never meets its limits; at best it {_breach(check, value, limit)}"
        return Finding(what, name, "fail", f"{message}, at {_time(time)}", time, value, limit)
    message = f"{name} {_breach(check, value, limit, f' at {_time(time)}')}"
    if (count := int(seen.breaches.sum())) > 1:
        worst_at = np.where(np.isfinite(excess), excess, -np.inf).argmax()
        farthest = f"{check.shown(seen.value[worst_at], 4)} at {_time(seen.time[worst_at])}"
        message += f"; it fails for {show_duration(count * config.tick)} in all"
        message += f", and reaches {farthest}" if worst_at != at else ""
    return Finding(what, name, "fail", message, time, value, limit)


def _judge_score(check: Check, record: Record, config: Config) -> Finding:
    what, name, measure = check.text(config), str(check.subject), check.subject.port
    signal = f"{check.subject.block}.{'out' if measure in ('travel', 'time_saturated') else 'pv'}"
    quality = record.qualities[signal]
    # A tick without a reading adds nothing, so a loop that is blind would score best.
    for first, last in check.steps or [(int(np.argmax(quality == GOOD)), config.ticks)]:
        if (lost := np.flatnonzero(quality[first : last + 1] > GOOD)).size:
            at = float(first + lost[0]) * config.tick
            state = f"{signal} is {QUALITIES[int(quality[first + lost[0]])]} at {_time(at)}"
            return Finding(what, name, "fail", f"{name} cannot be measured: {state}", at)
    loop = record.loops[check.subject.block]
    if not check.steps:
        return _judge_number(check, what, cast(Mapping[str, float], loop)[measure], None)
    by_start, findings = {round(step["at"] / config.tick): step for step in loop["steps"]}, []
    for first, last in check.steps:
        at, step = first * config.tick, by_start.get(first)
        pv = record.values[signal][first : last + 1]
        finding = _judge_number(check, what, _measure(step, measure) if step else None, at)
        why = step and _objection(step, measure, pv, last * config.tick)
        if finding.verdict == "pass" and why:
            message = f"{name} cannot be measured for the step at {_time(at)}: {why}"
            finding = Finding(what, name, "fail", message, at)
        findings.append(finding)
    return next((one for one in findings if (one.verdict == "pass") == check.once), findings[0])


def _measure(step: StepMeasures, measure: str) -> float | None:
    value, overshoot = cast(Mapping[str, float | None], step)[measure], step["overshoot"]
    if overshoot is None:
        return value
    if measure == "overshoot":  # a PV that stays beyond its setpoint has overshot that too
        beyond = -step["offset"] / step["size"]
        return overshoot if beyond < SETTLED else (1 + overshoot) * (1 + beyond) - 1
    return value or 0.0 if measure == "decay_ratio" else value  # it has no second swing


def _objection(step: StepMeasures, measure: str, pv: Array, end: float) -> str | None:
    """A response that is cut short, or that ignores the setpoint, looks well behaved."""
    *_, before, last = (np.nanmean(part) for part in np.array_split(pv, min(8, len(pv))))
    is_whole = measure == "rise_time" or (step["period"] is not None and measure != "offset")
    if not (is_whole or abs(last - before) < 0.02 * abs(step["size"])):
        return f"the PV still moves at {_time(end)}, the next event or the end"
    moved, left = (last - pv[np.isfinite(pv)][0]) / step["size"], step["offset"] / step["size"]
    if measure != "offset" and moved < FOLLOWED < left:
        return f"the PV does not follow the setpoint, as it moves by {moved:.0%} of the step"
    return None


def _judge_number(check: Check, what: str, value: float | None, at: float | None) -> Finding:
    name, measure = str(check.subject), check.subject.port
    where = "" if at is None else f" for the step at {_time(at)}"
    if value is None or not math.isfinite(value):
        why = _NOT_SHOWN.get(measure, "it is not finite")
        return Finding(what, name, "fail", f"{name} cannot be measured{where}: {why}", at)
    low, high = check.low, check.high
    if measure in _SIGNED and low == -math.inf and high >= 0:  # a lone max bounds its size
        low = -high
    if isinstance(check.near, float):
        low, high = max(low, check.near - check.within), min(high, check.near + check.within)
    limit = _nearest(value, low, high)
    if low <= value <= high:
        return Finding(what, name, "pass", "", at, value, limit)
    return Finding(
        what, name, "fail", f"{name} {_breach(check, value, limit, where)}", at, value, limit
    )


def _nearest(value: float, low: float, high: float) -> float:
    return high if math.isinf(low) or abs(value - high) < abs(value - low) else low


def _breach(check: Check, value: float, limit: float, where: str = "") -> str:
    digits = next((n for n in range(4, 17) if check.shown(value, n) != check.shown(limit, n)), 17)
    side = "above" if value > limit else "below"
    bound = check.shown(limit, max(digits, 6))
    return f"is {check.shown(value, digits)}{where}, {side} the limit of {bound}"


def _time(seconds: float) -> str:
    return f"{seconds:.10g} s" + (f" ({show_duration(seconds)})" if seconds >= 120 else "")
