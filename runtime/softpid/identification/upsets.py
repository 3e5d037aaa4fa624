"""Look for what else moved the output: a drift, steps of load, and noise with a memory."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from softpid.graph.arrays import Array, Mask
from softpid.identification.fitting import Fit, evaluate, refine, regressors
from softpid.identification.models import Moves
from softpid.identification.uncertainty import Noise, evidence, sensitivities, squares

MOST_LOADS = 4
_TIMES = 80  # at which a load is tried
_FAINT = 0.005  # of the output's spread: a residual below this is not worth predicting


def is_noise(fit: Fit) -> bool:
    """Whether nothing is left to explain."""
    faint = _FAINT * float(fit.record.output.std())
    return Noise.of(fit.residual, faint / 5).independent > 0.6 * len(fit.record.time)


def with_memory(fit: Fit, trials: int = 6) -> Fit:
    """In a loop, the controller answers each disturbance. Only its unforeseeable part is then
    independent of the input, so that is what must be made small."""
    noise = Noise.of(fit.residual, _FAINT * float(fit.record.output.std()))
    upsets = replace(fit.upsets, memory=noise.coefficients)
    return refine(fit.record, fit.shapes, upsets, trials)


def with_loads(fit: Fit, *, anywhere: bool = False) -> Fit:
    """In manual. Each load must explain most of what is left, and not the input's effect."""
    while len(fit.upsets.loads) < (1 if anywhere else MOST_LOADS) and not is_noise(fit):
        found = _another_load(fit, 1, anywhere=anywhere)
        is_earned = evidence(found, fit) > 25 and squares(found) < squares(fit) / 3
        is_apart = anywhere or _is_clear(fit, np.array(found.upsets.loads)).all()
        if not (is_earned and is_apart) or _is_usurped(found):
            break
        fit = found
    return _pruned(fit)


def with_loads_in_auto(unloaded: Fit) -> Fit:
    """With one load missing, the lags bend to make up for it, and the others land in wrong places.
    So each is placed again once there is one more. Only noise that is left proves them right."""
    fit = evaluate(unloaded.record, unloaded.shapes, replace(unloaded.upsets, memory=np.zeros(0)))
    best = unloaded
    while len(fit.upsets.loads) < MOST_LOADS and not is_noise(fit):
        before, fit = fit, _another_load(fit, 3 - bool(fit.upsets.loads), anywhere=True)
        for _ in fit.upsets.loads[1:]:
            if is_noise(fit):
                break
            fewer = evaluate(
                fit.record, fit.shapes, replace(fit.upsets, loads=fit.upsets.loads[1:])
            )
            fit = min(fit, _another_load(fewer, 2, anywhere=True), key=squares)
        if squares(fit) > 0.8 * squares(before):
            break
        found = fit if is_noise(fit) else with_memory(fit)
        more = len(found.upsets.loads) - len(best.upsets.loads)
        if evidence(found, best) > 25 * more and not _is_usurped(found):
            best = found
    return _pruned(best)


def _another_load(fit: Fit, tries: int, *, anywhere: bool) -> Fit:
    tried = []
    for at in _likely_times(fit, anywhere)[:tries]:
        upsets = replace(fit.upsets, loads=(*fit.upsets.loads, at))
        tried.append(refine(fit.record, fit.shapes, upsets, 6))
        if is_noise(tried[-1]):
            break
    fit = min(tried, key=squares, default=fit)
    return refine(fit.record, fit.shapes, fit.upsets, 10)


