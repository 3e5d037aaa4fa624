"""One connection to a broker. Each attempt takes a new one, so that nothing old is resent.

The event loop drives paho's client, so a message is handled, or written, without a queue between.
"""

import asyncio
import contextlib
import math
import socket
import ssl
from collections.abc import Callable, Iterable
from functools import cache
from typing import Self

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from softpid.io.mqtt.client.failures import KEEPALIVE_PASSED, Disconnected, Hangup, TurnedAway
from softpid.io.mqtt.client.login import Login
from softpid.live.scan import clock

TIMEOUT = 5.0
TOPICS_A_PACKET = 8  # AWS IoT takes no more
MOST_UNANSWERED = 100  # or fewer, if the broker says so
PULSE, STALL = 0.1, 0.5  # the event loop is looked in on this often, and has stalled after this
_NO_TOPIC = "softpid/none"  # unsubscribing from it changes nothing, and is answered in turn

Answered = Callable[[str | None], None]
"""Is given the broker's reason for a refusal, or None."""


@cache
def _expiring(seconds: int) -> Properties:
    properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
    properties.MessageExpiryInterval = seconds
    return properties


class BrokerConnection:
    """Whatever waits on it raises an OSError if the connection fails."""

    def __init__(
        self,
        login: Login,
        receive: Callable[[str, bytes, bool, float], None],
        will: tuple[str, str] | None,
        protocol: MQTTProtocolVersion,
    ) -> None:
        """`receive` is given the topic, the payload, whether it was retained, and `waited()`."""
        self.speaks_5 = protocol == MQTTProtocolVersion.MQTTv5
        self.was_reached = False  # something listens there
        self.congested = False  # the socket takes no more for now
        self._login, self._receive, self._loop = login, receive, asyncio.get_running_loop()
        self._socket: socket.socket | None = None  # while the event loop watches it
        self._is_logged_in = False
        self._ended: OSError | None = None
        self._topics: set[str] = set()
        self._granted: dict[int | None, list[ReasonCode]] = {}  # by subscribe packet
        self._unanswered: dict[int, Answered] = {}
        self._window, self._unanswered_for = MOST_UNANSWERED, 0.0
        self._awake_at, self._stalled_at, self._stalls = math.inf, math.inf, 0

        self._client = client = Client(
            CallbackAPIVersion.VERSION2, login.client, protocol=protocol, reconnect_on_failure=False
        )
        client.max_inflight_messages = 0  # so paho queues none, and `has_room` is the limit
        if login.username is not None:  # paho takes bytes too, and a password need not be UTF-8
            client.username_pw_set(login.username, login.password)  # type: ignore[arg-type]
        if login.tls:
            client.tls_set_context(login.tls)
        if will:
            client.will_set(*will, qos=1, retain=True)
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_subscribe, client.on_unsubscribe = self._on_subscribe, self._on_unsubscribe
        client.on_message = self._on_message
        client.on_socket_register_write = self._write_soon
        client.on_socket_close = lambda *_: self._unwatch()

    async def open(self, patience: float = TIMEOUT) -> Self:
        """`patience` is for the answer to the login."""
        try:
            self._socket = await asyncio.to_thread(self._reach)
            self.was_reached = True
            self._loop.add_reader(self._socket, self._read)
            self._write()
            self._pulse()
            async with asyncio.timeout(patience):
                await self.until(lambda: self._is_logged_in)
        except BaseException:
            self.abandon()
            raise
        return self

    def _reach(self) -> socket.socket:
        """It blocks. The login is only queued, so an attempt that was abandoned evicts nobody."""
        address = self._login.address
        self._client.connect(address.host, address.port, self._login.keepalive)
        reached = self._client.socket()
        assert isinstance(reached, socket.socket)
        reached.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self._ended:
            reached.close()
        return reached

    async def leave(self) -> None:
        """Close with a goodbye, so that the broker drops the will."""
        try:
            self._client.disconnect()
            async with asyncio.timeout(TIMEOUT):
                await self.until(lambda: self._ended)
        finally:
            self.abandon()

    def abandon(self, why: OSError | None = None) -> None:
        """Close without a goodbye, so that the broker sends the will."""
        self._ended = self._ended or why or Disconnected()
        self._unwatch()
        if opened := self._client.socket():
            opened.close()

    async def until(self, condition: Callable[[], object], every: float = 0.002) -> None:
        while not condition():
            if self._ended:
                raise self._ended
            await asyncio.sleep(every)

    async def listen(self, topics: Iterable[str]) -> list[str]:
        """Subscribe to those that are new, in this order. Returns what the broker refused."""
        new = [topic for topic in topics if topic not in self._topics]
        self._topics.update(new)
        packets = [new[i : i + TOPICS_A_PACKET] for i in range(0, len(new), TOPICS_A_PACKET)]
        # All at once: one after another, 1,000 topics would take 125 round trips.
        mids = [self._client.subscribe([(topic, 0) for topic in some])[1] for some in packets]
        async with asyncio.timeout(TIMEOUT + 0.1 * len(packets)):
            await self.until(lambda: all(mid in self._granted for mid in mids))
        codes = [code for mid in mids for code in self._granted.pop(mid)]
        return [topic for topic, code in zip(new, codes, strict=False) if code.is_failure]

    def send(self, topic: str, payload: str, *, retain: bool = False) -> None:
        self._client.publish(topic, payload, 0, retain)

    def send_at_once(self, messages: Iterable[tuple[str, str]]) -> None:
        """For a peer that waits: they leave together, without a turn of the event loop."""
        self._client.on_socket_register_write = lambda *_: None
        for topic, payload in messages:
            self._client.publish(topic, payload)
        self._client.on_socket_register_write = self._write_soon
        self._set_option("TCP_CORK", 1)
        self._write()
        self._set_option("TCP_CORK", 0)
        # A broker without TCP_NODELAY holds a second answer back until the first is acknowledged.
        self._set_option("TCP_QUICKACK", 1)

    def _set_option(self, name: str, value: int) -> None:
        if self._socket and hasattr(socket, name):
            self._socket.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)

    @property
    def has_room(self) -> bool:
        return len(self._unanswered) < self._window

    @property
    def is_slow(self) -> bool:
        """Answers are overdue, perhaps only because they are behind a flood of messages."""
        return self._unanswered_for > STALL

    def send_checked(self, topic: str, payload: str, life: int | None, then: Answered) -> None:
        """At QoS 1, for MQTT 5. The broker may keep it for `life` seconds; None is for ever."""
        properties = None if life is None else _expiring(life)
        self._unanswered[self._client.publish(topic, payload, 1, False, properties).mid] = then

    async def send_last(self, topic: str, payload: str) -> None:
        """Send a retained message, wait until the broker has it and all before it, and leave."""
        await self.until(lambda: self.has_room)
        mid = self._client.publish(topic, payload, 1, True).mid
        self._unanswered[mid] = lambda _: None
        await self.until(lambda: mid not in self._unanswered)
        await self.leave()

    async def drained(self) -> None:
        while self.congested:
            await asyncio.sleep(0.01)

    async def round_trip(self) -> None:
        """Wait until the broker has dealt with all that was sent."""
        answers: list[str | None] = []
        self._ask(answers.append)
        await self.until(lambda: answers)

    def waited(self) -> float:
        """For how many seconds what arrives now may have waited because this process stood still.

        What piled up, here or in the broker, comes before the answer to a question asked since.
        """
        now = clock.now()
        if now - self._awake_at > STALL:
            self._stalled_at = min(self._stalled_at, self._awake_at)
            self._stalls += 1
            self._ask(self._on_caught_up)
        self._awake_at = now
        return max(now - self._stalled_at, 0.0)

    def _on_caught_up(self, _: str | None) -> None:
        self._stalls -= 1
        if not self._stalls:
            self._stalled_at = math.inf

    def _ask(self, then: Answered) -> None:
        _, mid = self._client.unsubscribe(_NO_TOPIC)
        if mid is not None:
            self._unanswered[mid] = then

    def _pulse(self) -> None:
        if self._ended:
            return
        if self._is_logged_in:
            self.waited()
        self._client.loop_misc()  # pings, and gives up a silent broker
        # A broker that answers pings and nothing else would hold up the outputs for ever.
        self._unanswered_for = self._unanswered_for + PULSE if self._unanswered else 0.0
        if self._unanswered_for > 2 * max(self._client.keepalive, 1):
            self.abandon(Disconnected(KEEPALIVE_PASSED))
        self._loop.call_later(PULSE, self._pulse)

    def _read(self) -> None:
        try:
            self._client.loop_read()
            # What TLS has already decrypted does not make the socket readable.
            while isinstance(self._socket, ssl.SSLSocket) and self._socket.pending():
                self._client.loop_read()
        except Exception:  # a garbled packet, as is some old brokers' refusal of MQTT 5
            self.abandon(Disconnected() if self._is_logged_in else Hangup())

    def _write_soon(self, *_: object) -> None:
        self._loop.call_soon_threadsafe(self._write)

    def _write(self) -> None:
        if self._socket:
            self._client.on_publish = None  # at QoS 0, it costs more than the message does
            self._client.loop_write()
            self._client.on_publish = self._on_publish
        if self._socket and self._client.want_write():
            self.congested = True
            self._loop.add_writer(self._socket, self._write)
        elif self._socket and self.congested:
            self.congested = False
            self._loop.remove_writer(self._socket)

    def _unwatch(self) -> None:
        if self._socket:
            self._loop.remove_reader(self._socket)
            self._loop.remove_writer(self._socket)
        self._socket, self.congested = None, False

    def _on_answer(self, mid: int, refusal: str | None) -> None:
        if mid == next(iter(self._unanswered), None):  # the oldest, so that a lost one is noticed
            self._unanswered_for = 0.0
        if then := self._unanswered.pop(mid, None):
            then(refusal)

    def _on_connect(
        self, client: Client, data: None, flags: object, code: ReasonCode, limits: object
    ) -> None:
        self._window = min(getattr(limits, "ReceiveMaximum", self._window), self._window)
        if code.is_failure:
            self.abandon(TurnedAway(code))
        else:
            self._is_logged_in = True

    def _on_disconnect(
        self, client: Client, data: None, flags: object, code: ReasonCode, _: object
    ) -> None:
        if self._is_logged_in:
            self.abandon(Disconnected(code))
        else:
            self.abandon(TimeoutError() if code == KEEPALIVE_PASSED else Hangup())

    def _on_subscribe(
        self, client: Client, data: None, mid: int, codes: list[ReasonCode], _: object
    ) -> None:
        self._granted[mid] = codes

    def _on_unsubscribe(self, client: Client, data: None, mid: int, *_: object) -> None:
        self._on_answer(mid, None)

    def _on_publish(self, _: Client, __: None, mid: int, code: ReasonCode, *rest: object) -> None:
        self._on_answer(mid, str(code).lower() if code.is_failure else None)

    def _on_message(self, client: Client, data: None, message: MQTTMessage) -> None:
        with contextlib.suppress(UnicodeDecodeError):
            self._receive(message.topic, bytes(message.payload), message.retain, self.waited())
