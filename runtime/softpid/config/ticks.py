"""From times to ticks."""

import numpy as np

from softpid.graph.arrays import Lanes


def last_tick(duration: Lanes, tick: Lanes) -> Lanes:
    """The number of the last tick within a duration. 0.3 s at 0.1 s ends on tick 3."""
    return np.floor(duration / tick * (1 + 1e-12) + 1e-9)
