"""The valve travel that measurement noise causes, and the PV filter that would cut it."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import takewhile

from softpid.analysis.loops.gains import Gains
from softpid.analysis.loops.process import Process
from softpid.blocks.field.sensor import Sensor
from softpid.config.model import Config
from softpid.engine.machine import Machine
from softpid.errors import show_duration
from softpid.tuning.proposal import FRAGILE_MS
from softpid.tuning.tuned import NoiseTravel

_SAMPLES = 4000
_ROUND = (1, 1.5, 2, 3, 5, 7)


def round_numbers(lowest: float) -> Iterator[float]:
    for power in range(math.floor(math.log10(lowest)), 300):
        numbers = (float(f"{digit}e{power}") for digit in _ROUND)
        yield from (number for number in numbers if number >= lowest)


def noises(config: Config) -> dict[str, float]:
    """The noise of each transmitter that has any, by its path."""
    found = {}
    for name, block in config.blocks.items():
        sensor = getattr(block, "sensor", block)
        if isinstance(sensor, Sensor) and sensor.noise:
            key = "sensor.noise" if hasattr(block, "sensor") else "noise"
            found[f"{config.path_of(name)}.{key}"] = sensor.noise
    return found


def noise_travel(
    config: Config, loop: str, final: str, process: Process, gains: Gains
) -> NoiseTravel | None:
    """Simulated at rest, at the output of the `final` loop, less what it moves without noise."""
    if not (sources := noises(config)):
        return None
    lags = [_longest_filter(process, gains), _strong_filter(process, gains)]
    ticks = _SAMPLES * round((config.loop[loop].every or config.tick) / config.tick)
    calm = config.with_values({"event": None, "duration": min(ticks, 10**7) * config.tick})
    varied = {path: [0.0, size, size, size] for path, size in sources.items()}
    varied[f"loop.{loop}.pid.pv_filter"] = [gains.pv_filter, gains.pv_filter, *lags]
    machine = Machine(calm, record=(), varied=varied)
    machine.advance(calm.ticks + 1)
    totals = machine.swept_scores()[final]["travel"]
    plain, *filtered = ((totals[1:] - totals[0]) * 60 / (calm.ticks * calm.tick)).tolist()
    if not 0 < plain < math.inf:
        return None
    is_enough = filtered[0] < plain / 1.5
    lag = lags[not is_enough]
    found = process.margins(replace(gains, pv_filter=lag))
    if filtered[not is_enough] > 0.8 * plain:  # the noise reaches the valve by another way
        lag, filtered, found = gains.pv_filter, [plain, plain], process.margins(gains)
        is_enough = True
    return NoiseTravel(
        travel=plain,
        pv_filter=lag,
        filtered_travel=filtered[not is_enough] if found.stable else None,
        filtered_ms=found.ms if found.stable else None,
        needs_retuning=not is_enough,
    )


def _strong_filter(process: Process, gains: Gains) -> float:
    """One that at least halves the travel, whatever it does to the margins."""
    return next(round_numbers(1.5 * max(process.period or 1.0, gains.pv_filter)))


def _longest_filter(process: Process, gains: Gains) -> float:
    """One that raises Ms by a tenth at most, and not past the limit."""
    now = process.margins(gains)
    limit, best = min(1.1 * now.ms, max(FRAGILE_MS, now.ms)), gains.pv_filter
    longest = 1 / now.crossover if now.crossover else 0.0
    shortest = max(gains.pv_filter, (process.period or 1.0) / 2)
    for lag in takewhile(lambda lag: lag < longest, round_numbers(shortest)):
        found = process.margins(replace(gains, pv_filter=lag))
        if not found.stable or found.ms > limit:
            break
        best = lag
    return best


def advice(noise: NoiseTravel, start: str = "Noise") -> str:
    text = f"{start} moves the valve {_percent(noise['travel'])} a minute."
    if noise["filtered_travel"] == noise["travel"]:
        return f"{text} A filter on this loop's PV would not cut that."
    key = f'pid.pv_filter = "{show_duration(noise["pv_filter"])}"'
    if noise["filtered_travel"] is None:
        return f"{text} To cut that, set {key} and tune again."
    text += f" {key} cuts that to {_percent(noise['filtered_travel'])}"
    ms = f"{noise['filtered_ms']:.3g}"
    if noise["needs_retuning"]:
        return f"{text}, but raises Ms to {ms}, so tune again with it set."
    return f"{text}, at Ms {ms}."


def _percent(value: float) -> str:
    return f"{value:,.0f}%" if value >= 10 else f"{value:.2g}%"
