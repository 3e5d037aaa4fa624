"""A run's link to its broker: readings and commands in, outputs and states out."""

import asyncio
import contextlib
import random
from collections.abc import AsyncIterator, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial

from softpid.config.devices import Address, Mqtt
from softpid.errors import DeviceError, log
from softpid.io.driver import FAREWELL, Dispatcher
from softpid.io.inputs import Intake
from softpid.io.mqtt.client import broker
from softpid.io.mqtt.client.connection import BrokerConnection
from softpid.io.mqtt.client.dialer import Dialer
from softpid.io.mqtt.client.failures import reason
from softpid.io.mqtt.client.login import Login
from softpid.io.mqtt.delivery import Delivery
from softpid.io.mqtt.discovery import Announcement, Discovery
from softpid.io.mqtt.inbox import Inbox
from softpid.io.mqtt.payloads import text_for
from softpid.io.mqtt.publishing import Publisher
from softpid.io.mqtt.twins import AFTER_ONLINE, Twins
from softpid.io.outputs import CHECK_EVERY
from softpid.live.operator.outage import at_odds
from softpid.live.scan import clock
from softpid.live.session import Session, pause
from softpid.live.throttle import Throttle

FIRST_RETRY, LAST_RETRY = 0.25, 5.0
LAST_REPLIES = 1.5  # how long, of its farewell, a stop waits for commands to be stored
HOLDING_BACK = "holding back, as an older softpid with the same name drives the outputs"


@asynccontextmanager
async def linked(address: Address, session: Session) -> AsyncIterator[Address]:
    """With an address, it is a service. It gives the address that an embedded broker took."""
    async with served(address) as taken, BrokerLink(session, taken).running():
        yield taken


@asynccontextmanager
async def served(address: Address) -> AsyncIterator[Address]:
    """Run the embedded broker, if the address asks for it."""
    async with AsyncExitStack() as stack:
        if address.embedded:
            wanted, address = address.port, address._replace(port=broker.free_port(address.port))
            if wanted not in (0, address.port):
                log.warning("port %d is taken, so the broker takes %d", wanted, address.port)
            await stack.enter_async_context(broker.embedded_broker(address.port))
        yield address


