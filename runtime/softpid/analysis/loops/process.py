"""All that one controller acts on: valve, plant, sensor, and the other loops that are closed."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from softpid.analysis.loops.gains import Gains
from softpid.analysis.lti.locus import Locus
from softpid.analysis.lti.margins import Margins, margins, stable_ranges
from softpid.analysis.lti.zpk import ALIASES, Complex, Roots, Zpk, ZpkSum

_MAX_ALIASES = 33


class Closed(NamedTuple):
    """Another loop. `pv` and `sp` answer to each output: the analysed loop's, then the others'."""

    name: str
    gains: Gains
    period: float | None
    pv: Sequence[ZpkSum]
    sp: Sequence[ZpkSum]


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
    outline: ZpkSum | None = None  # what a tuning rule is given, if not `pv[0]`
    predictor: ZpkSum = ZpkSum()  # what a Smith predictor adds to the PV  # noqa: RUF009

    @classmethod
    def of(cls, plant: ZpkSum, tick: float | None = None) -> "Process":
        """A transfer function on its own. Only a sampled controller filters its derivative."""
        poles: Counter[complex] = Counter()
        for path in plant.paths:
            poles |= Counter(path.poles)
        gains = Gains(derivative_filter=10.0 if tick else math.inf)
        return cls([plant], tick, tuple(poles.elements()), gains)

    def at(self, tick: float | None, extra_delay: float = 0.0) -> "Process":
        """With every loop run at `tick`, or continuously, and more dead time in this loop."""
        late = Zpk(1.0, delay=extra_delay, held=False)
        return replace(
            self,
            pv=[transfer.times(late) for transfer in self.pv],
            period=tick,
            others=[other._replace(period=tick) for other in self.others],
            outline=self.outline and self.outline.times(late),
        )

    def stand_in(self, tick: float) -> "Process":
        """The same loop at a tick that is cheaper to simulate, with the hold's delay made good."""
        if tick == self.period:
            return self
        least = min(path.delay for transfer in self.pv for path in transfer.paths)
        return self.at(tick, max(((self.period or 0.0) - tick) / 2, -least))

    def __call__(self, s: Complex) -> Complex:
        """The frequency response."""
        if self.period is None or self._step == self.period:
            return self._joined(s)
        # Faster loops inside: hold this output over several of their steps, and fold the aliases.
        assert self._step
        ratio = round(self.period / self._step)
        count = min(ratio, _MAX_ALIASES)
        images = s[..., None] + 1j * math.tau / self.period * (np.arange(count) - count // 2)
        hold = np.expm1(-s * self.period)[..., None] / np.expm1(-images * self._step) / ratio
        # These images already reach as far as `ratio` times as many of the faster step's would.
        return np.asarray((self._joined(images, ALIASES // ratio) * hold).sum(-1))

    @property
    def _step(self) -> float | None:
        if self.period is None:
            return None
        return min([self.period, *(other.period or math.inf for other in self.others)])

    def _joined(self, s: Complex, aliases: int = ALIASES) -> Complex:
        if not self.others:
            return self.pv[0](s, self._step)
        matrix = self._return_difference(s, aliases)
        moves = np.linalg.solve(matrix[..., 1:], -matrix[..., :1])[..., 0]
        reach = np.stack([transfer(s, self._step, aliases) for transfer in self.pv], -1)
        return np.asarray(reach[..., 0] + (reach[..., 1:] * moves).sum(-1))

    def _return_difference(self, s: Complex, aliases: int = ALIASES) -> Complex:
        """I + L of the other loops, after a first column for this loop's output."""
        step, size = self._step, len(self.others)
        matrix = np.zeros((*s.shape, size, size + 1), complex)
        matrix[...] = np.eye(size, size + 1, 1)
        for row, other in enumerate(self.others):
            # A slower loop is taken to run at this step, later by half the difference.
            late = np.exp(-s * (other.period - step) / 2) if other.period and step else 1.0
            feedback = other.gains.feedback(s, step) * late
            forward = other.gains.from_setpoint(s, step) * late
            for column, (pv, sp) in enumerate(zip(other.pv, other.sp, strict=True)):
                matrix[..., row, column] += feedback * pv(s, step, aliases)
                matrix[..., row, column] -= forward * sp(s, step, aliases)
        return matrix

    @cached_property
    def corners(self) -> list[complex]:
        found = [*self.poles, *(c for one in (*self.pv, self.predictor) for c in one.corners)]
        for other in self.others:
            found += other.gains.corners
            found += [c for transfer in (*other.pv, *other.sp) for c in transfer.corners]
        return list(dict.fromkeys(filter(None, found)))

    @cached_property
    def delay(self) -> float:
        """The longest dead time of one trip round the loop."""
        rows = [[*self.pv, self.predictor], *(other.pv for other in self.others)]
        return sum(max(transfer.delay for transfer in row) for row in rows)

    @cached_property
    def unstable_poles(self) -> float:
        """How many the process has, with this loop open."""
        count = self.recycle_poles + sum(pole.real > 1e-9 * abs(pole) for pole in self.poles)
        if not self.others:
            return count

        def around(s: Complex) -> Complex:
            return np.asarray(np.linalg.det(self._return_difference(s)[..., 1:]) - 1)

        return count + Locus(around, self.corners, self.delay, self._step).encirclements()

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
            return replace(at_plant, stable=found.stable, stable_factors=found.stable_factors)
        return found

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
        cycles = math.isfinite(gain) and 0 < frequency < math.inf
        return Ultimate(gain, math.tau / frequency if cycles else None)
