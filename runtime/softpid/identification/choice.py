"""Fit each kind of model, and keep the plainest explanation that the data support."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from softpid.identification.feedback import Feedback
from softpid.identification.fitting import Fit, evaluate, refine
from softpid.identification.models import Record, Shape, Upsets
from softpid.identification.starts import Scanner, high_passed
from softpid.identification.uncertainty import Noise, evidence, intervals, is_white, squares
from softpid.identification.upsets import (
    drifting,
    halves,
    is_noise,
    sticking,
    with_loads,
    with_loads_in_auto,
    with_memory,
)

_SEARCH_ROWS = 4000  # the search uses about this many; only the last steps use all
_NOTABLE = 4.0  # the evidence with which a rival explanation widens the intervals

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
    kinds: dict[str, Fit]  # the best of each
    start: Start
    passed_over: bool  # second order fits better, but the data do not fix it
    rivals: list[Fit]  # other explanations, which fit as well or better but were not believed


def choose(record: Record, model: str | None, feedback: Feedback | None) -> Choice:
    """`model` is None where the data must decide."""
    start: Start = "busy"
    if feedback:
        fits, rivals = _in_auto(record, feedback)
    else:
        (start, fits), rivals = _in_manual(record, _start(record)), []
    thin, upsets = fits[0].record, fits[1].upsets

    first, second = fits[1], fits[-1]
    if any(s.swings for s in second.shapes) and not is_noise(second):
        # A swing that the data do not insist on is a disturbance, which the model has mimicked.
        splits = [_split(shape, 0.5, record.dt) for shape in first.shapes]
        calm = refine(thin, splits, second.upsets, 15, least_damping=1.0)
        if squares(calm) < 1.5 * squares(second) or _is_loose(second):
            fits[-1] = second = calm
    if thin.thinned_from:
        fits = [_on(thin.thinned_from, fit) for fit in fits]
        first, second = fits[1], fits[-1]
    allowed = [f for f, name in zip(fits, KINDS.values(), strict=True) if model in (None, name)]
    fit = _simplest(allowed)
    if passed_over := not model and fit is second and _is_loose(second) and not _is_loose(first):
        fit = first
    if not model and fit.shapes[0].integrates:
        fit = _unless_it_levels(fit, first if fit is fits[0] else second)
    kind = next(name for name, rival in zip(KINDS, fits, strict=True) if rival is fit)
    rivals += [second] if not model and fit is first and evidence(second, fit) > _NOTABLE else []
    shapes = tuple(_without_trifles(shape, record.dt) for shape in fit.shapes)
    if thin.thinned_from or shapes != fit.shapes or upsets.loads or upsets.drifts:
        least = 0.01 if any(shape.swings for shape in shapes) or is_noise(fit) else 1.0
        fit = refine(fit.record, shapes, fit.upsets, trials=10, least_damping=least)
    if not feedback:
        rivals += _rivals(evaluate(thin, fit.shapes, fit.upsets), first)
    elif len(fit.upsets.memory) or fit.upsets.loads[2:]:  # unknown upsets: the gain must repeat
        rivals += halves(_on(thin, fit))
    rivals = [one for one in rivals if not _is_loose(one)]
    kinds = dict(zip(KINDS, fits, strict=True)) | {kind: fit}
    return Choice(fit, kind, kinds, start, passed_over, rivals)


def _rivals(fit: Fit, first: Fit) -> list[Fit]:
    """A sticking valve, a modest drift, or a load that came just after a move."""
    record = fit.record
    plain = evaluate(record, fit.shapes, replace(fit.upsets, drifts=False))
    found = [one for one in sticking(plain) if evidence(one, fit) > -2 * _NOTABLE]
    if not fit.upsets.drifts and not fit.shapes[0].integrates:
        drifted = drifting(fit)
        size = abs(drifted.weights[len(fit.shapes) + 1]) * record.span / np.ptp(record.output)
        found += [drifted] if size < 0.3 and evidence(drifted, fit) > _NOTABLE else []
    if not is_noise(fit) and (fit.shapes[0].swings or fit.rmse > 0.02 * np.ptp(record.output)):
        loaded = with_loads(evaluate(record, first.shapes, first.upsets), anywhere=True)
        found += [loaded] if evidence(loaded, fit) > _NOTABLE else []
    return found


def _on(record: Record, fit: Fit) -> Fit:
    """A memory is counted in samples, so other rows need their own."""
    found = evaluate(record, fit.shapes, replace(fit.upsets, memory=np.zeros(0)))
    if not len(fit.upsets.memory):
        return found
    memory = Noise.of(found.residual).coefficients
    return evaluate(record, fit.shapes, replace(fit.upsets, memory=memory))


def _in_manual(record: Record, start: Start) -> tuple[Start, list[Fit]]:
    """The input owes nothing to the disturbances, so the simulation error is unbiased."""
    thin, scanner = record.thinned(_SEARCH_ROWS), Scanner(record)
    fits = _search(thin, Upsets(at_rest=start != "busy"), scanner)
    if start == "busy" and (kept := _after_history(record, _simplest(fits))) is not record:
        fits = [refine(kept.thinned(_SEARCH_ROWS), fit.shapes, fit.upsets) for fit in fits]
    plain = _simplest(fits)
    if start == "rest" and not is_noise(plain):
        moving = _search(thin, Upsets(at_rest=False), scanner)
        if _was_moving(plain, best := _simplest(moving)):
            start, fits, plain = "moving", moving, best
    if is_noise(plain):
        return start, fits
    loaded = min((with_loads(one) for one in dict.fromkeys([plain, fits[1]])), key=squares)
    drifted = drifting(plain)
    is_drift = evidence(drifted, plain) > 25 and squares(drifted) < squares(plain) / 4
    if is_drift and not _is_loose(drifted) and squares(drifted) < 1.5 * squares(loaded):
        return start, _again(drifted)
    is_loaded = squares(loaded) < squares(plain) / 3 and not _is_loose(loaded)
    return start, _again(loaded) if is_loaded else fits


def _in_auto(record: Record, feedback: Feedback) -> tuple[list[Fit], list[Fit]]:
    """Slow upsets can hide the plant from a plain scan, and noise from a high-passed one."""
    if len(record.time) > _SEARCH_ROWS:  # thinned too far, it would no longer show the lags
        scanner = Scanner(part := record.around_largest_move(10 * _SEARCH_ROWS), feedback.sign)
        ((shape, *_),) = scanner.starts([Shape(0.0, lag) for lag in scanner.lags(2.5)], True, 1)
        apart = max(min(shape.delay + shape.a1, part.span / 10) / 20 / record.dt, 1.0)
        record = record.around_largest_move(int(apart) * _SEARCH_ROWS)
    thin, upsets, found = record, Upsets(at_rest=False), []
    if (every := math.ceil(len(record.time) / _SEARCH_ROWS)) > 1:
        thin = replace(record.rows(slice(None, None, every)), thinned_from=record)
    for view in (record, high_passed(record)):
        scanner = Scanner(view, feedback.sign)
        (shapes,) = scanner.starts([Shape(0.0, lag) for lag in scanner.lags(2.5)], True, 1)
        splits = [_split(shape, 0.5, record.dt) for shape in shapes]
        start = evaluate(thin, splits, upsets)
        # With little noise the plain error finds its way best, and the memory has most to mislead.
        start = refine(thin, splits, upsets, 8) if view is record else start
        found.append(start if is_noise(start) else with_memory(start))
        if is_noise(found[-1]):
            break

    def rank(fit: Fit) -> tuple[bool, bool, float]:
        return fit.gains[0] * feedback.sign < 0, fit.shapes[0].delay > thin.span / 8, squares(fit)

    unloaded = min(found, key=rank)
    unloaded = unloaded if is_noise(unloaded) else with_memory(unloaded)
    best = with_loads_in_auto(unloaded)
    loads = len(best.upsets.loads)
    if not len(best.upsets.memory) and loads < 3:
        return _again(best), []
    # Many loads, or loads that leave more than noise, may be only a wandering one's larger moves.
    best = with_memory(best) if len(best.upsets.memory) else best
    is_rival = loads > 1 or (loads and evidence(best, unloaded) < 150)
    return _again(best), [unloaded] if is_rival and not any(rank(unloaded)[:2]) else []


def _again(best: Fit) -> list[Fit]:
    """The best fit of each of `KINDS`, with the upsets that were found."""

    def near(shapes: Sequence[Shape]) -> Fit:
        fit = refine(best.record, shapes, best.upsets, trials=4)
        is_hopeless = squares(fit) > 2 * squares(best)
        return fit if is_hopeless else refine(fit.record, fit.shapes, fit.upsets, trials=15)

    dt = best.record.dt
    first = near([_as_first_order(shape, best.record.span) for shape in best.shapes])
    ramp = near([Shape(shape.delay, integrates=True) for shape in first.shapes])
    lagged = near([_lagging(shape, dt) for shape in ramp.shapes])
    splits = [_split(shape, 0.5, dt) for shape in first.shapes]
    return [ramp, first, lagged, near(best.shapes if best.shapes[0].a2 else splits)]


def _as_first_order(shape: Shape, span: float) -> Shape:
    if shape.integrates:
        return Shape(shape.delay + shape.a1, span)
    return Shape(shape.delay + shape.a2 / shape.a1 / 2, shape.a1)


def _best(record: Record, upsets: Upsets, *starts: Iterable[Sequence[Shape]]) -> Fit:
    fits = [refine(record, start, upsets, trials=8) for group in starts for start in group]
    best = min(fits, key=lambda fit: fit.squares)
    return refine(record, best.shapes, best.upsets)


def _search(record: Record, upsets: Upsets, scanner: Scanner) -> list[Fit]:
    """The best fit of each of `KINDS`."""
    dt, at_rest = record.dt, upsets.at_rest
    ramp = _best(record, upsets, scanner.starts([Shape(0.0, integrates=True)], at_rest, 1))
    lags = [Shape(0.0, lag) for lag in scanner.lags(2)]
    first = _best(record, upsets, scanner.starts(lags, at_rest, 2))
    lags = [Shape(0.0, lag, 0.0, True) for lag in scanner.lags(4)]
    halves = [[_lagging(shape, dt) for shape in ramp.shapes]]
    lagged = _best(record, upsets, halves, scanner.starts(lags, at_rest, 1))
    swings = [Shape(0.0, 0.5 * lag, lag**2) for lag in scanner.lags(1.6) if lag < record.span / 4]
    splits = [[_split(shape, share, dt) for shape in first.shapes] for share in (0.2, 0.9)]
    second = _best(record, upsets, splits, scanner.starts(swings, at_rest, 1) if swings else [])
    return [ramp, first, lagged, second]


def _lagging(ramp: Shape, dt: float) -> Shape:
    return Shape(ramp.delay / 2, max(ramp.delay / 2, dt), 0.0, True)


def _split(shape: Shape, share: float, dt: float) -> Shape:
    """The half rule backwards: some of the dead time becomes a second lag."""
    small = min(max(share * shape.delay, share * shape.a1 / 10, dt / 4), shape.a1 / 2)
    large = shape.a1 - small / 2
    return Shape(max(shape.delay - small / 2, 0.0), large + small, large * small)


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


def _simplest(fits: Sequence[Fit]) -> Fit:
    """Schwarz's criterion, counting only as many samples as are independent."""
    count = Noise.of(min(fits, key=squares).errors).independent
    price = max(math.log(count), 6)
    return min(fits, key=lambda fit: count * math.log(squares(fit)) + price * fit.size)


