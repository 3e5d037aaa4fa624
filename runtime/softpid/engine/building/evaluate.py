"""Evaluate terms with numpy, at rest: no time passes, and a dead time passes its input on."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from copy import copy
from types import SimpleNamespace
from typing import Any

import numpy as np

from softpid.engine.llvm.emit import mapped
from softpid.errors import InputError
from softpid.graph.arrays import Array, Lanes
from softpid.graph.kernel import Kernel
from softpid.graph.operations import ARITHMETIC, Op
from softpid.graph.terms import Cell, ContinuousState, Term
from softpid.graph.walk import CycleError, order, running

_STATES = Cell, ContinuousState
_AT_REST = {Op.CLOCK: 0.0, Op.ELAPSED: 0.0, Op.RUNNING: 1.0}
FEW = 12  # unknowns; the slopes of more are found at once, with a lane for each
_BATCH = 1024  # lanes whose records stay in the processor's cache

_may_compile = ContextVar("may_compile", default=True)


@contextmanager
def uncompiled() -> Iterator[None]:
    """Run kernels as plain Python, however many lanes there are."""
    token = _may_compile.set(False)
    try:
        yield
    finally:
        _may_compile.reset(token)


def at_rest(node: Term) -> Sequence[Term]:
    """What a term's value at rest follows from."""
    if isinstance(node, _STATES):
        return (node.rest,) if isinstance(node.rest, Term) else ()
    return node.args[1:] if node.op is Op.RESTING else running(node)


def is_same(a: Lanes, b: Lanes) -> bool:
    if isinstance(a, float) and isinstance(b, float):
        return a == b or (a != a and b != b)
    return np.array_equal(a, b, equal_nan=True)


class Evaluator:
    """Values of terms, each a scalar or an array of lanes, with those in `given` pinned."""

    def __init__(self, given: Mapping[Term, Lanes] | None = None) -> None:
        self.given = dict(given or {})
        self.values = dict(self.given)
        self._results: dict[Term, Sequence[Lanes]] = {}
        self.recycles: dict[Term, Lanes] = {}  # pinned only where a cycle would be left otherwise
        self.asked: set[Term] = set()
        self.has_given_up = False  # on a bias that no output in range provides
        self._pinned = set(self.given)
        self._readers: list[tuple[Term, Sequence[Term]]] = []

    def pinned(self, more: Mapping[Term, Lanes]) -> "Evaluator":
        kept = {node: value for node, value in self.given.items() if node not in self.recycles}
        other = Evaluator(kept | dict(more))
        other.recycles = self.recycles
        return other

    def revised(self, numbers: Mapping[Term, Lanes]) -> tuple["Evaluator", set[Term]]:
        """A copy with other numbers in some cells, and the terms whose values that has changed."""
        other, changed = copy(self), set(numbers)
        other.values, other._results = {**self.values, **numbers}, dict(self._results)
        other.asked = set()
        if numbers and not self._readers:  # values are in the order in which they were worked out
            self._readers = [(n, at_rest(n)) for n in self.values if n not in self._pinned]
        with np.errstate(all="ignore"):
            for node, children in self._readers if numbers else ():
                if not changed.isdisjoint(children):
                    other.values[node] = value = other._value(node)
                    if node.op is Op.CALL or not is_same(value, self.values[node]):
                        changed.add(node)
        other.given = {node: other.values[node] for node in (*self.given, *numbers)}
        return other, changed

    def _order(self, root: Term) -> list[Term]:
        while True:
            try:
                return order([root], self._children)
            except CycleError as cycle:
                tear = next(node for node in cycle.terms if node in self.recycles)
                self.values[tear] = self.recycles[tear]

    def _children(self, node: Term) -> Sequence[Term]:
        return () if node in self.values else at_rest(node)

    def __call__(self, root: Term) -> Lanes:
        values = self.values
        self.asked.add(root)
        if root not in values and isinstance(root, Cell) and not isinstance(root.rest, Term):
            values[root] = self._value(root)
        elif root not in values:
            with np.errstate(all="ignore"):
                for node in self._order(root):
                    if node not in values:
                        values[node] = self._value(node)
        return values[root]

    def _value(self, node: Term) -> Lanes:
        op, args = node.op, [self.values[child] for child in at_rest(node)]
        if op in ARITHMETIC:
            return ARITHMETIC[op].value(*args)
        if op is Op.FIELD:
            return self._results[node.args[0]][node.holding(int)]
        if op is Op.CALL:  # only its fields have values
            self._results[node] = _call(node.holding(Kernel), args)
            return math.nan
        if args:
            return args[0]
        if isinstance(node, Cell):
            return np.asarray(node.rest, float)[()]
        return np.float64(node.number if op is Op.CONSTANT else _AT_REST[op])

    def results(self, call: Term) -> Sequence[Lanes]:
        """Each field of a kernel's call."""
        self(call)
        return self._results[call]

    def table(self, terms: Iterable[Term]) -> Array:
        """Values along the last axis, with lanes before it if they differ."""
        values = [self(node) for node in terms]
        return np.stack(np.broadcast_arrays(*values), -1).astype(float) if values else np.zeros(0)

    def jacobian(self, outputs: Sequence[Term], inputs: Sequence[Term]) -> Array:
        """d(outputs)/d(inputs) by central differences, with the other inputs held still."""
        point = {node: self(node) for node in inputs}
        if len(point) > FEW and self.table([*inputs, *outputs]).ndim == 1:
            center = np.array([*point.values()])
            steps = 1e-5 * np.where(center == 0, 1e-2, np.abs(center))
            lanes = np.r_[center + np.diag(steps), center - np.diag(steps)]
            found = self.pinned(dict(zip(point, lanes.T, strict=True))).table(outputs)
            up, down = np.split(np.broadcast_to(found, (len(lanes), len(outputs))), 2)
            return np.asarray((up - down).T / (2 * steps))
        columns = []
        for node, value in point.items():
            step = 1e-5 * np.where(value == 0, 1e-2, np.abs(value))
            up, down = (
                self.pinned(point | {node: value + s}).table(outputs) for s in (step, -step)
            )
            columns.append((up - down) / (2 * step[..., None]))
        return np.stack(np.broadcast_arrays(*columns), -1)


