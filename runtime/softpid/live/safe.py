"""What each output may be sent now, and what it is left at, whatever its protocol."""

import math
from collections import defaultdict
from collections.abc import Collection

import numpy as np

from softpid.blocks import cascade
from softpid.blocks.ports import GOOD
from softpid.config.risks import Safe, channel, risks, safe_values
from softpid.engine.machine import Machine, status_of
from softpid.engine.memory import Write
from softpid.errors import log
from softpid.graph.arrays import Array, Mask
from softpid.live.operator import outage
from softpid.live.operator.commands import Commands
from softpid.live.scan import clock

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
        self._began = clock.now_ns()
        self._served_at: dict[str, int] = {}  # by peer, as each driver has outages of its own
        self.peers: dict[str | None, list[str]] = {}  # the outputs of each
        self._recovering: list[int] = []  # outputs that wait for a frame that shows `_recovery`
        self._recovery = 0
        self.is_held = False  # while set, every output gets its stop value
        self.revision = 0  # it goes up whenever a stop value may have changed
        self._warned: list[str] = []

        # No reload changes the outputs, their order or their wiring.
        outputs, columns = self.runtime.config.output, self.runtime.columns
        self._names = list(outputs)
        self.positions = {name: position for position, name in enumerate(outputs)}
        traced = [[columns[s] for s in (o.source, *status_of(o.source))] for o in outputs.values()]
        self._columns = np.array(traced, int).reshape(-1, 3).T
        alike = defaultdict(list)
        for position, output in enumerate(outputs.values()):
            alike[channel(output)].append(position)
        self._rivals = [np.array(positions) for positions in alike.values() if len(positions) > 1]
        self.stop_values = np.full(len(outputs), math.nan)
        self.is_overruled: Mask = np.ones(len(outputs), bool)  # the last values were safe ones
        self.until_first_tick: Array | None = None  # a frame to go by; else nothing is sent
        self._trip_values = self.stop_values.copy()
        self._users: dict[tuple[str, str], set[int]] = defaultdict(set)
        self.renew()
        self._watched = list(self._users)
        self._settings = self.runtime.machine.gauge(self._watched)
        self._seen = self._settings()

    def renew(self) -> None:
        """Take up the config that is in force, and warn of its risks."""
        safe = {name: self._work_out(position) for name, position in self.positions.items()}
        warnings = risks(self.runtime.config, safe)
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
        self.revision += 1
        return safe

    def _follow_settings(self) -> None:
        """Work out again the safe values that rest on a number that has changed."""
        if not self._watched:
            return
        before, self._seen = self._seen, self._settings()
        moved = np.flatnonzero(self._seen.view(np.int64) != before.view(np.int64))  # NaN too
        stale = {position for i in moved for position in self._users[self._watched[i]]}
        for position in stale:
            self._work_out(position)

    @property
    def on_stop(self) -> dict[str, float]:
        """By output. One without a value is left as it is."""
        self._follow_settings()
        pairs = zip(self._names, self.stop_values.tolist(), strict=True)
        return {name: value for name, value in pairs if math.isfinite(value)}

    def stop_value(self, name: str) -> float:
        """As of the last call of `values` or `on_stop`; NaN for none."""
        return float(self.stop_values[self.positions[name]])

    def is_stuck(self, now_ns: int) -> bool:
        return self.runtime.running and now_ns - self.runtime.deadline > OVERDUE_NS

    def recover(
        self, now_ns: int, unknown: Collection[str] | None = None, peer: str | None = None
    ) -> None:
        """The devices behind `peer`, or else all, have been without this run.

        `unknown` is given if another run had them.
        """
        peers = list(self._served_at) if peer is None else [peer]
        since = min((self._served_at.get(p, self._began) for p in peers), default=self._began)
        seconds = (now_ns - since) / 1e9 if unknown is None else math.inf
        changed = set(outage.recover(self.commands, seconds, unknown or (), self._behind(peer)))
        self._served_at |= dict.fromkeys(peers, now_ns)
        config, self._recovery = self.runtime.config, self.runtime.posts[0]
        for position, output in enumerate(config.output.values()):
            # After Ctrl-Z all are safe already, and stay so until the scan has the new readings.
            if self.is_held or changed.intersection(cascade.behind(output.source, config.blocks)):
                self._recovering.append(position)

    def _behind(self, peer: str | None) -> set[str] | None:
        """The blocks that an outage of one peer among several concerns."""
        if peer not in self.peers or len(self.peers) == 1:
            return None
        config = self.runtime.config
        sources = {config.output[name].source.block for name in self.peers[peer]}
        return {name for source in sources for name in cascade.upstream(source, config.blocks)}

    def values(self, now_ns: int, peer: str = "") -> Array:
        """For each output, in the config's order. NaN means that nothing is to be sent."""
        if self.is_held or self.is_stuck(now_ns):
            self._follow_settings()
            self.is_overruled[:] = True
            return self.stop_values.copy()
        if now_ns - self._served_at.get(peer, self._began) > OVERDUE_NS:
            self.recover(now_ns, peer=peer)
        self._served_at[peer] = now_ns
        if self.runtime.posts[1] >= self._recovery:
            self._recovering = []
        frame = self.runtime.latest()
        row = self.until_first_tick if frame is None else frame.row
        return np.full(len(self._names), math.nan) if row is None else self.values_in(row)

    def values_in(self, row: Array) -> Array:
        """Likewise, going by one frame."""
        self._follow_settings()
        live, quality, forced = row[self._columns]
        is_good = (quality == GOOD) & np.isfinite(live)
        self.is_overruled = ~is_good | (forced > 0)
        if not (self._recovering or self.is_overruled.any()):
            return live  # type: ignore[no-any-return]
        values = np.where(is_good, live, self.stop_values)
        # At once, without waiting for a lag or a dead time on the way.
        values = np.where((forced > 0) & np.isfinite(self._trip_values), self._trip_values, values)
        for rivals in self._rivals:  # a trip is not to be undone by another output on its topic
            if (tripped := forced[rivals] > 0).any():
                values[rivals[~tripped]] = math.nan
        values[self._recovering] = self.stop_values[self._recovering]
        return values
