"""Small faults in the controller, the alarms, the safe state and the restart, made in memory."""

import ast
import copy
import dataclasses
import importlib
import sys
from collections import Counter
from functools import cache, reduce
from pathlib import Path
from types import CodeType, ModuleType
from typing import NamedTuple

import numpy as np

from softpid.graph.kernel import Unit

# Each module, and after it the names in it to mutate, if not all.
AREAS = {
    "controller": ["blocks.loop.pid", "blocks.loop.modes", "blocks.loop.pid_records State"],
    "alarms": [
        "blocks.guards.alarms State step button",
        "blocks.guards.response",
        "blocks.guards.protection",
    ],
    "safe state": ["live.safe", "live.operator.outage", "blocks.standstill"],
    "restart": [
        "history.resume.carry",
        "history.resume.restart",
        "history.resume.flows",
        "blocks.loop.loop Loop.restarted Loop._take_up Loop._wait_in_manual Loop.awaiting",
        "blocks.library.program Program.restarted Program.awaiting",
    ],
}
KERNELS = (
    "softpid.blocks.loop.pid",
    "softpid.blocks.loop.modes",
    "softpid.blocks.guards.alarms",
    "softpid.blocks.guards.response",
)
_PAIRS = [
    *((ast.Lt, ast.LtE), (ast.Gt, ast.GtE), (ast.Eq, ast.NotEq), (ast.Is, ast.IsNot)),
    *((ast.In, ast.NotIn), (ast.Add, ast.Sub), (ast.Mult, ast.Div), (ast.And, ast.Or)),
    (ast.BitAnd, ast.BitOr),
]
_OTHER = {a: b for pair in _PAIRS for a, b in (pair, pair[::-1])}
_OTHER_CALL = {"min": "max", "max": "min", "any": "all", "all": "any"}


class Mutant(NamedTuple):
    key: str  # "module.function: what changes", which outlasts edits elsewhere
    area: str
    module: ModuleType
    name: str
    old: ast.AST
    new: ast.AST

    @property
    def line(self):
        return line_at(self.module.__file__, self.old.lineno)

    def apply(self):
        """For good, so call it in a fork."""
        install(self.module, _Replace(self.old, self.new).visit(_tree(self.module)), self.name)


def line_at(file, number):
    return f"{Path(file).stem}: {_lines(file)[number - 1].strip()}"


@cache
def _lines(file):
    return Path(file).read_text(encoding="utf-8").splitlines()


@cache
def _tree(module):
    return ast.parse("\n".join(_lines(module.__file__)))


def every_mutant():
    seen = Counter()
    for area, targets in AREAS.items():
        for path, *only in map(str.split, targets):
            module = importlib.import_module(f"softpid.{path}")
            for name, part in _parts(_tree(module)):
                for old, new, change in _mutations(part) if name in only or not only else ():
                    key = f"{path.rpartition('.')[2]}.{name.rpartition('.')[2]}: {change}"
                    seen[key] += 1
                    key += f" #{seen[key]}" if seen[key] > 1 else ""
                    yield Mutant(key, area, module, name, old, new)


def _parts(tree):
    """Functions, methods, constants, and the first values of a kernel's state."""
    for node in tree.body:
        if isinstance(node, ast.Assign) and not isinstance(node.value, ast.Subscript):  # a type
            yield ast.unparse(node.targets[0]).strip("()"), node
        elif isinstance(node, ast.FunctionDef):
            yield node.name, node
        elif isinstance(node, ast.ClassDef):
            methods = [one for one in node.body if isinstance(one, ast.FunctionDef)]
            yield from ((f"{node.name}.{method.name}", method) for method in methods)
            if node.name.endswith("State") and not methods:
                yield node.name, node


def _walk(node, parent=None):
    """Each node with its parent, but for messages, annotations and signatures."""
    is_log = isinstance(node, ast.Call) and ast.unparse(node.func).startswith("log.")
    if isinstance(node, ast.JoinedStr | ast.arguments) or is_log:
        return
    yield node, parent
    for field, value in ast.iter_fields(node):
        if field not in ("annotation", "returns", "decorator_list", "exc"):
            for child in value if isinstance(value, list) else [value]:
                if isinstance(child, ast.AST):
                    yield from _walk(child, node)


def _mutations(part):
    bound = set()
    for node, parent in _walk(part):
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            bound.add(node.id)
        if parent and _can_drop(node, bound):
            yield node, ast.Pass(), f"drop {_text(node)}"
        tests = [node.test] if isinstance(node, ast.If | ast.IfExp) else getattr(node, "ifs", [])
        for test in tests:
            yield test, ast.Constant(True), f"always {_text(test)}"
            yield test, ast.Constant(False), f"never {_text(test)}"
        for new, change in _variants(node):
            around = parent if isinstance(node, ast.Constant) else node
            yield node, new, f"{change} in {_text(around)}"


