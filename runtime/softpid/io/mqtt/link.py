"""A run's link to its broker: readings and commands in, outputs and states out."""

import asyncio
import contextlib
import logging
import random
from collections.abc import AsyncIterator, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial

from softpid.config.devices import Address, Mqtt, Poll
from softpid.io.inputs import Subscriber
from softpid.io.mqtt.client import broker
from softpid.io.mqtt.client.connection import BrokerConnection
from softpid.io.mqtt.client.dialer import Dialer
from softpid.io.mqtt.client.failures import reason
from softpid.io.mqtt.client.login import login
from softpid.io.mqtt.delivery import Delivery
from softpid.io.mqtt.discovery import Announcement, Discovery
from softpid.io.mqtt.inbox import Inbox
from softpid.io.mqtt.publishing import Publisher
from softpid.io.mqtt.twins import Twins
from softpid.io.outputs import CHECK_EVERY, OutputSchedule
from softpid.live.operator.edits import listed
from softpid.live.scan import clock
from softpid.live.session import Service, Session, pause
from softpid.live.throttle import Throttle

log = logging.getLogger(__name__)

FIRST_RETRY, LAST_RETRY = 0.25, 5.0
FAREWELL = 4.0  # how long a stop waits for the broker
LAST_REPLIES = 1.5  # and, of that, for commands to be stored
HOLDING_BACK = "holding back, as an older softpid with the same name drives the outputs"


def service(address: Address) -> Service:
    @asynccontextmanager
    async def linked(session: Session) -> AsyncIterator[None]:
        async with AsyncExitStack() as stack:
            found = address
            if address.embedded:
                found = address._replace(port=broker.free_port(address.port))
                if address.port not in (0, found.port):
                    log.warning(
                        "port %d is taken, so the broker takes %d", address.port, found.port
                    )
                await stack.enter_async_context(broker.embedded_broker(found.port))
            await stack.enter_async_context(BrokerLink(session, found).running())
            yield

    return linked


