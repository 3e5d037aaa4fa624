"""Why a connection to a broker failed, and what to do about it."""

import socket
import ssl

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.reasoncodes import ReasonCode

from softpid.config.devices import PASSWORD_VARIABLE, Address, Mqtt

# paho gives MQTT 5's codes for 3.1.1 too.
KEEPALIVE_PASSED = ReasonCode(PacketTypes.DISCONNECT, "Keep alive timeout")
LOGIN_REFUSED = (134, 135)
_UNSPECIFIED = 128


class Hangup(ConnectionError):
    """The other end closed the connection without answering the login."""


class TurnedAway(ConnectionError):
    """The broker answered the login with a refusal."""

    def __init__(self, code: ReasonCode) -> None:
        super().__init__(f"it refused the connection: {code}")
        self.code = code.value


class Disconnected(ConnectionError):
    def __init__(self, code: ReasonCode | None = None) -> None:
        if code is None or code.value <= _UNSPECIFIED:
            super().__init__("the connection was lost")
        elif code == KEEPALIVE_PASSED:
            super().__init__("the broker stopped answering")
        else:
            super().__init__(f"it closed the connection: {code}")


def reason(error: OSError, address: Address, settings: Mqtt) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return (
            f"its certificate is not trusted ({error.verify_message.rstrip('.')}); "
            "set mqtt.ca_file, and use the host name that the certificate was made for"
        )
    if isinstance(error, ConnectionRefusedError):
        return "connection refused; is a broker running there?"
    if isinstance(error, socket.gaierror):
        return "the host name is not known; check its spelling"
    if isinstance(error, TimeoutError):
        return "no answer in time; check the address, the network and the broker"
    if isinstance(error, Hangup | ssl.SSLError | ConnectionResetError):
        wants = "a client certificate, or no TLS" if address.tls else "TLS (mqtts://)"
        return f"it hung up before the login; it may want {wants} on this port"
    if isinstance(error, TurnedAway) and error.code in LOGIN_REFUSED:
        variable = settings.password_env or PASSWORD_VARIABLE
        return f"not authorised; check mqtt.username, and the password in {variable}"
    return str(error)
