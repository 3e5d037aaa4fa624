"""Sustained oscillation, from the regularity of the autocorrelation.

Each strong peak of the spectrum is tried in turn. A band around it, wide enough that noise does
not ring, must repeat itself after one and two periods, and must not die away.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import median_filter

from softpid.graph.arrays import Array

FEWEST_CYCLES = 4
_FEWEST_IRREGULAR = 6
_MOST_ROWS = 5000
_WIDTH = 3.0  # of the band, each way, as a ratio
_LEAST_SHARE = 0.1  # of the variance


class Oscillation(NamedTuple):
    period: float  # in samples
    rows: slice  # where it was found
    amplitude: float | None = None  # of irregular cycles, which have no line in the spectrum


def find_oscillation(values: Array, least: float) -> Oscillation | None:
    """In evenly spaced values, or in either half of them. Swings under `least` do not count."""
    count = len(values)
    for rows in (slice(0, count), slice(count // 2, count), slice(0, count // 2)):
        part = values[rows]
        if len(part) >= 24 and np.ptp(part) > 0 and (period := _search(part, least)):
            return Oscillation(period, rows)
    return None


def find_irregular(values: Array, least: float) -> Oscillation | None:
    """Swings of one size at uneven times, as a sticking valve makes them.

    Noise and wandering loads have many small swings for each large one, and these have few.
    """
    if len(values) < 60:
        return None
    every = 1 + len(values) // _MOST_ROWS
    smooth = median_filter(values[: len(values) // every * every].reshape(-1, every).mean(1), 5)
    reach = float(np.ptp(np.percentile(smooth, [1, 99])))
    large, small = _turns(smooth, 0.5 * reach), _turns(smooth, 0.25 * reach)
    if reach <= 2 * least or len(large) < 2 * _FEWEST_IRREGULAR or len(small) > 1.2 * len(large):
        return None
    period = 2 * (large[-1] - large[0]) / (len(large) - 1)
    away = smooth - smooth.mean()
    is_flat = np.mean(away**4) < 2.5 * away.var() ** 2  # a loop that is often upset rests between
    if not is_flat or period < 12 or large[-1] - large[0] < 0.6 * len(smooth):
        return None
    return Oscillation(
        period * every, slice(None), float(np.abs(np.diff(smooth[large])).mean() / 2)
    )


def _turns(values: Array, least: float) -> list[int]:
    """The peaks and troughs that are followed by a move of `least` or more."""
    turns, way, high, low, numbers = [], 0, 0, 0, values.tolist()
    for row, value in enumerate(numbers):
        high, low = (row if value > numbers[high] else high), (row if value < numbers[low] else low)
        if way >= 0 and numbers[high] - value > least:
            turns.append(high)
            way, low = -1, row
        elif way <= 0 and value - numbers[low] > least:
            turns.append(low)
            way, high = 1, row
    return turns


def amplitude_at(values: Array, period: float) -> float:
    """Of the part of `values` that swings near this period."""
    spectrum, frequency = _spectrum(values)
    near = np.abs(np.log(np.maximum(frequency * period, 1e-9))) < math.log(1.3)
    return float(np.sqrt(2) * fft.irfft(spectrum * near)[: len(values)].std())


def _spectrum(values: Array) -> tuple[Array, Array]:
    """Without the trend, and without the few large transients that would drown the rest."""
    place = np.linspace(-1, 1, len(values))
    values = values - values.mean()
    values = values - place * (place @ values) / (place @ place)
    size = 2 * fft.next_fast_len(len(values), real=True)
    return fft.rfft(values, size), fft.rfftfreq(size)


def _search(values: Array, least: float) -> float | None:
    count = len(values)
    spectrum, frequency = _spectrum(values)
    power = np.abs(spectrum) ** 2
    untried = power * (frequency * count > FEWEST_CYCLES - 0.5)
    for _ in range(3):
        peak = frequency[np.argmax(untried)]
        band = (frequency > peak / _WIDTH) & (frequency < peak * _WIDTH)
        untried[(frequency > peak / 1.5) & (frequency < peak * 1.5)] = 0
        if not peak or power[band].sum() < _LEAST_SHARE * power.sum():
            continue
        swing = fft.irfft(spectrum * band)[:count]
        period = _regular_period(fft.irfft(power * band)[:count], 1 / peak)
        sizes = [part.std() for part in np.array_split(swing, 4)]
        if sizes == sorted(sizes) and sizes[-1] > 3 * sizes[0] and not period:
            period = _even_crossings(swing[count // 2 :])  # growth hides it from the correlation
        lasts = min(sizes[2:]) > 0.5 * sizes[0] and min(sizes) > 0.2 * max(sizes)
        if period and (lasts or (sizes == sorted(sizes) and _even_crossings(swing[count // 2 :]))):
            return period if np.sqrt(2) * swing.std() > least else None
    return None


def _even_crossings(swing: Array) -> float | None:
    halves = np.diff(np.flatnonzero(np.diff(swing > 0)))
    is_even = len(halves) >= 2 * FEWEST_CYCLES - 1 and 8 * halves.std() < halves.mean()
    return 2 * float(halves.mean()) if is_even else None


def _regular_period(covariance: Array, guess: float) -> float | None:
    """Thornhill's test: the zero crossings of the autocorrelation come at even intervals."""
    count = len(covariance)
    lags = np.arange(min(int(5.5 * guess), int(0.7 * count)))
    likeness = covariance[lags] / covariance[0] / (1 - lags / count)
    at = np.flatnonzero(np.diff(likeness > 0))
    crossings = at + likeness[at] / (likeness[at] - likeness[at + 1])
    if len(crossings) < 5:
        return None
    halves = np.diff(crossings)
    period = float(np.mean(crossings[2:] - crossings[:-2]))
    first, second = (likeness[at[k] : at[min(k + 1, len(at) - 1)] + 1].max() for k in (1, 3))
    # Over few cycles, noise can look like itself by chance.
    needed = min(0.25 + 1.35 / math.sqrt(count / period), 0.87)
    is_regular = 3 * halves.std() < halves.mean() and first > needed and second > 0.7 * needed
    return period if is_regular and count >= (FEWEST_CYCLES - 0.2) * period else None