def _can_drop(node, bound):
    """Not where that could only give a NameError or a missing result, which proves nothing."""
    match node:
        case ast.Assign(targets=targets):
            names = [n for target in targets for n in ast.walk(target) if isinstance(n, ast.Name)]
            return all(name.id in bound for name in names if isinstance(name.ctx, ast.Store))
        case ast.Expr(value=value):
            return not isinstance(value, ast.Constant)
        case ast.Return(value=value):
            return value is None
    return isinstance(node, ast.AugAssign | ast.Raise | ast.Break | ast.Continue)


def _variants(node):
    def but(**fields):
        new = copy.copy(node)
        vars(new).update(fields)
        return new

    def without(items, i):
        return items[:i] + items[i + 1 :]

    if other := _OTHER.get(type(getattr(node, "op", None))):
        yield but(op=other()), other.__name__
    match node:
        case ast.Compare(ops=ops):
            for i, other in enumerate(_OTHER[type(op)] for op in ops):
                yield but(ops=[*ops[:i], other(), *ops[i + 1 :]]), other.__name__
        case ast.BoolOp(values=values):
            for i, value in enumerate(values):
                rest = without(values, i)
                yield but(values=rest) if rest[1:] else rest[0], f"no {_text(value, 30)}"
        case ast.Dict(keys=keys, values=values) if len(keys) > 1:
            for i, key in enumerate(keys):
                new = but(keys=without(keys, i), values=without(values, i))
                yield new, f"no {_text(key or values[i], 30)}"
        case ast.UnaryOp(operand=operand):
            yield operand, f"no {type(node.op).__name__}"
        case ast.Constant(value=bool(value)):
            yield ast.Constant(not value), str(not value)
        case ast.Constant(value=int(value) | float(value)):
            new = value - 1 if value == 1 else value + 1
            yield ast.Constant(new), f"{value:g} to {new:g}"
        case ast.Call(func=ast.Name(id=name)) if name in _OTHER_CALL:
            yield but(func=ast.Name(_OTHER_CALL[name], ast.Load())), _OTHER_CALL[name]
        case ast.Call(func=ast.Name(id="clamp" | "abs" as name), args=args):
            yield args[0], f"no {name}"


def _text(node, most=50):
    return ast.unparse(node).partition("\n")[0][:most].strip()


@dataclasses.dataclass
class _Replace(ast.NodeTransformer):
    old: ast.AST
    new: ast.AST

    def visit(self, node):
        return ast.copy_location(self.new, node) if node is self.old else self.generic_visit(node)


class _DivideAsCompiled(ast.NodeTransformer):
    """By zero, a compiled kernel gets infinity or NaN, and no exception."""

    def visit_BinOp(self, node):
        self.generic_visit(node)
        if not isinstance(node.op, ast.Div):
            return node
        call = ast.Call(ast.Name("_divide", ast.Load()), [node.left, node.right], [])
        return ast.copy_location(call, node)


def _divide(a, b):
    return a / b if b else float(np.float64(a) / b)


def prepare_kernels():
    """Have them compute in Python what they do when compiled."""
    for module in map(importlib.import_module, KERNELS):
        for node in _tree(module).body:
            if isinstance(node, ast.FunctionDef):
                install(module, copy.deepcopy(_tree(module)), node.name)


def install(module, tree, name):
    """Change the very object, since other modules have imported it by name."""
    if module.__name__ in KERNELS:
        tree, module._divide = _DivideAsCompiled().visit(tree), _divide
    part = dict(_parts(ast.fix_missing_locations(tree)))[name]
    if isinstance(part, ast.FunctionDef):
        function = reduce(getattr, name.split("."), module)
        function = getattr(function, "fget", function)
        if function.__closure__:  # it must keep that, even if the mutant has lost its super()
            part.body.insert(0, ast.parse("super").body[0])
        code = compile(tree, module.__file__, "exec")
        for word in name.split("."):
            code = next(c for c in code.co_consts if isinstance(c, CodeType) and c.co_name == word)
        function.__code__ = code
        return
    before = vars(module).get(name)
    exec(compile(ast.Module([part], []), module.__file__, "exec"), vars(module))
    if isinstance(part, ast.ClassDef):
        before.__init__.__defaults__ = vars(module)[name].__init__.__defaults__
        for unit in (v for kernel in KERNELS for v in vars(sys.modules[kernel]).values()):
            if isinstance(unit, Unit):
                vars(unit).pop("defaults", None)
