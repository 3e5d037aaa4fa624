"""Follow a live run, and hand what is worth keeping to the writer. Nothing here waits."""

import asyncio
import bisect
import itertools
import logging
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from importlib.metadata import version
from pathlib import Path

import numpy as np

from softpid.engine.legend import Memory
from softpid.errors import log
from softpid.graph.arrays import Array, Indices
from softpid.history import schema
from softpid.history.record import pending
from softpid.history.record.store import Store
from softpid.history.record.tracks import AlarmTrack, JournalTrack, MilestoneTrack, TrendTrack
from softpid.history.record.writer import Writer
from softpid.history.resume import age
from softpid.history.resume.restart import restart
from softpid.live.operator.commands import CommandRecord
from softpid.live.scan.frames import Entry, Image
from softpid.live.session import Session

POLL = 0.05  # seconds
IMAGE_EVERY = 3600.0  # a replay can begin at any image, so older records can expire
CHECKPOINT_RATE = 4e6  # bytes a second, at most
PATIENCE = 10.0  # how long a stop waits for the disk
ANSWER_WITHIN = 2.0  # how long a command's reply does
ANSWER_GAP = 0.04  # commands that follow each other more closely share a commit
LONG_ROW = 30.0  # seconds of records that are worth a row, which then is never written again


@asynccontextmanager
async def recording(path: Path, session: Session) -> AsyncIterator[None]:
    """With a path, it is a service: resume from that file if it can, and record the run in it."""
    recorder = Recorder(path, session, time.time, age.this_boot)
    recorder.writer.start()

    async def follow() -> None:
        while not recorder.trouble:
            await asyncio.sleep(recorder.pause)
            recorder.try_to_poll()

    task = asyncio.create_task(follow())
    try:
        yield
    finally:
        task.cancel()
        try:
            recorder.finish()
        finally:
            await asyncio.to_thread(recorder.writer.close, PATIENCE)


