"""The process of a device under test. It never outlives its scenario."""

import contextlib
import ctypes
import math
import os
import shlex
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence

from softpid.errors import DeviceError, InputError

KEPT_BYTES = 2**16  # of the end of its output
GRACE = 1.0  # seconds from SIGTERM to SIGKILL
LAST_WORDS = 0.2  # for what it sent before it exited, or for news of a lost broker
_SET_PARENT_DEATH_SIGNAL = 1  # Linux's PR_SET_PDEATHSIG


def words_of(command: str | Sequence[str]) -> list[str]:
    try:
        words = shlex.split(command) if isinstance(command, str) else [*map(str, command)]
    except ValueError as error:
        raise InputError(f"--device: {str(error).lower()}; check its quotes") from None
    if not words:
        raise InputError('--device: it is empty; give a command, as in "python firmware.py"')
    return words


class Device:
    def __init__(self, words: Sequence[str], variables: Mapping[str, str]) -> None:
        self._output, self._is_cut = bytearray(), False
        self._gone_at = math.inf
        try:
            self._process = subprocess.Popen(
                words,
                env={**os.environ, "PYTHONUNBUFFERED": "1", **variables},
                stdin=subprocess.PIPE,  # open and idle: some programs end with their input
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                bufsize=0,
                start_new_session=True,  # so that its children can be ended with it
                preexec_fn=_dying_with_us(),
            )
        except (OSError, ValueError) as error:
            why = getattr(error, "strerror", error)
            raise InputError(
                f"--device: cannot start {words[0]!r}: {why}; it is run without a shell, so give "
                'a program and its arguments, as in "python firmware.py" or "./firmware"'
            ) from None
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self) -> None:
        assert self._process.stdout
        with self._process.stdout as stream:
            while chunk := stream.read(KEPT_BYTES):
                self._output += chunk
                self._is_cut |= len(self._output) > KEPT_BYTES
                del self._output[:-KEPT_BYTES]

    def check(self) -> None:
        if (code := self._process.poll()) is None:
            return
        self._gone_at = min(self._gone_at, time.monotonic())
        if time.monotonic() - self._gone_at < LAST_WORDS:
            return
        if code < 0:
            raise DeviceError(f"the device was ended by signal {-code} ({signal.strsignal(-code)})")
        raise DeviceError(f"the device exited with code {code}")

    def end(self, secrets: Iterable[str] = ()) -> str:
        """Returns its output, without the secrets."""
        process = self._process
        try:
            self._signal(signal.SIGTERM)
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(GRACE)
        finally:
            self._signal(getattr(signal, "SIGKILL", signal.SIGTERM))
        process.wait()
        assert process.stdin
        process.stdin.close()
        self._reader.join(GRACE)
        text = ("[cut]\n" if self._is_cut else "") + bytes(self._output).decode(errors="replace")
        for secret in filter(None, secrets):
            text = text.replace(secret, "***")
        return text

    def _signal(self, number: int) -> None:
        with contextlib.suppress(OSError):
            if sys.platform == "win32":
                self._process.terminate()
            else:
                os.killpg(self._process.pid, number)


def _dying_with_us() -> Callable[[], object] | None:
    """For `kill -9` of softpid, as a CI job that is cancelled may send."""
    if sys.platform != "linux":
        return None
    prctl = ctypes.CDLL(None).prctl
    return lambda: prctl(_SET_PARENT_DEATH_SIGNAL, ctypes.c_ulong(signal.SIGKILL))
