"""A config's scan on the wall clock, and the only doors into and out of it."""

import contextlib
import ctypes
import math
import socket
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import TypedDict

import numpy as np

from softpid.blocks.keys import SignalName
from softpid.config.model import Config
from softpid.engine.machine import Machine
from softpid.engine.memory import Write
from softpid.errors import InputError, show_duration
from softpid.graph.arrays import Array, Indices
from softpid.live.scan import clock
from softpid.live.scan import pacer as p
from softpid.live.scan.frames import Entry, Frame, Frames, Image, Journal, Percentiles, percentiles
from softpid.live.scan.traffic import Traffic

SHORTEST_PERIOD = 1e-3
MAX_SPEED = 1e6
RING_BYTES = 2**25
JOURNAL_ENTRIES = 2**18
_SET_TIMER_SLACK = 29  # Linux's PR_SET_TIMERSLACK


class ScanStats(TypedDict):
    ticks: int
    missed: int  # never run
    late: int  # begun over half a period after their time
    lateness_us: Percentiles
    scan_us: Percentiles


def check_speed(config: Config, speed: float) -> None:
    if not 1 / MAX_SPEED <= speed <= MAX_SPEED:
        raise InputError(f"--speed: must lie between 1e-06 and {MAX_SPEED:g}, not {speed:g}")
    if config.tick < SHORTEST_PERIOD and speed > config.tick / SHORTEST_PERIOD:
        raise InputError(
            f"tick: {show_duration(config.tick)} is below the 1 ms that a live run can keep; "
            "lengthen it, or slow the run with --speed"
        )