class Recorder:
    def __init__(
        self,
        path: Path,
        session: Session,
        clock: Callable[[], float],
        boot: Callable[[], age.Boot | None],
    ) -> None:
        """Opens the file and resumes from it. The scan must not have started."""
        self.runtime = runtime = session.runtime
        self.clock, self.boot, self.pause = clock, boot, POLL
        self.trouble = ""  # why nothing more is recorded
        self.legend = runtime.machine.named.legend
        store = Store(path)
        doubt = store.trouble and f"{store.trouble}, so a trip or an off may have been lost"
        self.start = restart(store.aside or path, runtime, clock(), boot(), doubt)
        runtime.event_time = self.start.event_time
        level = logging.WARNING if self.start.is_warning else logging.INFO
        log.log(level, "%s: %s", path, self.start.note)

        self.writer = writer = Writer(store, runtime.config.history)
        self.trends, self.alarms = TrendTrack(runtime, writer), AlarmTrack(runtime, writer)
        self.journal, self.milestones = JournalTrack(writer), MilestoneTrack(runtime)
        self._frame_cursor = self._journal_cursor = 0
        self._entries: list[Entry] = []  # of ticks whose frames are yet to come
        self._whole_from = 0  # the journal has lost nothing from this entry on
        self._next_tick = 0
        self._origin = clock()  # the wall-clock time of tick 0
        self._commands = itertools.count()
        self._reloads = 0
        self._beginnings = 1
        self._is_asking = False
        self._halted: Image | None = None  # the memory from before the halting tick
        # A checkpoint is needed, of this tick or a later one. A new file must get what was saved.
        self._due_from: int | None = 0 if store.aside else None
        self._is_provisional = True  # the next scan calls for a checkpoint
        self._saved_tick = 0
        self._saved_at = self._imaged_at = clock()
        self._answer: asyncio.Task[str | None] | None = None  # of the next checkpoint
        self._answered_at = 0.0
        self._size = runtime.machine.size
        writer.header = [("runs", self._describe()), ("configs", self._config_row())]

        self._image = runtime.image_now()  # it waits for the frames before it
        session.history = path
        session.store_commands = self.store
        session.commands.listeners.append(self._heard)
        session.on_reload.append(self._reloaded)
        session.before_halt.append(self._before_halt)

    def _describe(self) -> dict[str, object]:
        config = self.runtime.config
        return {
            "time": self.clock(),
            "name": _text(config.name),
            "release": version("softpid"),
            "folder": _text(str(config.folder)),
            "tick_length": config.tick,
            "speed": schema.STEPPED_SPEED if self.runtime.is_stepped else self.runtime.speed,
            "start": _text(self.start.note),
            "signals": schema.to_json(self.trends.signals),
            "legend": schema.to_json(self.legend),
        }

    def _config_row(self) -> dict[str, object]:
        document = self.runtime.config.to_dict()
        return {"revision": self._reloads, "time": self.clock(), "config": schema.to_json(document)}

    def _heard(self, reply: CommandRecord) -> None:
        row = {key: _text(str(reply[key])[:1000]) for key in ("origin", "target", "command")}
        error = None if reply["ok"] else _text(reply["error"][:1000])
        when = {"tick": self._next_tick, "time": self.clock()}
        self.writer.put("commands", next(self._commands), when | row | {"error": error})
        if reply["ok"]:
            self._want_checkpoint()

    def _reloaded(self) -> None:
        self._reloads += 1
        row = self._config_row()
        self.writer.header = [*self.writer.header, ("configs", row)]
        self.writer.limits = self.runtime.config.history
        self.writer.put("configs", self._reloads, row)
        self._want_checkpoint()

    def _want_checkpoint(self) -> None:
        self._due_from = self._next_tick

    async def store(self) -> str | None:
        """Write all that has happened so far. Returns the reason if that could not be done."""
        if self._answer is None or self._answer.done():
            self._answer = asyncio.create_task(self._stored(self.writer.checkpoints + 1))
        return await asyncio.shield(self._answer)

    async def _stored(self, count: int) -> str | None:
        began = time.monotonic()
        await asyncio.sleep(self._answered_at + ANSWER_GAP - began)
        self._answered_at = time.monotonic()
        while (outcome := self.writer.outcome).checkpoints < count:
            if self.writer.checkpoints < count:
                if self.trouble:
                    return self.trouble
                if self._due_from is None:
                    self._want_checkpoint()
                self.try_to_poll()
            if time.monotonic() - began > ANSWER_WITHIN + self._size / CHECKPOINT_RATE:
                slow = "scan" if self.writer.checkpoints < count else "disk"
                return f"the {slow} has not answered for {ANSWER_WITHIN:g} s"
            await asyncio.sleep(0.003)
        return outcome.trouble

    def try_to_poll(self) -> None:
        try:
            self.poll()
        except Exception:
            log.exception("%s: recording has stopped; control goes on", self.writer.store.path)
            self.trouble = "recording has stopped after an internal error"

    def poll(self) -> None:
        """Collect what the scan has done since the last call, and store the state if it is due."""
        now, runtime = self.clock(), self.runtime
        self._notice_new_file()
        # In this order, no image or entry can be older than frames that were already taken.
        ticks, values, self._frame_cursor, lost = runtime.frames(self._frame_cursor)
        asked = runtime.image() if self._is_asking else None
        if asked:
            self._is_asking = False
            self._offer(asked, now)
        journal = runtime.journal(self._journal_cursor)
        self._journal_cursor = journal.cursor
        if journal.lost:
            log.warning("the history fell behind the inputs; a replay will have a gap here")
            self.journal.save(close=True)
            self.journal.is_whole = False
            self._whole_from = journal.cursor - len(journal.entries)
        self._entries += journal.entries
        if len(ticks):
            self._follow(ticks, values, lost, now)
            # Come back well before the ring of frames is full.
            crowded = lost or values.nbytes > 2**22 or len(ticks) > 2**13
            self.pause = max(self.pause / 2, 0.005) if crowded else min(self.pause * 1.05, POLL)
        if asked:
            self._checkpoint(asked, now)
        if self._is_due(now):
            if image := self._halted or runtime.image_now():
                self._is_asking = False
                self._offer(image, now)
                self._checkpoint(image, now)
            elif not self._is_asking:  # the scan is never idle for long enough
                self._is_asking = True
                runtime.want_image()
        elif self.writer.is_filling:
            self.writer.commit(now)

    def _notice_new_file(self) -> None:
        """A file that was begun again has no image for a replay to start from."""
        if (count := self.writer.store.beginnings) > self._beginnings:
            self._beginnings = count
            self.journal.is_whole = False
            self._want_checkpoint()

    def _is_due(self, now: float) -> bool:
        limits, waited = self.runtime.config.history, abs(now - self._saved_at)
        if waited < self._size / CHECKPOINT_RATE - POLL and not self._halted:
            return False
        if self._due_from is not None:
            return True
        if self._halted or not self._next_tick or waited < limits.checkpoint_period:
            return False
        # Between slow ticks only the time is new, which tells the next run how long the outage was.
        return self._next_tick > self._saved_tick or 0 < limits.max_age / 10 <= waited

    def _row(self, image: Image, now: float, numbers: Array) -> dict[str, object]:
        return {
            "tick": image.next_tick,
            "time": now,
            "steps": image.steps,
            "event_time": self.start.event_time + image.next_tick * self.runtime.config.tick,
            "memory": numbers,
        }

    def _checkpoint(self, image: Image, now: float) -> None:
        """The image, with all that was posted since."""
        waiting = self.runtime.waiting()  # first: the scan may take them at any moment
        journal = self.runtime.journal(image.journal_cursor)
        if journal.lost:
            return
        numbers = _joined(image)
        writes = [entry.write for entry in journal.entries if entry.write] + waiting
        # The scan has the last word on what a button does.
        has_press = pending.apply(Memory.split(self.legend, numbers), writes)
        self._is_provisional |= has_press
        row, note = self._row(image, now, numbers), age.note(self.boot())
        self.writer.put("checkpoints", None, row | {"revision": self._reloads, "note": note})
        self._commit(now)
        self._answer, self._saved_at, self._saved_tick = None, now, image.next_tick
        if self._halted or image.next_tick >= (self._due_from or 0):
            self._due_from = None

    def _offer(self, image: Image, now: float) -> None:
        """Keep it for a replay to start from, if it is time for another."""
        limits = self.runtime.config.history
        is_old = abs(now - self._imaged_at) >= min(IMAGE_EVERY, limits.keep / 10)
        # Under a size limit, records expire sooner; images then come sooner too.
        written = self.journal.bytes + self.trends.bytes
        is_far = written > max(limits.max_megabytes * 1e5, 4 * self._size)
        is_wanted = is_old or is_far or not self.journal.is_whole
        if is_wanted and not (self._image or self._halted):
            self._image = image._replace(memories=[memory.copy() for memory in image.memories])

    def _follow(self, ticks: Indices, values: Array, lost: int, now: float) -> None:
        times = self._wall_times(ticks, now)
        self._next_tick = end = int(ticks[-1]) + 1
        self.trends.take(ticks, times, values)
        has_changed = self.alarms.take(ticks, times, values) | self.milestones.take(values)
        if (has_changed or self._is_provisional) and not self._halted:
            self._is_provisional = False
            self._want_checkpoint()

        if lost:
            self.journal.frames_lost(int(ticks[0]))
        if self._image and self._image.next_tick < end:
            image, self._image = self._image, None
            tick = image.next_tick
            cut = int(np.searchsorted(ticks, tick))
            self.journal.take(self._entries_before(tick), values[:cut], tick, now)
            self.journal.save(close=True)
            values = values[cut:]
            if image.journal_cursor >= self._whole_from:
                row = self._row(image, now, _joined(image))
                self.journal.is_whole = self.writer.put("images", tick, row)
                self._imaged_at, self.journal.bytes, self.trends.bytes = now, 0, 0
            self.journal.begin(tick)
            if lost and not cut:
                self.journal.frames_lost(int(ticks[0]))
        self.journal.take(self._entries_before(end), values, end, now)

    def _wall_times(self, ticks: Indices, now: float) -> Array:
        if self.runtime.is_stepped:  # they came at some time since the last ones
            since, self._origin = max(min(self._origin, now), now - 2 * POLL), now
            return np.linspace(since, now, len(ticks) + 1)[1:]
        period = self.runtime.period
        origin = now - float(ticks[-1]) * period
        if not self._next_tick or abs(origin - self._origin) > period + 2:  # the clock was set
            self._origin = origin
        return self._origin + ticks * period

    def _entries_before(self, tick: int) -> list[Entry]:
        count = bisect.bisect_left(self._entries, tick, key=lambda entry: entry.tick)
        taken, self._entries = self._entries[:count], self._entries[count:]
        return taken

    def _commit(self, now: float) -> None:
        is_long = abs(now - self._saved_at) >= LONG_ROW
        self.trends.save(close=is_long)
        self.journal.save(close=is_long)
        self.writer.commit(now)

    def _before_halt(self) -> None:
        """The last state to resume from: the halting tick is about to make every output safe."""
        self._halted, self._is_asking = self.runtime.image_now(), False
        if self.runtime.latest():
            self._want_checkpoint()
        self.poll()

    def finish(self) -> None:
        """After the halting tick."""
        self.trouble = "the run has stopped"
        self.poll()
        self._commit(self.clock())


def _joined(image: Image) -> Array:
    return np.concatenate([memory.reshape(-1) for memory in image.memories])


def _text(text: str) -> str:
    """SQLite refuses the lone surrogates that JSON and file names can hold."""
    return text.encode(errors="backslashreplace").decode()
