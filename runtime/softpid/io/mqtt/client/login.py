"""Logging in to a broker, and why that or a connection failed."""

import os
import socket
import ssl
from pathlib import Path
from typing import Any

import aiomqtt

from softpid.config.devices import PASSWORD_VARIABLE, Address, Mqtt
from softpid.errors import InputError

LOGIN_REFUSED = (4, 5, 134, 135)
KEEPALIVE_PASSED = (16, 141)
_UNSPECIFIED = 128


def login(settings: Mqtt, address: Address, folder: Path) -> dict[str, Any]:
    """The client's keywords for logging in. What cannot work is refused now, not on connecting."""
    password = os.environ.get(settings.password_env or PASSWORD_VARIABLE)
    if settings.password_env and password is None:
        raise InputError("mqtt.password_env: that environment variable is not set; export it first")
    if (settings.ca_file or settings.cert_file) and not (address.tls or address.embedded):
        raise InputError(f"mqtt: certificates need TLS, but the broker is {address}; use mqtts://")
    return {
        "username": settings.username,
        "password": None if password is None else os.fsencode(password),
        "tls_context": _tls_context(settings, folder) if address.tls else None,
    }


def _tls_context(settings: Mqtt, folder: Path) -> ssl.SSLContext:
    def file(key: str) -> Path | None:
        if (name := getattr(settings, key)) is None:
            return None
        path = folder / os.path.expanduser(name)
        if not (os.path.isfile(path) and os.access(path, os.R_OK)):
            raise InputError(f"mqtt.{key}: cannot read {path}; check its name and permissions")
        return Path(path)

    def no_passphrase() -> str:
        raise InputError("mqtt.key_file: the key is encrypted; decrypt it with `openssl pkey`")

    key = "ca_file"
    try:
        context = ssl.create_default_context(cafile=file(key))
        if certificate := file(key := "cert_file"):
            context.load_cert_chain(certificate, file("key_file"), no_passphrase)
    except ssl.SSLError:
        keyed = ", or its key is missing or does not match" * (key == "cert_file")
        raise InputError(f"mqtt.{key}: it is not a certificate in PEM format{keyed}") from None
    return context


class Hangup(aiomqtt.MqttError):
    """The other end closed the connection without answering the login."""


def code_of(error: BaseException) -> int | None:
    code = getattr(error, "rc", None)
    return getattr(code, "value", code)


def reason(error: BaseException, address: Address, settings: Mqtt) -> str:
    """Why a connection failed, and what to do about it."""
    cause = error.__context__ if type(error) is aiomqtt.MqttError else error
    code = code_of(error)
    if isinstance(cause, ssl.SSLCertVerificationError):
        return (
            f"its certificate is not trusted ({cause.verify_message.rstrip('.')}); "
            "set mqtt.ca_file, and use the host name that the certificate was made for"
        )
    if isinstance(cause, ConnectionRefusedError):
        return "connection refused; is a broker running there?"
    if isinstance(cause, socket.gaierror):
        return "the host name is not known; check its spelling"
    if isinstance(cause, TimeoutError):
        return "no answer in time; check the address, the network and the broker"
    if isinstance(cause, Hangup | ssl.SSLError | ConnectionResetError):
        wants = "a client certificate, or no TLS" if address.tls else "TLS (mqtts://)"
        return f"it hung up before the login; it may want {wants} on this port"
    if isinstance(error, aiomqtt.exceptions.MqttConnectError):
        variable = settings.password_env or PASSWORD_VARIABLE
        if code in LOGIN_REFUSED:
            return f"not authorised; check mqtt.username, and the password in {variable}"
        return f"it refused the connection: {error.rc}"
    if code in KEEPALIVE_PASSED:
        return "the broker stopped answering"
    if isinstance(error, aiomqtt.MqttCodeError) and code and code > _UNSPECIFIED:
        return f"it closed the connection: {error.rc}"
    return "the connection was lost" if code else str(error)
