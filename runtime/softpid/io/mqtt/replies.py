"""Replies to commands, in their order, each once its command is stored."""

import asyncio
from collections import deque

from softpid.io.mqtt.client.connection import BrokerConnection
from softpid.io.mqtt.payloads import to_json
from softpid.live.operator.commands import Reply
from softpid.live.session import Session

MOST_WAITING = 1000


class Replies:
    def __init__(self, session: Session) -> None:
        self.session = session
        self._waiting: deque[tuple[str, asyncio.Task[Reply]]] = deque()
        self._came = asyncio.Event()

    @property
    def is_full(self) -> bool:
        return len(self._waiting) >= MOST_WAITING

    def add(self, topic: str, reply: Reply) -> None:
        # There is as much room again for the refusals that a full queue brings.
        if len(self._waiting) < 2 * MOST_WAITING:
            self._waiting.append((topic, self.session.spawn(self.session.confirmed(reply))))
            self._came.set()

    async def keep_sending(self, connection: BrokerConnection) -> None:
        while await self._came.wait():
            await self.send_all(connection)
            self._came.clear()

    async def send_all(self, connection: BrokerConnection) -> None:
        """If it is cancelled, the rest wait for the next connection."""
        while self._waiting:
            topic, confirming = self._waiting[0]
            if not confirming.done():
                await asyncio.wait([confirming])
            while connection.congested:
                await asyncio.sleep(0.01)
            self._waiting.popleft()
            if not confirming.exception():  # which ends the run
                connection.send(topic, to_json(confirming.result()))
