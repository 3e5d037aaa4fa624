"""The blocks' states and the scan's statistics, published at their own pace."""

import asyncio
import math
from collections.abc import Collection, Iterable

from softpid.config import paths
from softpid.config.model import Config
from softpid.errors import InputError, nearest
from softpid.io.mqtt.client.connection import BrokerConnection
from softpid.io.mqtt.payloads import to_json
from softpid.io.mqtt.twins import Twins
from softpid.live.operator.commands import CommandRecord
from softpid.live.operator.outage import in_auto
from softpid.live.scan import clock
from softpid.live.scan.frames import Frame
from softpid.live.session import Session

BATCH = 20  # states between two turns for outputs and readings
FRAME_LIFE = 0.1  # seconds that one frame serves a round for; copying that of 10,000 loops is slow


def published_blocks(config: Config) -> list[str]:
    blocks = config.blocks
    if config.mqtt and config.mqtt.publish is not None:
        names = []
        for word in config.mqtt.publish:
            if (name := paths.match(word, blocks)) is None:
                hint = nearest(word, blocks)
                raise InputError(f"mqtt.publish: there is no {word[:80]!r}; {hint}")
            names.append(name)
    else:
        names = [k for k, block in blocks.items() if block.COMMANDS or k in config.external]
        names += [] if any(not blocks[k].KNOB for k in names) else config.plant
    for name in {"status", "scan"}.intersection(names):
        raise InputError(f"{config.path_of(name)}: softpid has a topic of that name; rename it")
    return list(dict.fromkeys(names))


class Publisher:
    def __init__(self, session: Session, twins: Twins, refused: Collection[str]) -> None:
        self.session, self.twins, self._refused = session, twins, refused
        self.root = f"softpid/{session.config.name}"
        self.scan_topic = f"{self.root}/scan"
        self.blocks = published_blocks(session.config)
        self.received = 0
        self._commanded: dict[str, int] = {}  # scans to go; one may have begun too early
        self._reported_at = self._taken_at = -math.inf
        self._frame: Frame | None = None
        session.commands.listeners.append(self._on_command)

    @property
    def period(self) -> float:
        settings = self.session.config.mqtt
        return max(settings.publish_every if settings else 1.0, 0.001)

    async def keep_publishing(self, connection: BrokerConnection) -> None:
        while not self.session.runtime.latest():
            await asyncio.sleep(0.01)
        self.report(connection)
        last = -math.inf
        while True:
            now, period = clock.now(), self.period
            self.report_if_due(connection)
            if now >= last + period:
                last = last + period if now < last + 2 * period else now
                for start in range(0, len(self.blocks), BATCH):
                    await connection.drained()
                    self.publish(connection, self.blocks[start : start + BATCH], goes_on=start > 0)
                    await asyncio.sleep(0)
            # Not for long, as a reload may shorten the period.
            await asyncio.sleep(min(last + period - clock.now(), 1.0))

    def publish(
        self, connection: BrokerConnection, names: Iterable[str], *, goes_on: bool = False
    ) -> None:
        if not goes_on or clock.now() > self._taken_at + FRAME_LIFE:
            self._frame, self._taken_at = self.session.runtime.latest(), clock.now()
        if frame := self._frame:
            for name in names:
                connection.send(f"{self.root}/{name}", to_json(self.session.state(name, frame)))

    def _on_command(self, record: CommandRecord) -> None:
        if record["ok"] and record["target"] in self.blocks:
            self._commanded[record["target"]] = 2
            self.session.runtime.want_wakeup()

    def publish_commanded(self, connection: BrokerConnection) -> None:
        """After a scan: show what commands did, without waiting for the next round."""
        if self._commanded:
            self.session.runtime.want_wakeup()
            self.publish(connection, () if connection.congested else self._commanded)
            self._commanded = {name: n - 1 for name, n in self._commanded.items() if n > 1}

    def report_if_due(self, connection: BrokerConnection) -> None:
        is_alone = self.twins.leads and not self.twins.has_company
        if clock.now() - self._reported_at >= (max(self.period, 1.0) if is_alone else 1.0) - 0.05:
            self.report(connection)

    def report(self, connection: BrokerConnection) -> None:
        self._reported_at = clock.now()
        report = {**self.session.runtime.stats(), **self.twins.report()}
        report |= {"received": self.received, "refused": sorted(self._refused)}
        if self.twins.must_tell:
            report["in_auto"] = in_auto(self.session.commands)
        report["mqtt"] = "5" if connection.speaks_5 else "3.1.1"
        if not connection.congested:
            connection.send(self.scan_topic, to_json(report))
