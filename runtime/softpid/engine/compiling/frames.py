"""Advance a linear network with interpolated pasts through a tick, one frame at a time.

A past is a straight line from one frame to the next, so each frame can be solved exactly.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np

from softpid.engine.compiling import integrator, linear
from softpid.engine.compiling.deadtime import Copy, Lag, Lookback, Tap, Unrolled, setting
from softpid.engine.llvm.stages import STEP, Stage
from softpid.graph.arrays import Array, Lanes
from softpid.graph.operations import Op
from softpid.graph.terms import Cell, Term, apply, select, term
from softpid.graph.walk import reach


def substep(unrolled: Unrolled, rates: Mapping[Copy, linear.Form], scan: Stage) -> Stage:
    """The pass that takes each lane through one frame. `scan` is extended to set it up."""
    frame = _Frame(unrolled, integrator.earlier_values(unrolled, [*rates], scan))
    scan.assign[frame.number] = term(0.0)
    busy = frame.number < frame.count
    after: dict[Term, Term] = {}
    for part in _parts(rates):
        after |= {cell: select(busy, value, cell) for cell, value in frame.advance(part)}

    done = frame.number + 1

    def is_old(lag: Lag) -> Term:
        return done <= lag.switch * frame.count

    end = integrator.instant(
        unrolled,
        done / frame.count,
        lambda tap: select(is_old(tap.lag), frame.earlier[tap], tap.old),
        lambda since: is_old(since.lag),
        after,
    )
    pasts = unrolled.pasts.values()
    stores = [Term(Op.REMEMBER, (frame.index + 1, end(past.value)), past.ring) for past in pasts]
    return Stage(after | {frame.number: frame.number + busy}, stores, repeat=done < frame.count)


def _parts(rates: Mapping[Copy, linear.Form]) -> Iterator[dict[Copy, linear.Form]]:
    """States that feel each other only through pasts are solved apart, in small matrices."""
    copies: dict[Term, Copy] = {copy.cell: copy for copy in rates}
    neighbours: dict[Term, list[Term]] = {cell: [] for cell in copies}
    for copy, form in rates.items():
        for other in (key for key in form if isinstance(key, Term)):
            neighbours[copy.cell].append(other)
            neighbours[other].append(copy.cell)
    while copies:
        cells = reach([next(iter(copies))], neighbours.__getitem__)
        yield {(copy := copies.pop(cell)): rates[copy] for cell in cells}


class _Frame:
    def __init__(self, unrolled: Unrolled, earlier: Mapping[Tap, Term]) -> None:
        self.unrolled, self.earlier = unrolled, earlier
        self.number, self.count = Cell(0.0), setting(unrolled.frames)  # within the tick
        self.index = STEP * self.count + self.number  # in the rings

    def advance(self, rates: Mapping[Copy, linear.Form]) -> Iterator[tuple[Term, Term]]:
        """Each state, with its value at the end of the frame."""
        cells = [copy.cell for copy in rates]
        keys = dict.fromkeys(key for form in rates.values() for key in form)
        taps = [key for key in keys if isinstance(key, Tap)]
        pasts = [key for key in keys if isinstance(key, Lookback)]
        seconds = self.unrolled.network.tick_length / self.unrolled.frames
        matrix = linear.matrix_of(rates, [*cells, *taps, *pasts, None], seconds, self.unrolled)
        # Each past gets a further column, for its slope.
        size = matrix.shape[-1]
        matrix = np.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(0, len(pasts))] * 2)
        for i in range(len(pasts)):
            matrix[..., size - 1 - len(pasts) + i, size + i] = 1.0
        whole = linear.exponential(matrix, 1.0)

        def within(share: Lanes, column: int) -> Array:
            """What an input does to each state, if it acts only for the last share of the frame."""
            found = linear.exponential(matrix, share) if np.any(share) else np.zeros_like(whole)
            return found[..., column]

        products: list[tuple[Array, Term]] = []
        for column, tap in enumerate(taps, len(cells)):
            products += self._of_tap(tap, whole[..., column], partial(within, column=column))
        for i, past in enumerate(pasts):
            level, slope = whole[..., size - 1 - len(pasts) + i], whole[..., size + i]
            products += self._of_past(past, level, slope, partial(within, column=size + i))
        products += [(whole[..., column], cell) for column, cell in enumerate(cells)]
        for row, cell in enumerate(cells):
            total: Term = setting(whole[..., row, size - 1])
            for weights, value in products:
                total = apply(Op.FMA, setting(weights[..., row]), value, total)
            yield cell, total

    def _of_tap(
        self, tap: Tap, whole: Array, within: Callable[[Lanes], Array]
    ) -> list[tuple[Array, Term]]:
        """The scan has stored the new value in `old` by now."""
        if tap.lag.is_none:
            return [(whole, tap.old)]
        switch = tap.lag.fraction * self.unrolled.frames
        first, earlier = setting(np.ceil(switch)), self.earlier[tap]  # the first whole frame
        jump = select((self.number + 1).equals(first), tap.old - earlier, 0.0)
        value = select(self.number < first, earlier, tap.old)
        return [(whole, value), (within(np.ceil(switch) - switch), jump)]

    def _of_past(
        self, past: Lookback, level: Array, slope: Array, within: Callable[[Lanes], Array]
    ) -> list[tuple[Array, Term]]:
        """The frame begins a `share` past one sample, and the line bends at the next."""
        back = np.maximum(past.lag.ticks * self.unrolled.frames, 2)
        first, share = self.index - setting(np.ceil(back)), np.ceil(back) - back
        bend, start = within(share), level * np.asarray(share)[..., None]
        weights = level - start - slope + bend, start + slope - 2 * bend, bend
        return [(w, Term(Op.RECALL, (first + i,), past.ring)) for i, w in enumerate(weights)]