def halves(fit: Fit) -> Iterator[Fit]:
    """Fits to the two parts of a record, parted between the input's two largest jumps."""
    record, moves = fit.record, fit.record.inputs[0]
    jumps = np.abs(np.diff(moves.level, prepend=0.0))
    first = moves.when[np.argmax(jumps)]
    second = moves.when[np.argmax(jumps * (np.abs(moves.when - first) > record.span / 6))]
    row = int(np.searchsorted(record.time, max(first, second) - record.span / 30))
    row = min(max(row, len(record.time) // 5), 4 * len(record.time) // 5)
    for part in (record.rows(slice(row)), record.rows(slice(row, None))):
        loads = tuple(at for at in fit.upsets.loads if part.time[0] < at < part.time[-1])
        yield refine(part, fit.shapes, replace(fit.upsets, loads=loads), 10)


def _is_clear(fit: Fit, times: Array) -> Mask:
    """Just after one of a few moves, a load could stand in for the move's own effect."""
    moves, shape = fit.record.inputs[0].when, fit.shapes[0]
    since, lags = times[:, None] - moves[:7], min(shape.a1, fit.record.span / 6)
    is_near = (since > -lags / 4) & (since < shape.delay + 1.2 * lags)
    return np.asarray(~is_near.any(1) | (len(moves) > 6))


def _is_usurped(fit: Fit) -> bool:
    if not fit.upsets.loads:
        return False
    rows = regressors(fit.record, fit.shapes, fit.upsets) * fit.weights[:, None]
    loads = rows[-2 * len(fit.upsets.loads) :]
    return bool(np.ptp(loads[::2] + loads[1::2], axis=1).max() > 1.2 * np.ptp(rows[0]))


def _pruned(fit: Fit) -> Fit:
    """The first load was placed with a poor model, and a later one may have taken over from it."""
    if len(loads := fit.upsets.loads) < 2:
        return fit
    fewer = refine(fit.record, fit.shapes, replace(fit.upsets, loads=loads[1:]), 8)
    return _pruned(fewer) if evidence(fit, fewer) < 25 else fit


def _likely_times(fit: Fit, anywhere: bool) -> list[float]:
    """Where a load would explain the most, if the lags and the dead time could move too."""
    record, shape = fit.record, fit.shapes[0]
    times = np.linspace(0, record.span, _TIMES)[1:-2]
    slopes = sensitivities(fit)
    basis = np.linalg.qr((slopes / (np.linalg.norm(slopes, axis=1)[:, None] + 1e-100)).T)[0]
    curves = shape.loaded(record.time, 0.0)
    gained, earlier = np.zeros(len(times)), np.zeros((len(times), len(record.time)))
    for curve in curves:
        rows = np.interp(record.time - times[:, None], record.time, curve, left=0.0)
        rows -= rows @ basis @ basis.T + earlier * (rows * earlier).sum(1, keepdims=True)
        earlier = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-100)
        gained += (earlier @ fit.residual) ** 2
    gained *= anywhere | _is_clear(fit, times)
    peaks = np.flatnonzero((gained == maximum_filter1d(gained, 5)) & (gained > 0))
    return [float(times[peak]) for peak in peaks[np.argsort(-gained[peaks])]]


def drifting(fit: Fit) -> Fit:
    return refine(fit.record, fit.shapes, replace(fit.upsets, drifts=True), 8)


def sticking(fit: Fit) -> Iterator[Fit]:
    """If a few moves turn back, the best fit with a valve that loses some travel at each turn."""
    moves, *others = fit.record.inputs
    steps = np.diff(moves.level, prepend=0.0)
    if len(steps) > 50 or not steps.min() < 0 < steps.max():
        return

    def losing(share: float) -> Fit:
        play, stem, level = share * np.abs(steps).max() / 2, 0.0, []
        for wanted in moves.level.tolist():
            level.append(stem := min(max(stem, wanted - play), wanted + play))
        inputs = Moves(moves.first, moves.when, np.array(level)), *others
        return evaluate(replace(fit.record, inputs=inputs), fit.shapes, fit.upsets)

    best = min(map(losing, 0.01 * math.sqrt(2) ** np.arange(11)), key=squares)
    if best.squares < 0.9 * fit.squares:
        yield refine(best.record, best.shapes, best.upsets, 8)
