"""Random numbers that are a pure function of a seed and a count, so every run repeats exactly."""

import math

import numpy as np

from softpid.graph.maths import log, sin


def uniform(seed: float, count: float) -> float:
    """A number in (0, 1), by the SplitMix64 mixing function."""
    bits = _mix(_mix(np.uint64(seed)) + np.uint64(count) * np.uint64(0x9E3779B97F4A7C15))
    return (float(bits >> np.uint64(11)) + 0.5) * 2.0**-53


def normal(seed: float, count: float) -> float:
    """A standard normal number, by the Box-Muller transform."""
    radius = math.sqrt(abs(2 * log(uniform(seed, 2 * count + 1))))
    return radius * sin(math.pi * (uniform(seed, 2 * count + 2) - 0.5))


def _mix(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
