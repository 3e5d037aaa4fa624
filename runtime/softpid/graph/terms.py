"""Terms: the expressions that blocks are wired from.

A block's `build` does arithmetic on terms instead of numbers. The engine evaluates the resulting
graph to find the state of rest, and compiles it into the scan.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import TypeAlias, TypeVar

import numpy as np

from softpid.graph.arrays import Lanes
from softpid.graph.operations import ARITHMETIC, Op

Value: TypeAlias = "Term | float"

_T = TypeVar("_T")


class Term:
    """A node of the graph. Truth values are the numbers 0 and 1."""

    __slots__ = ("args", "data", "op")
    __array_ufunc__ = None

    def __init__(self, op: Op, args: tuple[Term, ...] = (), data: object = None) -> None:
        self.op = op
        self.args = args
        self.data = data

    def __bool__(self) -> bool:
        raise TypeError("a term has no value yet; use select()")

    def holding(self, kind: type[_T]) -> _T:
        """Its `data`, whose kind follows from its operation."""
        assert isinstance(self.data, kind)
        return self.data

    @property
    def number(self) -> float:
        """Of a constant."""
        return self.holding(float)

    def is_constant(self, value: float) -> bool:
        return self.op is Op.CONSTANT and self.data == value

    def __add__(self, other: Value) -> Term:
        return apply(Op.ADD, self, other)

    def __radd__(self, other: Value) -> Term:
        return apply(Op.ADD, other, self)

    def __sub__(self, other: Value) -> Term:
        return apply(Op.SUB, self, other)

    def __rsub__(self, other: Value) -> Term:
        return apply(Op.SUB, other, self)

    def __mul__(self, other: Value) -> Term:
        return apply(Op.MUL, self, other)

    def __rmul__(self, other: Value) -> Term:
        return apply(Op.MUL, other, self)

    def __truediv__(self, other: Value) -> Term:
        return apply(Op.DIV, self, other)

    def __rtruediv__(self, other: Value) -> Term:
        return apply(Op.DIV, other, self)

    def __neg__(self) -> Term:
        return apply(Op.MUL, -1.0, self)

    def __abs__(self) -> Term:
        return apply(Op.ABS, self)

    def __lt__(self, other: Value) -> Term:
        return apply(Op.LESS, self, other)

    def __le__(self, other: Value) -> Term:
        return apply(Op.AT_MOST, self, other)

    def __gt__(self, other: Value) -> Term:
        return apply(Op.LESS, other, self)

    def __ge__(self, other: Value) -> Term:
        return apply(Op.AT_MOST, other, self)

    def equals(self, other: Value) -> Term:
        return apply(Op.EQUAL, self, other)

    def __and__(self, other: Value) -> Term:
        return select(self, other, 0.0)

    def __or__(self, other: Value) -> Term:
        return select(self, 1.0, other)

    def __invert__(self) -> Term:
        return self.equals(0.0)


def term(value: Value) -> Term:
    """A plain number becomes a constant: part of the compiled shape, and folded away."""
    return value if isinstance(value, Term) else Term(Op.CONSTANT, (), float(value))


def apply(op: Op, *values: Value) -> Term:
    args = tuple(map(term, values))
    first, last = args[0], args[-1]
    if all(arg.op is Op.CONSTANT for arg in args):
        with np.errstate(all="ignore"):
            return term(float(ARITHMETIC[op].value(*(arg.data for arg in args))))
    if op is Op.SELECT and first.op is Op.CONSTANT:
        return args[1] if first.data else last
    if op is Op.SELECT and args[1].op is Op.CONSTANT and last.is_constant(args[1].number):
        return last
    if (op in (Op.ADD, Op.SUB) and last.is_constant(0)) or (
        op in (Op.MUL, Op.DIV) and last.is_constant(1)
    ):
        return first
    if (op is Op.ADD and first.is_constant(0)) or (op is Op.MUL and first.is_constant(1)):
        return last
    if op is Op.MUL and (first.is_constant(0) or last.is_constant(0)):
        return term(0.0)
    return Term(op, args)


def select(condition: Value, if_true: Value, if_false: Value) -> Term:
    return apply(Op.SELECT, condition, if_true, if_false)


def pick(index: Term, values: Sequence[Term]) -> Term:
    """The value at a position, or the last one beyond it."""
    value = values[0]
    for position, other in enumerate(values[1:], 1):
        value = select(index >= position, other, value)
    return value


def minimum(a: Value, b: Value) -> Term:
    return select(term(a) < b, a, b)


def maximum(a: Value, b: Value) -> Term:
    return select(term(a) > b, a, b)


def clip(value: Value, low: Value, high: Value) -> Term:
    return minimum(high, maximum(low, value))


class Keep(IntEnum):
    """Which restarts take a cell over."""

    NEVER = 0
    WARM = 1  # after a short outage, if the block is wired as it was
    ALWAYS = 2


class Cell(Term):
    """One number for each lane, kept in the scan's memory.

    `rest` is its first value: a term, taken at rest, or numbers. `next` is what the scan stores
    in it at the end of each tick. A `setting` is written only between ticks, so what depends on
    settings alone is worked out once; it `changes` if events or commands may write it.
    """

    __slots__ = ("changes", "keep", "name", "next", "owner", "rest", "setting")

    def __init__(
        self,
        rest: Term | Lanes | None,
        name: str = "",
        keep: Keep = Keep.WARM,
        *,
        setting: bool = False,
        changes: bool = False,
    ) -> None:
        super().__init__(Op.CELL)
        self.name = name  # under which a checkpoint keeps it
        self.keep = keep
        self.owner = ""
        self.rest = rest
        self.next: Term | None = None
        self.setting = setting
        self.changes = changes


class ContinuousState(Term):
    """A continuous state: d(state)/dt = `rate`, kept within bounds by `limited`.

    With no `rest`, it starts where its rate is zero, searched for from `guess`. An integrator
    has a `drift`, which is zero when its inputs balance. Only a `stable` state may be computed
    twice, once for now and once for a dead time ago.
    """

    __slots__ = ("drift", "guess", "limited", "owner", "rate", "rest", "stable")

    def __init__(self, rest: Term | None, *, stable: bool = True, guess: float = 0.0) -> None:
        super().__init__(Op.STATE)
        self.rest = rest
        self.guess = guess
        self.stable = stable
        self.rate: Term = term(0.0)
        self.limited: Term = self
        self.drift: Term | None = None
        self.owner = ""


@dataclass(eq=False)
class Goal:
    """How to choose a loop's bias: make `miss` zero at rest, or else use `fallback`."""

    pv: Term
    miss: Term
    low: Term
    high: Term
    fallback: Term


