"""A scenario on the wall clock, and what makes such a run invalid."""

import asyncio
import math
from collections.abc import Callable, Iterator

from softpid.blocks import cascade
from softpid.errors import DeviceError, listed, show_duration
from softpid.live.scan.runtime import Runtime
from softpid.live.session import Session
from softpid.testbench.capture import Capture

Check = Callable[[], None]
"""Raises a DeviceError if the device or its link has gone."""

LOOK_EVERY = 0.02
RESEND_EVERY = 1.0  # until the device has spoken
MOST_MISSED = 0.05  # of the ticks


async def run(
    session: Session, capture: Capture, timeout: float, check: Check, resend: Callable[[], None]
) -> None:
    runtime = session.runtime
    session.safe.until_first_tick = runtime.preview().copy()
    await _first_words(runtime, timeout, check, resend)
    watch = _Watch(session, timeout)
    runtime.start()
    while runtime.running:
        await asyncio.sleep(LOOK_EVERY)
        capture.take()
        check()
        if (missed := runtime.stats()["missed"]) > MOST_MISSED * capture.last:
            raise DeviceError(
                f"{missed:,} of {capture.last:,} ticks were missed, as the machine is too busy; "
                "lower --speed, or use --lockstep"
            )
        watch.look()
    capture.before_last_tick()
    runtime.tick()
    capture.finish()


async def _first_words(
    runtime: Runtime, timeout: float, check: Check, resend: Callable[[], None]
) -> None:
    """The scenario's clock starts once the device is there."""
    config, heard = runtime.config, runtime.traffic.heard_at
    outs = (cascade.devices(external.out, config.blocks) for external in config.external.values())
    wanted, step = {name for names in outs for name in names}, LOOK_EVERY / 10
    for turn in range(1, round(timeout / step) + 2):  # counted, so that our own stall is no delay
        await asyncio.sleep(step)
        if heard and wanted <= heard.keys():
            return
        check()
        if not turn % round(RESEND_EVERY / step):
            resend()
    silent = [config.input[name].topic for name in config.input if name not in heard]
    raise DeviceError(
        f"the device never spoke: no reading came on {listed(silent)} within "
        f"{show_duration(timeout)}; if it is just slow, raise --timeout"
    )


class _Watch:
    """Tells a device that hangs from one that is quiet because the scenario has cut it off."""

    def __init__(self, session: Session, timeout: float) -> None:
        self._session, self._timeout = session, timeout * session.runtime.speed
        self._excused_at = self._heard_at = self._longest = 0.0

    def look(self) -> None:
        session, runtime = self._session, self._session.runtime
        now, heard = runtime.time(), runtime.traffic.heard_at
        if (latest := max(heard.values())) > self._heard_at:
            self._longest = max(self._longest, latest - max(self._heard_at, self._excused_at))
            self._heard_at = latest
        if session.safe.is_overruled.any() or _has_faulty_output(runtime):
            self._excused_at = now
        quiet = now - max(self._heard_at, self._excused_at)
        stale_after = min(runtime.config.input[name].stale_after for name in heard)
        if quiet > stale_after or (quiet > self._timeout and quiet > 10 * self._longest > 0):
            why = "its stale_after" if quiet > stale_after else "--timeout"
            raise DeviceError(
                f"the device hangs: it has been silent since t = "
                f"{show_duration(round(self._heard_at, 3))}, for longer than {why}"
            )


def _has_faulty_output(runtime: Runtime) -> bool:
    now = runtime.time()
    for place, changes in runtime.config.link_changes.items():
        past = [change.faults for change in changes if change.at <= now]
        if place.startswith("output.") and past and past[-1].is_active:
            return True
    return False


def doubts(runtime: Runtime) -> Iterator[str]:
    if missed := runtime.stats()["missed"]:
        yield f"{missed:,} ticks were missed, and are not judged"
    for name, timing in runtime.traffic.timings().items():
        if runtime.speed > 1 and (timing["period"] or math.inf) < 0.002 * runtime.speed:
            yield (
                f"{name} has under 2 ms for each sample at this speed, so the link's own delay "
                "counts as dead time; lower --speed"
            )
