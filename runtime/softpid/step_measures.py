"""The classic measures of a step response, for simulated and recorded loops alike."""

import math
from dataclasses import dataclass

import numpy as np

from softpid.graph.arrays import Array

SETTLED = 0.05
_CLEAN = 1e-4  # noise below this share of the step is ignored


@dataclass(frozen=True)
class StepResponse:
    """Times are in seconds from the step. A measure that the response does not show is None."""

    at: float
    size: float  # of the setpoint's step
    overshoot: float | None  # a fraction of the PV's change
    decay_ratio: float | None
    rise_time: float | None  # first reaching the final value
    response_time: float | None  # staying within 5% of it
    period: float | None
    offset: float  # setpoint less the final value


def step_response(time: Array, pv: Array, before: float, after: float) -> StepResponse:
    """Measure the PV from a step of the setpoint, from `before` to `after`, at `time[0]`."""
    at, time, size = float(time[0]), time - time[0], abs(after - before)
    noise, start, doubt = noise_level(pv), float(pv[0]), 0.0
    is_noisy = noise > _CLEAN * size
    if is_noisy:
        start = before if abs(start - before) < 4 * noise else start
        time, pv, doubt = smoothed(time, pv, size)
    tail = pv[time >= 0.9 * time[-1]]
    final = float(tail.mean() if is_noisy else pv[-1])
    offset = after - final
    if np.ptp(tail) > abs(offset) and np.ptp(tail) > 1.5 * doubt:
        final = after  # still swinging about the setpoint
    change = final - start
    if abs(change) <= max(1e-9 * size, doubt):
        return StepResponse(at, after - before, None, None, None, None, None, offset)

    excess, doubt = (pv - final) / change, doubt / abs(change)
    peaks = _peaks(time, excess, max(_CLEAN, doubt), is_noisy)
    reached = max(int(np.argmax(excess >= 0)) - 1, 0)
    return StepResponse(
        at=at,
        size=after - before,
        overshoot=peaks[0][1] if peaks else 0.0 if doubt < 4 * SETTLED else None,
        decay_ratio=peaks[1][1] / peaks[0][1] if len(peaks) > 1 else None,
        rise_time=_crossing(time, excess, reached) if peaks else None,
        response_time=_response_time(time, np.abs(excess), doubt),
        period=peaks[1][0] - peaks[0][0] if len(peaks) > 1 else None,
        offset=offset,
    )


