"""Signal handlers that last for a part of a run."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType

Handler = Callable[[int, FrameType | None], object] | signal.Handlers


@contextlib.contextmanager
def handled(name: str, handler: Handler) -> Iterator[None]:
    """Does nothing on a system without that signal, or outside the main thread."""
    if not hasattr(signal, name) or threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(getattr(signal, name), handler)
    try:
        yield
    finally:
        signal.signal(getattr(signal, name), before or signal.SIG_DFL)


def handler_of(name: str) -> object:
    return signal.getsignal(getattr(signal, name)) if hasattr(signal, name) else None


class KeptHangup:
    """SIGHUP's handler while a run is not yet, or no longer, able to reload."""

    came = False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        self.came = True


def keeping_hangups() -> contextlib.AbstractContextManager[None]:
    if isinstance(handler_of("SIGHUP"), KeptHangup):
        return contextlib.nullcontext()
    return handled("SIGHUP", KeptHangup())
