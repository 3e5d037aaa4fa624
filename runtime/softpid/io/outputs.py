"""Which outputs are due. Only the latest value is ever sent, so none can be overtaken."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Generic, TypeVar

import numpy as np

from softpid.config.devices import Output
from softpid.errors import log
from softpid.live.safe import SafeState
from softpid.live.throttle import Throttle

CHECK_EVERY = 0.05  # between scans, this often

Level = bool | float
"""What a device is told or tells: on or off, or a number on its own scale."""
Payload = TypeVar("Payload")
"""A level in a protocol's own form, such as text."""


def level_of(output: Output, value: float) -> Level | None:
    """For a value of the output's signal. None if that is not finite, and nothing is sent."""
    if output.range:
        value = output.range[0] + (output.range[1] - output.range[0]) * value / 100
    if not math.isfinite(value):
        return None
    return output.is_on(value) if output.is_switched else value


class OutputSchedule(Generic[Payload]):
    """For the outputs that one driver serves."""

    def __init__(
        self,
        safe: SafeState,
        names: Iterable[str],
        encode: Callable[[Output, Level], Payload],
        peer: str,
    ) -> None:
        self.safe, self.names, self._encode, self._peer = safe, list(names), encode, peer
        self._positions = np.array([safe.positions[name] for name in self.names], int)
        self._order = {name: index for index, name in enumerate(self.names)}
        self._time_scale = 1 / max(safe.runtime.speed, 1.0)
        self._announced: dict[str, Payload] = {}  # what the log has said that a stop sends
        self._announced_revision = safe.revision
        self._announcements = Throttle(1.0, 10)
        self.start_over()

    def start_over(self) -> None:
        """On a new connection, or with new settings, everything is due."""
        self._outputs = [self.safe.runtime.config.output[name] for name in self.names]
        count = len(self.names)
        self._seen, self._due_at = np.full(count, math.nan), np.full(count, -math.inf)
        self._sent: list[tuple[Payload | None, float]] = [(None, -math.inf)] * count

    def due(self, now: float) -> Iterator[tuple[str, Payload]]:
        """Each with its name. `now` is in seconds, on the clock of the run."""
        values = self.safe.values(round(now * 1e9), self._peer)[self._positions]
        if self._announced_revision != self.safe.revision and self._announcements.allows():
            self.announce()
        changed, self._seen = values != self._seen, values
        for i in np.flatnonzero(changed | (self._due_at <= now)).tolist():
            output, value = self._outputs[i], values.item(i)
            payload = self._payload(output, value)
            last, sent_at = self._sent[i]
            if payload is None:
                self._sent[i] = None, sent_at
                continue
            if payload == last and now < self._due_at[i]:
                continue
            free_at = sent_at + output.min_interval * self._time_scale
            if now < free_at and value != self.safe.stop_value(self.names[i]):
                self._due_at[i] = min(self._due_at[i], free_at)
                continue
            refresh = output.refresh * self._time_scale
            self._sent[i] = payload, now
            self._due_at[i] = now + refresh - min(refresh / 10, CHECK_EVERY)  # early, never late
            yield self.names[i], payload

    def is_silent(self, name: str) -> bool:
        """Whether it has no value at present."""
        return self._sent[self._order[name]][0] is None

    def announce(self) -> None:
        """Log what a stop sends, where that is news."""
        on_stop, before, self._announced = self.safe.on_stop, self._announced, {}
        self._announced_revision = self.safe.revision
        for name, output in zip(self.names, self._outputs, strict=True):
            payload = self._payload(output, on_stop.get(name, math.nan))
            if payload is not None:
                self._announced[name] = payload
            if payload != before.get(name):
                log.info("output.%s: a stop sends %s", name, self._announced.get(name, "nothing"))

    def last_words(self) -> dict[str, Payload]:
        """What a stop sends, as the log has last given it. The rest are left as they are."""
        self.announce()
        return self._announced

    def _payload(self, output: Output, value: float) -> Payload | None:
        level = level_of(output, value)
        return None if level is None else self._encode(output, level)