def _roughness(values: Array, lag: int = 1) -> float:
    """The deviation of noise that is white at this lag, from differences that curves cancel."""
    for _ in range(4):
        values = values[lag:] - values[:-lag]
    middle = [(len(values) - 1) // 2, len(values) // 2]  # np.median takes three times as long
    return float(np.partition(np.abs(values), middle)[middle].sum() / 2 / (0.6745 * math.sqrt(70)))


def resolution(values: Array) -> float:
    """The step of a converter or of rounding, if the values keep to one."""
    levels = np.unique(values)
    if not 4 <= len(levels) < len(values) / 2:
        return 0.0
    gaps = np.diff(levels)
    multiples = gaps / gaps.min()
    on_grid = np.abs(multiples - np.rint(multiples)) < 0.1 + 0.02 * multiples
    return float(gaps.min()) if multiples.max() < 1000 and on_grid.all() else 0.0


def noise_level(values: Array, reach: int = 1) -> float:
    """The standard deviation of noise and quantisation, up to a lag of `reach` samples."""
    if len(values) < 20:
        return 0.0
    level, lag = _roughness(values), 2
    if _roughness(values, 2) > 8 * level:  # noise grows slowly with the lag; a curve 16-fold
        level = 0.0
    while level and lag <= min(reach, len(values) // 16):
        level, lag = max(level, _roughness(values, lag)), 2 * lag
    return max(level, resolution(values) / math.sqrt(12))


def smoothed(time: Array, pv: Array, size: float) -> tuple[Array, Array, float]:
    """A response to a step of `size` with less noise, and how far what is left may stray.

    The filter is a local parabola, no wider than the rise, so that peaks keep their height.
    """
    noise, quantum = noise_level(pv), resolution(pv)
    if noise <= _CLEAN * size:
        return time, pv, 0.0
    # Noise dithers a converter. Without enough of it, no averaging sees between two steps.
    floor = quantum * (1.1 if _roughness(pv) < 0.35 * quantum else 0.1)
    raw, window = pv, 1
    while noise * math.sqrt(2.25 / max(window, 2.25)) > 0.001 * size:
        wider = max(2 * window - 1, 5)
        trial = _parabolas(raw, wider) if wider <= len(raw) // 5 else None
        if trial is None or wider > 1.6 * _rise(trial):
            break
        pv, window = trial, wider
        if window > 30:  # fewer samples keep the filter short
            time, raw, pv = (_halved(values) for values in (time, raw, pv))
            window, noise = window // 2 + 1, noise / math.sqrt(2)
    left = noise * math.sqrt(2.25 / max(window, 2.25))
    late, reach = pv[len(pv) // 3 :], _rise(pv) // 2
    lags = [2**n for n in range(reach.bit_length()) if 8 * 2**n < len(late)]
    left = max([left, *(_roughness(late, lag) for lag in lags)])  # filtered noise
    # A few slow wobbles are hard to see that way, but show in the spread of the settled part.
    left = max(left, min(float(pv[-len(pv) // 2 :].std()), 2 * left))
    chances = max(len(pv) / window, 3)
    return time, pv, max(left * (math.sqrt(2 * math.log(chances)) + 1.3), floor)


def _halved(values: Array) -> Array:
    return values[: len(values) // 2 * 2].reshape(-1, 2).mean(axis=1)  # type: ignore[no-any-return]


def _parabolas(values: Array, window: int) -> Array:
    """Savitzky and Golay's filter; scipy.signal's would double the start-up time of `simulate`."""
    powers = np.vander(np.arange(window) - window // 2, 3)
    fitted, half = powers @ np.linalg.pinv(powers), window // 2
    middle = np.convolve(values, fitted[half], "valid")
    ends = fitted[:half] @ values[:window], fitted[-half:] @ values[-window:]
    return np.concatenate([ends[0], middle, ends[1]])


def _rise(pv: Array) -> int:
    """The samples from 10% to 80% of the change, which leaves out the dead time."""
    change = pv[-max(len(pv) // 5, 1) :].mean() - pv[0]
    share = (pv - pv[0]) / (change or 1)
    high = int(np.argmax(share > 0.8))
    return high - int(np.flatnonzero(share[:high] < 0.1).max(initial=0))


def _peaks(
    time: Array, excess: Array, threshold: float, is_noisy: bool
) -> list[tuple[float, float]]:
    """The time and height of the first two swings past the final value."""
    peaks: list[tuple[float, float]] = []
    start = 0
    while len(peaks) < 2 and (above := excess[start:] > threshold).any():
        start += int(np.argmax(above))
        below = excess[start:] < -threshold / 2
        stop = start + int(np.argmax(below)) if below.any() else len(excess)
        top = start + int(np.argmax(excess[start:stop]))
        when, height = float(time[top]), float(excess[top])
        if 0 < top < len(excess) - 1:  # the true peak lies between samples
            before, after = float(time[top - 1]) - when, float(time[top + 1]) - when
            rise, fall = (excess[top - 1] - height) / before, (excess[top + 1] - height) / after
            bend = (fall - rise) / (after - before)
            when -= float((rise - bend * before) / (2 * bend)) if bend < 0 else 0.0
        peaks.append((is_noisy and _crest(time, excess, top, threshold)) or (when, height))
        start = stop
    if is_noisy and len(peaks) > 1:  # a true second swing comes soon, and after a trough
        (first, high), (second, low) = peaks
        trough = -excess[(time > first) & (time < second)].min(initial=0)
        if second > 4 * first or trough < 0.6 * math.sqrt(abs(high * low)):
            peaks.pop()
    return peaks


def _crest(time: Array, excess: Array, top: int, doubt: float) -> tuple[float, float] | None:
    """The top of a cubic through the upper part of a swing: its highest sample is partly luck."""
    low = np.flatnonzero(excess < excess[top] - min(4 * doubt, 0.7 * excess[top]))
    left, right = low[low < top].max(initial=0), low[low > top].min(initial=len(excess))
    span = slice(left + 1, min(right, top + 3 * (top - left)))
    if len(time[span]) < 7:
        return None
    curve = np.polynomial.Polynomial.fit(time[span], excess[span], 3)
    times, heights = curve.linspace(200)
    return float(times[np.argmax(heights)]), float(heights.max())


def _response_time(time: Array, distance: Array, doubt: float) -> float | None:
    """After the last departure from the band that noise does not explain."""
    outside = np.flatnonzero(distance > max(SETTLED + doubt / 4, doubt))
    if doubt > 4 * SETTLED or not len(outside):
        return None
    last = outside[-1] + int(np.argmax(distance[outside[-1] :] <= SETTLED)) - 1
    if last < outside[-1] or time[last] >= 0.9 * time[-1]:
        return None
    return _crossing(time, distance - SETTLED, last)


def _crossing(time: Array, values: Array, i: int | np.integer) -> float:
    """When `values` passes zero, between samples i and i + 1."""
    share = values[i] / (values[i] - values[i + 1]) if values[i] != values[i + 1] else 0.0
    return float(time[i] + share * (time[i + 1] - time[i]))
