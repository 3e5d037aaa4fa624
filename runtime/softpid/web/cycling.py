"""Each loop's recent past at a glance: a sparkline, and whether it is cycling."""

import math

import numpy as np

from softpid.assessment.oscillation import find_oscillation
from softpid.graph.arrays import Array
from softpid.web.pens import listed
from softpid.web.trend_keeper import TrendKeeper

SAMPLES = 400
STRIDES = (1, 4, 16, 64, 256)  # a cycle may take from a few ticks to many thousands
LEAST = 0.005  # of the PV's range
SPARK_POINTS = 40
AT_ONCE = 3  # loops in one beat, which bounds the time that it takes


class Cycling:
    def __init__(self, keeper: TrendKeeper) -> None:
        self._keeper, self._config = keeper, keeper.session.config
        self._loops, self._turn = [*self._config.loop], 0
        self._sparks: dict[str, tuple[int, list[float | None]]] = {}

    def look(self) -> None:
        """At the next few loops in turn."""
        for _ in self._loops[:AT_ONCE]:
            name, self._turn = self._loops[self._turn], (self._turn + 1) % len(self._loops)
            low, high = self._config.loop[name].sensor.range
            if any(self._cycles(name, stride, LEAST * (high - low)) for stride in STRIDES):
                self._keeper.board.cycling.add(name)
            else:
                self._keeper.board.cycling.discard(name)

    def _cycles(self, name: str, stride: int, least: float) -> bool:
        end = self._keeper.next_tick
        if end < SAMPLES * stride / 4:
            return False
        rows = self._keeper.rows(name, end - SAMPLES * stride, end, stride, None)
        error = (rows.first[:, 0] - rows.first[:, 1]).astype(float)
        if len(error) < 24 or not np.isfinite(error).all() or np.ptp(error) < 2 * least:
            return False
        even: Array = np.interp(np.arange(rows.ticks[0], end, stride), rows.ticks, error)
        found = find_oscillation(even, least)
        if not found or (stride > 1 and found.period < 8):  # which a finer look would show
            return False
        # It must go on now, and not be dying out.
        period = math.ceil(found.period)
        last, earlier = even[-period - 1 :].std(), even[-4 * period : -2 * period].std()
        before = even[-2 * period : -period].std()
        return bool(min(last, before) > max(least / 1.5, 0.6 * earlier))

    def spark(self, name: str) -> list[float | None]:
        """The PV over ten integral times, or 240 ticks if that is more."""
        keeper, loop = self._keeper, self._config.loop.get(name)
        ticks = max(10 * ((loop and loop.pid.ti) or 0) / self._config.tick, 240)
        stride = 1 << min(math.ceil(math.log2(ticks / SPARK_POINTS)), 20)
        end = keeper.next_tick
        at, values = self._sparks.get(name, (-1, []))
        if at != end // stride:
            line = keeper.rows(name, end - SPARK_POINTS * stride, end, stride, None).line(end)[1]
            self._sparks[name] = _, values = end // stride, listed(line[:, 0])
        return values
