"""What a term can be. Each arithmetic operation is defined here once, for all that use it."""

import operator
from collections.abc import Callable
from enum import StrEnum, auto
from typing import NamedTuple

import numpy as np

from softpid.graph.arrays import Lanes


class Op(StrEnum):
    ADD = auto()
    SUB = auto()
    MUL = auto()
    DIV = auto()
    FMA = auto()  # a·b + c
    ABS = auto()
    SQRT = auto()
    FLOOR = auto()
    EXP = auto()
    LOG = auto()
    POW = auto()
    REM = auto()  # with the sign of the dividend, as C's fmod
    LESS = auto()
    AT_MOST = auto()
    EQUAL = auto()
    SELECT = auto()

    # What blocks are wired from, beside arithmetic. terms.py explains each where it is made.
    CONSTANT = auto()
    CELL = auto()
    STATE = auto()
    CLOCK = auto()
    RUNNING = auto()
    ELAPSED = auto()
    HELD = auto()
    SAMPLED = auto()
    DELAYED = auto()
    RESTING = auto()
    RARELY = auto()
    CALL = auto()  # of a kernel
    FIELD = auto()  # one result of a call
    UNKNOWN = auto()  # to be found at rest, by its `Goal`
    REFERENCE = auto()  # to another block's signal

    # What the compiler turns those into.
    STEP = auto()
    TAP = auto()  # a held value, seen through a dead time
    SINCE = auto()  # the share of a tick since a tap switched
    PAST = auto()  # a continuous value of the past, interpolated
    REMEMBER = auto()  # a store into a ring
    RECALL = auto()  # a load from one
    SHARED = auto()  # a cell that is the same in every lane
    OPAQUE = auto()  # a term that is rewritten already


class Arithmetic(NamedTuple):
    value: Callable[..., Lanes]
    slopes: Callable[..., tuple[Lanes, ...]]  # by each argument
    llvm: tuple[str, ...]  # {0} is the first argument, and {last} the instruction before


def _test(compare: np.ufunc, code: str) -> Arithmetic:
    llvm = f"fcmp {code} double {{0}}, {{1}}", "select i1 {last}, double 1.0, double 0.0"
    return Arithmetic(lambda a, b: compare(a, b) * 1.0, lambda a, b: (0, 0), llvm)


def _call(name: str, count: int = 1) -> tuple[str]:
    arguments = ", ".join(f"double {{{i}}}" for i in range(count))
    return (f"call double @llvm.{name}.f64({arguments})",)


ARITHMETIC = {
    Op.ADD: Arithmetic(operator.add, lambda a, b: (1, 1), ("fadd double {0}, {1}",)),
    Op.SUB: Arithmetic(operator.sub, lambda a, b: (1, -1), ("fsub double {0}, {1}",)),
    Op.MUL: Arithmetic(operator.mul, lambda a, b: (b, a), ("fmul double {0}, {1}",)),
    Op.DIV: Arithmetic(np.divide, lambda a, b: (1 / b, -a / b**2), ("fdiv double {0}, {1}",)),
    Op.FMA: Arithmetic(lambda a, b, c: a * b + c, lambda a, b, c: (b, a, 1), _call("fmuladd", 3)),
    Op.ABS: Arithmetic(np.abs, lambda a: (np.sign(a),), _call("fabs")),
    Op.SQRT: Arithmetic(np.sqrt, lambda a: (0.5 / np.sqrt(a),), _call("sqrt")),
    Op.FLOOR: Arithmetic(np.floor, lambda a: (0,), _call("floor")),
    Op.EXP: Arithmetic(np.exp, lambda a: (np.exp(a),), _call("exp")),
    Op.LOG: Arithmetic(np.log, lambda a: (1 / a,), _call("log")),
    Op.POW: Arithmetic(
        np.power, lambda a, b: (b * np.power(a, b - 1), np.power(a, b) * np.log(a)), _call("pow", 2)
    ),
    Op.REM: Arithmetic(np.fmod, lambda a, b: (1, -np.trunc(a / b)), ("frem double {0}, {1}",)),
    Op.LESS: _test(np.less, "olt"),
    Op.AT_MOST: _test(np.less_equal, "ole"),
    Op.EQUAL: _test(np.equal, "oeq"),
    Op.SELECT: Arithmetic(
        lambda condition, a, b: np.asarray(np.where(condition != 0, a, b), float)[()],
        lambda condition, a, b: (0, condition != 0, condition == 0),
        ("fcmp une double {0}, 0.0", "select i1 {last}, double {1}, double {2}"),
    ),
}
