"""The scan's thread, as compiled code: it never takes the GIL and never waits for I/O.

Python and the thread share one block of int64 words, laid out by the names below, and one of
floats. Python posts values into latest-value slots; the thread stores them between two ticks and
notes in a journal on which tick it did. Each tick's signals go into a ring of frames.
"""

import ctypes
import math
import sys
from collections.abc import Callable
from functools import cache

from softpid.engine.llvm import native
from softpid.engine.machine import MAX_COAST
from softpid.graph.arrays import Array, Indices
from softpid.live.scan.clock import BOOTTIME

(
    STOP,
    LOCK,
    START_NS,
    NEXT_TICK,
    END_TICK,
    STEPS,  # ticks computed, missed ones that plants were taken through included
    BATCH,  # ticks for each wake-up: more than one only at high speed
    SCANS,  # ticks run, which is also the number of frames written
    MISSED,
    LATE,
    WORST_LATENESS,
    WORST_SCAN,
    POSTS,  # batches of values posted
    POSTS_APPLIED,
    POSTS_SHOWN,  # in the latest frame
    DIRTY_COUNT,
    JOURNAL_COUNT,
    WANT_IMAGE,
    IMAGE_TICK,
    IMAGE_STEPS,
    IMAGE_JOURNAL,
    WANT_WAKE,
    WAKE_FD,
    GROUP_COUNT,
    FRAME_CAPACITY,
    JOURNAL_CAPACITY,
    # Where each array starts, among the words or the floats.
    GROUPS,
    FRAME_TICKS,
    SLOT_ADDRESS,
    SLOT_IS_DIRTY,
    DIRTY,
    JOURNAL_TICK,
    JOURNAL_SLOT,
    LATENESS,
    SCAN_TIME,
    SLOT_VALUE,
    SLOT_DUE,  # for the age of a reading, the tick that should take it; else infinity
    JOURNAL_VALUE,
    TIMESPEC,
    _,
    HEADER,
) = range(41)
PERIOD_NS, TICK, FLOAT_HEADER = range(3)  # the first of the floats

# The words of one group.
FUNCTION, MEMORY, LAYOUT, FRAMES, FRAME_BYTES, TILES, IMAGE, WORDS, GROUP = range(9)

MISSED_TICKS = -1  # in the journal, in place of a slot
BINS_PER_OCTAVE = 32
BINS = 64 * BINS_PER_OCTAVE
NAP_NS = 50_000_000  # a stop is noticed this soon
_ABSOLUTE = 1  # Linux's TIMER_ABSTIME

CAN_PACE = sys.platform == "linux" and ctypes.sizeof(ctypes.c_long) == 8

_GLUE = """
define void @softpid_scan(i64 %f, i64 %m, i64 %l, i64 %t, i64 %k, i64 %s, i64 %n, i64 %e, i64 %r) {
  %function = inttoptr i64 %f to ptr
  %memory = inttoptr i64 %m to ptr
  %layout = inttoptr i64 %l to ptr
  %trace = inttoptr i64 %t to ptr
  call void %function(ptr %memory, ptr %layout, ptr %trace,
                      i64 %k, i64 %s, i64 %n, i64 0, i64 %e, i64 %r)
  ret void
}
define i64 @softpid_swap(ptr %words, i64 %index, i64 %value) {
  %at = getelementptr i64, ptr %words, i64 %index
  %old = atomicrmw xchg ptr %at, i64 %value seq_cst
  ret i64 %old
}
define i64 @softpid_read(ptr %words, i64 %index) {
  %at = getelementptr i64, ptr %words, i64 %index
  %value = load atomic i64, ptr %at seq_cst, align 8
  ret i64 %value
}
define i64 @softpid_address(ptr %words, i64 %index) {
  %at = getelementptr i64, ptr %words, i64 %index
  %address = ptrtoint ptr %at to i64
  ret i64 %address
}
define void @softpid_copy(i64 %to, i64 %from, i64 %size) {
  %target = inttoptr i64 %to to ptr
  %source = inttoptr i64 %from to ptr
  call void @llvm.memcpy.p0.p0.i64(ptr %target, ptr %source, i64 %size, i1 false)
  ret void
}
define void @softpid_store(i64 %address, double %value) {
  %at = inttoptr i64 %address to ptr
  store double %value, ptr %at
  ret void
}
"""
_scan = native.external("softpid_scan", None, *["int"] * 9)
_swap = native.external("softpid_swap", "int", "ints", "int", "int")
_read = native.external("softpid_read", "int", "ints", "int")
_address = native.external("softpid_address", "int", "ints", "int")
_store = native.external("softpid_store", None, "int", "float")
_copy = native.external("softpid_copy", None, "int", "int", "int")
_clock_gettime = native.external("clock_gettime", "int32", "int32", "int")
_clock_nanosleep = native.external("clock_nanosleep", "int32", "int32", "int32", "int", "int")
_write = native.external("write", "int", "int32", "int", "int")


