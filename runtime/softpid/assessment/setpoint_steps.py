"""Find the setpoint steps in a record, and measure the response to each."""

import numpy as np

from softpid.graph.arrays import Array, Mask
from softpid.step_measures import (
    SETTLED,
    StepResponse,
    noise_level,
    resolution,
    smoothed,
    step_response,
)

MAX_STEPS = 1000
_FEWEST_ROWS = 5
_STAIRS = 12
_SMEAR = 6  # a historian's averaging, or an operator's key, spreads a step over a few rows


def find_steps(time: Array, setpoint: Array, pv: Array) -> list[StepResponse]:
    """The samples are evenly spaced. A ramp or a wandering setpoint has no steps."""
    jumps = np.abs(np.diff(setpoint))
    least = 8 * noise_level(setpoint) if np.mean(jumps > 0) > 0.3 else 0.0
    moves = np.flatnonzero(jumps > max(least, 1e-9 * np.abs(setpoint).max())) + 1
    breaks = np.flatnonzero(np.diff(moves) > 1) + 1
    firsts = np.concatenate([moves[:1], moves[breaks]])
    lasts = np.concatenate([moves[breaks - 1], moves[-1:]])
    ends = np.append(firsts, len(time))
    spans = [(0, 0, int(ends[0]), float(pv[0]))] if _starts_away(setpoint, pv, ends[0]) else []
    smears = lasts - firsts + 1
    held = (ends[1:] - lasts >= _FEWEST_ROWS * smears) & (smears <= _SMEAR)
    held &= ~_in_ramp(setpoint[lasts] - setpoint[firsts - 1])
    for first, last, end in zip(firsts[held], lasts[held], ends[1:][held], strict=True):
        spans.append((first, last, end, float(setpoint[first - 1])))

    steps, quantum = [], resolution(pv)
    for first, last, end, before in spans[:MAX_STEPS]:
        after = float(setpoint[last])
        size = abs(after - before)
        strays = np.flatnonzero(np.abs(setpoint[last:end] - after) > 0.1 * size)
        end = last + strays[0] if len(strays) else end
        if size and end - last >= _FEWEST_ROWS:
            end = first + _until_upset(time[first:end], pv[first:end], after, size)
            step = step_response(time[first:end], pv[first:end], before, after)
            moved = (after - step.offset - pv[first]) / step.size
            if moved < 0.1 or size < 3 * quantum:  # whatever the PV did, it was not this step
                step = StepResponse(step.at, step.size, None, None, None, None, None, step.offset)
            steps.append(step)
    return steps


def _in_ramp(sizes: Array) -> Mask:
    """A ramp that is written or logged now and then is many small moves, all one way."""
    run = np.cumsum(np.diff(np.sign(sizes), prepend=0) != 0)
    counts, totals = np.bincount(run)[run], np.bincount(run, np.abs(sizes))[run]
    return np.asarray((counts >= _STAIRS) & (np.abs(sizes) < 0.12 * totals))


def _starts_away(setpoint: Array, pv: Array, end: int) -> bool:
    """A start far from the setpoint counts as a step, as it does in a simulation."""
    error = np.abs(setpoint[:end] - pv[:end])
    rest = max(float(np.median(error[end // 2 :])), noise_level(pv[:end]))
    rounding = 1e-9 * np.abs(setpoint).max()
    return end >= _FEWEST_ROWS and error[0] > max(10 * rest, 0.5 * error.max(), rounding)


def _until_upset(time: Array, pv: Array, setpoint: float, size: float) -> int:
    """The rows before a later disturbance, which shows as movement after a long calm."""
    when, smooth, doubt = smoothed(time - time[0], pv, size)
    band = 0.4 * SETTLED * size + doubt
    begun = int(np.argmax(np.abs(smooth - smooth[0]) > max(0.3 * size, band)))
    if not begun:
        return len(time)
    for row in np.unique(np.geomspace(begun, len(when), 60).astype(int)).tolist():
        # Away from the setpoint a calm may be only the top of a slow swing, so it must last.
        until = row * (2 if abs(smooth[min(row, len(when) - 1)] - setpoint) < band else 6)
        calm = smooth[row : until + 1]
        if until < len(when) and np.ptp(calm) < band + doubt:
            level = calm[len(calm) // 2 :].mean()
            away = np.flatnonzero(np.abs(smooth[until:] - level) > 1.5 * band)
            if not len(away):
                break
            upset = until + int(away[0])
            near = np.abs(smooth[row:upset] - np.median(smooth[row:upset])) <= max(doubt, band / 50)
            stop = when[row + np.flatnonzero(near).max(initial=row)]
            return int(np.searchsorted(time - time[0], stop, "right"))
    return len(time)
