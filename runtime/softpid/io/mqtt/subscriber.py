"""From the messages on an input's topics to its device's numbers."""

import logging
import math

from softpid.io.inputs import Intake
from softpid.io.mqtt import payloads

log = logging.getLogger(__name__)


class Subscriber:
    def __init__(self, intake: Intake) -> None:
        self.intake = intake
        self._last_payload: bytes | None = None

    def on_availability(self, payload: bytes, retained: bool) -> None:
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
        repeated, self._last_payload = payload == self._last_payload, payload
        # Each reconnection brings the retained value again, and a bridge resends cached ones.
        if intake.is_absent or (retained and repeated):
            return
        is_doubtful = retained and not keys.trust_retained
        if is_doubtful and not keys.timestamp:
            log.info(
                "input.%s: a retained value is of unknown age; waiting for a new one", intake.name
            )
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
