"""Put rows in the order of their times, or say why that would be wrong."""

import numpy as np
from numpy.typing import NDArray

from softpid.errors import InputError, counted, show_duration
from softpid.graph.arrays import Array, Indices, Mask

Lines = NDArray[np.int32]  # each row's line in the file


def in_order(time: Array, values: Array, lines: Lines, notes: list[str]) -> tuple[Array, Array]:
    """`values` has a row for each signal. What was done is added to `notes`."""
    steps = np.diff(time)
    if np.sum(steps < 0) > np.sum(steps > 0):
        notes.append("the rows were newest first")
        time, values, lines, steps = time[::-1], values[:, ::-1], lines[::-1], -steps[::-1]
    if np.any(steps < 0):
        order = np.argsort(time, kind="stable")
        order = order[~_copies(time[order], values[:, order])]
        _check_sortable(time, order, lines)
        notes.append("rows that were out of order were sorted by time")
        time, values = time[order], values[:, order]
    repeats = np.diff(time, prepend=-np.inf) == 0
    if not repeats.any():
        return time, values
    copies = _copies(time, values)
    stamps = len(time) - int(repeats.sum())
    samples = int((~np.isnan(values)).sum(axis=1).max())
    if stamps > 2 and samples > 1.5 * stamps and not np.array_equal(copies, repeats):
        notes.append("several rows share each time stamp, so they were spread evenly over it")
        return _spread(time, repeats), values
    if copies.any():
        notes.append(f"skipped {counted(int(copies.sum()), 'row')} that came twice")
    if twice := int((repeats & ~copies).sum()):
        notes.append(f"kept {counted(twice, 'row')} with the same time as the row before")
    return time[~copies], values[:, ~copies]


def _copies(time: Array, values: Array) -> Mask:
    same = (values[:, 1:] == values[:, :-1]) | (np.isnan(values[:, 1:]) & np.isnan(values[:, :-1]))
    return np.concatenate([[False], (np.diff(time) == 0) & same.all(axis=0)])


def _check_sortable(time: Array, order: Indices, lines: Lines) -> None:
    """A clock that was set back makes two stretches, which sorting would shuffle together."""
    steps = np.diff(time)
    seams = np.diff(order) != 1
    shuffled = seams.sum() > 4 * np.sum(steps < 0) + 4
    torn = np.any(np.diff(time[order])[seams] > 10 * steps.max())
    if not (shuffled or torn):
        return
    at = int(np.argmin(steps))
    mend = "if a new recording starts there, split the file"
    if abs(steps[at] + 3600) <= 2 * np.median(np.abs(steps)) + 1:
        mend = "if summer time ended there, give the zone, as in --timezone Europe/Berlin"
    raise InputError(f"line {lines[at + 1]}: time goes back by {show_duration(-steps[at])}; {mend}")


def _spread(time: Array, repeats: Mask) -> Array:
    """For stamps that lost their seconds. The first and last stamps may cover fewer rows."""
    starts = np.flatnonzero(~repeats)
    counts = np.diff(starts, append=len(time))
    widths = np.diff(time[starts], append=np.inf)
    usual = float(np.median(widths[:-1]))
    step = np.minimum(widths, usual) / counts
    step[[0, -1]] = np.minimum(step[[0, -1]], np.median(step[1:-1]))
    first = time[starts]
    first[0] += min(widths[0], usual) - counts[0] * step[0]
    place = np.arange(len(time)) - np.repeat(starts, counts)
    spread: Array = np.repeat(first, counts) + place * np.repeat(step, counts)
    return spread
