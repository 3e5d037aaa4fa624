"""Algebra on rational functions of s with dead time, kept in the factors they were written in."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import zip_longest
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

MAX_ORDER = 40
MAX_BRANCHES = 16

Coefficient: TypeAlias = float | NDArray[np.float64]  # an array has a value for each run of a sweep
Polynomial = tuple[Coefficient, ...]  # lowest power first
S: Polynomial = (0.0, 1.0)


def is_zero(value: Coefficient) -> bool:
    return value == 0 if isinstance(value, float) else not np.any(value)


def product(factors: Iterable[Polynomial]) -> Polynomial:
    def times(a: Polynomial, b: Polynomial) -> Polynomial:
        result: list[Coefficient] = [0.0] * (len(a) + len(b) - 1)
        for i, x in enumerate(a):
            for j, y in enumerate(b):
                result[i + j] = result[i + j] + x * y
        return tuple(result)

    return reduce(times, factors, (1.0,))


def divide(a: Polynomial, b: Polynomial) -> tuple[Polynomial, Polynomial]:
    """The quotient and remainder of a / b."""
    rest = list(a)
    quotient = []
    while len(rest) >= len(b):
        quotient.append(rest.pop() / b[-1])
        for i, coefficient in enumerate(b[:-1], len(rest) - len(b) + 1):
            rest[i] = rest[i] - quotient[-1] * coefficient
    return tuple(reversed(quotient)), tuple(rest)


def is_stable(factor: Polynomial) -> bool:
    """Whether no root lies to the right of the imaginary axis, in any run."""
    if len(factor) <= 3:
        return all(np.all(coefficient >= 0) for coefficient in factor)
    lanes = np.column_stack(np.broadcast_arrays(*factor))
    if not np.isfinite(lanes).all():
        return False
    return all(
        np.roots(lane[::-1]).real.max(initial=0) <= 1e-12 for lane in np.unique(lanes, axis=0)
    )


def series(top: Polynomial, bottom: Polynomial, delay: Coefficient, count: int) -> Polynomial:
    """The first terms of top · exp(-delay·s) / bottom about s = 0, where bottom is 1."""
    late = tuple((-delay) ** power / math.factorial(power) for power in range(count))
    terms: list[Coefficient] = []
    for value in product([top, late])[:count]:
        terms.append(value - sum(a * b for a, b in zip(bottom[1:], terms[::-1], strict=False)))
    return tuple(terms)


def leading(parts: Sequence[tuple[int, Polynomial]]) -> tuple[int, Coefficient]:
    """Of a sum of series, each over a power of s: the power that is left, and its coefficient."""
    for power in range(max(power for power, _ in parts), -1, -1):
        terms = [found[own - power] for own, found in parts if own >= power]
        each = np.array(np.broadcast_arrays(*terms))
        if np.any(np.abs(each.sum(0)) > 1e-9 * np.abs(each).sum(0)):
            break
    return power, sum(terms)


def order(factors: Iterable[Polynomial]) -> int:
    return sum(len(factor) - 1 for factor in factors)


@dataclass(frozen=True)
class Branch:
    """gain · Π zeros / Π poles · exp(-delay·s). Each factor is `S` or has a constant term of 1."""

    gain: Coefficient
    zeros: tuple[Polynomial, ...] = ()
    poles: tuple[Polynomial, ...] = ()
    delay: Coefficient = 0.0

    def __mul__(self, other: "Branch") -> "Branch":
        zeros, poles = [*self.zeros, *other.zeros], [*self.poles, *other.poles]
        if max(order(zeros), order(poles)) > MAX_ORDER:
            raise ValueError(f"the order is above the limit of {MAX_ORDER}")
        if poles:  # a zero hides an unstable pole, but that still grows
            zeros = [zero for zero in zeros if not (is_stable(zero) and _take(poles, zero))]
        return Branch(self.gain * other.gain, (*zeros,), (*poles,), self.delay + other.delay)

    def inverse(self) -> "Branch":
        if np.any(self.gain == 0):
            raise ValueError("it divides by zero")
        return Branch(1 / self.gain, self.poles, self.zeros, -self.delay)

    @property
    def integrators(self) -> int:
        return sum(factor is S for factor in self.poles)

    def series(self, top: Polynomial) -> Polynomial:
        """Of its lags and dead time under `top`, as far as its integrators reach."""
        lags = product(factor for factor in self.poles if factor is not S)
        return series(top, lags, self.delay, self.integrators + 1)

    @property
    def numerator(self) -> Polynomial:
        return product([(self.gain,), *self.zeros])

    @property
    def denominator(self) -> Polynomial:
        return product(self.poles)


def integrators_cancel(branches: Sequence[Branch]) -> bool:
    """Whether a sum of integrating branches has a steady state, as a moving average has."""
    if sum(branch.integrators > 0 for branch in branches) < 2:
        return False
    return not leading([(b.integrators, b.series(b.numerator)) for b in branches])[0]


def _take(factors: list[Polynomial], wanted: Polynomial) -> bool:
    """Remove one factor equal to `wanted`, if there is one."""
    for i, factor in enumerate(factors):
        if len(factor) == len(wanted) and all(map(np.array_equal, factor, wanted)):
            del factors[i]
            return True
    return False


def _factored(polynomial: Polynomial) -> Branch:
    powers = [i for i, coefficient in enumerate(polynomial) if not is_zero(coefficient)]
    if not powers:
        return Branch(0.0)
    lowest, *others = polynomial[powers[0] : powers[-1] + 1]
    factor = [(1.0, *(other / lowest for other in others))] if others else []
    return Branch(lowest, (*factor, *[S] * powers[0]))


def add(branches: list[Branch], new: Branch) -> list[Branch]:
    """A sum of branches, in which those of equal dead time share a denominator."""
    for i, old in enumerate(branches):
        if np.array_equal(old.delay, new.delay):
            only_old = list(old.poles)
            only_new = [pole for pole in new.poles if not _take(only_old, pole)]
            left = product([old.numerator, *only_new])
            right = product([new.numerator, *only_old])
            top = _factored(tuple(a + b for a, b in zip_longest(left, right, fillvalue=0.0)))
            joined = top * Branch(1.0, (), (*old.poles, *only_new), old.delay)
            return [*branches[:i], joined, *branches[i + 1 :]]
    if len(branches) == MAX_BRANCHES:
        raise ValueError(f"it has more than {MAX_BRANCHES} different dead times")
    return [*branches, new]


def multiply(left: list[Branch], right: list[Branch]) -> list[Branch]:
    return reduce(add, (a * b for a in left for b in right), [])