def pace(words: Indices, floats: Array) -> None:
    """Sleep to each absolute deadline and scan, until the end or a stop."""
    timespec = _address(words, TIMESPEC)
    while not _read(words, STOP):
        due, now = deadline(words, floats), _now(words)
        if now < due:
            wake = min(due, now + NAP_NS)
            words[TIMESPEC], words[TIMESPEC + 1] = wake // 1_000_000_000, wake % 1_000_000_000
            _clock_nanosleep(BOOTTIME, _ABSOLUTE, timespec, 0)
            continue
        if not cycle(words, floats, now):
            return
        if finish(words, floats, _now(words) - now):
            _write(words[WAKE_FD], timespec, 1)


def _now(words: Indices) -> int:
    _clock_gettime(BOOTTIME, _address(words, TIMESPEC))
    return int(words[TIMESPEC] * 1_000_000_000 + words[TIMESPEC + 1])


def deadline(words: Indices, floats: Array) -> int:
    """From the tick's number, so that no error builds up."""
    return int(words[START_NS] + int(min(words[NEXT_TICK] * floats[PERIOD_NS], 4e18)))


def cycle(words: Indices, floats: Array, now: int) -> int:
    """Do what is due at `now`. Returns 0 once the run is over."""
    lateness = now - deadline(words, floats)
    batch, period = words[BATCH], floats[PERIOD_NS] * words[BATCH]
    missed = min(int(lateness / period) * batch, words[END_TICK] - words[NEXT_TICK])
    if missed > 0:  # they are gone: running them now would be a burst of stale outputs
        _note(words, floats, MISSED_TICKS, missed)
        coast(words, missed)
    if words[NEXT_TICK] >= words[END_TICK]:
        return 0
    _count(words, LATENESS, WORST_LATENESS, lateness)
    words[LATE] += lateness > period / 2
    for _ in range(min(batch, words[END_TICK] - words[NEXT_TICK])):
        tick(words, floats)
    return 1


def coast(words: Indices, missed: int) -> None:
    """Take simulated plants through missed ticks, with every output held."""
    count = min(missed, MAX_COAST)
    for step in range(count):
        _run(words, words[NEXT_TICK] + missed - count + step, 0)
    words[NEXT_TICK] += missed
    words[MISSED] += missed


def tick(words: Indices, floats: Array) -> None:
    _take_posts(words, floats)
    _run(words, words[NEXT_TICK], 1)
    words[words[FRAME_TICKS] + words[SCANS] % words[FRAME_CAPACITY]] = words[NEXT_TICK]
    words[NEXT_TICK] += 1
    _swap(words, SCANS, words[SCANS] + 1)
    _swap(words, POSTS_SHOWN, words[POSTS_APPLIED])


def finish(words: Indices, floats: Array, scan_ns: int) -> int:
    """After the ticks of a wake-up. Returns whether Python is waiting to hear of it."""
    _count(words, SCAN_TIME, WORST_SCAN, scan_ns)
    if _read(words, WANT_IMAGE):
        image(words)
    return int(_swap(words, WANT_WAKE, 0))


def image(words: Indices) -> None:
    for index in range(words[GROUP_COUNT]):
        group = words[GROUPS] + index * GROUP
        _copy(words[group + IMAGE], words[group + MEMORY], 8 * words[group + WORDS])
    words[IMAGE_TICK], words[IMAGE_STEPS] = words[NEXT_TICK], words[STEPS]
    words[IMAGE_JOURNAL] = words[JOURNAL_COUNT]
    _swap(words, WANT_IMAGE, 0)


