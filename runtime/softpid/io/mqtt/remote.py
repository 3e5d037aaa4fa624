"""Commands that arrive over MQTT, and their replies: in order, each once its command is stored."""

import asyncio
import contextlib
import json
from collections import deque

from softpid.errors import log, show_duration
from softpid.io.mqtt.client.connection import BrokerConnection
from softpid.io.mqtt.payloads import text_of, to_json
from softpid.live.operator.commands import Reply
from softpid.live.session import Session
from softpid.live.throttle import Throttle

MAX_COMMAND = 4096
RATE, BURST = 100, 1000  # checking a command takes time that outputs need
OLDEST_COMMAND = 5.0  # seconds
MOST_WAITING = 1000


class Remote:
    def __init__(self, session: Session) -> None:
        self.session = session
        self._accepted, self._complaints = Throttle(1 / RATE, BURST), Throttle(10.0, 10)
        self._waiting: deque[tuple[str, asyncio.Task[Reply]]] = deque()
        self._came = asyncio.Event()

    def on_command(self, root: str, name: str, payload: bytes, retained: bool, age: float) -> None:
        if not payload:  # somebody cleared a retained command
            return
        if retained:
            self._refuse(name, "it is retained, so it may be old; clear it with an empty message")
            return
        reply = self.answer(name, payload, age)
        # There is as much room again for the refusals that a full queue brings.
        if len(self._waiting) < 2 * MOST_WAITING:
            confirming = self.session.spawn(self.session.confirmed(reply))
            self._waiting.append((f"{root}/{name}/reply", confirming))
            self._came.set()

    def answer(self, name: str, payload: bytes, age: float = 0.0) -> Reply:
        """Carry out a command, unless there is an obstacle. An `id` comes back in the reply."""
        if len(payload) > MAX_COMMAND:
            return self._refuse(name, f"a command is at most {MAX_COMMAND} bytes")
        command: object = (text := text_of(payload))
        with contextlib.suppress(ValueError, RecursionError):
            command = json.loads(text)
        tag = command.pop("id", None) if isinstance(command, dict) else None
        session, settings = self.session, self.session.config.mqtt
        if not (settings and settings.commands):
            reply = self._refuse(name, "commands are off; set commands = true under [mqtt]")
        elif session.halted or session.error:
            reply = self._refuse(name, "the run is stopping")
        elif age > OLDEST_COMMAND:
            waited = show_duration(round(age))
            reply = self._refuse(name, f"it may have waited {waited}; send it again")
        elif len(self._waiting) >= MOST_WAITING:
            why = "too many commands are waiting to be stored; send it again later"
            reply = self._refuse(name, why)
        elif not self._accepted.allows():
            reply = self._refuse(name, f"more than {RATE} commands a second; send fewer")
        else:
            reply = session.commands.operate(name, command, "mqtt")
        return reply | {"id": tag} if isinstance(tag, str | int) else reply

    def _refuse(self, name: str, why: str) -> Reply:
        if self._complaints.allows():
            log.warning("command from mqtt to %s refused: %s", ascii(name[:80]), why)
        return {"ok": False, "error": why}

    async def keep_replying(self, connection: BrokerConnection) -> None:
        while await self._came.wait():
            await self.reply_to_all(connection)
            self._came.clear()

    async def reply_to_all(self, connection: BrokerConnection) -> None:
        """If it is cancelled, the rest wait for the next connection."""
        while self._waiting:
            topic, confirming = self._waiting[0]
            if not confirming.done():
                await asyncio.wait([confirming])
            await connection.drained()
            self._waiting.popleft()
            if not confirming.exception():  # which ends the run
                connection.send(topic, to_json(confirming.result()))
