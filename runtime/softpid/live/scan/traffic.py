"""When devices were heard and spoken to, and from that the timing of external controllers."""

import math
from collections import deque
from collections.abc import Callable
from typing import TypedDict

import numpy as np

from softpid.blocks import cascade
from softpid.config.model import Config
from softpid.errors import show_duration

KEPT = 2000  # of each controller's latest messages


class Timing(TypedDict):
    """In seconds of the run. None until there have been enough messages."""

    period: float | None  # the median time between its messages
    jitter: float | None  # 95% of those times are within this of the period
    reply_delay: float | None  # the median time from the latest PV to its message


def shown(timing: Timing) -> list[str]:
    times = timing["period"], timing["jitter"], timing["reply_delay"]
    return ["-" if time is None else show_duration(float(f"{time:.3g}")) for time in times]


class _Answers:
    def __init__(self, outputs: list[str]) -> None:
        self.outputs = outputs  # that carry its PV
        self.times: deque[tuple[float, float]] = deque(maxlen=KEPT)  # each with the PV's time


class Traffic:
    """It counts what is on the real wire, whatever the simulated faults make of it."""

    def __init__(self, config: Config, clock: Callable[[], float]) -> None:
        self._clock, blocks = clock, config.blocks
        self.heard_at: dict[str, float] = {}  # by input
        self.complaints: dict[str, object] = {}  # by input: why its latest odd message was no use
        self._sent_at: dict[str, float] = {}
        self._by_external: dict[str, _Answers] = {}
        self._by_input: dict[str, list[_Answers]] = {}
        behind = {
            name: set(cascade.origins(output.source, blocks))
            for name, output in (config.output.items() if config.external else ())
        }
        for name, external in config.external.items():
            measured = cascade.origins(external.pv, blocks)
            answers = _Answers([k for k, names in behind.items() if names.intersection(measured)])
            self._by_external[name] = answers
            for device in cascade.devices(external.out, blocks)[:1]:
                self._by_input.setdefault(device, []).append(answers)

    def heard(self, name: str) -> None:
        now = self.heard_at[name] = self._clock()
        for answers in self._by_input.get(name, ()) if now else ():
            asked = [self._sent_at[k] for k in answers.outputs if k in self._sent_at]
            answers.times.append((now, max(asked, default=math.nan)))

    def sent(self, name: str) -> None:
        self._sent_at[name] = self._clock()

    def timing(self, external: str) -> Timing:
        times = self._by_external[external].times
        if len(times) < 3:
            return Timing(period=None, jitter=None, reply_delay=None)
        heard, asked = np.array(times).T
        gaps, delays = np.diff(heard), (heard - asked)[np.isfinite(asked)]
        return Timing(
            period=(period := float(np.median(gaps))),
            jitter=float(np.quantile(np.abs(gaps - period), 0.95)),
            reply_delay=float(np.median(delays)) if len(delays) else None,
        )

    def timings(self) -> dict[str, Timing]:
        return {name: self.timing(name) for name in self._by_external}