def _run(words: Indices, k: int, running: int) -> None:
    frame = words[SCANS] % words[FRAME_CAPACITY]
    for index in range(words[GROUP_COUNT]):
        g = words[GROUPS] + index * GROUP
        trace = words[g + FRAMES] + frame * words[g + FRAME_BYTES]
        memory, layout, tiles = words[g + MEMORY], words[g + LAYOUT], words[g + TILES]
        _scan(words[g + FUNCTION], memory, layout, trace, k, words[STEPS], 1, tiles, running)
    words[STEPS] += 1


def _take_posts(words: Indices, floats: Array) -> None:
    if not _read(words, DIRTY_COUNT):
        return
    tries = 0
    while _swap(words, LOCK, 1):
        tries += 1
        if tries == 2000:  # the poster was preempted; its values can wait a tick
            return
    for i in range(words[DIRTY_COUNT]):
        slot = words[words[DIRTY] + i]
        value = floats[words[SLOT_VALUE] + slot]
        overdue = words[NEXT_TICK] - floats[words[SLOT_DUE] + slot]
        if overdue > 0:  # a reading grew older while the scan was held up
            value += overdue * floats[TICK]
        _store(words[words[SLOT_ADDRESS] + slot], value)
        words[words[SLOT_IS_DIRTY] + slot] = 0
        _note(words, floats, slot, value)
    words[DIRTY_COUNT] = 0
    words[POSTS_APPLIED] = words[POSTS]
    _swap(words, LOCK, 0)


def post(words: Indices, floats: Array, slots: Indices, values: Array, count: int) -> int:
    """Called from Python: hand over values, all for the same tick. Returns the batch's number."""
    while _swap(words, LOCK, 1):
        pass
    for i in range(count):
        floats[words[SLOT_VALUE] + slots[i]] = values[i]
        if not words[words[SLOT_IS_DIRTY] + slots[i]]:
            words[words[SLOT_IS_DIRTY] + slots[i]] = 1
            words[words[DIRTY] + words[DIRTY_COUNT]] = slots[i]
            words[DIRTY_COUNT] += 1
    number = words[POSTS] = words[POSTS] + 1
    _swap(words, LOCK, 0)
    return int(number)


def _note(words: Indices, floats: Array, slot: int, value: float) -> None:
    entry = words[JOURNAL_COUNT] % words[JOURNAL_CAPACITY]
    words[words[JOURNAL_TICK] + entry] = words[NEXT_TICK]
    words[words[JOURNAL_SLOT] + entry] = slot
    floats[words[JOURNAL_VALUE] + entry] = value
    _swap(words, JOURNAL_COUNT, words[JOURNAL_COUNT] + 1)


def _count(words: Indices, histogram: int, worst: int, ns: int) -> None:
    words[words[histogram] + int(BINS_PER_OCTAVE * math.log2(max(ns, 1)))] += 1
    words[worst] = max(words[worst], ns)


_KINDS: dict[object, str] = {Indices: "ints", Array: "floats", int: "int"}


@cache
def compiled(function: Callable[..., int | None]) -> Callable[..., int]:
    kinds = {name: _KINDS[hint] for name, hint in function.__annotations__.items() if hint}
    result = kinds.pop("return", None)
    arguments = tuple(kinds.values())
    address = native.load(_GLUE, {"entry": native.Routine(function, arguments, result)}, "entry")
    # Posting keeps the GIL: it is brief, and giving it up would invite a thread switch.
    prototype = ctypes.PYFUNCTYPE if function is post else ctypes.CFUNCTYPE
    types = (ctypes.c_int64 if kind == "int" else ctypes.c_void_p for kind in arguments)
    return prototype(ctypes.c_int64 if result else None, *types)(address)


def warm_up() -> None:
    """Compile before any device is involved: above all, a stop must not wait for the compiler."""
    for routine in (pace, tick) if CAN_PACE else (cycle, finish, tick):
        compiled(routine)
