"""Which output messages are due. Only the latest value is ever sent, so none can be overtaken."""

import math
from collections.abc import Iterator

import numpy as np

from softpid.io.mqtt.payloads import payload_for
from softpid.live.safe import SafeState

Message = tuple[str, str]  # an output's name, and the payload
CHECK_EVERY = 0.05  # between scans, this often


class OutputSchedule:
    def __init__(self, safe: SafeState) -> None:
        self.safe = safe
        self._time_scale = 1 / max(safe.runtime.speed, 1.0)
        self.start_over()

    def start_over(self) -> None:
        """On a new connection, or with new settings, everything is due."""
        self.outputs = list(self.safe.runtime.config.output.values())
        self._names = list(self.safe.runtime.config.output)
        count = len(self.outputs)
        self._seen, self._due_at = np.full(count, math.nan), np.full(count, -math.inf)
        self._sent: list[tuple[str | None, float]] = [(None, -math.inf)] * count

    def due(self, now: float) -> Iterator[Message]:
        """`now` is in seconds, on the clock of the run."""
        values = self.safe.values(round(now * 1e9))
        changed, self._seen = values != self._seen, values
        for i in np.flatnonzero(changed | (self._due_at <= now)).tolist():
            output, value = self.outputs[i], values.item(i)
            payload = payload_for(output, value)
            last, sent_at = self._sent[i]
            if payload is None:
                self._sent[i] = None, sent_at
                continue
            if payload == last and now < self._due_at[i]:
                continue
            free_at = sent_at + output.min_interval * self._time_scale
            if now < free_at and value != self.safe.stop_values[i]:
                self._due_at[i] = min(self._due_at[i], free_at)
                continue
            refresh = output.refresh * self._time_scale
            self._sent[i] = payload, now
            self._due_at[i] = now + refresh - min(refresh / 10, CHECK_EVERY)  # early, never late
            yield self._names[i], payload

    def last_words(self) -> Iterator[Message]:
        for name, value in self.safe.on_stop.items():
            output = self.safe.runtime.config.output[name]
            if (payload := payload_for(output, value)) is not None:
                yield name, payload
