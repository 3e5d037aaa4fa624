"""What it takes to log in to a broker."""

import os
import ssl
from pathlib import Path

from softpid.config.devices import PASSWORD_VARIABLE, Address, Mqtt
from softpid.errors import InputError


class Login:
    def __init__(self, settings: Mqtt, address: Address, folder: Path, client: str) -> None:
        """What cannot work is refused now, not on connecting."""
        password = os.environ.get(settings.password_env or PASSWORD_VARIABLE)
        if settings.password_env and password is None:
            raise InputError(
                "mqtt.password_env: that environment variable is not set; export it first"
            )
        if (settings.ca_file or settings.cert_file) and not (address.tls or address.embedded):
            raise InputError(
                f"mqtt: certificates need TLS, but the broker is {address}; use mqtts://"
            )
        self.address, self.client, self.keepalive = address, client, round(settings.keepalive)
        self.username = settings.username
        self.password = None if password is None else os.fsencode(password)
        self.tls = _tls_context(settings, folder) if address.tls else None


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
        keyed = ", or its key is missing or does not match" if key == "cert_file" else ""
        raise InputError(f"mqtt.{key}: it is not a certificate in PEM format{keyed}") from None
    return context
