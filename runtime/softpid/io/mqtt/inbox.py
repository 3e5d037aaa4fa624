"""Hand each message from the broker to whatever it is for, and read those for inputs."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial

from softpid.errors import log
from softpid.io.inputs import Intake
from softpid.io.mqtt import payloads
from softpid.io.mqtt.publishing import Publisher
from softpid.io.mqtt.remote import Remote
from softpid.io.mqtt.twins import Twins
from softpid.live.session import Session
from softpid.live.throttle import Throttle

Route = Callable[[bytes, bool, float], None]


def routes_to(intakes: Iterable[Intake]) -> defaultdict[str, list[Route]]:
    routes: defaultdict[str, list[Route]] = defaultdict(list)
    subscribers = [Subscriber(intake) for intake in intakes]
    for subscriber in subscribers:  # first, so that an absence is known before a value
        if topic := subscriber.intake.keys.availability:
            routes[topic].append(subscriber.on_availability)
    for subscriber in subscribers:
        routes[subscriber.intake.keys.topic].append(subscriber.on_reading)
    return routes


class Inbox:
    def __init__(self, session: Session, publisher: Publisher, twins: Twins) -> None:
        self.publisher, self.twins = publisher, twins
        inputs = session.config.input
        self.intakes = [
            Intake(session.runtime, k, keys.topic) for k, keys in inputs.items() if keys.topic
        ]
        self.remote = Remote(session)
        self._routes = routes_to(self.intakes)
        self._errors = Throttle(60.0, 3)

    def route(self, topic: str, handler: Callable[[bytes, bool], None]) -> None:
        """For a handler that does not mind how long a message has waited."""
        self._routes[topic].append(lambda payload, retained, _: handler(payload, retained))

    def start_over(self) -> None:
        for intake in self.intakes:  # a device may have come back while we were away
            intake.is_absent = False

    @property
    def topics(self) -> list[str]:
        return [*self._routes, f"{self.publisher.root}/+/set"]

    def receive(self, topic: str, payload: bytes, retained: bool, waited: float) -> None:
        # Some brokers deliver topics that nobody asked for.
        handlers = self._routes.get(topic)
        if handlers is None:
            above, _, last = topic.rpartition("/")
            root, _, name = above.rpartition("/")
            if (root, last) != (self.publisher.root, "set"):
                return
            # Commands are left to the run that leads.
            handlers = [partial(self.remote.on_command, root, name)] if self.twins.leads else []
        self.publisher.received += 1
        for handler in handlers:
            try:
                handler(payload, retained, waited)
            except Exception:  # whatever arrives, the run goes on
                if self._errors.allows():
                    log.exception("a message on %s could not be handled", ascii(topic))


class Subscriber:
    """From the messages on an input's topics to its device's numbers."""

    def __init__(self, intake: Intake) -> None:
        self.intake = intake
        self._last_payload: bytes | None = None

    def on_availability(self, payload: bytes, retained: bool, waited: float = 0.0) -> None:
        if not payload:  # somebody cleared the retained message
            return
        keys = self.intake.keys
        if payloads.says_online(payload, keys.online):
            self.intake.is_absent = False
        else:
            said = payload[:60].decode(errors="replace")
            self.intake.absent(f"{keys.availability} says {said!r}")

    def on_reading(self, payload: bytes, retained: bool, waited: float = 0.0) -> None:
        """`waited` is how long the message may have lain unread, in seconds."""
        intake, keys = self.intake, self.intake.keys
        before, self._last_payload = self._last_payload, payload
        # Each reconnection brings the retained value again, and a bridge resends cached ones.
        if intake.is_absent or (retained and payload == before):
            return
        is_doubtful = retained and not keys.trust_retained
        if is_doubtful and not keys.timestamp:
            log.info(
                "input.%s: a retained value is of unknown age; waiting for a new one", intake.name
            )
            if before is not None:  # the device has said something else since the last reading
                intake.runtime.fail(intake.name)
            return
        try:
            text = payloads.text_of(payload)
            document = payloads.document_of(text) if keys.path else text
            value = payloads.find(document, keys.path) if keys.path else text
            sent = payloads.level_in(keys, value)
        except payloads.Unreadable as error:
            return intake.complain(error)
        stamp = self._stamp(document, keys.timestamp) if keys.timestamp else None
        intake.take(sent, waited, stamp, retained=is_doubtful)

    def _stamp(self, document: object, path: str) -> float:
        try:
            return payloads.time_of(payloads.find(document, path))
        except payloads.Unreadable as error:
            self.intake.complain(error)
            return math.nan
