"""What else is sampled in a loop, and what the loop sees once all of that is closed."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from softpid.analysis.loops.gains import Gains
from softpid.analysis.loops.multirate import Element, Rate, counted
from softpid.analysis.lti.locus import Locus
from softpid.analysis.lti.margins import Margins
from softpid.analysis.lti.zpk import Complex, Response, ZpkSum


class Closed(NamedTuple):
    """Another loop or, with no gains, a feedforward alone or the hold of a sampled block.

    Its readings answer to each output: the analysed loop's, then the others'.
    """

    name: str
    gains: Gains
    period: float | None
    pv: Sequence[ZpkSum]
    sp: Sequence[ZpkSum] = ()
    added: Sequence[ZpkSum] = ()  # straight to its output

    @property
    def transfers(self) -> list[ZpkSum]:
        return [*self.pv, *self.sp, *self.added]

    def law(self, period: float | None) -> Response:
        """Run at a shorter period than its own, it is late by half the difference."""
        late = max((self.period or 0.0) - (period or 0.0), 0.0) / 2

        def weights(s: Complex) -> Complex:
            feedback, forward = self.gains.feedback(s, period), self.gains.from_setpoint(s, period)
            each = np.stack(np.broadcast_arrays(-feedback, forward, np.ones_like(s)), -1)
            return np.asarray(each * np.exp(-s * late)[..., None] if late else each)

        return weights


class Coupling:
    """A loop has a frequency response only if all else in it runs a whole number of times in its
    period. What does not is `out_of_step`, and is taken to run faster, and late. The count of
    poles with the loop closed needs no such stand-in."""

    def __init__(
        self, own: Closed, others: Sequence[Closed], corners: Sequence[complex], delay: float
    ) -> None:
        self.own, self.others, self.corners, self.delay = own, others, corners, delay
        periods = [one.period for one in (own, *others) if one.period]
        self.counts = counted(periods) if len(periods) > len(others) else None
        if self.counts:
            self.steps = [math.gcd(self.counts[0], count) for count in self.counts]
        else:
            first = round(own.period / min(periods)) if own.period else 1
            self.steps = [first, *[1] * len(others)]
        self.unit = (own.period or 0.0) / self.steps[0]
        self.out_of_step = [
            other
            for other, step in zip(others, self.steps[1:], strict=True)
            if (other.period or 0.0) > 1.1 * step * self.unit
        ]

    def _rate(self, own: Closed, elements: Sequence[Element]) -> Rate:
        step = math.gcd(*(element.period for element in elements))
        size, tick = len(elements), step * self.unit or None
        wired = [
            ((..., reader, reading, source), transfer)
            for reader, one in enumerate([own, *self.others])
            for reading, row in enumerate((one.pv, one.sp, one.added))
            for source, transfer in enumerate(row)
            if transfer
        ]

        def readings(s: Complex) -> Complex:
            every = np.zeros((*s.shape, size, 3, size), complex)
            known: dict[int, Complex] = {}
            for place, transfer in wired:
                if id(transfer) not in known:
                    known[id(transfer)] = transfer(s, tick)
                every[place] = known[id(transfer)]
            return every

        return Rate(readings, elements, step, self.unit)

    def _elements(self, loops: Iterable[Closed], steps: Sequence[int]) -> list[Element]:
        pairs = zip(loops, steps, strict=True)
        return [Element(one.law(step * self.unit or None), step) for one, step in pairs]

    @cached_property
    def _levels(self) -> list[Rate]:
        elements = [Element(None, self.steps[0]), *self._elements(self.others, self.steps[1:])]
        return [*self._rate(self.own, elements).levels()]

    def seen(self, s: Complex) -> tuple[Complex, Complex]:
        """From the loop's output to its PV, and to its setpoint."""
        readings = self._levels[-1].readings(s)
        return readings[..., 0, 0, 0], readings[..., 0, 1, 0]

    def encirclements(self) -> float:
        """The unstable poles that closing the others adds."""
        return self._count(self._levels, self.corners)

    def encirclements_with(self, gains: Gains, predictor: ZpkSum) -> float:
        """Those that closing the loop too adds."""
        assert self.counts
        own = self.own._replace(gains=gains, pv=[self.own.pv[0] + predictor, *self.own.pv[1:]])
        rate = self._rate(own, self._elements([own, *self.others], self.counts))
        return self._count([*rate.levels()], [*self.corners, *gains.corners])

    def _count(self, levels: Sequence[Rate], corners: Sequence[complex]) -> float:
        return sum(
            Locus(
                one.characteristic, corners, self.delay, one.step * one.unit or None
            ).encirclements()
            for one in levels[:-1]
        )

    def is_smooth(self, found: Margins) -> bool:
        """Whether the loop is so slow that the stand-ins cannot matter to it."""
        longest = max(other.period or 0.0 for other in self.out_of_step)
        return (found.phase_crossover or math.inf) * longest < 0.1
