"""Advance nonlinear plants through a tick: Dormand-Prince 5(4), with a step size for each lane.

Time runs from 0 to 1 across the tick. A step never crosses a point where an input switches.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

from softpid.engine.compiling.deadtime import Copy, Lookback, Since, Tap, Unrolled, setting
from softpid.engine.llvm.stages import STEP, Stage
from softpid.graph.operations import Op
from softpid.graph.terms import Cell, Term, apply, clip, maximum, minimum, select, term
from softpid.graph.walk import Rewriter, arguments, reach

MAX_STEPS = 2_000_000  # in one tick; past it the plant counts as diverged
SHORTEST = 1e-12

_TIMES = (0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1)
_WEIGHTS = (
    (),
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)


def instant(
    unrolled: Unrolled,
    time: Term,
    tap_value: Callable[[Tap], Term],
    is_old: Callable[[Since], Term],
    states: Mapping[Term, Term] | None = None,
) -> Callable[[Term], Term]:
    """Rewrite continuous terms as their values at one `time` in the tick."""

    def replace(node: Term) -> Term | None:
        if node.op is Op.TAP:
            return Term(Op.OPAQUE, (), tap_value(node.holding(Tap)))
        if node.op is Op.SINCE:
            since = node.holding(Since)
            return Term(Op.OPAQUE, (), time - since.lag.switch + is_old(since))
        if node.op is Op.PAST:
            ring, lag = node.holding(Lookback)
            frames = setting(unrolled.frames)
            place = time * frames - setting(np.maximum(lag.ticks * unrolled.frames, 2))
            frame = apply(Op.FLOOR, place)
            index = STEP * frames + frame
            before, after = (Term(Op.RECALL, (index + i,), ring) for i in (0, 1))
            return Term(Op.OPAQUE, (), before + (after - before) * (place - frame))
        return Term(Op.OPAQUE, (), states[node]) if states and node in states else None

    return Rewriter(replace)


def earlier_values(unrolled: Unrolled, copies: list[Copy], scan: Stage) -> dict[Tap, Term]:
    """Each tap before its switch. The scan stores the new value in `old`, for the next tick."""
    roots = [part for copy in copies for part in (copy.rate, copy.limited)]
    leaves = reach([*roots, *(past.value for past in unrolled.pasts.values())], arguments)
    taps = dict.fromkeys(node.holding(Tap) for node in leaves if node.op is Op.TAP)
    earlier: dict[Tap, Term] = {
        tap: tap.old if tap.lag.is_none else Cell(tap.old.rest) for tap in taps
    }
    scan.assign |= {cell: tap.old for tap, cell in earlier.items() if cell is not tap.old}
    return earlier


def substep(unrolled: Unrolled, copies: list[Copy], scan: Stage) -> Stage:
    """The pass that tries one step in each lane. `scan` is extended to set it up."""
    tick = unrolled.network.tick
    tolerance = setting(unrolled.network.config.tolerance)
    time, frame, steps, size = Cell(0.0), Cell(0.0), Cell(0.0), Cell(1.0)
    scan.assign |= dict.fromkeys((time, frame, steps), term(0.0))

    earlier = earlier_values(unrolled, copies, scan)
    taps = list(earlier)
    values = {
        tap: tap.old if tap.lag.is_none else select(time < tap.lag.switch, earlier[tap], tap.old)
        for tap in taps
    }

    edge = term(1.0)
    if unrolled.pasts:
        edge = frame_end = minimum((frame + 1) / setting(unrolled.frames), 1.0)
    for lag in dict.fromkeys(tap.lag for tap in taps if not tap.lag.is_none):
        edge = select((time < lag.switch) & (lag.switch < edge), lag.switch, edge)
    arrives = edge - time <= size * 1.01
    h = select(arrives, edge - time, size)
    seconds = h * tick

    def at(share: float, states: Mapping[Term, Term]) -> Callable[[Term], Term]:
        return instant(
            unrolled,
            time + h * share,
            values.__getitem__,
            lambda since: time < since.lag.switch,
            states,
        )

    slopes: dict[Copy, list[Term]] = {copy: [] for copy in copies}
    for share, weights in zip(_TIMES, _WEIGHTS, strict=True):
        trial: dict[Term, Term] = {
            copy.cell: copy.cell + seconds * _mix(weights, slopes[copy]) for copy in copies
        }
        here = at(share, trial)
        for copy in copies:
            slopes[copy].append(here(copy.rate))

    stage = Stage()
    error, broken = term(0.0), steps > MAX_STEPS
    peaks = {copy: Cell(np.maximum(np.abs(unrolled.rest(copy.original)), 1e-9)) for copy in copies}
    for copy, peak in peaks.items():
        scale = maximum(abs(trial[copy.cell]), peak)
        own = abs(seconds * _mix(_ERROR, slopes[copy])) / (tolerance * scale)
        error = maximum(error, select(own < 1e30, own, 1e30))  # NaN too is a large error
        broken |= ~(abs(copy.cell) < 1e290)
    busy = time < 1
    accept = busy & ((error <= 1) | (h <= 2 * SHORTEST))
    after: dict[Term, Term] = {}
    for copy, peak in peaks.items():
        value = select(busy & broken, math.nan, select(accept, here(copy.limited), copy.cell))
        stage.assign[copy.cell] = after[copy.cell] = value
        stage.assign[peak] = maximum(abs(value), peak)

    proposal = h * clip(0.85 / apply(Op.SQRT, apply(Op.SQRT, error + 1e-9)), 0.1, 5.0)
    proposal = select(accept & arrives, maximum(proposal, size), proposal)
    later = select(broken, 1.0, select(accept, select(arrives, edge, time + h), time))
    stage.assign |= {
        size: select(busy, clip(proposal, SHORTEST, 1.0), size),
        time: later,
        steps: steps + busy,
    }
    if unrolled.pasts:
        stage.assign[frame] = frame + (accept & (later >= frame_end))
        index = STEP * setting(unrolled.frames) + frame + 1
        end = at(1, after)
        for past in unrolled.pasts.values():
            stage.remember.append(Term(Op.REMEMBER, (index, end(past.value)), past.ring))
    stage.repeat = later < 1
    return stage


def _mix(weights: tuple[float, ...], slopes: list[Term]) -> Term:
    total = term(0.0)
    for weight, slope in zip(weights, slopes, strict=True):
        if weight:
            total = (
                apply(Op.FMA, weight, slope, total) if not total.is_constant(0) else weight * slope
            )
    return total
