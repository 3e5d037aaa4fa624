"""The event loop's side of a connection, against a socket that plays the broker."""

import asyncio
import socket
import threading
from pathlib import Path

import pytest
from paho.mqtt.enums import MQTTProtocolVersion

from softpid.config.devices import Address, Mqtt
from softpid.io.mqtt.client.connection import BrokerConnection
from softpid.io.mqtt.client.login import Login

ACCEPTED = b"\x20\x02\x00\x00"


@pytest.fixture
def server():
    with socket.create_server(("127.0.0.1", 0)) as listening:
        listening.settimeout(20)
        yield listening


def attempt(server):
    login = Login(Mqtt(keepalive=60), Address(*server.getsockname()), Path(), "test")
    return BrokerConnection(login, lambda *_: None, None, MQTTProtocolVersion.MQTTv311)


async def opened(server):
    opening = asyncio.create_task(attempt(server).open())
    far_end, _ = await asyncio.to_thread(server.accept)
    await asyncio.to_thread(far_end.recv, 1000)
    far_end.sendall(ACCEPTED)
    return await opening, far_end


def test_a_full_socket_is_congestion_until_the_broker_reads_again(server):
    async def main():
        connection, far_end = await opened(server)
        with far_end, far_end.makefile("rb") as stream:
            count = 0
            while not connection.congested:
                connection.send("t", "x" * 100_000)
                count += 1
                await asyncio.sleep(0)
            await asyncio.to_thread(stream.read, count * 100_007)
            await connection.drained()
            connection.abandon()
            assert stream.read() == b""  # and no goodbye

    asyncio.run(asyncio.wait_for(main(), 20))


@pytest.mark.parametrize("last_words", [b"", b"\xf0\x00", b"\x30\x01\x00"])
def test_a_hangup_or_a_garbled_packet_is_a_lost_connection(server, last_words):
    async def main():
        connection, far_end = await opened(server)
        with far_end:
            far_end.sendall(last_words)
        with pytest.raises(OSError, match=r"was lost|closed the connection"):
            await connection.round_trip()

    asyncio.run(asyncio.wait_for(main(), 20))


def test_an_attempt_that_was_given_up_never_logs_in(server, monkeypatch):
    """Its login would make the broker drop the run's newer connection."""
    may_connect, connect = threading.Event(), socket.create_connection

    def slowly(*arguments, **keys):
        may_connect.wait(20)
        return connect(*arguments, **keys)

    async def main():
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(attempt(server).open(), 0.1)
        may_connect.set()

    monkeypatch.setattr(socket, "create_connection", slowly)
    asyncio.run(main())
    with server.accept()[0] as far_end:
        far_end.settimeout(20)
        assert far_end.recv(1000) == b""
