"""Read a transfer function as a textbook writes it: `2(3s+1) exp(-4s) / ((5s+1)(s+1)^2)`."""

import re
from collections.abc import Mapping
from functools import lru_cache, reduce

import numpy as np

from softpid_plants.rational import MAX_ORDER, Branch, Coefficient, S, add, is_zero, multiply, order

MAX_LENGTH = 2000
MAX_NESTING = 30

_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "·": "*", "⋅": "*", "×": "*", "[": "(", "]": ")", "{": "(", "}": ")"}
    | {raised: f"^{power}" for power, raised in enumerate("²³⁴⁵⁶⁷⁸⁹", 2)}
)
_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*|\*\*|\S")
_MINUS = [Branch(-1.0)]


def parse(
    text: str, constants: Mapping[str, Coefficient] | None = None, *, proper: bool = True
) -> list[Branch]:
    """The transfer function as a sum of branches, one for each dead time.

    Raises ValueError, saying what to mend, for text that is not a causal transfer function.
    """
    try:
        if len(text) > MAX_LENGTH:
            raise ValueError(f"it is longer than the limit of {MAX_LENGTH} characters")
        with np.errstate(all="ignore"):
            branches = _Parser(text, constants or {}).whole()
            for branch in branches:
                _check(branch, proper)
    except ValueError as error:
        shown = text if len(text) <= 80 else text[:77] + "..."
        raise ValueError(f"cannot use the transfer function {shown!r}: {error}") from None
    return branches


def read_path(text: str, constants: Mapping[str, Coefficient]) -> list[Branch]:
    """As `parse`, but remembered, as a config is checked again after each change."""
    plain = tuple((name, value) for name, value in constants.items() if isinstance(value, float))
    return list(_read_once(text, plain)) if len(plain) == len(constants) else parse(text, constants)


@lru_cache(2**15)  # more than a config has plants
def _read_once(text: str, constants: tuple[tuple[str, float], ...]) -> list[Branch]:
    return parse(text, dict(constants))


def _check(branch: Branch, proper: bool) -> None:
    numbers = (*branch.numerator, *branch.denominator, branch.delay)
    if not all(np.all(np.isfinite(n)) for n in numbers) or np.any(branch.denominator[-1] == 0):
        raise ValueError("a coefficient is too large or too small to compute with")
    if np.any(branch.delay < 0):
        raise ValueError("its dead time is negative; write a delay as exp(-2s), above the line")
    if proper and order(branch.zeros) > order(branch.poles):
        raise ValueError(
            f"it is improper (order {order(branch.zeros)} over order {order(branch.poles)}); "
            "add a lag to the denominator"
        )


class _Parser:
    """Recursive descent: sum > product > power > atom."""

    def __init__(self, text: str, constants: Mapping[str, Coefficient]) -> None:
        self.tokens = [*_TOKEN.findall(text.translate(_TYPOGRAPHY)), ""]
        self.position = 0
        self.depth = 0
        self.constants = constants

    @property
    def next(self) -> str:
        return str(self.tokens[self.position])

    def take(self, *wanted: str) -> str:
        token = self.next
        if token not in wanted:
            return ""
        self.position += 1
        return token

    def unexpected(self, wanted: str) -> ValueError:
        if self.next == ",":
            return ValueError("write decimals with a point, as in 2.5, not a comma")
        before = "".join(self.tokens[: self.position])[-20:]
        where = f"after {before!r}" if before else ""
        found = repr(self.next) if self.next else "the end"
        return ValueError(f"expected {wanted} {where}, found {found}")

    def whole(self) -> list[Branch]:
        value = self.sum()
        if self.next:
            raise self.unexpected("an operator")
        return value

    def sum(self) -> list[Branch]:
        value = self.product()
        while self.next in ("+", "-"):
            value = reduce(add, self.product(), value)
        return value

    def product(self) -> list[Branch]:
        value = self.signed()
        divided = False
        while True:
            if self.take("*"):
                value, divided = multiply(value, self.signed()), False
            elif self.take("/"):
                value, divided = multiply(value, _inverse(self.signed())), True
            elif self.next == "(" or self.next[:1].isalpha():
                if divided and self.next.lower() not in ("exp", "e"):
                    raise ValueError(
                        "a/b(c) is ambiguous; put the whole denominator in brackets, "
                        "as in 1/((2s+1)(3s+1)) or 1/(5s)"
                    )
                value = multiply(value, self.power())
            else:
                return value

    def signed(self) -> list[Branch]:
        negative = False
        while sign := self.take("+", "-"):
            negative ^= sign == "-"
        return multiply(_MINUS, self.power()) if negative else self.power()

    def power(self) -> list[Branch]:
        base = self.atom()
        if not self.take("^", "**"):
            return base
        sign = -1 if self.take("-") else 1
        exponent, *others = self.atom()
        plain = not (others or exponent.zeros or exponent.poles) and is_zero(exponent.delay)
        power = sign * float(exponent.gain) if plain and not np.ndim(exponent.gain) else np.nan
        if abs(power) not in range(MAX_ORDER + 1):
            raise ValueError(f"a power must be a whole number up to {MAX_ORDER}")
        factor = base if power >= 0 else _inverse(base)
        return reduce(multiply, [factor] * int(abs(power)), [Branch(1.0)])

    def atom(self) -> list[Branch]:
        token = self.next
        if token == "(":
            return self.bracket()
        if re.match(r"\.?[0-9]", token):
            self.position += 1
            return [Branch(float(token))]
        if not token[:1].isalpha():
            raise self.unexpected("a number, s or a bracket")
        self.position += 1
        if token in self.constants:
            return [Branch(self.constants[token])]
        if token.lower() == "s":
            return [Branch(1.0, (S,))]
        if token.lower() == "exp" or (token.lower() == "e" and self.take("^", "**")):
            return self.dead_time()
        if token.lower() in ("sexp", "se"):
            raise ValueError("put a space or * between s and the exponential")
        known = ", ".join(["s", "exp", *self.constants])
        raise ValueError(f"unknown name {token!r}; the names here are {known}")

    def bracket(self) -> list[Branch]:
        if not self.take("("):
            raise self.unexpected("'('")
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise ValueError(f"brackets are nested deeper than the limit of {MAX_NESTING}")
        value = self.sum()
        if not self.take(")"):
            raise self.unexpected("')'")
        self.depth -= 1
        return value

    def dead_time(self) -> list[Branch]:
        power, *others = self.bracket()
        linear = len(power.zeros) == 1 and power.zeros[0] is S and not power.poles
        if others or not is_zero(power.delay) or not (linear or is_zero(power.gain)):
            raise ValueError("an exponential must be a dead time, as in exp(-2.5s)")
        return [Branch(1.0, delay=0.0 - power.gain)]


def _inverse(value: list[Branch]) -> list[Branch]:
    if len(value) > 1:
        raise ValueError("a sum with dead time cannot be a denominator; wire a recycle instead")
    return [value[0].inverse()]
