"""Outputs on their way to the broker, and what it says to each.

With MQTT 5 they go at QoS 1, since only then is a refusal reported. With 3.1.1 an acknowledgement
says nothing and nothing expires, so they go at QoS 0, which brokers are least likely to queue.
"""

import math
from collections.abc import Iterable
from functools import partial

from softpid.errors import listed, log
from softpid.io.mqtt.client.connection import BrokerConnection
from softpid.io.mqtt.payloads import payload_for
from softpid.live.session import Session
from softpid.live.throttle import Throttle

SHORTEST_LIFE, LONGEST_LIFE = 2, 60  # brokers count whole seconds, so 1 could mean none


def life_of(refresh: float) -> int:
    """For how many seconds a broker may keep a running output for a device that is away."""
    return math.ceil(min(max(2 * refresh, SHORTEST_LIFE), LONGEST_LIFE))


class Delivery:
    def __init__(self, session: Session) -> None:
        self.session = session
        self.refused: dict[str, str] = {}  # by output, the broker's reason
        self._waiting: dict[str, tuple[str, bool]] = {}  # only the latest of each output
        self._unconfirmed: set[str] = set()
        self._lines = Throttle(10.0, 20)

    def start_over(self, connection: BrokerConnection) -> None:
        self._waiting.clear()
        if not connection.speaks_5:
            self.refused.clear()

    def send(
        self, connection: BrokerConnection, messages: Iterable[tuple[str, str]], *, lasting: bool
    ) -> None:
        for name, payload in messages:
            output = self.session.config.output[name]
            if not connection.speaks_5:
                connection.send(output.topic, payload)
                continue
            is_new = self._waiting.get(name) != (payload, lasting)
            self._waiting[name] = payload, lasting
            self._pass_on(connection)
            # A safe value does not wait for room: a copy at QoS 0, which needs none, goes ahead.
            is_held_up = is_new and name in self._waiting and (lasting or connection.is_slow)
            if is_held_up and payload == payload_for(output, self.session.safe.stop_value(name)):
                connection.send(output.topic, payload)

    async def make_safe(
        self, connection: BrokerConnection, last_words: dict[str, str]
    ) -> list[str]:
        """Send stop values, and wait until the broker has them. Returns the outputs it refused."""
        self._unconfirmed = set(last_words)
        self.send(connection, last_words.items(), lasting=True)
        if connection.speaks_5:
            await connection.until(lambda: not self._unconfirmed)
        else:
            await connection.round_trip()
        return [name for name in last_words if name in self.refused]

    def show_connected(self) -> None:
        refused = listed(sorted(self.refused))
        trouble = f", but it refuses the output {refused}" if refused else ""
        self.session.broker_state = f"connected{trouble}"

    def _pass_on(self, connection: BrokerConnection) -> None:
        while self._waiting and connection.has_room:
            name = next(iter(self._waiting))
            payload, lasting = self._waiting.pop(name)
            output, speed = self.session.config.output[name], max(self.session.runtime.speed, 1.0)
            life = None if lasting else life_of(output.refresh / speed)
            answered = partial(self._on_answer, connection, name, lasting)
            connection.send_checked(output.topic, payload, life, answered)

    def _on_answer(
        self, connection: BrokerConnection, name: str, lasting: bool, refusal: str | None
    ) -> None:
        if lasting:
            self._unconfirmed.discard(name)
        if refusal != self.refused.get(name):
            self._note(name, refusal)
        self._pass_on(connection)

    def _note(self, name: str, refusal: str | None) -> None:
        topic = self.session.config.output[name].topic
        self.session.note_output(name, has_failed=bool(refusal))
        if refusal:
            self.refused[name] = refusal
        else:
            del self.refused[name]
        if self.session.broker_state.startswith("connected"):
            self.show_connected()
        if not self._lines.allows():
            return
        if refusal:
            log.error(
                "output.%s: the broker refuses messages on %s (%s), so the device gets nothing, "
                "not even its safe value; check the broker's access list",
                *(name, topic, refusal),
            )
        else:
            log.info("output.%s: the broker takes messages on %s again", name, topic)
