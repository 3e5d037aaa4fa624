"""From a trend to the samples and moves that a model is fitted to."""

import numpy as np

from softpid.graph.arrays import Array
from softpid.identification.models import Moves, Record
from softpid.trendfiles.trend import Trend, usual_step

_FEWEST_ROWS = 10


def record_of(trend: Trend, before: float | None) -> Record:
    """From the first row on which every input is known."""
    output, *inputs = trend.series
    held = [series.held() for series in inputs]
    first = max(int(np.argmax(np.isfinite(values))) for values in held)
    time, samples = trend.time[first:] - trend.time[first], output.samples[first:]
    good = np.isfinite(samples)
    good[trend.warn_of_spikes(output, "left out", first)] = False
    if good.sum() < _FEWEST_ROWS * len(inputs) or not np.ptp(time[good]) > 0:
        raise trend.error(
            f"{output.name} has {good.sum()} usable samples; a fit needs "
            f"{_FEWEST_ROWS * len(inputs)} or more"
        )
    moves: list[Moves] = []
    for series, values in zip(inputs, held, strict=True):
        start = before if before is not None and not moves else float(values[first])
        moves.append(Moves.of(time, values[first:], start))
        if not len(moves[-1].when) or np.ptp(np.append(moves[-1].level, 0)) <= 1e-9 * abs(start):
            mend = "leave it out"
            if len(moves) == 1:
                mend = (
                    "step it and record again, or, if it was stepped just before the first row, "
                    "give its earlier value with --input-before"
                )
            raise trend.error(
                f"{series.name} never moves from {start:g}, so it shows nothing; {mend}"
            )
        if np.sum(time[good] > moves[-1].when[0]) < 3:
            raise trend.error(f"{series.name} first moves as the record ends; record for longer")
    if np.ptp(samples[good]) <= 1e-12 * np.abs(samples[good]).max():
        raise trend.error(
            f"{output.name} never moves from {samples[good][0]:g}; check the column and the "
            "sensor, or make a larger step"
        )
    times, levels = time[good], samples[good]
    dt = usual_step(times)
    if not np.isinf(output.cells).any():
        times, levels = _with_quiet_spells(times, levels, dt)
    if len(times) > good.sum():
        trend.tell(f"{output.name} is logged on change, so it is taken as steady between rows")
    return Record(times, levels, tuple(moves), dt, float(trend.time[first]))


def _with_quiet_spells(time: Array, values: Array, dt: float) -> tuple[Array, Array]:
    """A signal that is logged on change has no rows at rest, which is where its gain shows."""
    gaps, changes = np.diff(time), np.abs(np.diff(values))
    quanta = changes / (changes.min() or np.inf)
    is_quantised = quanta.all() and np.mean(np.abs(quanta - np.rint(quanta)) < 0.05) > 0.95
    quiet = (gaps > 4 * dt) & (quanta < 3.5)  # a compressed ramp changes by more
    if not is_quantised or not quiet.any():
        return time, values
    step = max(dt, gaps[quiet].sum() / (4 * len(time)))
    counts = np.append(np.where(quiet, np.maximum(gaps // step, 1), 1), 1).astype(int)
    place = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.repeat(time, counts) + step * place, np.repeat(values, counts)
