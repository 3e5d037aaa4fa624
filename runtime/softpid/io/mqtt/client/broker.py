"""The embedded broker: for trying things out on one machine. Hardware deserves Mosquitto."""

import asyncio
import logging
import os
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, suppress

from softpid.errors import InputError

HOST = "127.0.0.1"
LAST_CALL = 0.1  # it acknowledges a message before passing it on, and drops the rest on closing
PATIENCE = 2.0  # its shutdown can wait for ever on a client that leaves at the same moment
_UP_TO_VERSION = 12  # bytes of a CONNECT packet, at most
_MQTT_5, _WRONG_VERSION = b"\x00\x04MQTT\x05", b"\x20\x02\x00\x01"


class _Subscriptions(dict[str, object]):
    """amqtt walks these across awaits for each new client, and drops it if they change."""

    def __iter__(self) -> Iterator[str]:
        return iter(list(self.keys()))


class _Peeked:
    """A stream for amqtt, with the bytes that were already taken from it put back."""

    def __init__(self, start: bytes, rest: asyncio.StreamReader) -> None:
        self._start, self._rest, self.feed_eof = start, rest, rest.feed_eof

    async def read(self, n: int) -> bytes:
        head, self._start = self._start[:n], self._start[n:]
        return head + await self._rest.readexactly(n - len(head))


def free_port(wanted: int) -> int:
    """`wanted`, if nobody listens on it, or else any port that is free."""
    try:
        probe = socket.create_server((HOST, wanted))
    except OSError:
        probe = socket.create_server((HOST, 0))
    with probe:
        return int(probe.getsockname()[1])


@asynccontextmanager
async def embedded_broker(port: int) -> AsyncIterator[None]:
    """Serve MQTT on loopback, to anybody on this machine."""
    from amqtt.adapters import StreamWriterAdapter
    from amqtt.broker import Broker
    from amqtt.errors import BrokerError
    from amqtt.session import Session

    async def greet(
        reader: asyncio.StreamReader, writer: asyncio.StreamWriter, listener_name: str
    ) -> None:
        """amqtt misreads an MQTT 5 login and waits for more, so it is turned away here."""
        start = b""
        with suppress(EOFError, OSError):
            start = await reader.readexactly(_UP_TO_VERSION)
        if start and _MQTT_5 not in start:
            streams = _Peeked(start, reader), StreamWriterAdapter(writer)
            await broker.external_connected(*streams, listener_name)
        else:
            writer.write(_WRONG_VERSION)
            writer.close()

    for name in ("amqtt", "transitions"):  # they warn of every client that leaves
        logging.getLogger(name).setLevel(logging.CRITICAL)

    class Mended(Broker):  # type: ignore[misc]
        async def _publish_retained_messages_for_subscription(
            self, subscription: tuple[str, int], session: Session
        ) -> None:
            """amqtt sends a newcomer what is retained for everybody else's subscriptions."""
            if any(own is session for own, _ in self.subscriptions.get(subscription[0], ())):
                await super()._publish_retained_messages_for_subscription(subscription, session)

    broker = Mended(
        {
            "listeners": {"default": {"type": "tcp", "bind": f"{HOST}:{port}"}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {}},
        }
    )
    broker.stream_connected = greet
    try:
        await broker.start()
    except BrokerError as error:
        why = os.strerror(getattr(error.__cause__, "errno", None) or 0)
        raise InputError(
            f"the embedded broker cannot listen on port {port}: {why}; "
            'choose another, as in "embedded:1884"'
        ) from None
    # Its public `subscriptions` cannot be set.
    broker._subscriptions = _Subscriptions(broker._subscriptions)
    try:
        yield
    finally:
        await asyncio.sleep(LAST_CALL)
        with suppress(TimeoutError):
            async with asyncio.timeout(PATIENCE):
                await broker.shutdown()
