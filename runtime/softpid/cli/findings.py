"""The tables and sentences that `analyze` and `tune` print."""

import json
import math
import textwrap
from collections import UserString
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from softpid.cli.common import load_config, print_table, show
from softpid.errors import InputError

if TYPE_CHECKING:
    from softpid.analysis.analyze import Analysis
    from softpid.analysis.open_loop import OpenLoopStep
    from softpid.config.model import Config
    from softpid.tuning.tuned import Tuned

# Each measure's key, name and unit. Times have a unit only in a config.
_MEASURES = (
    ("gain_margin", "gain margin", ""),
    ("lower_gain_margin", "lower gain margin", ""),
    ("phase_margin", "phase margin", "degrees"),
    ("delay_margin", "delay margin", "s"),
    ("crossover", "crossover", "rad/s"),
    ("phase_crossover", "phase crossover", "rad/s"),
    ("ms", "Ms", ""),
    ("mt", "Mt", ""),
    ("ultimate_gain", "ultimate gain", ""),
    ("ultimate_period", "ultimate period", "s"),
)
_STEP_MEASURES = {
    "gain": "final value",
    "slope": "final slope",
    "dead_time": "dead time",
    "time_to_63": "time to 63.2%",
    "rise_time": "rise time",
    "peak_time": "peak time",
    "response_time": "response time, 5%",
    "overshoot": "overshoot",
    "undershoot": "undershoot",
    "decay_ratio": "decay ratio",
    "period": "period",
}


def config_if_any(file: Path | None, settings: Sequence[str] | None) -> "Config | None":
    if file is None and settings:
        raise InputError("--set needs a config")
    return None if file is None else load_config(file, settings)


def print_analysis(report: "Analysis") -> None:
    if "loops" not in report:
        _print_findings("", report)
        return
    for name, paths in report.plants.items():
        print(f"Linear model of plant {name}, with time in seconds")
        print("".join(f"  {ports} = {text}\n" for ports, text in paths.items()))
        if "steps" in report:
            _print_steps(report.steps[name])
    for name, found in report.loops.items():
        _print_findings(name, found)
    for array in report.rga:
        if array["rga"]:
            rows = [(f"{n}.pv", *row) for n, row in zip(array["loops"], array["rga"], strict=True)]
            print_table("Relative gain array", ("", *(f"{n}.out" for n in array["loops"])), rows)
        say([array["advice"]])
    say(report.skipped.values())


def _print_findings(name: str, found: "Analysis") -> None:
    is_loop = "ultimate_gain" in found
    if is_loop:
        _print_loop(name, found)
    elif "stable" in found:
        print("Stable.\n" if found.stable else "Unstable.\n")
    if not is_loop and "stable_gains" in found:
        print(f"Stable for {_ranges(found.stable_gains, 'K')}.\n")
    if "step" in found:
        _print_steps({"value": found.step})
    if "closed_loop" in found:
        print("Closed loop" + (", if the controller were continuous" if found.tick else ""))
        print("".join(f"  PV/{step} = {text}\n" for step, text in found.closed_loop.items()))
    if "routh" in found:
        _print_poles(found)
    say(found.controllability["advice"] if "controllability" in found else ())
    say(found.level["advice"] if "level" in found else ())
    say(found.notes if is_loop else ())


def _print_steps(steps: Mapping[str, "OpenLoopStep"]) -> None:
    def cell(step: Mapping[str, object], key: str) -> object:
        is_share = key.endswith("shoot") and isinstance(step[key], float)
        return UserString(f"{step[key]:.1%}") if is_share else step[key]

    rows = [
        (name, *(cell(step, key) for step in steps.values()))
        for key, name in _STEP_MEASURES.items()
        if any(step.get(key) for step in steps.values())
    ]
    if rows:
        print_table("After a unit step, with the loop open", ("measure", *steps), rows)
    elif steps:
        say(["After a unit step the output settles at no new value, so it has no step measures."])


def say(sentences: Iterable[str]) -> None:
    for sentence in sentences:
        print(textwrap.fill(sentence, 100) + "\n")


def _print_loop(name: str, found: "Analysis") -> None:
    verdict = "no controller" if "stable" not in found else "stable" if found.stable else "UNSTABLE"
    pace = f"sampled every {show(found.tick)}{' s' if name else ''}" if found.tick else ""
    closed = f", with {', '.join(found.closed)} closed" if found.get("closed") else ""
    print(f"{f'Loop {name}' if name else 'Loop'}: {verdict} ({pace or 'continuous'}{closed})")
    if name:
        point = found.operating_point
        print(f"  at PV {show(point['pv'])} and output {show(point['out'])}%")
    if name and found.tf:
        print(f"  PV/output, in % per % = {found.tf}")
    _print_measures(found, timed=bool(name))
    if "stable_gains" in found:
        print(f"With the same ti and td, stable for {_ranges(found.stable_gains, 'gain')}.")
        if len(found.crossovers) > 1:
            print(f"The gain crosses 1 at {', '.join(map(show, found.crossovers))}.")
        if found.offset:
            print(f"Without integral action, {found.offset:.1%} of a setpoint step is left.")
        print()


