"""Fit each kind of model, from rest and not, and keep the simplest that the data support."""

import math
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from softpid.identification.fitting import Fit, evaluate, refine
from softpid.identification.models import Record, Shape
from softpid.identification.starts import Scanner
from softpid.identification.uncertainty import Noise, intervals

_SEARCH_ROWS = 4000  # the search uses about this many; only the last steps use all

KINDS = {
    "integrating": "integrating",
    "first order": "fopdt",
    "integrating with a lag": "integrating",
    "second order": "sopdt",
}
Start = Literal["rest", "moving", "assumed", "busy"]


class Choice(NamedTuple):
    fit: Fit
    kind: str
    rivals: dict[str, Fit]  # the best of each kind
    start: Start
    passed_over: bool  # second order fits better, but the data do not fix it


def choose(record: Record, model: str | None) -> Choice:
    """`model` is None where the data must decide."""
    thin, scanner = record.thinned(_SEARCH_ROWS), Scanner(record)

    def search(at_rest: bool) -> list[Fit]:
        fits = [evaluate(record, f.shapes, at_rest) for f in _search(thin, scanner, at_rest)]
        kept = record if at_rest else _after_history(record, _simplest(fits))
        if kept is record:
            return fits
        few = kept.thinned(_SEARCH_ROWS)
        return [evaluate(kept, refine(few, fit.shapes, False).shapes, False) for fit in fits]

    start = _start(record)
    fits = search(start != "busy")
    if start == "rest" and _was_moving(_simplest(fits), _simplest(moving := search(False))):
        start, fits = "moving", moving
    thin = fits[0].record.thinned(_SEARCH_ROWS)

    first, second = fits[1], fits[-1]
    if any(s.damping < 1 for s in second.shapes) and not _is_white(second) and _is_loose(second):
        # A swing that the data do not fix is a disturbance, which the model has mimicked.
        splits = [_split(shape, 0.5, record.dt) for shape in first.shapes]
        shapes = refine(thin, splits, first.at_rest, least_damping=1.0).shapes
        fits[-1] = second = evaluate(first.record, shapes, first.at_rest)
    allowed = [f for f, name in zip(fits, KINDS.values(), strict=True) if model in (None, name)]
    fit = _simplest(allowed)
    if passed_over := not model and fit is second and _is_loose(second) and not _is_loose(first):
        fit = first
    kind = next(name for name, rival in zip(KINDS, fits, strict=True) if rival is fit)
    shapes = tuple(_without_trifles(shape, record.dt) for shape in fit.shapes)
    if len(thin.time) < len(fit.record.time) or shapes != fit.shapes:
        may_swing = any(shape.swings for shape in shapes) or _is_white(fit)
        least = 0.01 if may_swing else 1.0
        fit = refine(fit.record, shapes, fit.at_rest, trials=10, least_damping=least)
    rivals = dict(zip(KINDS, fits, strict=True)) | {kind: fit}
    return Choice(fit, kind, rivals, start, passed_over)


def _without_trifles(shape: Shape, dt: float) -> Shape:
    """A second lag far shorter than a sample is dead time, and only blurs the intervals."""
    if shape.a2 and shape.damping > 1 and (lags := shape.lags())[1] < 0.1 * dt:
        return Shape(shape.delay + lags[1], lags[0])
    return shape


def _start(record: Record) -> Start:
    """Gives "rest" where the data can tell whether the plant was at rest."""
    count = len(record.time)
    if count < 15 * len(record.inputs):
        return "assumed"
    # With one move on the first rows, its effect and a start off rest look just the same.
    if any(moves.when[-1] <= record.time[2] for moves in record.inputs):
        return "assumed"
    busy = (moves.when for moves in record.inputs if len(moves.when) > 10)
    return "busy" if any(when[0] < 3 * np.median(np.diff(when)) for when in busy) else "rest"