class Runtime:
    """Nothing here blocks the scan. Call it from one thread, such as an event loop's.

    `start` runs the scan on its own thread. Tests and replays instead call `wake` or `tick`.
    """

    def __init__(
        self,
        config: Config,
        *,
        speed: float = 1.0,
        run_for: float | None = None,
        overrides: Iterable[str] = (),
        statuses: Iterable[SignalName] = (),
        is_stepped: bool = False,
    ) -> None:
        """`overrides` are the paths that this start set over the file, and `statuses` are as
        `Machine` takes them. A run that `is_stepped` has no clock: its owner calls `tick`."""
        if not is_stepped:
            check_speed(config, speed)
        self.config, self.speed, self.overrides = config, speed, list(overrides)
        self.period = config.tick / speed
        self.is_stepped = is_stepped
        self.event_time = 0.0  # how far the events had got in the run that this one goes on from
        self.traffic = Traffic(config, self.time)
        sent = [*(output.source for output in config.output.values()), *statuses]
        self.machine = Machine(config, record=config.signals(extras=True), live=True, statuses=sent)
        self.machine.start_on_devices()
        self._thread: threading.Thread | None = None
        self._slots: dict[tuple[int, int], int] = {}
        self._feeds: dict[str, list[int]] = {}  # by input: the slots of its reading, then its age
        self._places: list[Write] = []
        self._images: list[Array] = []
        self.wakeups, self._waker = socket.socketpair()
        for end in (self.wakeups, self._waker):
            end.setblocking(False)
        self._lay_out()
        words = self._words
        self._floats[[p.PERIOD_NS, p.TICK]] = self.period * 1e9, config.tick
        words[p.BATCH] = math.ceil(SHORTEST_PERIOD / self.period - 1e-9)
        ticks = math.inf if run_for is None else run_for / self.period - 1e-9
        words[p.END_TICK] = math.ceil(min(max(ticks, 1), 2**62))
        self._run_for_ns = math.inf if run_for is None else run_for * 1e9
        words[p.WAKE_FD] = self._waker.fileno()
        self._post = p.compiled(p.post)

    def _lay_out(self) -> None:
        scans = self.machine.scans()
        sizes = [scan.frame_size for scan in scans]
        # The scan writes one frame while others are read, so a few are never handed out.
        capacity = min(max(RING_BYTES // max(8 * sum(sizes), 1), 8), 2**16)
        slots = sum(scan.slots for scan in scans)
        journal = max(JOURNAL_ENTRIES, 4 * slots)
        words = {p.GROUPS: len(scans) * p.GROUP, p.FRAME_TICKS: capacity}
        words |= dict.fromkeys((p.SLOT_ADDRESS, p.SLOT_IS_DIRTY, p.DIRTY), slots)
        words |= dict.fromkeys((p.JOURNAL_TICK, p.JOURNAL_SLOT), journal)
        words |= dict.fromkeys((p.LATENESS, p.SCAN_TIME), p.BINS)
        floats = {p.SLOT_VALUE: slots, p.SLOT_DUE: slots, p.JOURNAL_VALUE: journal}
        # np.full touches every page now, so that the scan never waits for one.
        self._words = np.full(p.HEADER + sum(words.values()), 0, np.int64)
        self._floats = np.full(p.FLOAT_HEADER + sum(floats.values()), 0.0)
        self._ring = np.full((capacity, sum(sizes)), 0.0)
        self._arrays: dict[int, Array | Indices] = {}
        for block, start, lengths in (
            (self._words, p.HEADER, words),
            (self._floats, p.FLOAT_HEADER, floats),
        ):
            for name, length in lengths.items():
                self._words[name], self._arrays[name] = start, block[start : start + length]
                start += length
        self._words[[p.GROUP_COUNT, p.FRAME_CAPACITY]] = len(scans), capacity
        self._words[p.JOURNAL_CAPACITY] = journal
        self._arrays[p.SLOT_DUE][:] = math.inf
        self._pointers = self._words.ctypes.data, self._floats.ctypes.data

        starts = np.cumsum([0, *sizes]).tolist()
        self._table = self._arrays[p.GROUPS].reshape(-1, p.GROUP)
        for row, scan, start in zip(self._table, scans, starts, strict=False):
            row[[p.FUNCTION, p.LAYOUT, p.TILES]] = scan.address, scan.layout, scan.tiles
            row[[p.MEMORY, p.WORDS]] = scan.memory.ctypes.data, scan.memory.size
            row[p.FRAMES] = self._ring.ctypes.data + 8 * start
            row[p.FRAME_BYTES] = self._ring.strides[0]
        self.columns = self.machine.columns()

    def resume_steps(self, steps: int) -> None:
        """Before `start`: carry on the count that restored dead times are indexed by."""
        self._words[p.STEPS] = steps

    def start(self, prepare_thread: Callable[[], None] | None = None) -> None:
        """Tick 0 is now. `prepare_thread` runs first on the scan's thread, to set its priority."""
        body = self._pace_compiled if p.CAN_PACE else self._pace_from_python
        p.warm_up()

        def scan() -> None:
            if prepare_thread:
                prepare_thread()
            start = clock.now_ns() + 500_000
            self._words[p.START_NS] = start - self.deadline
            try:
                body()
            finally:
                self._wake_reader()

        self._thread = threading.Thread(target=scan, name="softpid scan", daemon=True)
        self._thread.start()

    def _pace_compiled(self) -> None:
        # By default Linux may round each sleep up by 50 µs.
        ctypes.CDLL(None).prctl(_SET_TIMER_SLACK, *map(ctypes.c_ulong, (1, 0, 0, 0)))
        p.compiled(p.pace)(*self._pointers)

    def _pace_from_python(self) -> None:
        while not self._words[p.STOP]:
            now = clock.now_ns()
            if now < self.deadline:
                time.sleep(min(self.deadline - now, p.NAP_NS) / 1e9)
            elif not self.wake(now, clock.now_ns):
                return

    def _wake_reader(self) -> None:
        with contextlib.suppress(OSError):
            self._waker.send(b"\0")

    @property
    def deadline(self) -> int:
        """Of the next tick, in ns. Without `start`, tick 0 is due at 0."""
        return p.deadline(self._words, self._floats)

    def wake(self, now: int, timer: Callable[[], int] | None = None) -> bool:
        """Do what is due at `now`, in ns, as the thread would. False once the run is over."""
        if now < self.deadline:
            return True
        if not p.compiled(p.cycle)(*self._pointers, now):
            return False
        if p.compiled(p.finish)(*self._pointers, timer() - now if timer else 0):
            self._wake_reader()
        return True

    def tick(self) -> None:
        """Run one tick here and now, while the thread is not running."""
        p.compiled(p.tick)(*self._pointers)

    def preview(self) -> Array:
        """The frame that the next tick would give if nothing were posted. No thread may run."""
        return self._rehearse(self.next_tick, self._words.item(p.STEPS))

    @cached_property
    def _rehearse(self) -> Callable[[int, int], Array]:
        return self.machine.rehearsal()

    @property
    def next_tick(self) -> int:
        return int(self._words.item(p.NEXT_TICK))

    def time(self) -> float:
        """Seconds into the run: by the clock once that has started, and else of the next tick."""
        if start := self._words.item(p.START_NS):
            return max(float(clock.now_ns() - start) / 1e9 * self.speed, 0.0)
        return self.next_tick * self.config.tick

    @property
    def running(self) -> bool:
        return self._thread is not None and self._thread.is_alive()

    def is_over(self, now: int) -> bool:
        """Whether `run_for` has passed. The thread sees that only when its next tick is due."""
        words = self._words
        has_scanned = words[p.NEXT_TICK] >= words[p.END_TICK]
        return bool(has_scanned and now - int(words[p.START_NS]) >= self._run_for_ns)

    def stop(self) -> None:
        self._words[p.STOP] = 1
        if self._thread:
            self._thread.join()

    def close(self) -> None:
        self.stop()
        self.wakeups.close()
        self._waker.close()

    def want_wakeup(self) -> None:
        """Have a byte sent to the socket `wakeups` after the next scan. The end sends one too."""
        self._words[p.WANT_WAKE] = 1

    def post(self, writes: Iterable[Write]) -> int:
        """Store values together before the next tick. Returns a number for `is_applied`."""
        slots, values = [], []
        for group, index, value in writes:
            slots.append(self._slot(group, index))
            values.append(value)
        return self._hand_over(slots, values)

    def _hand_over(self, slots: Sequence[int], values: Sequence[float]) -> int:
        count = len(slots)
        arrays = (ctypes.c_int64 * count)(*slots), (ctypes.c_double * count)(*values)
        return int(self._post(*self._pointers, *arrays, count))

    def _slot(self, group: int, index: int) -> int:
        slot = self._slots.get((group, index))
        if slot is None:
            slot = self._slots[group, index] = len(self._places)
            self._places.append(Write(group, index, 0.0))
            self._arrays[p.SLOT_ADDRESS][slot] = self._table[group, p.MEMORY] + 8 * index
        return slot

    def is_applied(self, number: int) -> bool:
        return bool(self._words[p.POSTS_APPLIED] >= number or not self._words[p.DIRTY_COUNT])

    @property
    def posts(self) -> tuple[int, int]:
        """The number of the last batch that was posted, and of the last that a frame shows."""
        return int(self._words[p.POSTS]), int(self._words[p.POSTS_SHOWN])

    def waiting(self) -> list[Write]:
        """What is posted and not yet taken by a tick."""
        slots = self._arrays[p.DIRTY][: self._words[p.DIRTY_COUNT]].tolist()
        return [self._places[s]._replace(value=self._arrays[p.SLOT_VALUE].item(s)) for s in slots]

    def feed(self, name: str, reading: float, age: float = 0.0) -> None:
        """Give an input a reading that is `age` seconds old. One that is not finite is ignored."""
        if not math.isfinite(reading):
            return
        if name not in self._feeds:
            writes = (w for key in ("reading", "age") for w in self.machine.writes(name, key, 0.0))
            self._feeds[name] = [self._slot(group, index) for group, index, _ in writes]
        slots = self._feeds[name]
        copies = len(slots) // 2  # an input that several systems read is in each
        if start := self._words.item(p.START_NS):
            due = math.ceil((clock.now_ns() - start) / (self.period * 1e9))
            for slot in slots[copies:]:
                self._arrays[p.SLOT_DUE][slot] = due
        self._hand_over(slots, [reading] * copies + [age * self.speed] * copies)

    def fail(self, name: str) -> None:
        """Make an input bad until its next reading."""
        writes = self.machine.writes
        self.post([*writes(name, "reading", math.nan), *writes(name, "failed", 1.0)])

    @property
    def scans(self) -> int:
        return int(self._words[p.SCANS])

    def latest(self) -> Frame | None:
        """The last tick's signals, or None before the first."""
        while scans := self.scans:
            frames = self.frames(scans - 1, most=1)
            if len(frames.ticks):
                tick = int(frames.ticks[0])
                return Frame(tick, tick * self.config.tick, frames.values[0], self.columns)
        return None

    def frames(
        self, cursor: int, columns: Sequence[int] | Indices | None = None, most: int = 2**62
    ) -> Frames:
        """The frames from `cursor` on, cut down to some values of `self.columns` if given."""
        capacity, written = len(self._ring), int(self._words[p.SCANS])
        first = max(cursor, written - capacity + 2)
        end = min(written, first + most)
        rows = np.arange(first, end) % capacity
        values = self._ring[rows] if columns is None else self._ring[rows[:, None], columns]
        ticks = self._words[self._words[p.FRAME_TICKS] + rows]
        spoilt = min(max(int(self._words[p.SCANS]) - capacity + 2 - first, 0), len(rows))
        return Frames(ticks[spoilt:], values[spoilt:], end, first - cursor + spoilt)

    def journal(self, cursor: int) -> Journal:
        """What was stored, and which ticks were missed, from `cursor` on."""
        capacity, end = int(self._words[p.JOURNAL_CAPACITY]), int(self._words[p.JOURNAL_COUNT])
        first = max(cursor, end - capacity + 1)
        rows = np.arange(first, end) % capacity
        names = p.JOURNAL_TICK, p.JOURNAL_SLOT, p.JOURNAL_VALUE
        parts = [self._arrays[name][rows].tolist() for name in names]
        spoilt = min(max(int(self._words[p.JOURNAL_COUNT]) - capacity + 1 - first, 0), len(rows))
        entries = [
            Entry(tick, None, int(value))
            if slot == p.MISSED_TICKS
            else Entry(tick, self._places[slot]._replace(value=value))
            for tick, slot, value in zip(*(part[spoilt:] for part in parts), strict=True)
        ]
        return Journal(entries, end, first - cursor + spoilt)

    def want_image(self) -> None:
        """Have the memory copied after the next scan or, with no thread running, now."""
        if not self._images:
            self._images = self.machine.copy()
            self._table[:, p.IMAGE] = [image.ctypes.data for image in self._images]
        self._words[p.WANT_IMAGE] = 1
        if not self.running:
            p.compiled(p.image)(self._pointers[0])

    def image(self) -> Image | None:
        """The copy that `want_image` asked for, once it is there. The next one overwrites it."""
        if self._words[p.WANT_IMAGE] or not self._images:
            return None
        tick, steps, cursor = self._words[[p.IMAGE_TICK, p.IMAGE_STEPS, p.IMAGE_JOURNAL]].tolist()
        return Image(tick, steps, cursor, self._images)

    def image_now(self) -> Image | None:
        """A copy made while the scan sleeps, or None if a tick may have run meanwhile."""
        due = self.deadline
        tick, steps, cursor = self._words[[p.NEXT_TICK, p.STEPS, p.JOURNAL_COUNT]].tolist()
        memories = self.machine.copy()
        if self.running and (self._words[p.BATCH] > 1 or clock.now_ns() >= due):
            return None
        return Image(tick, steps, cursor, memories)

    def stats(self) -> ScanStats:
        words, arrays = self._words, self._arrays
        return {
            "ticks": int(words[p.SCANS]),
            "missed": int(words[p.MISSED]),
            "late": int(words[p.LATE]),
            "lateness_us": percentiles(arrays[p.LATENESS], int(words[p.WORST_LATENESS])),
            "scan_us": percentiles(arrays[p.SCAN_TIME], int(words[p.WORST_SCAN])),
        }
