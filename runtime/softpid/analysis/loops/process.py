"""All that one controller acts on: valve, plant, sensor, and the other loops that are closed."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from softpid.analysis.loops.closed import Closed, Coupling
from softpid.analysis.loops.gains import Gains
from softpid.analysis.lti.locus import Locus
from softpid.analysis.lti.margins import Margins, margins, searched, stable_ranges
from softpid.analysis.lti.zpk import Complex, Roots, Zpk, ZpkSum


class Ultimate(NamedTuple):
    """The gain at which P control alone cycles for ever, and the period of that cycle."""

    gain: float
    period: float | None


@dataclass(frozen=True)
class Process:
    """From a controller's output to its PV, both in %, sampled every `period` or continuous."""

    pv: Sequence[ZpkSum]  # from this loop's output, then from each of the `others`
    period: float | None
    poles: Roots  # of the plant, with every loop open
    gains: Gains = Gains()  # noqa: RUF009
    others: Sequence[Closed] = ()
    recycle_poles: float = 0.0
    outline: ZpkSum | None = None  # the whole as one continuous plant, if `pv[0]` is not
    predictor: ZpkSum = ZpkSum()  # what a Smith predictor adds to the PV  # noqa: RUF009
    sp: Sequence[ZpkSum] = ()  # as `pv`, where the loop moves its own setpoint

    @classmethod
    def of(cls, plant: ZpkSum, tick: float | None = None, gains: Gains | None = None) -> "Process":
        """A transfer function on its own."""
        poles: Counter[complex] = Counter()
        for path in plant.paths:
            poles |= Counter(path.poles)
        return cls([plant], tick, tuple(poles.elements()), Gains() if gains is None else gains)

    @property
    def plant(self) -> ZpkSum:
        return self.outline or self.pv[0]

    @property
    def loops(self) -> list[str]:
        """The other loops that are closed."""
        return [other.name for other in self.others if other.gains]

    def at(self, tick: float | None, extra_delay: float = 0.0) -> "Process":
        """With everything run at `tick`, or continuously, and more dead time in this loop."""
        late = Zpk(1.0, delay=extra_delay, held=False)
        return replace(
            self.timed(tick, {other.name: tick for other in self.others}),
            pv=[transfer.times(late) for transfer in self.pv],
            outline=self.outline and self.outline.times(late),
        )

    def timed(self, period: float | None, periods: Mapping[str, float | None]) -> "Process":
        """At another period, and with some of the others at theirs."""
        others = [o._replace(period=periods.get(o.name, o.period)) for o in self.others]
        return replace(self, period=period, others=others)

    def stand_in(self, tick: float) -> "Process":
        """The same loop at a tick that is cheaper to simulate, with the hold's delay made good."""
        if tick == self.period:
            return self
        least = min(path.delay for transfer in self.pv for path in transfer.paths)
        return self.at(tick, max(((self.period or 0.0) - tick) / 2, -least))

    @cached_property
    def coupling(self) -> Coupling:
        own = Closed("", self.gains, self.period, self.pv, self.sp)
        return Coupling(own, self.others, self.corners, self.delay)

    def __call__(self, s: Complex) -> Complex:
        """The frequency response."""
        if not (self.others or any(self.sp)):
            return self.pv[0](s, self.period)
        pv, sp = self.coupling.seen(s)
        if not any(self.sp):
            return pv
        gains = self.gains or self.gains.retuned(1.0)
        return pv - sp * gains.from_setpoint(s, self.period) / gains.feedback(s, self.period)

    @cached_property
    def corners(self) -> list[complex]:
        transfers = [*self.pv, *self.sp, self.predictor]
        transfers += [transfer for other in self.others for transfer in other.transfers]
        found = [*self.poles, *(corner for transfer in transfers for corner in transfer.corners)]
        found += [corner for other in self.others for corner in other.gains.corners]
        return list(dict.fromkeys(filter(None, found)))

    @cached_property
    def delay(self) -> float:
        """The longest dead time of one trip round the loop."""
        rows = [[*self.pv, *self.sp, self.predictor], *(other.transfers for other in self.others)]
        holds = (o.period / 2 for o in self.others if o.period and o.period > (self.period or 0))
        return sum(max(transfer.delay for transfer in row) for row in rows) + sum(holds)

    @property
    def _open_poles(self) -> float:
        return self.recycle_poles + sum(pole.real > 1e-9 * abs(pole) for pole in self.poles)

    @cached_property
    def unstable_poles(self) -> float:
        """How many the process has, with this loop open."""
        return self._open_poles + (self.coupling.encirclements() if self.others else 0)

    @cached_property
    def sign(self) -> float:
        """1 if the process needs reverse action, -1 if direct."""
        slow = 1e-7 * min(map(abs, self.corners), default=1.0)
        steady = self(np.array([slow], complex))[0].real
        # Each real unstable pole turns the steady gain against the way that the PV first moves.
        return math.copysign(1.0, -steady if self.unstable_poles % 2 == 1 else steady)

    def predicted(self, s: Complex) -> Complex:
        return self.predictor(s, self.period)

    def locus(self, gains: Gains) -> Locus:
        """Of the loop broken at the controller, so that it scales with the controller's gain."""
        return self._locus(gains, lambda c, s: c * (self(s) + self.predicted(s)))

    def robustness(self, gains: Gains) -> Locus:
        """Of the loop broken at the plant, which differs only with a Smith predictor."""
        return self._locus(gains, lambda c, s: c * self(s) / (1 + c * self.predicted(s)))

    def _locus(self, gains: Gains, around: Callable[[Complex, Complex], Complex]) -> Locus:
        def response(s: Complex) -> Complex:
            return around(gains.feedback(s, self.period), s)

        return Locus(response, [*self.corners, *gains.corners], self.delay, self.period)

    def margins(self, gains: Gains | None = None) -> Margins:
        """With the given controller, or else the configured one."""
        gains = self.gains if gains is None else gains
        locus = self.locus(gains)
        found = margins(locus, self.unstable_poles)
        if gains.ki and abs(locus.value[0]) < 1e4:  # no steady gain, so the integral drifts
            return replace(found, stable=False, delay_margin=None, stable_factors=[])
        if self.predictor:  # margins are for errors in the plant, so break the loop there
            inner = self._locus(gains, lambda c, s: c * self.predicted(s)).encirclements()
            at_plant = margins(self.robustness(gains), self.unstable_poles + inner)
            found = replace(at_plant, stable=found.stable, stable_factors=found.stable_factors)
        return replace(found, stable=self._is_stable(gains)) if self._has_aliases else found

    @property
    def _has_aliases(self) -> bool:
        """Whether the response leaves out aliases that a count of the poles can include."""
        return bool(self.others and self.coupling.out_of_step and self.coupling.counts)

    def _is_stable(self, gains: Gains) -> bool:
        return self._open_poles + self.coupling.encirclements_with(gains, self.predictor) == 0

    def limits(self, gains: Gains) -> Margins:
        """The margins, with the limits of the gain searched for where the response is rough."""
        found = self.margins(gains)
        if not self._has_aliases or (found.stable and self.coupling.is_smooth(found)):
            return found
        exact = searched(found, lambda factor: self._is_stable(gains.scaled(factor)))
        return replace(found, stable_factors=exact.stable_factors) if self.predictor else exact

    @cached_property
    def ultimate(self) -> Ultimate | None:
        """None if no gain makes P control stable."""
        acting = replace(self.gains, sign=self.sign)
        ranges = stable_ranges(self.locus(acting.retuned(1.0)), self.unstable_poles)
        if not ranges:
            return None
        low, (gain, frequency, _) = ranges[0].low.gain, ranges[0].high
        if math.isinf(gain) and not self.margins(acting.retuned(1 + 2 * low)).stable:
            return None  # the poles stay on the axis, as for 1/s²
        if self._has_aliases and math.isfinite(gain):
            within = (low + gain) / 2
            gain = within * self.limits(acting.retuned(within)).gain_margin
        cycles = math.isfinite(gain) and 0 < frequency < math.inf
        return Ultimate(gain, math.tau / frequency if cycles else None)
