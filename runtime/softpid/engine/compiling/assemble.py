"""Turn a network into a plan: join the sampled and continuous parts, and drop what is unused."""

from collections.abc import Sequence
from functools import reduce
from operator import or_

import numpy as np

from softpid.blocks.ports import Signal
from softpid.engine.building.evaluate import Evaluator
from softpid.engine.building.network import Network
from softpid.engine.compiling import frames, integrator, linear
from softpid.engine.compiling.deadtime import Since, Tap, Unrolled
from softpid.engine.llvm.stages import ScanPlan, Stage
from softpid.graph.operations import Op
from softpid.graph.terms import Cell, ContinuousState, Term, select, term
from softpid.graph.walk import Rewriter, order, reach, rebuilt, running

_MOVING = (Op.CLOCK, Op.STEP, Op.RUNNING, Op.RECALL, Op.REMEMBER, Op.SHARED)


def assemble(
    network: Network, rest: Evaluator, record: Sequence[Signal], keep: Sequence[Cell]
) -> tuple[ScanPlan, list[Cell]]:
    """The plan that records `record` and maintains `keep`, and its continuous states."""
    nodes = reach([*(signal.value for signal in record), *keep], _feeds)
    readings = [node.args[0] for node in nodes if node.op is Op.SAMPLED]
    with np.errstate(all="ignore"):
        unrolled = Unrolled(network, rest, [*readings, *(s.value for s in record if s.continuous)])
        exact, stepped = linear.split(unrolled)
        for cell, following in () if unrolled.pasts else linear.advance(exact, unrolled).items():
            cell.next = following

    before = integrator.instant(unrolled, term(0.0), _before_outputs, _was_old)
    after = integrator.instant(
        unrolled,
        term(0.0),
        lambda tap: select(tap.lag.switch, tap.old, tap.new),
        lambda since: since.lag.switch > 0,
    )
    scan = Stage(
        record=[after(unrolled.results[s.value]) if s.continuous else s.value for s in record],
        remember=list(unrolled.stores.values()),
    )
    stages = [scan]
    if stepped:
        stages.append(integrator.substep(unrolled, stepped, scan))
    elif unrolled.pasts:
        with np.errstate(all="ignore"):
            stages.append(frames.substep(unrolled, exact, scan))

    def replace(node: Term) -> Term | None:
        if node.op is Op.SAMPLED:
            return before(unrolled.results[node.args[0]])
        if node.op is Op.RUNNING and not network.live:
            return term(1.0)
        if node.op is Op.OPAQUE:
            return node.holding(Term)
        return node.args[0] if node.op in (Op.REFERENCE, Op.RESTING) else None

    states = [copy.cell for copy in unrolled.copies.values()]
    written = [*(handle.cell for handle in network.handles.values()), *network.slopes.values()]
    finish = _Finisher(Rewriter(replace), [*keep, *states], written)
    for stage in stages:
        finish.stage(stage)
    finish.complete(scan)
    rings = [*unrolled.rings.values(), *(past.ring for past in unrolled.pasts.values())]
    substep = stages[1] if len(stages) > 1 else None
    taps: list[Term] = [tap.old for tap in unrolled.taps.values() if tap.old in finish.rows]
    usual = _without_the_rare(scan)
    return ScanPlan(finish.prepare, scan, usual, substep, finish.rows, rings, taps), states


def _without_the_rare(scan: Stage) -> tuple[Stage, Stage] | None:
    rare = [node for node in order(scan.terms()) if node.op is Op.RARELY]
    if not rare:
        return None
    usual = Rewriter(lambda node: term(0.0) if node.op is Op.RARELY else None)
    assign = {cell: new for cell, value in scan.assign.items() if (new := usual(value)) is not cell}
    lean = Stage(assign, [*map(usual, scan.remember)], [*map(usual, scan.record)])
    return Stage(repeat=reduce(or_, rare)), lean


def _feeds(node: Term) -> Sequence[Term]:
    if isinstance(node, ContinuousState):
        return node.rate, node.limited
    if isinstance(node, Cell):
        return () if node.next is None else (node.next,)
    return running(node)


def _before_outputs(tap: Tap) -> Term:
    if tap.lag.is_none and tap.is_setting:  # events apply before the sensors are read
        return tap.new
    return select(tap.lag.is_due, tap.recalled, tap.old)


def _was_old(since: Since) -> Term:
    lag, of_setting = since
    return term(0.0) if lag.is_none and of_setting else ~lag.is_due


class _Finisher:
    """Gives each cell a row, and moves work on settings alone out of the tick."""

    def __init__(self, resolve: Rewriter, keep: Sequence[Cell], written: Sequence[Cell]) -> None:
        self.resolve = resolve
        self.prepare = Stage()
        self.rows: dict[Term, int] = {}
        self.used: dict[Cell, None] = dict.fromkeys(keep)
        self.static: set[Term] = set()
        self.done: dict[Term, Term] = {}
        self.hoisted: dict[Term, Term] = {}
        for cell in (*keep, *written):
            self._place(cell)

    def _place(self, cell: Term) -> None:
        self.rows.setdefault(cell, len(self.rows) + 1)

    def __call__(self, root: Term) -> Term:
        root = self.resolve(root)
        for node in order([root], lambda n: () if n in self.done else n.args):
            if node in self.done:
                continue
            if isinstance(node, Cell):
                self._place(node)
                self.used[node] = None
                is_static = node.setting
            else:
                is_static = node.op not in _MOVING and all(a in self.static for a in node.args)
            if node.op is Op.SHARED:
                self._place(node.holding(Term))
            if is_static:
                self.static.add(node)
            self.done[node] = node if is_static else rebuilt(node, [*map(self._use, node.args)])
        return self._use(root)

    def _use(self, node: Term) -> Term:
        if node not in self.static or not node.args:
            return self.done[node]
        if node not in self.hoisted:
            self.hoisted[node] = cell = Cell(0.0)
            self._place(cell)
            self.prepare.assign[cell] = node
        return self.hoisted[node]

    def stage(self, stage: Stage) -> None:
        for cell in stage.assign:
            self._place(cell)
        stage.assign = {cell: self(value) for cell, value in stage.assign.items()}
        stage.remember = [self(store) for store in stage.remember]
        stage.record = [self(value) for value in stage.record]
        stage.repeat = None if stage.repeat is None else self(stage.repeat)

    def complete(self, scan: Stage) -> None:
        """Have the scan maintain each cell that is read, and those that this makes it read."""
        while new := [c for c in self.used if c.next is not None and c not in scan.assign]:
            scan.assign |= {cell: self(cell.next) for cell in new if cell.next is not None}
