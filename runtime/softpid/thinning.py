"""Cut a trend down to the lowest and highest value of each stretch, so that no spike is lost.

`starts` are the first rows of the stretches, rising from 0. NaN is passed over, unless a stretch
has nothing else.
"""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from softpid.graph.arrays import Array, Indices

Float = TypeVar("Float", bound=np.floating)


def extremes(pick: np.ufunc, values: NDArray[Float], starts: Indices) -> NDArray[Float]:
    """A row for each stretch: its lowest values with `np.fmin`, or its highest with `np.fmax`."""
    if values[0].size > 20 * len(starts):  # reduceat takes one column at a time
        return np.stack([pick.reduce(part) for part in np.split(values, starts[1:])])
    return pick.reduceat(values, starts)


def extreme_rows(values: Array, starts: Indices) -> Indices:
    """For each stretch of one signal, the rows of its two extremes, in the order that they came."""
    found = []
    for pick in (np.fmin, np.fmax):
        extreme = extremes(pick, values, starts)
        is_extreme = values == np.repeat(extreme, np.diff(starts, append=len(values)))
        is_extreme[starts] |= np.isnan(extreme)
        rows = np.flatnonzero(is_extreme)
        found.append(rows[np.searchsorted(rows, starts)])
    return np.sort(np.column_stack(found))
