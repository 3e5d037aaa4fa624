"""Find the state of rest that a run starts from, and the biases that hold the setpoints."""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add

import numpy as np

from softpid.engine.building.cycles import is_status
from softpid.engine.building.evaluate import FEW, Evaluator, at_rest
from softpid.engine.building.network import Network
from softpid.errors import InputError
from softpid.graph.arrays import Array, Lanes, Mask
from softpid.graph.operations import Op
from softpid.graph.terms import ContinuousState, Goal, Term
from softpid.graph.walk import CycleError, everything, order, reach

_STARTS = (0.5, 0.9, 0.1, 0.99)  # of the output's range: a plant may be flat at some of them


def find_rest(network: Network) -> Evaluator:
    nodes = reach((signal.value for signal in network.signals.values()), everything)
    biases = [node for node in nodes if node.op is Op.UNKNOWN]
    goals = [bias.holding(Goal) for bias in biases]
    has_integrator = any(map(_integrates, nodes))
    misses = [_miss(goal) if has_integrator else goal.miss for goal in goals]
    plants = _Plants(nodes, misses)
    with np.errstate(all="ignore"):
        rest = Evaluator(plants.settle(_find_biases(biases, plants) if biases else {}))
    # Asked for, so that a change of any of them leads to a new search. What lies behind a kernel
    # counts only through its result, or else every gain would.
    searched = [*plants.errors.values(), *misses, *(end for g in goals for end in (g.low, g.high))]
    for node in reach(searched, lambda node: () if node.op is Op.FIELD else at_rest(node)):
        rest(node)
    rest.has_given_up = not all(np.all(np.abs(rest(miss)) < 1e-9) for miss in misses)
    rest.recycles = {node: rest(node) for node in plants.errors if node.op is Op.REFERENCE}
    rest.given |= {node: rest(node) for node in nodes if node.op is Op.CELL and node.data}
    for state in () if network.varied else nodes:  # a sweep marks such runs as diverged
        if isinstance(state, ContinuousState) and not np.isfinite(rest(state)).any():
            raise InputError(
                f"{network.config.path_of(state.owner)}: there is no steady state to start from; "
                "check its inputs and any recycle. A plant of your own may need `rest`, defaults "
                "nearer to it, or `integrating = True`"
            )
    return rest


class _Plants:
    """The unknowns of the plants: states with no formula for their rest, and recycles."""

    def __init__(self, nodes: list[Term], misses: list[Term]) -> None:
        self.misses = misses  # what the biases must bring to zero
        self._first: Evaluator | None = None
        free = [node for node in nodes if isinstance(node, ContinuousState) and node.rest is None]
        self.errors: dict[Term, Term] = {state: state.rate for state in free}
        self.guess = [state.guess for state in free]
        self.healthy: dict[Term, Lanes] = {}  # qualities that come round to themselves
        while True:
            try:
                order(nodes, self._unless_torn)
                break
            except CycleError as cycle:
                references = [node for node in cycle.terms if node.op is Op.REFERENCE]
                tear = min(references, key=is_status)
                if is_status(tear):
                    self.healthy[tear] = np.float64(0.0)
                else:
                    self.errors[tear] = tear.args[0] - tear
                    self.guess.append(0.0)

    def _unless_torn(self, node: Term) -> Sequence[Term]:
        return () if node in self.errors or node in self.healthy else at_rest(node)

    def trial(self, unknowns: dict[Term, Lanes]) -> Evaluator:
        """After the first, only what follows from the unknowns is worked out again."""
        if self._first is not None:
            return self._first.revised(unknowns)[0]
        self._first = Evaluator(unknowns)
        self._first.table([*self.errors.values(), *self.misses])
        return self._first

    def settle(self, biases: dict[Term, Lanes]) -> dict[Term, Lanes]:
        """All the unknowns, for these biases."""

        def at(point: Array) -> dict[Term, Lanes]:
            found = dict(zip(self.errors, np.moveaxis(point, -1, 0), strict=True))
            return biases | self.healthy | found

        if not self.errors:
            return biases | self.healthy
        point, solved, _ = _newton(
            lambda z: self.trial(at(z)).table(self.errors.values()), np.array(self.guess)
        )
        return at(np.where(solved.all(-1, keepdims=True), point, np.nan))


