"""Transfer functions as zeros, poles, a gain and a dead time: their response, and their text."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from operator import mul

import numpy as np
from numpy.typing import NDArray

from softpid.analysis.lti.exchange import TransferText
from softpid.errors import InputError
from softpid.graph.arrays import Array
from softpid_plants.notation import parse
from softpid_plants.rational import Polynomial, leading, series
from softpid_plants.systems import as_text

Complex = NDArray[np.complex128]
Response = Callable[[Complex], Complex]
Roots = tuple[complex, ...]

ALIASES = 3  # on each side, for the later passes of a recycle


@dataclass(frozen=True)
class Zpk:
    """gain · Π f(zero) / Π f(pole) · exp(-delay·s), where f(r) = 1 - s/r, and f(0) = s.

    A `held` path passes the output's hold, so without dead time the sample of the same tick
    does not see it yet.
    """

    gain: float
    zeros: Roots = ()
    poles: Roots = ()
    delay: float = 0.0
    held: bool = True

    def __call__(self, s: Complex) -> Complex:
        value: Complex = np.exp(-self.delay * s).astype(complex) * self.gain
        for index in range(max(len(self.poles), len(self.zeros))):  # in turns, against overflow
            for zero in self.zeros[index : index + 1]:
                value = value * (1 - s / zero if zero else s)
            for pole in self.poles[index : index + 1]:
                value = value / (1 - s / pole if pole else s)
        return value

    def __mul__(self, other: "Zpk") -> "Zpk":
        zeros, poles = [], [*self.poles, *other.poles]
        for zero in (*self.zeros, *other.zeros):
            twin = next((p for p in poles if abs(p - zero) <= 1e-7 * abs(zero)), None)
            if twin is None or twin.real > 0:  # a zero hides an unstable pole, but it still grows
                zeros.append(zero)
            else:
                poles.remove(twin)
        delay, held = self.delay + other.delay, self.held or other.held
        return Zpk(self.gain * other.gain, tuple(zeros), tuple(poles), delay, held)

    def inverse(self) -> "Zpk":
        return Zpk(1 / self.gain, self.poles, self.zeros, -self.delay, self.held)

    @property
    def integrators(self) -> int:
        return self.poles.count(0) - self.zeros.count(0)

    def series(self) -> Polynomial:
        """About s = 0, without its integrators, and as far as they reach."""
        top, bottom = (tuple(expanded([*filter(None, r)])[::-1]) for r in (self.zeros, self.poles))
        terms = series(top, bottom, self.delay, self.integrators + 1)
        return tuple(self.gain * term for term in terms)

    def sampled(self, s: Complex, tick: float) -> Complex:
        """The pulse transfer function at z = exp(s·tick), behind a zero-order hold."""
        whole, fraction = divmod(self.delay / tick + 1e-9, 1.0)
        fraction = fraction - 1e-9 if fraction > 2e-9 else 0.0
        phi, new, old, output, direct = _discretised(self.zeros, self.poles, tick, fraction)
        growth, back = np.expm1(s * tick), np.exp(-s * tick)
        states: list[Complex] = []  # plain sums: for so few terms, BLAS threads only spin
        for i, pole in enumerate(sorted(self.poles, key=abs)):
            drive = new[i] + old[i] * back + sum(map(mul, phi[i], states))
            states.append(drive / (growth - np.expm1(pole * tick)))
        is_late = fraction or (self.held and whole < 1)
        value = sum(map(mul, output, states)) + direct * (back if is_late else 1)
        return np.asarray(self.gain * value * np.exp(-s * tick * whole))

    def text(self, digits: int = 5) -> str:
        """As `--tf` and a transfer plant read it."""
        top, bottom = _factors(self.zeros, digits), _factors(self.poles, digits)
        text = f"{self.gain:.{digits}g}" + "".join(top)
        if self.delay:
            text += f" exp(-{_times(self.delay, digits)}s)"
        text = text.removeprefix("1 ")
        if not bottom:
            return text
        alone = len(bottom) == 1
        return f"{text}/{bottom[0].strip()}" if alone else f"{text}/({''.join(bottom).strip()})"


def expanded(roots: Sequence[complex]) -> Array:
    """Π f(root), from the highest power down."""
    return np.atleast_1d(np.real(np.poly(roots) / np.prod([-root for root in roots if root])))


@lru_cache(256)
def _discretised(zeros: Roots, poles: Roots, tick: float, fraction: float) -> tuple[Complex, ...]:
    """Φ, the Γ of the new input and of the old one, C and D, for a chain of first-order sections.

    The chain's matrix is triangular, so a response needs no matrix inverse.
    """
    from scipy.linalg import expm

    n = len(poles)
    matrix = np.zeros((n + 1, n + 1), complex)  # [[A, B], [0, 0]]
    signal = np.eye(n + 1, dtype=complex)[n]  # between two sections, from the states and the input
    waiting = sorted(zeros, key=abs, reverse=True)
    for i, pole in enumerate(sorted(poles, key=abs)):
        state = np.eye(n + 1)[i]
        matrix[i] = -pole * (signal - state) if pole else signal / tick
        signal = state.astype(complex)
        if waiting:
            zero = waiting.pop()
            signal = state - matrix[i] / zero if zero else matrix[i].copy()
        signal = signal if pole else signal * tick
    whole = expm(matrix * tick).astype(np.complex128)
    new = (expm(matrix * tick * (1 - fraction)).astype(np.complex128) if fraction else whole)[:n, n]
    return whole[:n, :n], new, whole[:n, n] - new, signal[:n], signal[n]


def _factors(roots: Iterable[complex], digits: int) -> list[str]:
    counts: dict[str, int] = {}
    for root in sorted(roots, key=abs):
        if not root:
            text = " s"
        elif abs(root.imag) < 1e-3 * abs(root):
            text = f"({_times(-1 / root.real, digits)}s+1)"
        elif root.imag > 0:
            middle = -2 * root.real / abs(root) ** 2
            damping = f"{'-' if middle < 0 else '+'}{_times(abs(middle), digits)}s"
            shown = damping if abs(root.real) > 1e-9 * abs(root) else ""
            text = f"({_times(abs(root) ** -2, digits)}s^2{shown}+1)"
        else:
            continue
        counts[text] = counts.get(text, 0) + 1
    return [f"{text}^{count}" if count > 1 else text for text, count in counts.items()]


def _times(coefficient: float, digits: int) -> str:
    text = f"{coefficient:.{digits}g}"
    return {"1": "", "-1": "-"}.get(text, text)


@dataclass(frozen=True)
class ZpkSum:
    """A sum of paths. With a recycle through dead time there are endlessly many: `paths` are
    then those of the first pass, and `whole` gives the response of all."""

    paths: tuple[Zpk, ...] = ()
    whole: Response | None = field(default=None, compare=False)

    def __bool__(self) -> bool:
        return bool(self.paths)

    def __call__(self, s: Complex, tick: float | None = None) -> Complex:
        """The response at s or, with a tick, that of the sampled plant at z = exp(s·tick)."""
        value = self._summed(s, tick)
        if self.integrators or not any(path.integrators > 0 for path in self.paths):
            return value
        # The paths' integrators cancel, and near rest that leaves only rounding.
        near = np.abs(s) < 1e-5 * min(map(abs, self.corners), default=1.0)
        return np.where(near, self._leading[1], value)

    def _summed(self, s: Complex, tick: float | None) -> Complex:
        if tick is None:
            return self.whole(s) if self.whole else self._first_pass(s)
        value = sum((path.sampled(s, tick) for path in self.paths), np.zeros_like(s))
        if not self.whole:
            return value
        # Later passes are smooth, so a few aliases do, and only near the sampling frequency.
        later = (self.whole(s) - self._first_pass(s)) / s
        fast = np.abs(s) * tick > 0.05
        if fast.any():
            images = s[fast][:, None] + 2j * math.pi / tick * np.r_[-ALIASES:0, 1 : ALIASES + 1]
            later[fast] += ((self.whole(images) - self._first_pass(images)) / images).sum(-1)
        return np.asarray(value - np.expm1(-s * tick) / tick * later)

    def _first_pass(self, s: Complex) -> Complex:
        return sum((path(s) for path in self.paths), np.zeros_like(s))

    def __add__(self, other: "ZpkSum") -> "ZpkSum":
        whole = (lambda s: self(s) + other(s)) if self.whole or other.whole else None
        return ZpkSum(self.paths + other.paths, whole)

    def times(self, factor: Zpk) -> "ZpkSum":
        whole = self.whole
        paths = tuple(path * factor for path in self.paths)
        return ZpkSum(paths, (lambda s: whole(s) * factor(s)) if whole else None)

    @property
    def single(self) -> Zpk | None:
        """The one path, if that is all there is."""
        return self.paths[0] if len(self.paths) == 1 and not self.whole else None

    @property
    def delay(self) -> float:
        return max((path.delay for path in self.paths), default=0.0)

    @property
    def corners(self) -> list[complex]:
        """The poles and zeros, and the frequencies at which dead time begins to tell."""
        roots = [root for path in self.paths for root in (*path.zeros, *path.poles)]
        return [*filter(None, roots), *(-1 / path.delay for path in self.paths if path.delay)]

    @property
    def steady_gain(self) -> float:
        """The gain at rest or, past integrators, the slope."""
        low = np.array([1e-9 * min(map(abs, self.corners), default=1.0)], complex)
        if self.whole:
            return float((self(low) * low**self.integrators).real[0])
        return self._leading[1]

    @property
    def integrators(self) -> int:
        return self._leading[0]

    @cached_property
    def _leading(self) -> tuple[int, float]:
        most = max((path.integrators for path in self.paths), default=0)
        if most <= 0 or len(self.paths) == 1:
            return most, sum(path.gain for path in self.paths if path.integrators == most)
        power, gain = leading(
            [(p.integrators, p.series()) for p in self.paths if p.integrators >= 0]
        )
        return power, float(gain)

    def text(self, digits: int = 5) -> TransferText:
        return TransferText(self._text(digits), self._text(17))

    def _text(self, digits: int) -> str:
        text = " + ".join(path.text(digits) for path in self.paths).replace("+ -", "- ") or "0"
        return f"{text} + later passes of a recycle" if self.whole else text


def _roots(coefficients: Array) -> Complex:
    """Rounding splits a repeated lag into a ring of complex poles, which a rule would take for an
    oscillation. They are joined again where that gives the same polynomial."""
    roots = np.asarray(np.roots(coefficients))
    for reach in (0.5, 0.2, 0.05, 0.01, 0.001) if len(roots) > 2 and roots.imag.any() else ():
        near = np.abs(roots[:, None] - roots) <= reach * np.abs(roots)
        near = np.linalg.matrix_power(near | near.T, len(roots))
        joined = near @ roots / near.sum(1)
        joined = np.where(np.abs(joined.imag) < 1e-9 * np.abs(joined), joined.real, joined)
        if np.allclose(coefficients[0] * np.poly(joined), coefficients, rtol=1e-9, atol=0):
            return np.asarray(joined)
    return roots


def read(
    text: object,
    option: str = "--tf",
    constants: Mapping[str, float] | None = None,
    unit: float = 1.0,
) -> ZpkSum:
    """A transfer function from its text, in which time is counted in `unit` seconds."""

    def roots(factors: Iterable[Polynomial]) -> Roots:
        return tuple(complex(r) / unit for f in factors for r in _roots(np.array(f[::-1])))

    try:
        if not isinstance(text := as_text(text), str):
            raise ValueError(f"{repr(text)[:60]} is not a transfer function")
        found = [branch for branch in parse(text, constants) if branch.gain]
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None
    if not found:
        raise InputError(f"{option}: the transfer function is zero; give it a gain")
    paths = [
        Zpk(float(b.gain), roots(b.zeros), roots(b.poles), float(b.delay) * unit) for b in found
    ]
    plant = ZpkSum(tuple(path * Zpk(unit**-path.integrators) for path in paths))
    sizes = [*map(abs, plant.corners), *(abs(path.gain) for path in plant.paths)]
    if not all(1e-15 <= size <= 1e15 for size in sizes):
        raise InputError(
            f"{option}: gains and times must lie between 1e-15 and 1e15; use other units"
        )
    return plant
