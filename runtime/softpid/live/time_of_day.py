"""Tell the blocks that need it what time it is. It is posted, so a replay sees it too."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from softpid.live.scan.runtime import Runtime
from softpid.live.session import Session

LOOK_EVERY = 0.1
DRIFT = 0.25  # seconds by which the scan's idea of the time may be off


class TimeOfDay:
    def __init__(self, runtime: Runtime, wall_clock: Callable[[], float] = time.time) -> None:
        self._runtime, self._wall_clock = runtime, wall_clock
        self.names = [k for k, block in runtime.config.block.items() if block.clock(0.0, 0.0)]
        self._told: dict[tuple[str, str], float] = {}

    def tell(self, run_time: float) -> None:
        runtime, now, writes = self._runtime, self._wall_clock(), []
        for name in self.names:
            for key, value in runtime.config.blocks[name].clock(now, run_time).items():
                if not abs(value - self._told.get((name, key), float("nan"))) <= DRIFT:
                    self._told[name, key] = value
                    writes += runtime.machine.writes(name, key, value)
        if writes:
            runtime.post(writes)


@asynccontextmanager
async def telling_the_time(session: Session) -> AsyncIterator[None]:
    """A service, for a run in real time."""
    runtime = session.runtime
    teller = TimeOfDay(runtime)

    async def keep_telling() -> None:
        while teller.names:
            await asyncio.sleep(LOOK_EVERY)
            teller.tell(runtime.time())

    teller.tell(0.0)
    task = session.spawn(keep_telling())
    try:
        yield
    finally:
        task.cancel()
