"""Commands that arrive over MQTT."""

import json
import logging

from softpid.io.mqtt.payloads import text_of
from softpid.live.operator.commands import Commands, Reply
from softpid.live.throttle import Throttle

log = logging.getLogger(__name__)

MAX_COMMAND = 4096
RATE, BURST = 100, 1000  # checking a command takes time that outputs need


class Remote:
    def __init__(self, commands: Commands) -> None:
        self.commands = commands
        self._accepted = Throttle(1 / RATE, BURST)
        self._complaints = Throttle(10.0, 10)

    def answer(
        self, name: str, payload: bytes, retained: bool, obstacle: str | None = None
    ) -> Reply | None:
        """Carry out a command, unless there is an obstacle. An `id` comes back in the reply."""
        if not payload:  # somebody cleared a retained command
            return None
        if retained:
            self._refuse(name, "it is retained, so it may be old; clear it with an empty message")
            return None
        if len(payload) > MAX_COMMAND:
            return self._refuse(name, f"a command is at most {MAX_COMMAND} bytes")
        text = text_of(payload)
        command: object
        try:
            command = json.loads(text)
        except (ValueError, RecursionError):
            command = text
        tag = command.pop("id", None) if isinstance(command, dict) else None
        settings = self.commands.runtime.config.mqtt
        if not (settings and settings.commands):
            reply = self._refuse(name, "commands are off; set commands = true under [mqtt]")
        elif obstacle:
            reply = self._refuse(name, obstacle)
        elif not self._accepted.allows():
            reply = self._refuse(name, f"more than {RATE} commands a second; send fewer")
        else:
            reply = self.commands.operate(name, command, "mqtt")
        return reply | {"id": tag} if isinstance(tag, str | int) else reply

    def _refuse(self, name: str, why: str) -> Reply:
        if self._complaints.allows():
            log.warning("command from mqtt to %s refused: %s", ascii(name[:80]), why)
        return {"ok": False, "error": why}