def _search(record: Record, scanner: Scanner, at_rest: bool) -> list[Fit]:
    """The best fit of each of `KINDS`."""
    dt = record.dt

    def best(*starts: Iterable[Sequence[Shape]]) -> Fit:
        fits = [refine(record, start, at_rest, trials=8) for group in starts for start in group]
        return refine(record, min(fits, key=lambda fit: fit.squares).shapes, at_rest)

    ramp = best(scanner.starts([Shape(0.0, integrates=True)], at_rest, 1))
    first = best(scanner.starts([Shape(0.0, lag) for lag in scanner.lags(2)], at_rest, 2))
    lagged = best(
        [[Shape(s.delay / 2, max(s.delay / 2, dt), 0.0, True) for s in ramp.shapes]],
        scanner.starts([Shape(0.0, lag, 0.0, True) for lag in scanner.lags(4)], at_rest, 1),
    )
    swings = [Shape(0.0, 0.5 * lag, lag**2) for lag in scanner.lags(1.6) if lag < record.span / 4]
    second = best(
        [[_split(shape, share, dt) for shape in first.shapes] for share in (0.2, 0.9)],
        scanner.starts(swings, at_rest, 1) if swings else [],
    )
    return [ramp, first, lagged, second]


def _split(shape: Shape, share: float, dt: float) -> Shape:
    """The half rule backwards: some of the dead time becomes a second lag."""
    small = min(max(share * shape.delay, share * shape.a1 / 10, dt / 4), shape.a1 / 2)
    large = shape.a1 - small / 2
    return Shape(max(shape.delay - small / 2, 0.0), large + small, large * small)


def _squares(fit: Fit) -> float:
    """Errors below a ten-thousandth of the signal are rounding, and prove nothing."""
    return fit.squares + len(fit.record.time) * 1e-8 * float(fit.record.output.var())


def _is_white(fit: Fit) -> bool:
    return Noise.of(fit.residual).independent > len(fit.record.time) / 3


def _simplest(fits: Sequence[Fit]) -> Fit:
    """Schwarz's criterion, counting only as many samples as are independent."""
    count = Noise.of(min(fits, key=_squares).residual).independent
    price = max(math.log(count), 6)
    return min(fits, key=lambda fit: count * math.log(_squares(fit)) + price * fit.size)


def _is_loose(fit: Fit) -> bool:
    """Whether a gain, or the damping of a swing, might be half or double what was found."""
    for shape, gain, bounds in zip(fit.shapes, fit.gains, intervals(fit), strict=True):
        is_damping_loose = shape.swings and np.ptp(bounds["damping"]) > shape.damping
        if np.ptp(bounds["gain"]) > abs(gain) or is_damping_loose:
            return True
    return False


def _was_moving(resting: Fit, moving: Fit) -> bool:
    """A free start also soaks up a misfit of shape, so a better fit alone proves too little."""
    record = moving.record
    ratio = _squares(evaluate(record, resting.shapes, True)) / _squares(moving)
    extra = max(moving.size - resting.size, 1)
    if Noise.of(moving.residual).independent * math.log(ratio) < 8 + 4 * extra:
        return False
    is_white = _is_white(moving)
    if is_white and len(record.inputs[0].when) > 1:
        return True
    if not is_white and _is_loose(moving) and not _is_loose(resting):
        return False
    delay = min(shape.delay for shape in (*moving.shapes, *resting.shapes))
    rows = int(np.searchsorted(record.time, min(m.when[0] for m in record.inputs) + delay / 2))
    if rows < 8:
        return is_white or ratio > 2
    # Before any move can have acted, a plant at rest is flat.
    early, left = record.output[:rows], moving.residual[:rows]
    if is_white:
        return bool(early.var() > (1 + 6 / rows) * left.var())
    matters = np.ptp(early) > 0.015 * np.ptp(record.output) or ratio > 100
    return bool(early.var() > 3 * left.var() and matters)


def _after_history(record: Record, fit: Fit) -> Record:
    """An input that often moves did so before the record too, and its dead time hides how."""
    paths = zip(fit.shapes, record.inputs, strict=True)
    hidden = [1.1 * shape.delay + record.dt for shape, moves in paths if len(moves.when) > 3]
    row = int(np.searchsorted(record.time, max(hidden, default=0)))
    can_spare = 0 < row < len(record.time) / 3 and np.ptp(record.output[row:]) > 0
    return record.rows(slice(row, None)) if can_spare else record
