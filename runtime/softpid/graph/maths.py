"""Elementary functions as plain arithmetic, to about 1e-13.

One call into the C library would keep all the lanes of a scan from running as a vector.
"""

import math

import numpy as np

_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))


def decay(x: float) -> float:
    """exp(-x), for x ≥ 0."""
    small = -min(x, 40.0) / 256
    value = 1.0
    for n in range(11, 0, -1):
        value = 1 + value * small * (1 / n)
    for _ in range(8):
        value *= value
    return value


def log(x: float) -> float:
    """For a positive, normal x."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_HALF) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    total = 0.0
    for n in range(17, 0, -2):
        total = 1 / n + total * ratio * ratio
    return float(2 * ratio * total + exponent * math.log(2))


def sin(x: float) -> float:
    """For |x| ≤ π/2."""
    value = 1.0
    for n in range(17, 1, -2):
        value = 1 - value * x * x * (1 / (n * (n - 1)))
    return value * x
