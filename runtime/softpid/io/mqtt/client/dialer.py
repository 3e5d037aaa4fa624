"""Connect with MQTT 5 where the broker has it, and else with 3.1.1."""

from collections.abc import Callable

from paho.mqtt.enums import MQTTProtocolVersion

from softpid.io.mqtt.client.connection import TIMEOUT, BrokerConnection
from softpid.io.mqtt.client.failures import LOGIN_REFUSED, TurnedAway
from softpid.live.scan import clock

_UNSUPPORTED_VERSION = 132
_UNAVAILABLE = (136, 137)

Attempt = Callable[[MQTTProtocolVersion], BrokerConnection]


class Dialer:
    """Each connection starts from MQTT 5 again, so no outage can downgrade a run for good."""

    def __init__(self, is_old: bool) -> None:
        """`is_old` is for a broker that is known to lack MQTT 5."""
        self._is_old = self._was_old = is_old
        self._patience = TIMEOUT  # with a broker that may be silent to MQTT 5

    async def connect(self, new: Attempt, *, in_a_hurry: bool) -> BrokerConnection:
        if self._is_old or (in_a_hurry and self._was_old):
            return await new(MQTTProtocolVersion.MQTTv311).open()
        connection = await self._negotiate(new)
        self._was_old = not connection.speaks_5
        if connection.speaks_5:
            self._patience = TIMEOUT
        return connection

    async def _negotiate(self, new: Attempt) -> BrokerConnection:
        is_up = False
        while True:
            connection = new(MQTTProtocolVersion.MQTTv5)
            try:
                return await connection.open(self._patience)
            except OSError as error:
                code = error.code if isinstance(error, TurnedAway) else None
                if not connection.was_reached or code in (*LOGIN_REFUSED, *_UNAVAILABLE):
                    raise
            began = clock.now()
            connection = await new(MQTTProtocolVersion.MQTTv311).open()
            self._patience = min(1.0 + 2 * (clock.now() - began), TIMEOUT)
            if is_up or code == _UNSUPPORTED_VERSION:
                return connection
            # An old broker hangs up or stays silent, but so does a new one that is just starting.
            await connection.leave()
            is_up = True
