"""What a live run shows in its terminal: the log, and a table that is kept up to date."""

import asyncio
import contextlib
import logging
import sys
from collections.abc import AsyncIterator, Iterator
from itertools import islice
from logging.handlers import QueueHandler, QueueListener
from queue import SimpleQueue

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from softpid.cli.common import show
from softpid.errors import log, show_duration
from softpid.live.operator.states import alarm_names
from softpid.live.scan.frames import Frame
from softpid.live.session import Service, Session

REDRAW_EVERY = 0.25
BAR = 10
NUMBERS = ("SP", "PV", "out, %")
MAX_BACKLOG = 10_000


@contextlib.contextmanager
def terminal() -> Iterator[list[Service]]:
    """The services for a run in this terminal.

    The log and the view are written by threads of their own: Ctrl-S, a full pipe or a hung
    remote login then cannot keep outputs from the devices.
    """
    direct, backlog = log.handlers, _Backlog(SimpleQueue())
    writer = QueueListener(backlog.queue, *direct)
    with contextlib.ExitStack() as stack:
        views = [stack.enter_context(_view())] if sys.stderr.isatty() else []
        writer.start()
        log.handlers = [backlog]
        try:
            yield views
        finally:
            log.handlers = direct
            writer.stop()


class _Backlog(QueueHandler):
    queue: "SimpleQueue[logging.LogRecord]"

    def enqueue(self, record: logging.LogRecord) -> None:
        if self.queue.qsize() < MAX_BACKLOG:
            self.queue.put(record)


@contextlib.contextmanager
def _view() -> Iterator[Service]:
    console, shown = Console(stderr=True), Group()
    live = Live(
        console=console,
        refresh_per_second=1 / REDRAW_EVERY,
        transient=True,
        redirect_stdout=False,
        get_renderable=lambda: shown,
    )

    async def compose(session: Session) -> None:
        nonlocal shown
        while True:
            if frame := session.runtime.latest():
                shown = picture(session, frame, console.height - 8)
            await asyncio.sleep(REDRAW_EVERY)

    @contextlib.asynccontextmanager
    async def service(session: Session) -> AsyncIterator[None]:
        nonlocal shown
        with contextlib.suppress(OSError):  # the terminal may have gone
            live.start()
        task = asyncio.create_task(compose(session))
        try:
            yield
        finally:
            task.cancel()
            shown = Group()

    try:
        yield service
    finally:
        with contextlib.suppress(OSError):  # the terminal may have gone
            live.stop()


def picture(session: Session, frame: Frame, most_rows: int) -> Group:
    """Controllers, those in alarm first; without any, the signals that go in and out."""
    config, most_rows = session.config, max(most_rows, 1)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    names = [
        name for name, block in config.blocks.items() if block.MODES or name in config.external
    ]
    if names:
        for title in ("loop", "mode", *NUMBERS, "", "alarms"):
            table.add_column(title, justify="right" if title in NUMBERS else "left", min_width=6)
        alarms = {name: frame.get(f"{name}.alarms", 0.0) for name in names}
        for name in sorted(names, key=lambda name: not alarms[name])[:most_rows]:
            table.add_row(Text(name), *_cells(session.state(name, frame), alarms[name]))
    else:
        names = [*config.input, *(output.source for output in config.output.values())]
        names = names or list(islice(frame, 1000))
        table.add_column("signal")
        table.add_column("value", justify="right")
        for name in names[:most_rows]:
            quality = session.state(name, frame)["quality"] if name in config.input else "good"
            table.add_row(Text(name), show(frame[name]) if quality == "good" else str(quality))
    stats = session.runtime.stats()
    troubled = (link for link in session.links.items() if link[1] not in ("connected", "listening"))
    heading = f"{config.name}  t = {show_duration(frame.time)}  broker: {session.broker_state}"
    heading += "".join(f"\n{k}: {v}" for k, v in islice(troubled, 3))
    more = f"and {len(names) - most_rows:,} more; " if len(names) > most_rows else ""
    footing = (
        f"{more}{stats['ticks']:,} ticks, {stats['late']:,} late, {stats['missed']:,} missed; "
        f"lateness {show(stats['lateness_us']['p50'])} µs. Ctrl-C stops."
    )
    return Group(Text(heading, "bold"), table, Text(footing, "dim"))


def _cells(state: dict[str, object], alarms: float) -> list[Text]:
    mode, quality = str(state.get("mode", "external")), str(state["quality"])
    out = state["out"] if isinstance(state["out"], float) else 0.0
    filled = round(min(max(out, 0), 100) * BAR / 100)
    return [
        Text(mode, "" if mode in ("auto", "external") else "yellow"),
        Text(show(state["sp"])),
        Text(show(state["pv"])) if quality == "good" else Text(quality, "red"),
        Text("-" if state["out"] is None else f"{out:.1f}"),
        Text("█" * filled + "·" * (BAR - filled), "cyan"),
        Text(" ".join(alarm_names(alarms)), "bold red"),
    ]
