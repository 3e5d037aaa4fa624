"""From a parsed formula to terms, with the quality of the inputs that its result rests on."""

import ast
from collections.abc import Callable, Mapping
from functools import reduce
from typing import NamedTuple, cast

from softpid.blocks.logic.syntax import spelled
from softpid.blocks.ports import BAD, GOOD, Signal, worst
from softpid.graph.operations import Op
from softpid.graph.terms import Term, apply, clip, maximum, minimum, select, term

_UNDEFINED = BAD + 1  # as 1/0 is; Python would have stopped there


class Result(NamedTuple):
    value: Term
    quality: Term

    @property
    def holds(self) -> Term:
        return self.quality.equals(GOOD) & ~self.value.equals(0.0)


def remainder(a: Term, b: Term) -> Term:
    """With the sign of `b`, as Python's % has."""
    left = apply(Op.REM, a, b)
    return select(~left.equals(0.0) & ~(left < 0).equals(b < 0), left + b, left)


_OPERATORS: dict[type[ast.AST], Callable[[Term, Term], Term]] = {
    ast.Add: lambda a, b: a + b,
    ast.Sub: lambda a, b: a - b,
    ast.Mult: lambda a, b: a * b,
    ast.Div: lambda a, b: a / b,
    ast.FloorDiv: lambda a, b: apply(Op.FLOOR, (a - remainder(a, b)) / b + 0.5),
    ast.Mod: remainder,
    ast.Pow: lambda a, b: apply(Op.POW, a, b),
    ast.Lt: lambda a, b: a < b,
    ast.LtE: lambda a, b: a <= b,
    ast.Gt: lambda a, b: a > b,
    ast.GtE: lambda a, b: a >= b,
    ast.Eq: lambda a, b: a.equals(b),
    ast.NotEq: lambda a, b: ~a.equals(b),
}
_FUNCTIONS: dict[str, Callable[..., Term]] = {
    "abs": abs,
    "sqrt": lambda x: apply(Op.SQRT, x),
    "exp": lambda x: apply(Op.EXP, x),
    "log": lambda x: apply(Op.LOG, x),
    "min": lambda *values: reduce(minimum, values),
    "max": lambda *values: reduce(maximum, values),
    "clamp": clip,
}
_ALWAYS_FINITE = ("abs", "min", "max", "clamp")


def is_flag(node: ast.expr) -> bool:
    """Whether it can only be true or false."""
    if isinstance(node, ast.IfExp):
        return is_flag(node.body) and is_flag(node.orelse)
    if isinstance(node, ast.Constant):
        return isinstance(node.value, bool)
    is_negation = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
    return is_negation or isinstance(node, ast.Compare | ast.BoolOp)


class Evaluation:
    def __init__(
        self, names: Mapping[str, Signal], numbers: Mapping[ast.Constant, Term] | None = None
    ) -> None:
        """`numbers` stand in for constants, so that formulas that differ in those share code."""
        self._names, self._numbers = names, numbers or {}

    def __call__(self, node: ast.expr) -> Result:
        value, quality = self._of(node)
        return Result(value, minimum(quality, BAD))

    def _of(self, node: ast.expr) -> Result:
        match node:
            case ast.Constant():
                return Result(self._numbers.get(node, term(cast(float, node.value))), term(GOOD))
            case ast.Name():
                signal = self._names[spelled(node.id, self._names)]
                return _checked(signal.value, [Result(signal.value, signal.quality)])
            case ast.UnaryOp():
                value, quality = self._of(node.operand)
                signed = -value if isinstance(node.op, ast.USub) else value
                return Result(~value if isinstance(node.op, ast.Not) else signed, quality)
            case ast.BinOp():
                parts = [self._of(node.left), self._of(node.right)]
                return _checked(_OPERATORS[type(node.op)](*(part.value for part in parts)), parts)
            case ast.Call(func=ast.Name(id=name)):
                parts = [self._of(argument) for argument in node.args]
                value = _FUNCTIONS[name.lower()](*(part.value for part in parts))
                if name.lower() in _ALWAYS_FINITE:
                    return Result(value, worst(part.quality for part in parts))
                return _checked(value, parts)
            case ast.IfExp():
                test, yes, no = self._of(node.test), self._of(node.body), self._of(node.orelse)
                quality = worst([test.quality, select(test.value, yes.quality, no.quality)])
                return Result(select(test.value, yes.value, no.value), quality)
            case ast.BoolOp():
                return _joined([*map(self._of, node.values)], is_and=isinstance(node.op, ast.And))
        assert isinstance(node, ast.Compare)
        parts = [self._of(part) for part in (node.left, *node.comparators)]
        pairs = zip(node.ops, parts, parts[1:], strict=False)
        tests = [
            Result(_OPERATORS[type(op)](a.value, b.value), worst([a.quality, b.quality]))
            for op, a, b in pairs
        ]
        return _joined(tests, is_and=True)


def _checked(value: Term, parts: list[Result]) -> Result:
    """At each step, as a comparison further on would hide what is not finite."""
    quality = worst(part.quality for part in parts)
    return Result(value, select(abs(value) < 1e300, quality, _UNDEFINED))


def _joined(parts: list[Result], *, is_and: bool) -> Result:
    """A good part that settles the matter does so wherever it stands: one probe that is too hot
    counts, though another is dead."""
    value, quality = ~parts[-1].value.equals(0.0), parts[-1].quality
    for part in reversed(parts[:-1]):
        is_settled = part.value.equals(0.0) if is_and else ~part.value.equals(0.0)
        rest_settles = ~quality & (~value if is_and else value)
        own = select(rest_settles & (part.quality < _UNDEFINED), GOOD, part.quality)
        quality = maximum(own, select(is_settled & ~part.quality, GOOD, quality))
        value = select(is_settled, float(not is_and), value)
    return Result(value, quality)