class BrokerLink:
    """The `Driver` for MQTT."""

    encode = staticmethod(text_for)

    def __init__(self, session: Session, address: Address) -> None:
        self.session, self.address = session, address
        self.settings = session.config.mqtt or Mqtt.model_validate({})
        self.connection: BrokerConnection | None = None  # while this run drives the devices
        self.dialer = Dialer(is_old=address.embedded)
        self.twins = Twins(session.config.name)
        # One id for all connections of this run: a new one makes the broker drop the old, with
        # any outputs still waiting in it. Another run's id differs, so it evicts nobody.
        client = f"softpid{self.twins.instance}"
        self.login = Login(self.settings, address, session.config.folder, client)
        outputs = [name for name, output in session.config.output.items() if output.topic]
        self.dispatcher = Dispatcher(session, self, str(address), outputs)
        self.delivery = Delivery(session)
        self.publisher = Publisher(session, self.twins, self.delivery.refused)
        self.status_topic = f"{self.publisher.root}/status"
        self.inbox = Inbox(session, self.publisher, self.twins)
        self.inbox.route(self.status_topic, self._on_status)
        self.inbox.route(self.publisher.scan_topic, self._on_report)
        if self.settings.discovery:
            self.inbox.route(f"{self.settings.discovery_prefix}/status", self._on_home_assistant)
        self.discovery = Discovery(session.config.name, self.settings, self.publisher.blocks)
        if self.discovery.listens:
            self.inbox.route(self.discovery.topic, self._on_announcement)
        self._closing = asyncio.Event()
        self._refused_at_stop: list[str] | None = None  # once the broker has answered
        self._corrections = Throttle(1.0, 3)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        session = self.session
        session.broker_state = "connecting"
        session.on_reload.append(self._announce)
        session.commands.listeners.append(self._on_command)
        self._keeper, deadline = session.spawn(self._keep_connected()), 0.0
        try:
            async with self.dispatcher.serving():
                session.after_scan.append(self._publish_commanded)  # after the outputs
                try:
                    yield
                finally:
                    self._closing.set()
                    if self.connection or self.dispatcher.schedule.last_words():
                        deadline = clock.now() + FAREWELL
        finally:
            await asyncio.wait([self._keeper], timeout=max(deadline - clock.now(), 0))
            self._keeper.cancel()
            await asyncio.wait([self._keeper])

    async def connected(self, timeout: float) -> None:
        """For a run that is no use without its broker."""
        deadline = clock.now() + timeout + AFTER_ONLINE
        while self.session.broker_state == "connecting" and clock.now() < deadline:
            await asyncio.sleep(0.002)
        if self.connection is None:
            raise DeviceError(f"{self.address}: {self.session.broker_state}")

    def check(self, connection: BrokerConnection | None) -> None:
        """Likewise: raise unless this connection still stands."""
        if self.connection is not connection:
            why = f": {HOLDING_BACK}" if self.twins.is_behind else ""
            raise DeviceError(f"the broker {self.address} was lost{why}")

    @property
    def is_ready(self) -> bool:
        return self.connection is not None and not self.connection.congested

    def send(self, due: Iterable[tuple[str, str]], *, lasting: bool) -> None:
        if self.connection:
            self.delivery.send(self.connection, due, lasting=lasting)

    async def make_safe(self, last_words: dict[str, str]) -> list[str] | None:
        """A run that holds back has nothing to make safe."""
        if self._closing.is_set():
            refused = await self._await_farewell()
        else:
            refused = await self._flush(last_words)
        return [] if self.twins.is_behind else refused

    async def _flush(self, last_words: dict[str, str]) -> list[str] | None:
        refused = None
        while refused is None and not self.twins.is_behind:
            with contextlib.suppress(OSError):
                if self.connection:
                    refused = await self.delivery.make_safe(self.connection, last_words)
            await asyncio.sleep(broker.LAST_CALL)  # an embedded broker stops with us
        return refused

    async def _await_farewell(self) -> list[str] | None:
        """At a stop the keeper sends the last words, as it may have to connect first."""
        if self._keeper.done():  # it failed, and the outputs still need making safe
            self._keeper = self.session.spawn(self._keep_connected())
        while self._refused_at_stop is None and not (self._keeper.done() or self.twins.is_behind):
            await asyncio.sleep(0.002)
        return self._refused_at_stop

    async def _keep_connected(self) -> None:
        delay, said = FIRST_RETRY, None
        while True:
            is_last_try, began = self._closing.is_set(), clock.now()
            try:
                while not await self._connect_and_serve():
                    pass
                return
            except OSError as error:
                why = reason(error, self.address, self.settings)
            if why != said or self.session.broker_state != said:
                log.warning("%s: %s", self.address, why)
            self.session.broker_state = said = why
            if is_last_try:
                return
            if clock.now() - began > 2 * LAST_RETRY:
                delay = FIRST_RETRY
            await pause(delay * random.uniform(0.75, 1.0), self._closing)
            delay = min(2 * delay, LAST_RETRY)

    async def _connect_and_serve(self) -> bool:
        """Returns whether the run is over. If not, its role has changed, and so must its will."""
        twins, closing = self.twins, self._closing
        # The death of a run that holds back is no reason to say `offline`.
        has_will = not twins.is_behind
        will = (self.status_topic, "offline") if has_will else None
        new = partial(BrokerConnection, self.login, self.inbox.receive, will)
        connection = await self.dialer.connect(new, in_a_hurry=closing.is_set())
        try:
            self.inbox.start_over()
            if not twins.leads:
                await self._stand_by(connection, has_will)
            if twins.leads and has_will and not closing.is_set():
                await self._drive(connection)
            if twins.leads and closing.is_set():
                await self._say_farewell(connection)
                return True
            await connection.leave()
            return closing.is_set() and twins.is_behind
        finally:
            connection.abandon()

    async def _listen(self, connection: BrokerConnection, topics: list[str]) -> None:
        for topic in await connection.listen(topics):
            log.warning("%s does not let this user subscribe to %s", self.address, topic)

    async def _stand_by(self, connection: BrokerConnection, has_will: bool) -> None:
        """Until this run leads, or its will no longer fits, or it may close without a word."""
        twins = self.twins
        twins.on_connect()
        # One after the other: a retained status has come by the time that the second is answered.
        await self._listen(connection, [self.status_topic])
        await self._listen(connection, [self.publisher.scan_topic])

        def is_settled() -> bool:
            if not connection.waited():
                twins.decide()
            self.session.commands.obstacle = HOLDING_BACK if twins.is_behind else None
            if twins.is_behind:
                self.session.broker_state = HOLDING_BACK
            if not twins.leads:
                self.publisher.report_if_due(connection)
            is_over = twins.is_behind and self._closing.is_set()
            return twins.leads or twins.is_behind == has_will or is_over

        if not is_settled():  # the readings, to be ready; the announcement is for the one who leads
            topics = [topic for topic in self.inbox.topics if topic != self.discovery.topic]
            await self._listen(connection, topics)
            await connection.until(is_settled, CHECK_EVERY)

    async def _drive(self, connection: BrokerConnection) -> None:
        """Until the run closes or gives way to an older one, or the connection is lost."""
        tasks: list[asyncio.Task[None]] = []
        self.delivery.start_over(connection)
        self.connection = connection
        try:
            self.dispatcher.connected(self._at_odds())
            await self._listen(connection, self.inbox.topics)
            if not self.twins.leads:
                return
            connection.send(self.status_topic, "online", retain=True)
            self._announce()
            self.delivery.show_connected()
            version = "5" if connection.speaks_5 else "3.1.1, which cannot report a refused output"
            root = self.publisher.root
            log.info(
                "connected to %s with MQTT %s; publishing on %s/#", self.address, version, root
            )
            jobs = [self._keep_polling(connection, i) for i in self.inbox.intakes if i.keys.poll]
            jobs += [self.publisher.keep_publishing(connection), self._keep_status(connection)]
            jobs.append(self.inbox.remote.keep_replying(connection))
            tasks += map(self.session.spawn, jobs)
            await connection.until(lambda: self._closing.is_set() or not self.twins.leads, 0.02)
        finally:
            self.connection = None
            for task in tasks:
                task.cancel()

    async def _say_farewell(self, connection: BrokerConnection) -> None:
        self.delivery.start_over(connection)
        last_words = self.dispatcher.schedule.last_words()
        self._refused_at_stop = await self.delivery.make_safe(connection, last_words)
        with contextlib.suppress(Exception):  # nothing may come in the way of leaving
            if self.session.halted and not self.session.error:
                self.publisher.publish(connection, self.publisher.blocks)
            async with asyncio.timeout(LAST_REPLIES):
                await self.inbox.remote.reply_to_all(connection)
        await connection.send_last(self.status_topic, "offline")

    async def _keep_status(self, connection: BrokerConnection) -> None:
        """The last states of a scan that hangs must not pass for the present ones."""
        was_stuck = False
        while True:
            await asyncio.sleep(0.25)
            if self._is_stuck() != was_stuck:
                was_stuck = not was_stuck
                status = "offline" if was_stuck else "online"
                connection.send(self.status_topic, status, retain=True)

    def _is_stuck(self) -> bool:
        return self.session.safe.is_stuck(clock.now_ns())

    async def _keep_polling(self, connection: BrokerConnection, intake: Intake) -> None:
        while poll := intake.keys.poll:
            if not connection.congested:
                connection.send(poll.topic, poll.payload)
            await asyncio.sleep(max(poll.every / max(self.session.runtime.speed, 1), 0.001))

    def _publish_commanded(self) -> None:
        if self.connection:
            self.publisher.publish_commanded(self.connection)

    def _on_status(self, payload: bytes, retained: bool) -> None:
        """The will of an earlier run, or of a twin, may come after our `online`."""
        self.twins.on_status(payload, retained)
        is_wrong = payload == b"offline" and not retained and not self._closing.is_set()
        if is_wrong and self.connection and not self._is_stuck() and self._corrections.allows():
            self.connection.send(self.status_topic, "online", retain=True)

    def _on_report(self, payload: bytes, retained: bool) -> None:
        twins = self.twins
        had_company, was_contested = twins.has_company, twins.is_contested
        twins.on_report(payload, retained)
        if self.connection and not twins.leads:
            self.delivery.start_over(self.connection)
            self.connection = None
        if self.connection and twins.has_company and not had_company:  # it is waiting to hear
            self.publisher.report(self.connection)
        if self.connection and (unknown := self._at_odds()):  # it drove while we were away
            self.dispatcher.connected(unknown)
        if was_contested and not twins.is_contested:  # its outputs may have been the last
            self.dispatcher.schedule.start_over()

    def _at_odds(self) -> list[str] | None:
        theirs, self.twins.theirs = self.twins.theirs, None
        return None if theirs is None else at_odds(self.session.commands, theirs)

    def _on_command(self, _: object) -> None:
        if self.connection and self.twins.has_company:  # before the command is answered
            self.publisher.report(self.connection)

    def _on_home_assistant(self, payload: bytes, retained: bool) -> None:
        if payload == b"online" and not retained and self._corrections.allows():
            self._announce()

    def _on_announcement(self, payload: bytes, retained: bool) -> None:
        if retained:
            self._send_discovery(self.discovery.answer_retained(self.session.config, payload))

    def _announce(self) -> None:
        self._send_discovery(self.discovery.announce(self.session.config))

    def _send_discovery(self, messages: Iterable[Announcement]) -> None:
        if self.connection:
            for payload, retain in messages:
                self.connection.send(self.discovery.topic, payload, retain=retain)
