"""Whether a controller made the input from the output, and whether anything else moved it."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from softpid.graph.arrays import Array, Mask
from softpid.identification.models import Moves, Record, Shape

_LAGS = 4
_MOST_ROWS = 20_000


class Feedback(NamedTuple):
    sign: float  # that the plant's gain must have if the loop is not to run away; 0 if unknown
    is_excited: bool  # the setpoint moved, or an operator moved the output


def find_feedback(record: Record, setpoint: Array | None) -> Feedback | None:
    """`setpoint` has a value for each of the record's samples."""
    moves, rows = record.inputs[0], slice(None, None, 1 + len(record.time) // _MOST_ROWS)
    time, y = record.time[rows], record.output[rows]
    u = moves.at(time)
    if len(moves.when) < 6 or len(time) < 60:
        return None
    if setpoint is not None and (sign := _answer(u, setpoint[rows] - y)):
        return Feedback(sign, bool(np.ptp(setpoint) > 0.2 * np.ptp(y)))
    if len(np.unique(u)) == 2:
        return _thermostat(u, y)
    if sign := _quick_answer(record.around_largest_move(_MOST_ROWS)):
        return Feedback(sign, _is_pushed(time, u, y, [(0.01, 1, 3, 15)]))
    # Rounding or a filter can hide that answer. But only a controller makes many small moves.
    steps = np.diff(moves.level, prepend=0.0)
    turns = np.count_nonzero(np.diff(np.sign(steps)))
    if turns >= 3 and len(steps) >= 20 and np.median(np.abs(steps)) < 0.08 * np.ptp(u):
        # One filter at a time makes no derivative, with which the plant's inverse would fit too.
        is_pushed = _is_pushed(time, u, y, [(0.01,), (3,), (15,)])
        is_pushed = is_pushed and (setpoint is None or bool(np.ptp(setpoint)))
        return Feedback(_answer_to_jumps(u, y), is_pushed)
    return None


def _answer(u: Array, error: Array) -> float:
    """The sign with which the input follows the error, or 0 if it does not."""
    if len(np.unique(u)) == 2:
        return float(np.sign(np.mean(np.diff(u) * error[1:])))
    stride = max(len(u) // 100, 1)
    move, sums = u[stride:] - u[:-stride], np.cumsum(error)
    terms = np.array([values[stride:] - values[:-stride] for values in (error, sums)])
    parts = np.linalg.lstsq(terms.T, move)[0] * terms.std(1)
    is_answer = _left(move, terms).var() < 0.7 * move.var()
    return float(np.sign(parts[np.argmax(np.abs(parts))])) if is_answer else 0.0


def _answer_to_jumps(u: Array, y: Array) -> float:
    """A jump of the output is a step of the setpoint, and the PV then goes where it was sent."""
    moves = np.diff(u)
    row = int(np.argmax(np.abs(moves)))
    if abs(moves[row]) < 0.25 * np.ptp(u):
        return 0.0
    reach = max(len(u) // 8, 1)
    went = np.median(y[row : row + reach]) - np.median(y[max(row - reach // 4, 0) : row + 1])
    return float(np.sign(moves[row] * went)) if abs(went) > 0.25 * np.ptp(y) else 0.0


def _thermostat(u: Array, y: Array) -> Feedback | None:
    """It switches at fixed values of the PV, while that is still on its way."""
    rows = np.flatnonzero(np.diff(u))[1:] + 1
    if len(rows) < 5:
        return None
    ways, back = np.sign(u[rows] - u[rows - 1]), max(int(np.median(np.diff(rows))) // 4, 1)
    came = -ways * (y[rows] - y[np.maximum(rows - back, 0)])
    spread = max(y[rows[ways == way]].std() for way in (1, -1))
    size = np.ptp(y[rows[0] :])
    is_thermostat = spread < 0.08 * size and abs(came.mean()) > 0.06 * size
    return Feedback(float(np.sign(came.mean())), is_excited=False) if is_thermostat else None


def _quick_answer(record: Record) -> float:
    """A PID's moves follow from the last few PVs. In manual, the input's own past tells as much."""
    u, y = record.inputs[0].at(record.time), record.output
    if np.mean(np.diff(u) != 0) < 0.3:  # a quick plant answers steps by hand within their row
        return 0.0
    own, seen = _lagged(np.diff(u, prepend=u[0])), _lagged(np.diff(y, prepend=y[0]))
    # Second differences have no setpoint in them, except where it steps.
    bend, past = np.diff(own[0]), np.diff(own[1:])
    terms = np.vstack([past, np.diff(seen), seen[0, 1:]])
    usual = _usual(bend, terms)
    alone, fed = (_left(bend[usual], rows[:, usual]) for rows in (past, terms))
    if not alone @ alone > 1.5 * (fed @ fed) + 1e-12 * np.ptp(u) ** 2:
        return 0.0
    # The sign is that of the output's answer, over a few samples, to a step of the PV.
    return -float(np.sign(np.linalg.lstsq(np.diff(seen)[:, usual].T, bend[usual])[0].sum()))


def _lagged(values: Array) -> Array:
    return np.array([values[_LAGS - lag : len(values) - lag] for lag in range(_LAGS)])


def _left(target: Array, rows: Array) -> Array:
    return np.asarray(target - np.linalg.lstsq(rows.T, target)[0] @ rows)


def _usual(target: Array, rows: Array) -> Mask:
    """The rows that are not upset by a step of the setpoint, or by a limit."""
    usual = np.abs(target) <= np.percentile(np.abs(target), 98)
    for _ in range(2):
        left = np.abs(target - np.linalg.lstsq(rows[:, usual].T, target[usual])[0] @ rows)
        usual = left <= np.percentile(left, 95)
    return np.asarray(usual)


def _is_pushed(time: Array, u: Array, y: Array, filters: Iterable[Sequence[float]]) -> bool:
    """With a steady setpoint, a PID's output is a sum of the PV, filtered, and of its integral.

    Each of the `filters` is a set of lags, in samples, that are tried together.
    """
    pv, step = Moves.of(time, y, float(y[0])), float(np.median(np.diff(time)))
    for lags in filters:
        filtered = [Shape(0.0, lag * step).forced(pv, time + step) for lag in lags]
        terms = np.array([*filtered, pv.integral(time), time, np.ones(len(time))])
        if _left(u, terms).std() < 0.1 * u.std():
            return False
    return True
