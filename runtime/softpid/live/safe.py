"""What each output may be sent now, and what it is left at, whatever its protocol."""

import logging
import math
from collections import defaultdict
from collections.abc import Collection

import numpy as np

from softpid.blocks import cascade
from softpid.blocks.ports import GOOD
from softpid.config.risks import Safe, channel, risks, safe_values
from softpid.engine.machine import Machine, status_of
from softpid.engine.memory import Write
from softpid.graph.arrays import Array
from softpid.io.mqtt.payloads import payload_for
from softpid.live.operator import outage
from softpid.live.operator.commands import Commands
from softpid.live.scan import clock
from softpid.live.throttle import Throttle

log = logging.getLogger(__name__)

OVERDUE_NS = 2 * 10**9
MOST_WARNINGS = 50


def halting(machine: Machine) -> list[Write]:
    """The stores that force every controller to its safe output."""
    names = (name for name in machine.config.blocks if machine.can_write(name, "halt"))
    return [write for name in names for write in machine.writes(name, "halt", 1.0)]


class SafeState:
    """A driver sends what `values` gives, and `on_stop` as its last words."""

    def __init__(self, commands: Commands) -> None:
        self.commands, self.runtime = commands, commands.runtime
        self._served_at = clock.now_ns()
        self._recovering: list[int] = []  # outputs that wait for a frame that shows `_recovery`
        self._recovery = 0
        self.is_held = False  # while set, every output gets its stop value
        self._announced: dict[str, str | None] = {}
        self._announcements = Throttle(1.0, 10)
        self._warned: list[str] = []
        self.renew()

    def renew(self) -> None:
        """Take up the config that is in force, and warn of its risks."""
        config, columns = self.runtime.config, self.runtime.columns
        self._names = list(config.output)
        traced = [
            [columns[s] for s in (o.source, *status_of(o.source))] for o in config.output.values()
        ]
        self._columns = np.array(traced, int).reshape(-1, 3).T
        alike = defaultdict(list)
        for position, output in enumerate(config.output.values()):
            alike[channel(output)].append(position)
        self._rivals = [np.array(positions) for positions in alike.values() if len(positions) > 1]

        self.stop_values = np.full(len(self._names), math.nan)
        self._trip_values = self.stop_values.copy()
        self._users: dict[tuple[str, str], set[int]] = defaultdict(set)
        safe = {name: self._work_out(position) for position, name in enumerate(self._names)}
        self._watched = list(self._users)
        self._settings = self.runtime.machine.gauge(self._watched)
        self._seen = self._settings()
        warnings = risks(config, safe)
        new = [warning for warning in warnings if warning not in self._warned]
        self._warned = warnings
        for warning in new[:MOST_WARNINGS]:
            log.warning("%s", warning)
        if len(new) > MOST_WARNINGS:
            log.warning("`softpid check` shows %d more warnings", len(new) - MOST_WARNINGS)

    def _work_out(self, position: int) -> Safe:
        """With the settings as they are in the scan, where events and reloads change them."""
        config, machine = self.runtime.config, self.runtime.machine

        def setting(name: str, key: str) -> float | None:
            if not machine.can_write(name, key):
                return None
            self._users[name, key].add(position)
            value = machine.setting(name, key)
            return value if isinstance(value, float) else None

        name = self._names[position]
        safe = safe_values(config, name, setting)
        forced = safe.on_trip if safe.fate.is_forced else config.output[name].safe
        self.stop_values[position], self._trip_values[position] = safe.on_stop, forced  # None: NaN
        return safe

    def _follow_settings(self) -> bool:
        """Whether a number that the safe values rest on has changed."""
        before, self._seen = self._seen, self._settings()
        moved = np.flatnonzero(self._seen.view(np.int64) != before.view(np.int64))  # NaN too
        stale = {position for i in moved for position in self._users[self._watched[i]]}
        for position in stale:
            self._work_out(position)
        return bool(stale)

    @property
    def on_stop(self) -> dict[str, float]:
        """By output, and as the log has last given them. One without a value is left as it is."""
        self.announce()
        pairs = zip(self._names, self.stop_values.tolist(), strict=True)
        return {name: value for name, value in pairs if math.isfinite(value)}

    def announce(self) -> None:
        """Log what a stop sends, where that is news."""
        self._follow_settings()
        outputs = self.runtime.config.output.items()
        for (name, output), value in zip(outputs, self.stop_values.tolist(), strict=True):
            payload = payload_for(output, value)
            if payload != self._announced.get(name):
                log.info("output.%s: a stop sends %s", name, payload or "nothing")
                self._announced[name] = payload

    def is_stuck(self, now_ns: int) -> bool:
        return self.runtime.running and now_ns - self.runtime.deadline > OVERDUE_NS

    def recover(self, now_ns: int, unknown: Collection[str] | None = None) -> None:
        """The devices have been without this run. `unknown` is given if another run had them."""
        seconds = (now_ns - self._served_at) / 1e9 if unknown is None else math.inf
        changed = set(outage.recover(self.commands, seconds, unknown or ()))
        config, self._served_at = self.runtime.config, now_ns
        if changed:
            behind = (cascade.behind(o.source, config.blocks) for o in config.output.values())
            self._recovering += [i for i, names in enumerate(behind) if changed.intersection(names)]
            self._recovery = self.runtime.posts[0]

    def values(self, now_ns: int) -> Array:
        """For each output, in the config's order. NaN means that nothing is to be sent."""
        if self._follow_settings() and self._announcements.allows():
            self.announce()
        if self.is_held or self.is_stuck(now_ns):
            return self.stop_values.copy()
        if now_ns - self._served_at > OVERDUE_NS:
            self.recover(now_ns)
        self._served_at = now_ns
        if self.runtime.posts[1] >= self._recovery:
            self._recovering = []
        frame = self.runtime.latest()
        if frame is None:
            return np.full(len(self._names), math.nan)
        live, quality, forced = frame.row[self._columns]
        values = np.where((quality == GOOD) & np.isfinite(live), live, self.stop_values)
        # At once, without waiting for a lag or a dead time on the way.
        values = np.where((forced > 0) & np.isfinite(self._trip_values), self._trip_values, values)
        for rivals in self._rivals:  # a trip is not to be undone by another output on its topic
            if (tripped := forced[rivals] > 0).any():
                values[rivals[~tripped]] = math.nan
        values[self._recovering] = self.stop_values[self._recovering]
        return values
