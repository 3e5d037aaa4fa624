"""A scenario on the wall clock, and what makes such a run invalid."""

import asyncio
import math
from collections.abc import Callable, Iterator

from softpid.errors import DeviceError, show_duration
from softpid.live.scan.runtime import Runtime
from softpid.live.session import Session
from softpid.testbench.capture import Capture
from softpid.testbench.silence import unheard

Check = Callable[[], None]
"""Raises a DeviceError if the device or its link has gone."""

LOOK_EVERY = 0.02
RESEND_EVERY = 1.0  # until the device has spoken
MOST_MISSED = 0.05  # of the ticks


async def run(session: Session, capture: Capture, timeout: float, check: Check) -> None:
    runtime = session.runtime
    await _first_words(session, timeout, check)
    watch = _Watch(capture, timeout)
    runtime.start()
    while runtime.running:
        await asyncio.sleep(LOOK_EVERY)
        check()
        if (missed := runtime.stats()["missed"]) > MOST_MISSED * capture.last:
            raise DeviceError(
                f"{missed:,} of {capture.last:,} ticks were missed, as the machine is too busy; "
                "lower --speed, or use --lockstep"
            )
        capture.take()
        watch.look()
    capture.before_last_tick()
    runtime.tick()
    capture.finish()


async def _first_words(session: Session, timeout: float, check: Check) -> None:
    """The scenario's clock starts once the device is there."""
    runtime, step = session.runtime, LOOK_EVERY / 10
    for turn in range(1, round(timeout / step) + 2):  # counted, so that our own stall is no delay
        await asyncio.sleep(step)
        if not unheard(runtime):
            return
        check()
        for resend in () if turn % round(RESEND_EVERY / step) else session.resends:
            resend()
    raise DeviceError(
        f"the device never spoke within {show_duration(timeout)}: there is no value for "
        f"{unheard(runtime)}; if it is just slow, raise --timeout"
    )


class _Watch:
    """For a device that hangs long before its input goes stale."""

    def __init__(self, capture: Capture, timeout: float) -> None:
        self._capture, self._timeout = capture, timeout * capture.runtime.speed
        self._heard_at = self._longest = 0.0

    def look(self) -> None:
        runtime = self._capture.runtime
        since = max(self._heard_at, self._capture.silence.excused_at)
        if (latest := max(runtime.traffic.heard_at.values())) > self._heard_at:
            self._longest, self._heard_at = max(self._longest, latest - since), latest
        elif self._longest and runtime.time() - since > max(self._timeout, 10 * self._longest):
            raise DeviceError(
                f"the device hangs: it has been silent since t = {show_duration(latest)}; "
                "if it reports that seldom, raise --timeout"
            )


def doubts(runtime: Runtime) -> Iterator[str]:
    if missed := runtime.stats()["missed"]:
        yield f"{missed:,} ticks were missed, and are not judged"
    for name, timing in runtime.traffic.timings().items():
        if runtime.speed > 1 and (timing["period"] or math.inf) < 0.002 * runtime.speed:
            yield (
                f"{name} has under 2 ms for each sample at this speed, so the link's own delay "
                "counts as dead time; lower --speed"
            )
