"""Simulated delay, jitter, loss, silence and fault codes on one input's or output's messages."""

import math
import random
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Generic, TypeVar

from softpid.config.devices import Output
from softpid.config.link_faults import LinkFaults
from softpid.io.outputs import Level
from softpid.live.safe import SafeState
from softpid.live.scan.runtime import Runtime

MOST_UNDER_WAY = 100_000
Message = TypeVar("Message")


class FaultyLink(Generic[Message]):
    """Messages keep their order, as they do on a broker."""

    def __init__(self, runtime: Runtime, place: str, coded: Callable[[float], Message]) -> None:
        """`place` is a key of the config's `link_changes`. `coded` makes a fault code's message."""
        self._runtime, self._place, self._coded = runtime, place, coded
        self._slack = 1e-6 * runtime.config.tick
        section, name = place.split(".", 1)
        self._faults = getattr(runtime.config, section)[name].link or LinkFaults.model_validate({})
        begun = runtime.event_time  # a fault of an earlier run is not resumed
        changes = runtime.config.link_changes[place]
        self._changes = deque((at - begun, faults) for at, faults in changes if at >= begun)
        self._under_way: deque[tuple[float, Message]] = deque(maxlen=MOST_UNDER_WAY)
        self._count = 0

    @property
    def faults(self) -> LinkFaults:
        while self._changes and self._changes[0][0] <= self._runtime.time() + self._slack:
            self._faults = self._changes.popleft()[1]
        return self._faults

    def send(self, message: Message) -> None:
        faults, runtime, late = self.faults, self._runtime, 0.0
        self._count += 1
        if faults.loss or faults.jitter:
            chance = random.Random(f"{faults.seed} {self._place} {self._count}")
            if chance.random() < faults.loss:
                return
            late = faults.jitter * chance.random()
        # The link is taken to have carried the first message since before the start.
        due = runtime.time() + faults.delay + late if runtime.scans else 0.0
        if not faults.silent:
            arriving = message if faults.code is None else self._coded(faults.code)
            self._under_way.append((due, arriving))

    def arrived(self) -> list[Message]:
        messages = []
        while self.wait <= self._slack:
            messages.append(self._under_way.popleft()[1])
        return messages

    @property
    def wait(self) -> float:
        """Seconds of the run until the next message arrives."""
        return self._under_way[0][0] - self._runtime.time() if self._under_way else math.inf

    def clear(self) -> None:
        self._under_way.clear()


class FaultyOutputs(Generic[Message]):
    """The links of some outputs. No fault comes between a device and its safe value."""

    def __init__(
        self, safe: SafeState, names: Iterable[str], encode: Callable[[Output, Level], Message]
    ) -> None:
        self._safe, config = safe, safe.runtime.config
        self._links = {
            name: FaultyLink(safe.runtime, f"output.{name}", partial(encode, config.output[name]))
            for name in names
            if f"output.{name}" in config.link_changes
        }

    def is_cut(self, name: str) -> bool:
        faults = self._links[name].faults if name in self._links else None
        return faults is not None and (faults.silent or faults.loss == 1)

    def carry(self, due: Iterable[tuple[str, Message]]) -> Iterator[tuple[str, Message]]:
        """Send these, and give what arrives now."""
        for name, message in due:
            link = self._links.get(name)
            if link and not self._safe.is_overruled[self._safe.positions[name]]:
                link.send(message)
                continue
            if link:
                link.clear()
            yield name, message
        for name, link in self._links.items():
            yield from ((name, message) for message in link.arrived())