def _call(kernel: Kernel, args: list[Lanes]) -> Sequence[Lanes]:
    lanes = max((arg.size for arg in args if isinstance(arg, np.ndarray) and arg.ndim), default=0)
    if not lanes:
        return _call_once(kernel, args)
    uneven = {i: np.broadcast_to(arg, lanes) for i, arg in enumerate(args) if np.ndim(arg)}
    common = np.array([0.0 if np.ndim(arg) else arg for arg in args], float)
    results: list[Any] = []
    for start in range(0, lanes, _BATCH):
        part = slice(start, min(start + _BATCH, lanes))
        rows = np.empty((part.stop - start, len(args)))
        rows[:] = common
        for index, values in uneven.items():
            rows[:, index] = values[part]
        if _may_compile.get():
            mapped(kernel)(rows.ctypes.data, len(rows))
        else:
            rows[:] = [_call_once(kernel, list(row)) for row in rows]
        if not start:
            first, results = rows[0].view(np.int64), list(rows[0])
        # A result that is the same in every lane stays a scalar.
        for index in np.flatnonzero((rows.view(np.int64) != first).any(axis=0)).tolist():
            if not np.ndim(results[index]):
                results[index] = np.full(lanes, results[index])
            results[index][part] = rows[:, index]
    return results


def _call_once(kernel: Kernel, args: list[Lanes]) -> Sequence[Lanes]:
    """One lane runs as plain Python, which needs no compiling."""
    values = map(np.float64, args)
    records = [
        SimpleNamespace(**{name: next(values) for name in names}) for names in kernel.records
    ]
    try:
        kernel.function(*records)
        pairs = zip(records, kernel.records, strict=True)
        return [np.float64(getattr(record, name)) for record, names in pairs for name in names]
    except (ArithmeticError, ValueError):  # where compiled code gives NaN
        return [np.float64("nan")] * len(args)
    except Exception as error:
        frame = error.__traceback__
        while frame and frame.tb_next:
            frame = frame.tb_next
        where = f"{frame.tb_frame.f_code.co_filename}, line {frame.tb_lineno}" if frame else ""
        problem = str(error).replace("'types.SimpleNamespace' object", "the record")
        raise InputError(f"{where}: {type(error).__name__}: {problem}") from None
