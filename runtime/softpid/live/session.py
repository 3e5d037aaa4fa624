"""One live run, as the services beside the scan see it."""

import asyncio
import contextlib
from collections import defaultdict
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from pathlib import Path
from typing import TypeVar

from softpid.blocks import cascade
from softpid.config.model import Config
from softpid.live.operator.commands import Commands, Reply
from softpid.live.operator.states import BlockStates
from softpid.live.safe import SafeState
from softpid.live.scan.frames import Frame
from softpid.live.scan.runtime import Runtime

T = TypeVar("T")
Service = Callable[["Session"], contextlib.AbstractAsyncContextManager[object]]
"""Entered before the scan starts, and left after it has stopped and the halting tick has run."""


class Session:
    """Use it from the event loop's thread only."""

    def __init__(self, runtime: Runtime) -> None:
        self.runtime = runtime
        self.commands = Commands(runtime)
        self.safe = SafeState(self.commands)
        # Shown as `broker`: "off", "connecting", "connected", or why the connection failed.
        self.broker_state = "off"
        self.links: dict[str, str] = {}  # likewise, for each link but the broker's
        self._failed_outputs: dict[str, set[str]] = defaultdict(set)  # by controller
        self.stop_requested = asyncio.Event()
        self.after_scan: list[Callable[[], None]] = []  # each time, after `runtime.want_wakeup`
        self.before_halt: list[Callable[[], object]] = []  # the scan has stopped; outputs stand
        self.on_reload: list[Callable[[], None]] = []
        self.resends: list[Callable[[], None]] = []  # each makes all of a driver's outputs due
        # One for each driver: sends the stop values now, and says whether they all arrived.
        self.flushes: list[Callable[[], Awaitable[bool]]] = []
        self.not_made_safe: list[str] = []  # outputs whose stop value was refused or never left
        self.history: Path | None = None
        # With a history: waits until the commands so far are stored, or says why they are not.
        self.store_commands: Callable[[], Awaitable[str | None]] | None = None
        # A service may set this to run the ticks its own way. The run ends when it returns.
        self.pace: Callable[[], Coroutine[object, None, None]] | None = None
        self.file: Path | None = None  # of the config, with the values that are set over it
        self.file_values: Mapping[str, object] = {}
        self.halted: Frame | None = None  # the halting tick
        self.error: BaseException | None = None
        self.state = BlockStates(self.commands).state

    @property
    def config(self) -> Config:
        return self.runtime.config

    def request_stop(self) -> None:
        self.stop_requested.set()

    def fail(self, error: BaseException) -> None:
        """Stop on an internal error, which is raised once the outputs are safe."""
        self.error = self.error or error
        self.request_stop()

    def spawn(self, job: Coroutine[object, None, T]) -> asyncio.Task[T]:
        """A task that the run cannot do without: if it raises, the run fails."""

        def check(task: asyncio.Task[T]) -> None:
            if not task.cancelled() and (error := task.exception()):
                self.fail(error)

        task = asyncio.create_task(job)
        task.add_done_callback(check)
        return task

    def on_wakeup(self) -> None:
        with contextlib.suppress(OSError):
            self.runtime.wakeups.recv(4096)
        for listener in self.after_scan:
            try:
                listener()
            except Exception as error:
                self.fail(error)

    def note_output(self, output: str, *, has_failed: bool) -> None:
        """Raise or clear the alarm `output` of the controllers behind it."""
        machine = self.runtime.machine
        for name in cascade.behind(self.config.output[output].source, self.config.blocks):
            failed = self._failed_outputs[name]
            if machine.can_write(name, "output_failed") and (output in failed) != has_failed:
                failed ^= {output}
                self.runtime.post(machine.writes(name, "output_failed", float(bool(failed))))

    def reloaded(self, config: Config) -> None:
        """Put a config with other numbers in force for everything outside the scan."""
        self.runtime.config = config
        self.safe.renew()
        for listener in self.on_reload:
            listener()

    async def confirmed(self, reply: Reply) -> Reply:
        """A command's reply as it may be sent: with a history, it says whether it is stored."""
        if not (reply["ok"] and self.store_commands):
            return reply
        if trouble := await self.store_commands():
            return reply | {"stored": False, "warning": f"applied, but not stored: {trouble}"}
        return reply | {"stored": True}


async def pause(seconds: float, unless: asyncio.Event) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await unless.wait()