def _print_measures(found: Mapping[str, object], *, timed: bool) -> None:
    rows = [
        (name, found[key], unit if timed or unit == "degrees" else "")
        for key, name, unit in _MEASURES
        if key in found and (found[key] or key != "lower_gain_margin")
    ]
    print_table("", ("measure", "value", "unit"), rows)


def _ranges(ranges: Sequence[Sequence[float]], name: str) -> str:
    def one(low: float, high: float) -> str:
        if math.isinf(high):
            return f"any {name}" if math.isinf(low) else f"{name} > {show(low)}"
        below = f"{name} < {show(high)}"
        return below if math.isinf(low) else f"{show(low)} < {below}"

    return " or ".join(one(*pair) for pair in ranges) or f"no {name}"


def _print_poles(found: "Analysis") -> None:
    rows = []
    for pole in (pole for pole in found.poles if pole["imag"] >= 0):
        swing = f" ± {show(pole['imag'])}j" if pole["imag"] else ""
        rows.append((show(pole["real"]) + swing, pole["damping"], pole["frequency"]))
    title = "Poles, if the controller were continuous" if found.get("tick") else "Poles"
    print_table(title, ("pole", "damping", "frequency"), rows)
    array = found.routh
    width, degree = len(array["rows"][0]), len(array["rows"]) - 1
    print("Routh array")
    for index, (row, remark) in enumerate(zip(array["rows"], array["remarks"], strict=True)):
        cells = [_entry(entry) if any(array["remarks"]) else show(entry) for entry in row]
        line = "".join(f"{cell:>12}" for cell in cells).ljust(12 * width)
        print(f"  s^{degree - index:<3}{line}   {remark}".rstrip())
    print(
        f"Roots to the right of the imaginary axis: {array['unstable_roots']}; "
        f"on it: {array['axis_roots']}.\n"
    )


def _entry(value: float) -> str:
    """What follows from a pivot of ε is shown by its order."""
    order = "ε" if 0 < abs(value) < 1e-25 else "1/ε" if abs(value) > 1e25 else ""
    return ("-" if value < 0 else "") + order if order else show(value)


def print_tuning(report: "Tuned") -> None:
    from softpid.tuning.writing import spelled

    for name, found in (report.loops if "loops" in report else {"": report}).items():
        keys = (f"{k} = {json.dumps(v)}" for k, v in spelled(found.pid, bool(name)).items())
        print(f"{f'Loop {name}: ' if name else ''}{found.kind.upper()} by {found.rule}")
        if found.model:
            print(f"  reduced model: {found.model['tf']}")
        if "relay" in found:
            gain, period = show(found.relay["ultimate_gain"]), show(found.relay["ultimate_period"])
            print(f"  the relay test found an ultimate gain of {gain} and period of {period}")
        print(f"  pid = {{ {', '.join(keys)} }}\n")
        if "compare" in found:
            _print_comparison(found)
        else:
            _print_measures(found, timed=bool(name))
        say(found.notes)
    say(report.skipped.values() if "skipped" in report else ())


def _print_comparison(found: "Tuned") -> None:
    tunings = found.compare
    shown = ["kc", "ti", "td", "form"][: {"p": 1, "pi": 2, "pid": 4}[found.kind]]
    if not all(one.kc for one in tunings.values()):
        shown.append("ki")
    margins = ("gain_margin", "phase_margin", "delay_margin", "ms")
    print_table(
        "Tunings",
        ("rule", *shown, "gain margin", "phase margin", "delay margin", "Ms"),
        ((rule, *(one.get(key) for key in (*shown, *margins))) for rule, one in tunings.items()),
    )
    header = ("rule", "IAE", "ISE", "ITAE", "peak", "valve travel")
    setpoint = [(rule, *one.setpoint.values()) for rule, one in tunings.items()]
    load = [(rule, *one.load.values()) for rule, one in tunings.items()]
    print_table("After a unit step of setpoint", header, setpoint)
    print_table("After a unit step of load", header, load)
    say(f"{rule} does not fit: {reason}." for rule, reason in found.unfit.items())
