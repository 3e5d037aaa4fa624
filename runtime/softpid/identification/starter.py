"""A config that starts from an identified plant: ranges, an operating point, a tuning, a step."""

import math
import os
import re
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import tomlkit

from softpid.analysis.loops.linear_config import Model
from softpid.analysis.loops.process import Process
from softpid.analysis.lti.zpk import read
from softpid.config.model import Config
from softpid.config.text import replacing
from softpid.errors import InputError
from softpid.graph.arrays import Array
from softpid.identification.fitting import Fit
from softpid.identification.uncertainty import Intervals
from softpid.trendfiles.layout import bare
from softpid.trendfiles.trend import Trend
from softpid.tuning.tune import tune
from softpid.tuning.tuned import PidKeys
from softpid.tuning.writing import spelled

_WORST_MS = 2.5


def write_config(
    trend: Trend, fit: Fit, bounds: Intervals, rivals: list[Fit], path: Path
) -> dict[str, float | str]:
    """The first input is the loop's valve; the others stay where the record began."""
    if os.path.lexists(path):
        raise InputError(f"{path}: it exists already; give another name, or remove it first")
    # PI is kind to noise, but it cannot damp a plant that swings.
    kind = "pid" if fit.shapes[0].a2 and fit.shapes[0].damping < 0.7 else "pi"
    try:
        untuned = Config.from_dict(tomllib.loads(_config_text(trend, fit, {"kc": 1})))
        pid = spelled(_cautious(untuned, kind, fit, bounds, rivals))
        text = _config_text(trend, fit, pid)
        Config.from_dict(tomllib.loads(text))
    except InputError as error:
        raise InputError(f"{path}: not written: {error}") from None
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")
    return pid


def _cautious(config: Config, kind: str, fit: Fit, bounds: Intervals, rivals: list[Fit]) -> PidKeys:
    """The default tuning, slowed until it suits the worst plant within the intervals, and
    each rival explanation."""
    shape, gain = fit.shapes[0], abs(float(fit.gains[0]))
    late = bounds["delay"][1] - shape.delay if bounds else 0.0
    stronger = max(map(abs, bounds["gain"])) / gain if bounds else 1.0
    own, loop = Model(config).process("loop1"), config.loop["loop1"]
    worst, scale = own.at(config.tick, late), np.ptp(loop.valve.range) / np.ptp(loop.sensor.range)
    texts = (one.shapes[0].text(float(scale * one.gains[0])) for one in rivals)
    plants = [(worst, stronger), *((Process.of(read(text), config.tick), 1.0) for text in texts)]
    found = tune(config, kind=kind).loops["loop1"]
    for power in range(30):
        gains = replace(worst.gains, sign=worst.sign).retuned(found.kp, found.ki, found.kd)
        margins = (plant.margins(gains.scaled(factor)) for plant, factor in plants)
        if all(one.stable and one.ms <= _WORST_MS for one in margins):
            break
        speed = (shape.delay + late + config.tick) * 1.3**power
        found = tune(config, kind=kind, tau_c=speed).loops["loop1"]
    else:
        raise InputError("no one tuning suits all the plants that fit; make larger steps")
    return found.pid


def _config_text(trend: Trend, fit: Fit, pid: dict[str, float | str]) -> str:
    output, *inputs = trend.series
    record, shape, gain = fit.record, fit.shapes[0], float(fit.gains[0])
    rests = [moves.first for moves in record.inputs]
    offset = float(fit.weights[len(rests)])
    used = rests[0] + np.append(record.inputs[0].level, 0)
    has_drift = fit.upsets.drifts or not fit.upsets.at_rest
    if shape.integrates:  # only one input holds it level
        rests[0] -= float(fit.weights[len(rests) + 1]) / gain if has_drift else 0
        setpoint = offset = float(np.median(record.output))
        step = float(np.ptp(record.output)) / 10
        valve = _range(np.append(used, rests[0]), inputs[0].unit, inside=rests[0])
    else:  # the middle of what was tested, where the model is best
        setpoint = offset + gain * (float(used.min() + used.max()) / 2 - rests[0])
        step = abs(gain) * float(np.ptp(used)) / 10
        valve = _range(used, inputs[0].unit)
    step, digits = _round_down(step), 1 - math.floor(math.log10(step))
    setpoint = round(setpoint, digits)
    offset = setpoint if shape.integrates else offset
    span = _range(np.append(record.output, [setpoint - step, setpoint + 2 * step]), output.unit)
    # Without dead time SIMC's speed is set by the tick, so it must not be finer than the record.
    lags = shape.a1 + math.sqrt(shape.a2)
    tick = _round_down(max(1.001 * record.dt, shape.delay / 50, lags / 500))
    settling = shape.a2 / shape.a1 if shape.a2 else 0
    duration = 10 * _round_down(2 * max(3 * (shape.delay + tick), lags, 3 * settling))
    duration *= 2 if shape.integrates else 1
    names = _identifiers([series.name for series in inputs])
    texts = [s.text(g) for s, g in zip(fit.shapes, fit.gains.tolist(), strict=True)]
    causes = " and ".join(series.name for series in inputs)
    about = f"From {Path(trend.source).name}: {output.name} against {causes}."
    return f"""\
# {"".join(filter(str.isprintable, about))}
version = 1
tick = "{tick:g} s"
duration = "{tick * round(duration / tick):g} s"

[plant.process]
model = "transfer"
paths = {_toml(dict(zip(names, texts, strict=True)))}
offset = {_toml(offset)}  # the output when every input is at its rest
rest = {_toml(dict(zip(names, rests, strict=True)))}
inputs = {_toml(dict(zip(names, ["loop1.valve", *rests[1:]], strict=True)))}

# The ranges are guesses from the record. kc is in % of one per % of the other: if you change
# either, run `softpid tune --write` again.
[loop.loop1]
pv = "process.y"
setpoint = {_toml(setpoint)}
sensor = {_instrument(span, output.unit)}
valve = {_instrument(valve, inputs[0].unit)}
pid = {_toml(pid)}

[[event]]
at = "{tick * round(duration / 20 / tick):g} s"
set = "loop.loop1.setpoint"
to = {_toml(setpoint + step)}
"""


def _round_down(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(value))
    return power * max(n for n in (1, 2, 5) if n * power <= value * (1 + 1e-9))


def _range(values: Array, unit: str, inside: float | None = None) -> list[float]:
    """0 to 100 where that is plausible, else round numbers with room around the values."""
    low, high = float(values.min()), float(values.max())
    has_room = inside is None or 1 < inside < 99
    if has_room and low >= 0 and high <= 100 and (high > 1 or unit == "%"):
        return [0, 100]
    if inside is None and (low, high) == (0, 1):
        return [0, 1]
    room = _round_down(high - low)
    bottom = room * math.floor(low / room - 0.5)
    return [0 if has_room and low >= 0 > bottom else bottom, room * math.ceil(high / room + 0.5)]


def _instrument(span: list[float], unit: str) -> str:
    return _toml({"range": span, "unit": unit} if 0 < len(unit) <= 30 else {"range": span})


def _identifiers(names: list[str]) -> list[str]:
    words = [re.sub(r"[^a-z0-9]+", "_", bare(name)).strip("_")[:30] for name in names]
    if len(set(words)) == len(words) and all(w.isidentifier() and w != "y" for w in words):
        return words
    return ["u", *(f"d{n}" for n in range(1, len(names)))]


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return tomlkit.item(value).as_string() if isinstance(value, str) else f"{value:.8g}"
