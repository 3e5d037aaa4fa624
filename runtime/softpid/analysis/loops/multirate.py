"""Sampled elements at several periods, closed one rate at a time, the fastest first.

Periods are whole numbers of a unit. Once the elements at one period are closed, the rest see a
time-invariant plant at that period, which is resampled to theirs by summing its aliases. Periods
that do not divide each other are lifted: over their common multiple, an element that runs n times
is n elements, one for each alias of the frequency.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import accumulate, chain, product
from typing import NamedTuple

import numpy as np

from softpid.analysis.lti.zpk import Complex, Response

ALIASES = (17, 33, 65, 129, 257, 513, 1025)  # the fewest that are right to 0.5% are summed
MOST_LIFTED = 100  # elements
TOLERANCE = 0.02  # by which a period may be rounded to fit the others


class Element(NamedTuple):
    """`law` gives the weights of its three readings in its output. None leaves it open."""

    law: Response | None
    period: int


@dataclass(frozen=True)
class Rate:
    """`readings` is the response, at a period of `step`, as [..., reader, reading, source]."""

    readings: Response
    elements: Sequence[Element]
    step: int
    unit: float  # in seconds

    def levels(self) -> Iterator["Rate"]:
        """Each rate at which elements are closed, and last what is left open."""
        rate = self
        while True:
            if rate._due:
                yield rate
                rate = rate._closed()
            periods = [element.period for element in rate.elements]
            if all(period == rate.step for period in periods):
                yield rate
                return
            common = math.gcd(*periods)
            rate = rate._slowed(common) if common > rate.step else rate._lifted(_target(periods))

    @property
    def _due(self) -> dict[int, Response]:
        return {i: e.law for i, e in enumerate(self.elements) if e.law and e.period == self.step}

    def _drive(self, s: Complex, readings: Complex) -> Complex:
        """From each source to the output of each element that is due."""
        laws = np.stack([law(s) for law in self._due.values()], -2)
        return np.asarray((readings[..., list(self._due), :, :] * laws[..., None]).sum(-2))

    def characteristic(self, s: Complex) -> Complex:
        """det(I + L) - 1 of the elements that are due: it circles -1 as one loop's L would."""
        due = list(self._due)
        parts = np.array_split(s, 1 + len(s) * len(due) ** 2 // 200_000)  # to bound the memory
        loops = (self._drive(part, self.readings(part))[..., due] for part in parts)
        found = [np.linalg.det(np.eye(len(due)) - loop) for loop in loops]
        return np.asarray(np.concatenate(found) - 1)

    def _closed(self) -> "Rate":
        due = list(self._due)
        rest = [i for i in range(len(self.elements)) if i not in due]

        def readings(s: Complex) -> Complex:
            every = self.readings(s)
            drive, kept = self._drive(s, every), every[..., rest, :, :]
            moves = np.linalg.solve(np.eye(len(due)) - drive[..., due], drive[..., rest])
            return np.asarray(kept[..., rest] + kept[..., due] @ moves[..., None, :, :])

        return Rate(readings, [self.elements[i] for i in rest], self.step, self.unit)

    def _hold(self, s: Complex, images: Complex, period: int) -> Complex:
        """The share of each alias in an output that is held for `period`."""
        whole = np.expm1(-s * period * self.unit) / np.expm1(-images * self.step * self.unit)
        return np.asarray(whole * self.step / period)

    def _slowed(self, step: int) -> "Rate":
        ratio, seconds = step // self.step, step * self.unit
        at_once = cache(lambda: self.readings(np.array([50 / (self.step * self.unit)], complex)))

        def summed(s: Complex, count: int) -> Complex:
            turns = np.arange(count) - count // 2
            images = s[..., None] + 1j * math.tau / seconds * turns
            hold = self._hold(s[..., None], images, step)[..., None, None, None]
            every = self.readings(images)
            total = (every * hold).sum(-4)
            if count == ratio:
                return np.asarray(total)
            # What is left at the far aliases passes within the tick, or else by the next sample.
            direct, share = at_once()[0], hold.sum(-4)
            soon = every[..., np.abs(turns) > count // 4, :, :, :].mean(-4) - direct
            last = np.exp(-s * seconds)[..., None, None, None]
            return np.asarray(total + direct * (1 - share) + soon * (last - share))

        @cache
        def enough() -> int:
            *fewer, most = sorted({min(ratio, count) for count in ALIASES})
            probes = np.array([0.01 + 1j, 0.01 + 2j, 0.01 + 3j]) / seconds
            exact = summed(probes, most) if fewer else probes
            error = 0.005 * np.abs(exact).max(0) + 1e-9 * np.abs(exact).max()
            return next((n for n in fewer if (abs(summed(probes, n) - exact) <= error).all()), most)

        return Rate(lambda s: summed(s, enough()), self.elements, step, self.unit)

    def _lifted(self, step: int) -> "Rate":
        counts = [max(step // element.period, 1) for element in self.elements]
        firsts, spacing = [0, *accumulate(counts)], 1j * math.tau / (step * self.unit)
        turns = np.arange(step // self.step)

        def readings(s: Complex) -> Complex:
            images = s[..., None] + spacing * turns
            every = self.readings(images)
            lifted = np.zeros((*s.shape, firsts[-1], 3, firsts[-1]), complex)
            for reader, source in product(range(len(counts)), repeat=2):
                own = s[..., None] + spacing * (turns % counts[source])
                hold = self._hold(own, images, step // counts[source])
                pairs = np.arange(math.lcm(counts[reader], counts[source]))
                terms = every[..., reader, :, source] * hold[..., None]
                sums = terms.reshape(*s.shape, len(turns) // len(pairs), len(pairs), 3).sum(-3)
                rows, columns = (firsts[i] + pairs % counts[i] for i in (reader, source))
                lifted[..., rows, :, columns] = np.moveaxis(sums, -2, 0)
            return lifted

        elements = [
            Element(law and _shifted(law, spacing * alias), max(period, step))
            for (law, period), count in zip(self.elements, counts, strict=True)
            for alias in range(count)
        ]
        return Rate(readings, elements, step, self.unit)


def _shifted(law: Response, by: complex) -> Callable[[Complex], Complex]:
    return lambda s: law(s + by)


def _target(periods: Sequence[int]) -> int:
    """The shortest period that each of these divides, or is a multiple of."""
    multiples = accumulate(sorted(periods), math.lcm)
    return next(m for m in multiples if all(m % p == 0 or p % m == 0 for p in periods))


def _largest_lift(periods: Sequence[int]) -> int:
    if not periods:
        return 0
    target = _target(periods)
    size = sum(target // period for period in periods)
    return max(
        size if target > min(periods) else 0, _largest_lift([p for p in periods if p > target])
    )


def _nested(periods: Sequence[float]) -> list[int]:
    """Each rounded to a multiple of the next shorter, which needs no lifting."""
    counts, count, fastest = {}, 1, min(periods)
    for period in sorted(periods):
        counts[period] = count = count * max(round(period / fastest / count), 1)
    return [counts[period] for period in periods]


def counted(periods: Sequence[float]) -> list[int] | None:
    """The periods as whole numbers of one unit, or None if they hardly ever coincide."""
    fastest = min(periods)

    def error(counts: list[int]) -> float:
        unit = fastest / min(counts)
        return max(0.002, *(abs(n * unit / p - 1) for n, p in zip(counts, periods, strict=True)))

    trials: Iterator[list[int]] = (
        [round(p * parts / fastest) for p in periods] for parts in range(1, 21)
    )
    trials = chain(trials, [_nested(periods)])
    fitting = (c for c in trials if error(c) <= TOLERANCE and _largest_lift(c) <= MOST_LIFTED)
    return min(fitting, key=error, default=None)
