"""Remove dead time from the continuous part of a network.

A plant does not change with time, so its output θ ago is the output of a copy whose inputs are
θ old. Each dead time is pushed upstream like this until it meets a value that the scan holds,
where a ring of past ticks and one switch within the tick make it exact. What is left is an
ordinary differential equation.

A recycle would be copied for ever, and two copies of an unstable plant would drift apart. Those
states are computed once, and their past is interpolated from a fine history.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from softpid.engine.building.evaluate import Evaluator
from softpid.engine.building.network import Network
from softpid.engine.llvm.stages import STEP, Ring
from softpid.graph.arrays import Array, Lanes
from softpid.graph.operations import Op
from softpid.graph.terms import Cell, ContinuousState, Term, at_rest, resting, term
from softpid.graph.walk import Rewriter, reach, upstream

MAX_COPIES = 80
FRAMES_PER_LAG = 150  # linear interpolation then errs by under 1e-5

Shift = tuple[Term, ...]  # dead times, which add up
_STARTED = Term(Op.HELD, (resting(1.0, 0.0),))


def setting(values: Lanes) -> Cell:
    return Cell(values, setting=True)


@dataclass(eq=False)
class Lag:
    """A dead time: `whole` ticks and a `fraction` of one."""

    ticks: Lanes
    is_none: bool

    @cached_property
    def whole(self) -> Lanes:
        return np.floor(self.ticks * (1 + 1e-14) + 1e-10)

    @cached_property
    def fraction(self) -> Lanes:
        left = self.ticks - self.whole
        return np.where(left > 1e-10 + 1e-14 * self.ticks, left, 0.0)[()]

    @cached_property
    def switch(self) -> Term:
        """Where in the tick the new value takes over from the old."""
        return term(0.0) if self.is_none else setting(self.fraction)

    @cached_property
    def is_due(self) -> Term:
        """Whether the new value is already there when the sensors are read."""
        return term(0.0) if self.is_none else setting((self.whole > 0) & (self.fraction == 0))


@dataclass(eq=False)
class Tap:
    """A held value, seen through a dead time."""

    old: Cell
    new: Term
    recalled: Term  # `new`, where that does not wait for this tick's outputs
    lag: Lag
    is_setting: bool


@dataclass(eq=False)
class Past:
    """A continuous value, sampled finely enough to be interpolated."""

    ring: Ring
    value: Term
    lags: list[Lag] = field(default_factory=list)


class Since(NamedTuple):
    lag: Lag
    of_setting: bool


class Lookback(NamedTuple):
    ring: Ring
    lag: Lag


@dataclass(eq=False)
class Copy:
    """One state of the equation without dead time."""

    original: ContinuousState
    cell: Cell
    rate: Term
    limited: Term


class Unrolled:
    """The continuous network behind `wanted`, in terms of copies, taps and pasts."""

    def __init__(self, network: Network, rest: Evaluator, wanted: Iterable[Term]) -> None:
        self.network, self.rest = network, rest
        self.wanted = list(wanted)
        nodes = reach(self.wanted, upstream)
        self.states = [node for node in nodes if isinstance(node, ContinuousState)]
        self.once: set[Term] = {state for state in self.states if not state.stable}
        for delay in (node for node in nodes if node.op is Op.DELAYED):
            if delay in (behind := reach(delay.args[:1], upstream)):
                self.once.update(node for node in behind if isinstance(node, ContinuousState))
            if delay in reach(
                delay.args[:1], lambda n: () if isinstance(n, ContinuousState) else upstream(n)
            ):
                self.once.add(delay)
        self.rank = {node: i for i, node in enumerate(nodes)}
        if not self._unroll(len(self.states) + MAX_COPIES):
            self.once.update(self.states)
            self.once.update(node for node in nodes if node.op is Op.DELAYED)
            self._unroll(np.inf)
        self.frames = self._frames() if self.pasts else 1.0

    def _unroll(self, most: float) -> bool:
        self.shifts: dict[Shift, Rewriter] = {}
        self.lags: dict[Shift, Lag] = {}
        self.taps: dict[tuple[Term, Shift], Tap] = {}
        self.rings: dict[Term, Ring] = {}
        self.stores: dict[Term, Term] = {}
        self.pasts: dict[Term, Past] = {}
        self.copies: dict[Term, Copy] = {}
        self.pending: list[tuple[Past | Copy, Shift]] = []
        self.results = {node: self._shifted(node, ()) for node in self.wanted}
        for item, shift in self.pending:
            if len(self.copies) > most or len(self.shifts) > 10 * most:
                return False
            if isinstance(item, Past):
                item.value = self._shifted(item.value, ())
                continue
            state = item.original
            item.rate = self._shifted(state.rate, shift)
            item.limited = self._shifted(state.limited, shift)
            if shift and state.drift is not None:  # a copy must not set off before its time
                item.rate += at_rest(state.rate) * (self._shifted(_STARTED, shift) - 1)
        return True

    def _shifted(self, node: Term, shift: Shift) -> Term:
        if shift not in self.shifts:
            self.shifts[shift] = Rewriter(lambda n: self._replace(n, shift))
            ticks = sum(self.rest(delay.args[1]) for delay in shift) / self.network.tick_length
            self.lags[shift] = Lag(ticks, not shift)
        return self.shifts[shift](node)

    def _replace(self, node: Term, shift: Shift) -> Term | None:
        if node.op in (Op.REFERENCE, Op.RESTING):
            return node.args[0]
        if node.op is Op.HELD:
            return Term(Op.TAP, (), self._tap(node.args[0], shift))
        if node.op is Op.ELAPSED:
            return Term(Op.SINCE, (), Since(self.lags[shift], node.data == "setting"))
        if node.op is Op.DELAYED:
            longer = tuple(sorted((*shift, node), key=self.rank.__getitem__))
            if node in self.once:
                return self._past(node.args[0], longer)
            return self._shifted(node.args[0], longer)
        if isinstance(node, ContinuousState):
            if shift and node in self.once:
                return self._past(node, shift)
            cell = Cell(self.rest(node))
            cell.owner = node.owner
            self.copies[cell] = Copy(node, cell, node, node)
            self.pending.append((self.copies[cell], shift))
            return cell
        return None

    def _tap(self, source: Term, shift: Shift) -> Tap:
        if (source, shift) not in self.taps:
            lag, first = self.lags[shift], self.rest(source)
            new = recalled = source
            if shift:
                ring = self.rings.setdefault(source, Ring(2, first, self._owner(shift)))
                ring.length = max(ring.length, int(min(np.max(lag.whole), 1e18)) + 1)
                stored = self.stores.setdefault(source, Term(Op.REMEMBER, (STEP, source), ring))
                back: Term = setting(lag.whole)
                if np.ndim(lag.whole) == 0:
                    back = Term(Op.SHARED, (), back)
                recalled = Term(Op.RECALL, (STEP - back,), ring)
                new = Term(Op.RECALL, (STEP - back, stored), ring)  # may be this very tick's
            old = Cell(first)
            old.next = new
            is_setting = isinstance(source, Cell) and source.setting
            self.taps[source, shift] = Tap(old, new, recalled, lag, is_setting)
        return self.taps[source, shift]

    def _past(self, value: Term, shift: Shift) -> Term:
        self._shifted(term(0.0), shift)
        if value not in self.pasts:
            self.pasts[value] = Past(Ring(4, self.rest(value), self._owner(shift)), value)
            self.pending.append((self.pasts[value], ()))
        self.pasts[value].lags.append(self.lags[shift])
        return Term(Op.PAST, (), Lookback(self.pasts[value].ring, self.lags[shift]))

    def _owner(self, shift: Shift) -> str:
        longest = max(shift, key=lambda delay: np.max(self.rest(delay.args[1])))
        cells = reach(longest.args[1:], upstream)
        return next(cell.owner for cell in cells if isinstance(cell, Cell))

    def _frames(self) -> Lanes:
        """How many times in each tick the pasts are sampled."""
        behind = reach(self.pasts, upstream)
        states = [node for node in behind if isinstance(node, ContinuousState)]
        self.rest.asked.update(node for node in behind if isinstance(node, Cell))
        fastest = np.float64(0.0)
        if states:
            slopes = np.nan_to_num(self.rest.jacobian([state.rate for state in states], states))
            fastest = np.abs(np.linalg.eigvals(slopes)).max(-1)
        fastest *= np.sqrt(len(self.pasts))  # along a chain their errors add up
        lags = np.broadcast_arrays(*(g.ticks for h in self.pasts.values() for g in h.lags))
        shortest, longest = np.maximum(np.min(lags, 0), 1e-5), np.maximum(np.max(lags, 0), 1e-5)
        wanted = np.maximum(FRAMES_PER_LAG * fastest * self.network.tick_length, 50 / shortest)
        affordable = np.minimum(2e4, 1e6 / longest)
        frames: Array = np.ceil(
            np.maximum(np.minimum(wanted * (1 - 1e-6), affordable), 2 / shortest)
        )
        for past in self.pasts.values():
            most = max(np.max(lag.ticks * frames) for lag in past.lags)
            past.ring.length = int(min(most, 1e18)) + 4
        return frames
