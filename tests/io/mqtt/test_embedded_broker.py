"""The embedded broker, where amqtt by itself would fail."""

import asyncio

import aiomqtt
from amqtt.broker import Broker

from softpid.io.mqtt.client import broker
from support.broker import free_port


def test_a_client_is_served_that_connects_while_another_subscribes():
    async def keep_subscribing(client):
        for n in range(10**6):
            await client.subscribe(f"new/{n}")

    async def main(port):
        async with broker.embedded_broker(port), aiomqtt.Client(broker.HOST, port) as first:
            for n in range(100):  # a newcomer's handshake goes through each of these
                await first.publish(f"old/{n}", "x", qos=1, retain=True)
                await first.subscribe(f"old/{n}")
            busy = asyncio.create_task(keep_subscribing(first))
            try:
                async with aiomqtt.Client(broker.HOST, port, timeout=20) as second:
                    return await second.subscribe("mine", qos=1)
            finally:
                busy.cancel()

    assert [code.value for code in asyncio.run(main(free_port()))] == [1]


def test_a_client_gets_only_the_retained_messages_that_it_asks_for():
    async def main(port):
        async with broker.embedded_broker(port), aiomqtt.Client(broker.HOST, port) as first:
            for topic in ("theirs", "mine"):
                await first.publish(topic, "x", qos=1, retain=True)
            await first.subscribe("theirs")
            async with aiomqtt.Client(broker.HOST, port) as second:
                await second.subscribe("mine")
                return str((await anext(second.messages)).topic)

    assert asyncio.run(main(free_port())) == "mine"


def test_a_shutdown_that_hangs_is_given_up(monkeypatch):
    shutdown, steps = Broker.shutdown, []

    async def hanging(self):
        await shutdown(self)
        steps.append("hanging")
        await asyncio.Event().wait()

    async def main():
        async with asyncio.timeout(20), broker.embedded_broker(free_port()):
            monkeypatch.setattr(broker, "PATIENCE", 0.5)
        steps.append("left")

    monkeypatch.setattr(Broker, "shutdown", hanging)
    asyncio.run(main())
    assert steps == ["hanging", "left"]
