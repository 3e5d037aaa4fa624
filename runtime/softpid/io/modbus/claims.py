"""Modbus lets two clients write one register in turns. On one computer, a lock prevents that."""

import contextlib
import hashlib
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from softpid.config.model import Config
from softpid.errors import InputError


@contextlib.contextmanager
def claimed(config: Config, name: str) -> Iterator[None]:
    """Each output of a unit, as a range of bytes in an empty file."""
    keys = config.modbus[name]
    place = hashlib.sha256(f"{keys.endpoint} {keys.unit}".encode()).hexdigest()[:16]
    outputs = {k: output for k, output in config.output.items() if output.modbus == name}
    with contextlib.ExitStack() as stack:
        file = _opened(Path(tempfile.gettempdir(), f"softpid-{place}.lock")) if outputs else None
        if file is not None and sys.platform != "win32":
            import fcntl

            stack.callback(os.close, file)
            for key, output in outputs.items():
                start = output.at.address + 65536 * output.is_bit
                try:
                    fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, output.size, start)
                except (BlockingIOError, PermissionError):
                    raise InputError(
                        f"output.{key}: another run on this computer writes {output.place}; stop "
                        "that one first"
                    ) from None
        yield


def _opened(path: Path) -> int | None:
    if sys.platform != "win32":
        for create in (0, os.O_CREAT):  # Linux refuses O_CREAT on another user's file here
            with contextlib.suppress(OSError):
                file = os.open(path, os.O_RDWR | os.O_NOFOLLOW | create)
                if create:
                    os.fchmod(file, 0o666)
                return file
    return None
