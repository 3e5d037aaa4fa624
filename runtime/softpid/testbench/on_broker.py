"""Scenarios against a device, in lockstep or in real time."""

import asyncio
import os
import threading
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import Future
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from functools import partial

from softpid.config.devices import PASSWORD_VARIABLE, Address
from softpid.errors import DeviceError, listed, show_duration
from softpid.io.mqtt import clock as lockstep
from softpid.io.mqtt.link import BrokerLink, served
from softpid.live.scan import clock
from softpid.live.session import Session
from softpid.live.supervisor import supervise
from softpid.testbench import real_time
from softpid.testbench.capture import Capture, Progress
from softpid.testbench.device import Device
from softpid.testbench.results import ScenarioResult

LISTEN = 0.1  # seconds
NAGLE = (0.038, 0.1)  # seconds that a tick takes, if TCP waits for a delayed acknowledgement


@dataclass(frozen=True)
class Bench:
    address: Address | None  # None: all is on Modbus
    command: list[str] | None  # None: somebody else starts the device
    speed: float | None  # None: in lockstep
    timeout: float


@contextmanager
def lasting_broker(address: Address) -> Iterator[Address]:
    """An embedded broker outlives the scenarios, so that a device stays connected between them."""
    if not address.embedded:
        yield address
        return
    taken: Future[Address] = Future()
    over = threading.Event()

    async def serve() -> None:
        try:
            async with served(address) as serving:
                taken.set_result(serving)
                await asyncio.to_thread(over.wait)
        except Exception as error:
            taken.set_exception(error)

    thread = threading.Thread(target=asyncio.run, args=(serve(),), daemon=True)
    thread.start()
    try:
        yield taken.result()
    finally:
        over.set()
        thread.join()


def on_broker(bench: Bench, result: ScenarioResult, progress: Progress) -> None:
    """Raises KeyboardInterrupt if a signal stops it."""
    run = _Run(bench, result, progress, lockstep.REPEAT)
    run.go()
    if run.first_answers > 1 and bench.command:  # it was slow to start, so give it longer
        run = _Run(bench, result, progress, max(bench.timeout / 2, lockstep.REPEAT))
        run.may_retry = False
        run.go()
    if run.first_answers > 1:
        result.warnings.append(
            "the device answered tick 0 more than once; for runs that repeat exactly, have it "
            "start afresh on each tick 0"
        )


class _Run:
    def __init__(
        self, bench: Bench, result: ScenarioResult, progress: Progress, repeat: float
    ) -> None:
        self.bench, self.result, self._repeat = bench, result, repeat
        self.capture = Capture(result, bench.speed, progress)
        self.first_answers, self.may_retry = 0, bool(bench.command)
        self._device: Device | None = None
        self._is_whole = False

    def go(self) -> None:
        config = self.result.plan.config
        try:
            summary = supervise(self.capture.runtime, [self._service])
        finally:
            if self._device:
                variable = (config.mqtt and config.mqtt.password_env) or PASSWORD_VARIABLE
                self.result.device_output = self._device.end([os.environ.get(variable, "")])
        if not self._is_whole:
            raise KeyboardInterrupt
        self.result.timing = summary["external"]
        if unsafe := summary["not_made_safe"]:
            raise DeviceError(f"the safe value of output {listed(unsafe)} did not arrive")

    @asynccontextmanager
    async def _service(self, session: Session) -> AsyncIterator[None]:
        bench, link, ticker = self.bench, None, None
        if bench.address:
            link = BrokerLink(session, bench.address)
            ticker = None if bench.speed else lockstep.Clock(link, bench.timeout, self._repeat)
        session.pace = partial(self._pace, session, link, ticker)
        async with AsyncExitStack() as stack:
            if session.config.modbus:
                from softpid.io.modbus.service import on_modbus

                await stack.enter_async_context(on_modbus(session))
            if link:
                await stack.enter_async_context(link.running())
            yield

    async def _pace(
        self, session: Session, link: BrokerLink | None, ticker: lockstep.Clock | None
    ) -> None:
        bench = self.bench
        if link:
            await link.connected(bench.timeout)
        connection = link.connection if link else None

        def check() -> None:
            if link:  # first, as a device may well exit over a lost broker
                link.check(connection)
            if self._device:
                self._device.check()

        self.result.log.clear()  # of the warnings about the scenario's own faults
        session.safe.until_first_tick = session.runtime.preview().copy()
        if bench.command:
            if session.config.modbus or not (bench.address and bench.address.embedded):
                await self._hear_nobody(ticker)
            self._device = Device(bench.command, self._variables(session))
        try:
            if ticker:
                await self._in_lockstep(ticker, check)
            else:
                await real_time.run(session, self.capture, bench.timeout, check)
                self.result.warnings += real_time.doubts(session.runtime)
        except DeviceError:
            with suppress(DeviceError):
                self.capture.take()
            raise
        self._is_whole = True

    async def _hear_nobody(self, ticker: lockstep.Clock | None) -> None:
        """A device that was left running would answer in place of the one under test."""
        runtime, end = self.capture.runtime, clock.now() + LISTEN
        if ticker:
            ticker.after_tick = lambda: True
            await ticker.run(lambda: clock.now() > end)
        await asyncio.sleep(end - clock.now())
        if runtime.scans or runtime.traffic.heard_at:
            raise DeviceError(
                "another device answers before this one has been started; stop it, or leave out "
                "--device to test that one"
            )

    async def _in_lockstep(self, ticker: lockstep.Clock, check: real_time.Check) -> None:
        def must_retry() -> bool:
            check()
            return self.may_retry and ticker.first_answers > 1

        ticker.after_tick = self.capture.after_step
        await ticker.run(must_retry)
        self.first_answers = ticker.first_answers
        if self.capture.runtime.next_tick > self.capture.last:
            self.capture.finish()
        if ticker.repeats:
            self.result.warnings.append(
                f"{ticker.repeats:,} ticks were answered twice; see that only one device is running"
            )
        if NAGLE[0] < ticker.usual_wait < NAGLE[1]:
            self.result.warnings.append(
                f"each tick took {show_duration(round(ticker.usual_wait, 3))}, as when TCP holds "
                "small messages back; set TCP_NODELAY in the device, and set_tcp_nodelay true in "
                "Mosquitto"
            )

    def _variables(self, session: Session) -> dict[str, str]:
        return {
            "SOFTPID_BROKER": str(self.bench.address or ""),
            "SOFTPID_NAME": session.config.name,
            "SOFTPID_LOCKSTEP": "0" if self.bench.speed else "1",
            "SOFTPID_SPEED": f"{self.bench.speed or 1:.15g}",
        }
