"""The course of a live run: services up, scan, halt, services down."""

import asyncio
import contextlib
import signal
import threading
from collections.abc import Callable, Iterable, Iterator

from softpid.engine.scores import Scores
from softpid.errors import InputError, log
from softpid.live.lookout import Lookout
from softpid.live.os_signals import Handler, KeptHangup, handled, handler_of
from softpid.live.safe import halting
from softpid.live.scan import clock, pacer
from softpid.live.scan.runtime import Runtime, ScanStats
from softpid.live.scan.traffic import Timing
from softpid.live.session import Service, Session, pause
from softpid.live.systemd import Notifier

LOOK_EVERY = 0.05
STOP_WITHIN = 5.0
ABORT_WITHIN = 15


class RunSummary(ScanStats):
    loops: dict[str, Scores]
    external: dict[str, Timing]
    broker: str  # how the connection stood at the end
    links: dict[str, str]  # likewise, for each Modbus unit
    not_made_safe: list[str]  # the outputs whose safe value was refused or never left


def supervise(
    runtime: Runtime,
    services: Iterable[Service],
    *,
    prepare_thread: Callable[[], None] | None = None,
    stop: threading.Event | None = None,
) -> RunSummary:
    """Run until the end, a stop or an error. However it ends, the outputs are made safe."""
    try:
        with contextlib.suppress(RuntimeError):
            asyncio.get_running_loop()
            raise InputError("softpid.run blocks; in async code, call it with asyncio.to_thread")
        pacer.warm_up()
        # The wake-ups and the drivers need add_reader, which the default loop on Windows lacks.
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            return runner.run(_run(runtime, services, prepare_thread, stop or threading.Event()))
    finally:
        if not runtime.running:  # closing would wait for ever on a scan that is stuck
            runtime.close()


async def _run(
    runtime: Runtime,
    services: Iterable[Service],
    prepare_thread: Callable[[], None] | None,
    stop: threading.Event,
) -> RunSummary:
    session, lookout, systemd = Session(runtime), Lookout(runtime), Notifier()
    loop = asyncio.get_running_loop()
    async with contextlib.AsyncExitStack() as stack:
        suspension = stack.enter_context(_obeying_signals(session, systemd.is_watched))
        for service in services:
            await stack.enter_async_context(service(session))
        pacing = session.spawn(session.pace()) if session.pace else None
        try:
            loop.add_reader(runtime.wakeups, session.on_wakeup)
            if pacing:
                pacing.add_done_callback(lambda _: session.request_stop())
            else:
                runtime.start(prepare_thread)
            is_over = False
            while not (is_over or stop.is_set() or session.stop_requested.is_set()):
                await pause(LOOK_EVERY, session.stop_requested)
                if suspension.is_set():
                    await _suspend(session, suspension)
                now = clock.now_ns()
                is_over = pacing.done() if pacing else not runtime.running or runtime.is_over(now)
                lookout.look(last=is_over)
                if not is_over:
                    session.commands.autotuning.watch()
                if runtime.latest() and not session.safe.is_stuck(now):
                    systemd.alive()
        finally:
            loop.remove_reader(runtime.wakeups)
            systemd.stopping()
            if pacing and pacing.cancel():
                await asyncio.wait([pacing])
            summary = _halt(session)
    if session.error:
        raise session.error
    summary["not_made_safe"] = session.not_made_safe  # known only now that the drivers have left
    return summary


def _halt(session: Session) -> RunSummary:
    runtime = session.runtime
    session.safe.is_held = True
    stopper = threading.Thread(target=runtime.stop, daemon=True)
    stopper.start()
    stopper.join(STOP_WITHIN)
    if runtime.running:
        raise RuntimeError("the scan is stuck within a tick")
    scores, broker = runtime.machine.scores(), session.broker_state
    timings = {} if runtime.is_stepped else runtime.traffic.timings()
    summary = RunSummary(
        **runtime.stats(),
        loops=scores,
        external=timings,
        broker=broker,
        links=dict(session.links),
        not_made_safe=[],
    )
    for hook in session.before_halt:
        try:
            hook()
        except Exception as error:
            session.fail(error)
    runtime.post(halting(runtime.machine))
    runtime.tick()
    session.halted = runtime.latest()
    return summary


async def _flush(session: Session) -> bool:
    return all(await asyncio.gather(*(flush() for flush in session.flushes)))


async def _suspend(session: Session, wanted: threading.Event) -> None:
    """Ctrl-Z. Nobody minds the devices meanwhile, so they are left as a stop leaves them."""
    log.info("suspending: the safe outputs stand until the run is continued")
    session.safe.is_held = True
    if not await _flush(session):
        log.error("not suspended, as the safe outputs did not arrive; Ctrl-C stops the run")
    elif wanted.is_set() and not session.stop_requested.is_set():
        signal.raise_signal(signal.SIGSTOP)
        log.info("continuing")
        await _flush(session)  # what came meanwhile is read before the answer to this
    wanted.clear()
    session.safe.recover(clock.now_ns())
    session.safe.is_held = False


@contextlib.contextmanager
def _obeying_signals(session: Session, is_watched: bool) -> Iterator[threading.Event]:
    """Gives an event that is set while a suspension is wanted."""
    loop, suspension = asyncio.get_running_loop(), threading.Event()

    def stop(*_: object) -> None:
        loop.call_soon_threadsafe(session.request_stop)

    def abort(*_: object) -> None:
        signal.alarm(ABORT_WITHIN)  # it ends the process if the event loop is what hangs
        stack.callback(signal.alarm, 0)
        loop.call_soon_threadsafe(session.fail, RuntimeError("systemd's watchdog ran out"))

    def suspend(number: int, _: object) -> None:
        loop.call_soon_threadsafe(suspension.clear if number == signal.SIGCONT else suspension.set)

    handlers: dict[str, Handler] = dict.fromkeys(("SIGHUP", "SIGQUIT", "SIGBREAK"), stop)
    handlers |= dict.fromkeys(("SIGTSTP", "SIGTTIN", "SIGCONT"), suspend)
    handlers["SIGTTOU"] = signal.SIG_IGN  # a line of the log must not suspend a background run
    if is_watched:
        handlers["SIGABRT"] = abort
    with contextlib.ExitStack() as stack:
        for name in ("SIGINT", "SIGTERM"):
            stack.enter_context(handled(name, stop))
        for name, handler in handlers.items():
            before = handler_of(name)  # ignored, as under nohup, or kept for a reload
            if before is not signal.SIG_IGN and not isinstance(before, KeptHangup):
                stack.enter_context(handled(name, handler))
        yield suspension
