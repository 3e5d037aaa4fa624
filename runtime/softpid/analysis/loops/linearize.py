"""Differentiate a config's graph of terms at rest, with each dead time left exact."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from softpid.analysis.lti.statespace import StateSpace
from softpid.analysis.lti.zpk import Zpk
from softpid.engine.building.evaluate import Evaluator, at_rest
from softpid.errors import InputError
from softpid.graph.arrays import Array
from softpid.graph.operations import ARITHMETIC, Op
from softpid.graph.terms import Cell, ContinuousState, Term
from softpid.graph.walk import CycleError, order, reach


@dataclass(frozen=True)
class Cut:
    """The graph, with each of the `inputs` cut loose from its source.

    `added` gives terms that still add to an input, as feedforward does to a controller's output.
    `late` gives terms that stand for another, some seconds later.
    """

    inputs: Sequence[Term]
    added: Mapping[Term, Term] = field(default_factory=dict)
    late: Mapping[Term, tuple[Term, float]] = field(default_factory=dict)

    def cause(self, node: Term) -> Term | None:
        """For a state, dead time or hold: the term that drives it."""
        if node in self.inputs:
            return None
        if node in self.late:
            return self.late[node][0]
        if isinstance(node, ContinuousState):
            return node.rate
        if isinstance(node, Cell):
            return node.next if node.next is node.rest else None  # last tick's value
        return node.args[0] if node.op in (Op.HELD, Op.DELAYED) else None

    def same_instant(self, node: Term) -> Sequence[Term]:
        if node in self.inputs:
            return [self.added[node]] if node in self.added else ()
        constant = isinstance(node, Cell) and node.setting
        return () if constant or self.cause(node) is not None else at_rest(node)

    def behind(self, node: Term) -> Sequence[Term]:
        source = self.cause(node)
        return self.same_instant(node) if source is None else (source,)

    def resampled(self, outputs: Sequence[Term]) -> list[Term]:
        """The holds that pass on a sample of something continuous, as after a block."""

        def samples(hold: Term) -> bool:
            return any(node.op is Op.SAMPLED for node in reach([hold], self.behind))

        return [n for n in reach(outputs, self.behind) if n.op is Op.HELD and samples(n)]


def linearize(rest: Evaluator, outputs: Sequence[Term], graph: Cut, tick: float) -> StateSpace:
    """The model from the graph's inputs to `outputs`."""
    inputs, late = graph.inputs, graph.late
    cause, same_instant, behind = graph.cause, graph.same_instant, graph.behind
    causes = {n: source for n in reach(outputs, behind) if (source := cause(n)) is not None}
    states = [node for node in causes if isinstance(node, ContinuousState)]
    links = [node for node in causes if not isinstance(node, ContinuousState)]
    variables = [*states, *links, *inputs]
    rows = [*(causes[node] for node in (*states, *links)), *outputs]
    own = dict(zip(variables, np.eye(len(variables)), strict=True))
    slopes: dict[Term, Array] = {}
    try:
        nodes = order(rows, same_instant)
    except CycleError:
        raise InputError(
            "logic around this loop feeds back on itself, so it has no linear model; analyze a "
            "copy without that logic"
        ) from None
    with np.errstate(all="ignore"):
        for node in nodes:
            args = same_instant(node)
            slopes[node] = own.get(node, np.zeros(len(variables)))
            if any(slopes[arg].any() for arg in args):
                through = slopes[args[0]] if node in inputs else _chain(node, args, rest, slopes)
                slopes[node] = slopes[node] + through
    matrix = np.array([slopes[row] for row in rows])
    if not np.isfinite(matrix).all():
        raise InputError("the plant has no finite slope at this operating point; move the setpoint")

    def link(node: Term) -> Zpk:
        if node in late:
            return Zpk(1.0, delay=late[node][1], held=False)
        delay = rest(node.args[1]) if node.op is Op.DELAYED else tick * isinstance(node, Cell)
        return Zpk(1.0, delay=float(delay), held=node.op is Op.HELD)

    return StateSpace(matrix, len(states), [link(node) for node in links])


def _chain(node: Term, args: Sequence[Term], rest: Evaluator, slopes: dict[Term, Array]) -> Array:
    """The chain rule at one node: exact for arithmetic, by differences through a kernel."""
    if node.op is Op.FIELD:
        return np.asarray(slopes[args[0]][node.holding(int)])
    if node.op is Op.CALL:
        moving = [arg for arg in dict.fromkeys(args) if slopes[arg].any()]
        return np.asarray(sum(np.outer(_difference(node, a, rest), slopes[a]) for a in moving))
    if node.op not in ARITHMETIC:
        return slopes[args[0]]
    pairs = zip(ARITHMETIC[node.op].slopes(*map(rest, args)), args, strict=True)
    return np.asarray(sum(by * slopes[arg] for by, arg in pairs if by and slopes[arg].any()))


def _difference(call: Term, moved: Term, rest: Evaluator) -> Array:
    point = {arg: rest(arg) for arg in call.args}
    value = float(point[moved])
    step = 1e-5 * abs(value) if abs(value) > 1e-9 else 1e-7
    up, down = (
        np.array(Evaluator(point | {moved: value + s}).results(call)) for s in (step, -step)
    )
    slope = (up - down) / ((value + step) - (value - step))
    return np.where((up == down) | (np.isnan(up) & np.isnan(down)), 0.0, slope)
