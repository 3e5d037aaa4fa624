"""A loop's margins at any sampling period, and the longest period at which it is stable."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache

from softpid.analysis.loops.gains import Gains
from softpid.analysis.loops.linear_config import Model
from softpid.analysis.loops.process import Process
from softpid.analysis.lti.margins import Margins
from softpid.config.model import Config
from softpid.studies.rates.schedule import Periods, Schedule

_FAR_APART = 8  # from this ratio of two periods, the shorter may be nudged to divide the longer
_AROUND_RESONANCE = (-3, -1.5, -0.7, 0, 0.7, 1.5, 3)  # in units of its damping


class Linear:
    """The loops that are not under study keep their own periods."""

    def __init__(self, config: Config, loop: str, schedule: Schedule) -> None:
        model = Model(config)
        self.config, self.loop, self.schedule = config, loop, schedule
        # Its own margins are for open primaries, which a slow secondary may upset first.
        self.primaries = [n for n in model.primaries(loop) if config.loop[n].mode == "auto"]
        self.processes = {name: model.process(name) for name in (loop, *self.primaries)}
        self.process = self.processes[loop]
        self.continuous = self.late(0.0).margins()
        crossover, corners = self.continuous.crossover, self.process.corners
        times = [1 / abs(w) for w in (*corners, *self.process.gains.corners, crossover) if w]
        # The longest time that matters to the loop, and about how long it takes to answer.
        self.slowest = max([*times, self.process.delay]) or self.process.period or 1.0
        self.time_scale = 1 / crossover if crossover else self.slowest

    def late(self, delay: float) -> Process:
        """In continuous control, with more dead time."""
        kept = {o.name: o.period for o in self.process.others if o.name in self.config.loop}
        return self.process.at(None, delay).timed(None, {**kept, self.loop: None})

    def at(self, periods: Periods, name: str | None = None) -> Process:
        """What this loop sees, or else a primary."""
        process = self.processes[name := name or self.loop]
        present = {other.name: other.period or 0.0 for other in process.others}
        holds = dict.fromkeys(present.keys() - self.config.loop, self.schedule.scan(periods))
        every = {name: process.period or 0.0, **present, **holds}
        every |= {key: period for key, period in periods.items() if key in every}
        studied = every.get(self.loop, every[name])
        every = _nudged(every, studied)
        return process.timed(every[name], every)

    def every_margin(self, periods: Periods) -> dict[str, Margins]:
        """Of the loop and, while all are stable, of each primary."""
        found: dict[str, Margins] = {}
        for name in self.processes:
            found[name] = self.at(periods, name).margins()
            if not found[name].stable:
                break
        return found

    def margins(self, period: float, gains: Gains) -> Margins:
        """With another tuning; stable only if its primaries are too."""
        found = self.at({self.loop: period}).margins(gains)
        for name in self.primaries if found.stable else ():
            outer = self.at({self.loop: period}, name)
            others = [
                o._replace(gains=gains) if o.name == self.loop and o.gains else o
                for o in outer.others
            ]
            if not replace(outer, others=others).margins().stable:
                return replace(found, stable=False)
        return found

    def _clearance(self, period: float) -> float:
        """How far the nearest Nyquist curve stays from -1; negative once a loop is unstable."""
        found = self.every_margin({self.loop: period}).values() if period else ()
        return min(((1 if one.stable else -1) / min(one.ms, 1e9) for one in found), default=1.0)

    def _trials(self) -> Iterator[float]:
        """A resonance that is sampled at a multiple of its half period upsets a narrow band."""
        period = min(self.time_scale, self.continuous.delay_margin or math.inf) / 4
        while period < 100 * self.slowest:
            yield period
            period *= 1.2
        poles = {pole for process in self.processes.values() for pole in process.poles}
        for pole in (pole for pole in poles if pole.imag > 3 * abs(pole.real)):
            damping = max(abs(pole.real / pole.imag), 1e-3)
            for turns in range(1, min(math.ceil(1.6 / damping), 100) + 1):
                middle = turns * math.pi / pole.imag
                yield from (middle * (1 + damping * k / 2) for k in _AROUND_RESONANCE)

    def max_stable_period(self, listed: Iterable[float] = ()) -> float:
        """Every shorter period is stable too. 0 if even the continuous loop is not."""
        if not self.continuous.stable:
            return 0.0
        from scipy.optimize import brentq, fminbound

        clearance, before, last = cache(self._clearance), 0.0, 0.0
        precision = 1e-3 if len(self.processes) > 1 or self.process.loops else 1e-6
        for period in sorted({*self._trials(), *listed}):
            low, high = last, period
            if clearance(last) < min(clearance(before), clearance(period), 0.3):  # a dip
                high = float(fminbound(clearance, before, period, xtol=1e-3 * period))
                low = last if last < high else before
            if clearance(high) <= 0:
                return float(brentq(clearance, low, high, xtol=precision * high, disp=False))
            before, last = last, period
        return math.inf


def _nudged(periods: Periods, studied: float) -> dict[str, float]:
    """The far shorter ones are stretched alike, so that they keep in step with each other too."""
    short = [period for period in periods.values() if studied > _FAR_APART * period]
    stretch = studied / round(studied / max(short)) / max(short) if short else 1.0

    def nudged(period: float) -> float:
        if period > _FAR_APART * studied:
            return studied * round(period / studied)
        return period * stretch if period in short else period

    return {key: nudged(period) for key, period in periods.items()}