CLOCK = Term(Op.CLOCK)
"""The tick's number, k."""

RUNNING = Term(Op.RUNNING)
"""0 on a tick that was missed: simulated plants move on, while blocks hold their outputs."""

ELAPSED = Term(Op.ELAPSED)
"""In continuous time: how much of the present tick has passed, from 0 to 1."""


def previous(value: Value, name: str, keep: Keep = Keep.WARM) -> Cell:
    """The value one tick ago. This is how a signal may travel against the order of the scan."""
    cell = Cell(term(value), name, keep)
    cell.next = term(value)
    return cell


def at_rest(value: Value) -> Cell:
    """The value at the start of the run, from then on."""
    cell = Cell(term(value), setting=True)
    cell.data = "frozen"  # a linear model treats it as a constant
    return cell


def resting(running: Value, rest: Value) -> Term:
    """`running`, except that the state of rest and the linear model take it to be `rest`."""
    return Term(Op.RESTING, (term(running), term(rest)))


def rarely(condition: Term) -> Term:
    """A condition that seldom holds. While it holds in no lane, what it guards is skipped."""
    return Term(Op.RARELY, (condition,))


def held(value: Term) -> Term:
    """From the scan into continuous time: a zero-order hold."""
    return value if value.op is Op.CONSTANT else Term(Op.HELD, (value,))


def sampled(value: Term) -> Term:
    """From continuous time into the scan, as seen just before this tick's outputs act."""
    return value if value.op is Op.CONSTANT else Term(Op.SAMPLED, (value,))


def delayed(value: Term, seconds: Term) -> Term:
    """A continuous signal, a fixed time ago."""
    return value if seconds.is_constant(0) else Term(Op.DELAYED, (value, seconds))


def lagged(value: Term, seconds: Term) -> Term:
    """A continuous signal through 1/(seconds·s + 1)."""
    if seconds.is_constant(0):
        return value
    state = ContinuousState(value)
    state.rate = (value - state) * (1 / seconds)
    return state
