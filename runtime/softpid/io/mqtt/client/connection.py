"""One connection to a broker. Each attempt takes a new one, so that nothing old is resent."""

import asyncio
import contextlib
import logging
import math
import socket
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, Self

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from softpid.config.devices import Address
from softpid.io.mqtt.client.login import KEEPALIVE_PASSED, Hangup
from softpid.live.scan import clock

TIMEOUT = 5.0
TOPICS_A_PACKET = 8  # AWS IoT takes no more
MOST_UNANSWERED = 100  # or fewer, if the broker says so
PULSE, STALL = 0.1, 0.5  # the event loop is looked in on this often, and has stalled after this
_QUIET = logging.Logger("softpid.aiomqtt", logging.CRITICAL)  # `reason` says it better
_NO_TOPIC = "softpid/none"  # unsubscribing from it changes nothing, and is answered in turn

Answered = Callable[[str | None], None]
"""Is given the broker's reason for a refusal, or None."""


@cache
def _expiring(seconds: int) -> Properties:
    properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
    properties.MessageExpiryInterval = seconds
    return properties


class BrokerConnection(aiomqtt.Client):
    """aiomqtt's client without its queues: a message is handled, or written, at once."""

    def __init__(
        self,
        address: Address,
        receive: Callable[[str, bytes, bool, float], None],
        protocol: aiomqtt.ProtocolVersion,
        **keywords: Any,
    ) -> None:
        """`receive` is given the topic, the payload, whether it was retained, and `waited()`."""
        no_delay = (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        options: Any = {"logger": _QUIET, "timeout": TIMEOUT, "socket_options": [no_delay]}
        # With no limit on messages in flight, paho queues none, and `has_room` is the limit.
        options |= {"protocol": protocol, "max_inflight_messages": 0}
        super().__init__(address.host, address.port, **options, **keywords)
        self.speaks_5 = protocol == aiomqtt.ProtocolVersion.V5
        self.was_reached = False  # something listens there
        self.congested = False  # the socket takes no more for now
        self._receive = receive
        self._abandoned = False
        self._topics: set[str] = set()
        self._unanswered: dict[int, Answered] = {}
        self._window, self._unanswered_for = MOST_UNANSWERED, 0.0
        self._awake_at, self._stalled_at, self._stalls = math.inf, math.inf, 0
        self._client.disable_logger()

    async def open(self, patience: float = TIMEOUT) -> Self:
        """`patience` is for the answer to the login."""

        def give_up(_: object) -> None:  # paho raises on some old brokers' refusal of MQTT 5
            if not self._connected.done():
                self._connected.set_exception(Hangup())

        self._disconnected.add_done_callback(give_up)
        self.timeout = patience
        try:
            await self.__aenter__()
        except BaseException:
            self.abandon()
            raise
        self.timeout = TIMEOUT
        self._pulse()
        return self

    async def leave(self) -> None:
        """Close with a goodbye, so that the broker drops the will."""
        try:
            await self.__aexit__(None, None, None)
        finally:
            self.abandon()

    def abandon(self) -> None:
        """Close without a goodbye, so that the broker sends the will."""
        self._abandoned = True
        self._client._sock_close()
        for future in (self._connected, self._disconnected):
            if not future.cancel() and not future.cancelled():
                future.exception()

    async def until(self, condition: Callable[[], object], every: float = 0.002) -> None:
        """Raises if the connection is lost first."""
        while not condition():
            if self._disconnected.done():
                error = None if self._disconnected.cancelled() else self._disconnected.exception()
                if isinstance(error, aiomqtt.MqttError):
                    raise error
                raise aiomqtt.MqttError("the connection was lost")  # or a packet was garbled
            await asyncio.sleep(every)

    async def listen(self, topics: Iterable[str]) -> list[str]:
        """Subscribe to those that are new, in this order. Returns what the broker refused."""
        new = [topic for topic in topics if topic not in self._topics]
        self._topics.update(new)
        packets = [new[i : i + TOPICS_A_PACKET] for i in range(0, len(new), TOPICS_A_PACKET)]
        # All at once: one after another, 1,000 topics would take 125 round trips.
        calls = (self.subscribe([(t, 0) for t in some], timeout=math.inf) for some in packets)
        answers: asyncio.Future[list[Any]] = asyncio.gather(*calls)
        patience = self._loop.time() + TIMEOUT + 0.1 * len(packets)
        try:
            await self.until(lambda: answers.done() or self._loop.time() > patience)
            if not answers.done():
                raise TimeoutError
        finally:
            answers.add_done_callback(lambda done: done.cancelled() or done.exception())
            answers.cancel()
        codes = [code for answer in answers.result() for code in answer]
        return [topic for topic, code in zip(new, codes, strict=False) if code.is_failure]

    def send(self, topic: str, payload: str, *, retain: bool = False) -> None:
        self._client.publish(topic, payload, 0, retain)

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
        if self._disconnected.done():
            return
        self.waited()
        # A broker that answers pings and nothing else would hold up the outputs for ever.
        self._unanswered_for = self._unanswered_for + PULSE if self._unanswered else 0.0
        if self._unanswered_for > 2 * max(self._client.keepalive, 1):
            self._disconnected.set_exception(aiomqtt.MqttCodeError(KEEPALIVE_PASSED[0]))
        self._loop.call_later(PULSE, self._pulse)

    def _on_answer(self, mid: int, refusal: str | None) -> None:
        if mid == next(iter(self._unanswered), None):  # the oldest, so that a lost one is noticed
            self._unanswered_for = 0.0
        if then := self._unanswered.pop(mid, None):
            then(refusal)

    def _on_publish(
        self, client: Any, userdata: Any, mid: int, reason_code: Any, properties: Any
    ) -> None:
        self._on_answer(mid, str(reason_code).lower() if reason_code.is_failure else None)

    def _on_unsubscribe(
        self, client: Any, userdata: Any, mid: int, reason_codes: Any, properties: Any = None
    ) -> None:
        self._on_answer(mid, None)

    def _on_connect(
        self, client: Any, userdata: Any, flags: Any, reason_code: Any, properties: Any = None
    ) -> None:
        self._window = min(getattr(properties, "ReceiveMaximum", self._window), self._window)
        super()._on_connect(client, userdata, flags, reason_code, properties)

    def _on_message(self, client: Any, userdata: Any, message: Any) -> None:
        with contextlib.suppress(UnicodeDecodeError):
            self._receive(message.topic, message.payload, message.retain, self.waited())

    def _on_disconnect(
        self, client: Any, userdata: Any, flags: Any, reason_code: Any, properties: Any = None
    ) -> None:
        if not self._connected.done():  # aiomqtt would sit out its timeout
            is_silent = reason_code.value in KEEPALIVE_PASSED
            self._connected.set_exception(TimeoutError() if is_silent else Hangup())
        elif not self._connected.cancelled():
            super()._on_disconnect(client, userdata, flags, reason_code, properties)

    def _on_socket_open(self, client: Any, userdata: Any, sock: Any) -> None:
        if self._abandoned:  # while its thread was still connecting
            raise ConnectionAbortedError
        self.was_reached = True
        super()._on_socket_open(client, userdata, sock)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        def write() -> None:
            if client.socket() is sock:
                client.on_publish = None  # at QoS 0, it costs more than the message does
                client.loop_write()
                client.on_publish = self._on_publish
            self.congested = client.socket() is sock and client.want_write()
            if self.congested:
                self._loop.add_writer(sock.fileno(), write)

        self._loop.call_soon_threadsafe(write)
