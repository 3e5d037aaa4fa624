"""Tell systemd how the run stands, as sd_notify(3) describes. Without systemd, it does nothing."""

import os
import socket
from contextlib import suppress

from softpid.live.throttle import Throttle


class Notifier:
    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        limit, me = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
        self.is_watched = limit.isdecimal() and os.environ.get("WATCHDOG_PID", me) == me
        self._feeds = Throttle(int(limit) / 4e6 if self.is_watched else 0.0)
        self._is_ready = False

    def alive(self) -> None:
        """Call it often, and only while the scan keeps its deadlines."""
        self._is_ready = self._is_ready or self._send(b"READY=1")
        if self.is_watched and self._feeds.allows():
            self._send(b"WATCHDOG=1")

    def stopping(self) -> None:
        self._send(b"STOPPING=1")

    def _send(self, message: bytes) -> bool:
        if self._address and hasattr(socket, "AF_UNIX"):
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.setblocking(False)
                sender.sendto(message, self._address)
                return True
        return False
