"""The exact response of 1/(a2·s² + a1·s + 1) to held inputs, at any times."""

import ctypes
import math
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from softpid.engine.llvm import native
from softpid.graph.arrays import Array


def _transition(a1: float, a2: float, h: float) -> tuple[float, float, float, float]:
    """The matrix that takes the output's distance from the input, and its slope, on by h."""
    if a2 == 0:
        return math.exp(-h / a1), 0.0, 0.0, 0.0
    decay = a1 / (2 * a2)
    spread = decay * decay - 1 / a2
    if spread > 0:
        root = math.sqrt(spread)
        slow = math.exp(-h / (a2 * (decay + root)))
        gap = -math.expm1(-2 * root * h)  # stays exact as the two lags meet
        even, odd = slow * (1 - gap / 2), slow * gap / (2 * root)
    else:
        omega, envelope = math.sqrt(-spread), math.exp(-decay * h)
        even = envelope * math.cos(omega * h)
        odd = envelope * (math.sin(omega * h) / omega if omega > 0 else h)
    return even + decay * odd, odd, -odd / a2, even - decay * odd


def _respond(
    a1: float,
    a2: float,
    delay: float,
    value: float,
    slope: float,
    moves: int,
    when: Array,
    level: Array,
    rows: int,
    time: Array,
    out: Array,
) -> None:
    now, held, move, row = 0.0, 0.0, 0, 0
    # Even sampling with a fractional delay has two lengths of step, which take turns.
    h1 = h2 = 0.0
    m1 = m2 = (1.0, 0.0, 0.0, 1.0)
    while row < rows:
        is_move = move < moves and when[move] + delay < time[row]
        until = when[move] + delay if is_move else time[row]
        h, rounding = until - now, 1e-15 * until
        if abs(h - h1) > rounding:
            h1, h2, m1, m2 = h2, h1, m2, m1
            if abs(h - h1) > rounding:
                h1, m1 = h, _transition(a1, a2, h)
        away = value - held
        if abs(away) + abs(slope) < 1e-100:  # denormal numbers are slow
            away = slope = 0.0
        value, slope = held + m1[0] * away + m1[1] * slope, m1[2] * away + m1[3] * slope
        now = until
        if is_move:
            held = level[move]
            move += 1
        else:
            out[row] = value
            row += 1


@cache
def _compiled() -> "ctypes._CFunctionType":
    kinds = ("float",) * 5 + ("int", "floats", "floats") * 2
    address = native.load("", {"respond": native.Routine(_respond, kinds)}, "respond")
    rows = (ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_double] * 5, *rows, *rows)(address)


def respond(
    a1: float,
    a2: float,
    time: Array,
    when: ArrayLike = (),
    level: ArrayLike = (),
    delay: float = 0.0,
    start: tuple[float, float] = (0.0, 0.0),
) -> Array:
    """The input is 0 until it moves to each `level`; `start` is the value and slope at time 0."""
    time, when, level = (np.ascontiguousarray(a, np.float64) for a in (time, when, level))
    out = np.empty(len(time))
    moves = (len(when), when.ctypes.data, level.ctypes.data)
    _compiled()(a1, a2, delay, *start, *moves, len(time), time.ctypes.data, out.ctypes.data)
    return out