def _find_biases(biases: list[Term], plants: _Plants) -> dict[Term, Lanes]:
    goals = [bias.holding(Goal) for bias in biases]
    plain = Evaluator()
    low, high, fallback = (
        plain.table(getattr(goal, part) for goal in goals) for part in ("low", "high", "fallback")
    )

    def named(point: Array) -> dict[Term, Lanes]:
        return dict(zip(biases, np.moveaxis(point, -1, 0), strict=True))

    def misses(point: Array) -> Array:
        return plants.trial(plants.settle(named(point))).table(plants.misses)

    wanted = np.ones(len(biases), bool)
    while True:
        point, found = fallback, np.array(False)
        for fraction in _STARTS:
            start = np.where(wanted, low + fraction * (high - low), fallback)
            tried, solved, slope = _newton(misses, start, low, high, wanted)
            solved &= np.abs(slope).sum(-1) > 0
            done = (solved | ~wanted).all(-1, keepdims=True)
            point = np.where(found, point, tried)
            found = found | done
            if found.all():
                return named(np.where(wanted, point, fallback))
        # Give up first on the loops that cannot move their PV, or that ran into a limit.
        failed = wanted & ~solved & ~found
        stuck = failed & ((tried <= low) | (tried >= high) | (np.abs(slope).sum(-2) == 0))
        wanted = wanted & ~np.where(stuck.any(-1, keepdims=True), stuck, failed)


def _integrates(node: Term) -> bool:
    return isinstance(node, ContinuousState) and node.drift is not None


def _miss(goal: Goal) -> Term:
    """What the bias must bring to zero: the PV's miss or, past an integrator, its drift."""

    def sources(node: Term) -> Sequence[Term]:
        return (
            (node.rate,)
            if isinstance(node, ContinuousState) and node.rest is None
            else at_rest(node)
        )

    behind = reach([goal.pv], lambda node: () if _integrates(node) else sources(node))
    drifts = [n.drift for n in behind if isinstance(n, ContinuousState) and n.drift is not None]
    if any(node.op is Op.UNKNOWN for node in reach(drifts, sources)):
        return reduce(add, drifts)
    return goal.miss


def _newton(
    error: Callable[[Array], Array],
    point: Array,
    low: Lanes = -np.inf,
    high: Lanes = np.inf,
    wanted: Mask | bool = True,
) -> tuple[Array, Mask, Array]:
    """Damped Newton in every lane at once: the point, which errors vanished, and the slopes."""
    size = point.shape[-1]
    miss = np.where(wanted, error(point), 0.0)
    moving: Mask = np.array(True)
    for _ in range(60):
        scale = np.maximum(np.abs(point), 1e-3 if np.all(np.isinf(high)) else 1.0)
        nudge = 1e-6 * scale * np.where(point + 1e-6 * scale > high, -1, 1)
        if size > FEW and miss.ndim == 1 and point.ndim == 1:
            slope = np.broadcast_to(error(point + np.diag(nudge)) - miss, (size, size)).T / nudge
        else:
            columns = [
                (error(point + nudge * np.eye(size)[i]) - miss) / nudge[..., i, None]
                for i in range(size)
            ]
            slope = np.stack(np.broadcast_arrays(*columns), -1)
        mask = np.broadcast_to(wanted, miss.shape)
        slope = np.nan_to_num(slope, posinf=0, neginf=0) * mask[..., None] * mask[..., None, :]
        # Each error counts by how far the unknowns must move to cancel it, whatever its unit.
        reach_ = (np.abs(slope) * scale[..., None, :]).sum(-1)
        weight = 1 / np.where(reach_ > 0, reach_, np.inf)
        size_now = np.abs(miss * weight).max(-1, keepdims=True)
        moving = moving & (size_now > 1e-15)
        if not moving.any():
            break
        scaled = slope * weight[..., None] * scale[..., None, :]
        inverse = np.linalg.pinv(scaled, 1e-9) if size > 1 else np.sign(scaled)
        step = -scale * (inverse @ np.nan_to_num(miss * weight)[..., None])[..., 0]
        searching = moving
        for _ in range(12):
            trial = np.clip(point + step, low, high)
            trial_miss = np.where(wanted, error(trial), 0.0)
            better = searching & (np.abs(trial_miss * weight).max(-1, keepdims=True) < size_now)
            point, miss = np.where(better, trial, point), np.where(better, trial_miss, miss)
            searching = searching & ~better & (size_now > 1e-12)
            moving = moving & (better | (size_now > 1e-12))
            if not searching.any():
                break
            step = step / 3
        moving = moving & ~searching
    return point, np.abs(miss) <= 1e-9 * reach_, slope
