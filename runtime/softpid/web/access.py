"""Who may read and who may write."""

import hmac
import ipaddress
import os
import re
import secrets
import socket
from collections.abc import Mapping

from softpid.errors import InputError

TOKEN_VARIABLE, HOSTS_VARIABLE = "SOFTPID_WEB_TOKEN", "SOFTPID_WEB_HOSTS"
_TOKEN = re.compile(r"[\w.~+/=-]{16,256}", re.ASCII)
_AUTHORITY = re.compile(r"(?:\[([0-9a-f:.]+)\]|([\w.-]+))(?::\d{1,5})?", re.ASCII)


def _address(name: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(name)
    except ValueError:
        return None


def is_loopback(name: str) -> bool:
    address = _address(name)
    return address.is_loopback if address else name.lower() == "localhost"


class Access:
    """The rules for a server that listens on `host`."""

    def __init__(self, host: str, environment: Mapping[str, str] = os.environ) -> None:
        self._token = environment.get(TOKEN_VARIABLE, "").strip() or secrets.token_urlsafe(18)
        if not _TOKEN.fullmatch(self._token):
            raise InputError(
                f"{TOKEN_VARIABLE}: must be 16 to 256 letters, digits or . ~ + / = _ -; "
                "make one with `openssl rand -hex 16`"
            )
        self.host = host
        self._names = set(environment.get(HOSTS_VARIABLE, "").lower().replace(",", " ").split())
        # More names mean a proxy, which brings other machines to the loopback interface.
        self.is_exposed = bool(self._names) or not is_loopback(host)
        if not is_loopback(host):
            machine = socket.gethostname().lower()
            self._names |= {host.lower(), machine, machine.partition(".")[0] + ".local"}

    def may_write(self, token: object) -> bool:
        return (
            isinstance(token, str) and token.isascii() and hmac.compare_digest(token, self._token)
        )

    def may_read(self, token: object) -> bool:
        return not self.is_exposed or self.may_write(token)

    def objection(self, host: str, origin: str | None) -> str | None:
        """Why a request with these Host and Origin headers is refused, if it is.

        A foreign site's script shows in Origin or, once its name is rebound to us, in Host.
        """
        host = host.lower()
        match = _AUTHORITY.fullmatch(host)
        name = (match[1] or match[2]) if match else ""
        known = is_loopback(name) or name in self._names or (self.is_exposed and _address(name))
        if not name or not known:
            return f"unknown Host; use the printed address, or add the name to {HOSTS_VARIABLE}"
        if origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}"):
            return "the request comes from another site's page; open the printed address"
        return None

    def address(self, port: int) -> str:
        """The page's address. Browsers keep what follows # out of requests, and so out of logs."""
        listening = _address(self.host)
        everywhere = listening.is_unspecified if listening else not self.host
        name = socket.gethostname() if everywhere else self.host
        return f"http://{f'[{name}]' if ':' in name else name}:{port}/#token={self._token}"