def _unless_it_levels(ramp: Fit, lag: Fit) -> Fit:
    """Most plants level off, so an integrator must beat a lag that the record could show."""
    return lag if lag.shapes[0].a1 < 2 * lag.record.span and evidence(lag, ramp) > 0 else ramp


def _is_loose(fit: Fit) -> bool:
    """Whether a gain, or the damping of a swing, might be half or double what was found."""
    for shape, gain, bounds in zip(fit.shapes, fit.gains, intervals(fit), strict=True):
        is_damping_loose = shape.swings and np.ptp(bounds["damping"]) > shape.damping
        if np.ptp(bounds["gain"]) > abs(gain) or is_damping_loose:
            return True
    return False


def _was_moving(resting: Fit, moving: Fit) -> bool:
    """A free start also soaks up a misfit of shape, or the first move's whole effect. So it must
    show before any move can have acted, or else leave nothing but noise after several moves."""
    record, extra = moving.record, max(moving.size - resting.size, 1)
    if evidence(moving, resting) < 8 + 4 * extra or (_is_loose(moving) and not _is_loose(resting)):
        return False
    delay = min(shape.delay for shape in (*moving.shapes, *resting.shapes))
    rows = int(np.searchsorted(record.time, min(m.when[0] for m in record.inputs) + delay / 2))
    early = record.output[:rows]
    if rows >= 8 and np.ptp(early) > 2 * np.abs(np.diff(early)).max():  # not one step of a probe
        left = moving.residual[:rows].var()
        if is_white(moving) and early.var() > (1 + 6 / rows) * left:
            return True
        if early.var() > 3 * left and np.ptp(early) > 0.015 * np.ptp(record.output):
            return True
    ratio = squares(resting) / squares(moving)
    return (is_white(moving) and len(record.inputs[0].when) > 1 and ratio > 2) or ratio > 100


def _after_history(record: Record, fit: Fit) -> Record:
    """An input that often moves did so before the record too, and its dead time hides how."""
    paths = zip(fit.shapes, record.inputs, strict=True)
    hidden = [1.1 * shape.delay + record.dt for shape, moves in paths if len(moves.when) > 3]
    row = int(np.searchsorted(record.time, max(hidden, default=0)))
    can_spare = 0 < row < len(record.time) / 3 and np.ptp(record.output[row:]) > 0
    return record.rows(slice(row, None)) if can_spare else record