class BrokerLink:
    def __init__(self, session: Session, address: Address) -> None:
        self.session, self.address = session, address
        self.connection: BrokerConnection | None = (
            None  # while this run drives the devices through it
        )
        self.dialer = Dialer(is_old=address.embedded)
        self.twins = Twins(session.config.name, everything=list(session.config.blocks))
        # One id for all connections of this run: a new one makes the broker drop the old, with
        # any outputs still waiting in it. Another run's id differs, so it evicts nobody.
        client = f"softpid{self.twins.instance}"
        self.login = login(self.settings, address, session.config.folder, client)
        self.outputs = OutputSchedule(session.safe)
        self.delivery = Delivery(session, self._show_refusals)
        self.publisher = Publisher(session, self.twins, lambda: sorted(self.delivery.refused))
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
        self._has_driven = False
        self._corrections = Throttle(1.0, 3)

    @property
    def settings(self) -> Mqtt:
        return self.session.config.mqtt or Mqtt.model_validate({})

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        session, loop = self.session, asyncio.get_running_loop()
        session.broker, session.broker_state = self.address, "connecting"
        session.on_reload.append(self._on_reload)
        session.flushes.append(self._flush)
        session.safe.announce()
        loop.add_reader(session.runtime.wakeups, self._on_scan)
        keeper = session.spawn(self._keep_connected())
        try:
            yield
        finally:
            loop.remove_reader(session.runtime.wakeups)
            self._closing.set()
            if self.connection or session.safe.on_stop:
                if keeper.done():  # it failed, and the outputs still need making safe
                    keeper = session.spawn(self._keep_connected())
                await asyncio.wait([keeper], timeout=FAREWELL)
            keeper.cancel()
            await asyncio.wait([keeper])
            if not self.twins.is_behind:
                failed = self._not_made_safe(self._refused_at_stop)
                if self._has_driven or self._refused_at_stop:  # else it switched nothing on
                    session.not_made_safe += failed

    def _not_made_safe(self, refused: list[str] | None) -> list[str]:
        """Log what went wrong with the stop values. None means that the broker did not answer."""
        failed = [name for name, _ in self.outputs.last_words()] if refused is None else refused
        if failed:
            how = "could not be sent to" if refused is None else "were refused by"
            log.error(
                "the safe outputs %s %s, so devices may still be on; check those of %s",
                *(how, self.address, listed(failed)),
            )
        return failed

    async def _flush(self) -> bool:
        messages, refused = list(self.outputs.last_words()), None
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(FAREWELL):
                while messages and refused is None and not self.twins.is_behind:
                    with contextlib.suppress(OSError):
                        if self.connection:
                            refused = await self.delivery.make_safe(self.connection, messages)
                    await asyncio.sleep(broker.LAST_CALL)  # an embedded broker stops with us
        self.outputs.start_over()
        return self.twins.is_behind or not self._not_made_safe(refused)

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
            await self._listen(
                connection, [t for t in self.inbox.topics if t != self.discovery.topic]
            )
            await connection.until(is_settled, CHECK_EVERY)

    async def _drive(self, connection: BrokerConnection) -> None:
        """Until the run closes or gives way to an older one, or the connection is lost."""
        session, tasks = self.session, []
        self.outputs.start_over()
        self.delivery.start_over(connection)
        if self._has_driven or self.twins.unknown is not None:
            session.safe.recover(clock.now_ns(), self.twins.unknown)
        self.connection, self._has_driven, self.twins.unknown = connection, True, None
        try:
            tasks.append(session.spawn(self._keep_refreshing()))
            await self._listen(connection, self.inbox.topics)
            if not self.twins.leads:
                return
            connection.send(self.status_topic, "online", retain=True)
            self._announce()
            session.broker_state = "connected"
            self._show_refusals()
            version = "5" if connection.speaks_5 else "3.1.1, which cannot report a refused output"
            root = self.publisher.root
            log.info(
                "connected to %s with MQTT %s; publishing on %s/#", self.address, version, root
            )
            jobs = [self._keep_polling(connection, r) for r in self.inbox.readers if r.keys.poll]
            jobs += [self.publisher.keep_publishing(connection), self._keep_status(connection)]
            jobs.append(self.inbox.replies.keep_sending(connection))
            tasks += map(session.spawn, jobs)
            await connection.until(lambda: self._closing.is_set() or not self.twins.leads, 0.02)
        finally:
            self.connection = None
            for task in tasks:
                task.cancel()

    async def _say_farewell(self, connection: BrokerConnection) -> None:
        self.delivery.start_over(connection)
        messages = list(self.outputs.last_words())
        self._refused_at_stop = await self.delivery.make_safe(connection, messages)
        with contextlib.suppress(Exception):  # nothing may come in the way of leaving
            if self.session.halted and not self.session.error:
                self.publisher.publish(connection, self.publisher.blocks)
            async with asyncio.timeout(LAST_REPLIES):
                await self.inbox.replies.send_all(connection)
        await connection.send_last(self.status_topic, "offline")

    def _show_refusals(self) -> None:
        if self.session.broker_state.startswith("connected"):
            refused = listed(sorted(self.delivery.refused))
            trouble = f", but it refuses the output {refused}" if refused else ""
            self.session.broker_state = f"connected{trouble}"

    async def _keep_refreshing(self) -> None:
        while self.outputs.outputs:
            self._send_outputs()
            await asyncio.sleep(CHECK_EVERY)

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

    async def _keep_polling(self, connection: BrokerConnection, reader: Subscriber) -> None:
        poll: Poll | None
        while poll := reader.keys.poll:
            if not connection.congested:
                connection.send(poll.topic, poll.payload)
            await asyncio.sleep(max(poll.every / max(self.session.runtime.speed, 1), 0.001))

    def _on_scan(self) -> None:
        with contextlib.suppress(OSError):
            self.session.runtime.wakeups.recv(4096)
        try:
            self._send_outputs()
            if self.connection:
                self.publisher.publish_commanded(self.connection)
        except Exception as error:
            self.session.fail(error)

    def _send_outputs(self) -> None:
        session, connection = self.session, self.connection
        if not (connection and self.outputs.outputs) or self._closing.is_set():
            return
        session.runtime.want_wakeup()
        if not connection.congested:
            due = self.outputs.due(clock.now())
            self.delivery.send(connection, due, lasting=session.safe.is_held)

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
        if was_contested and not twins.is_contested:  # its outputs may have been the last
            self.outputs.start_over()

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

    def _on_reload(self) -> None:
        self.outputs.start_over()
        self._announce()
