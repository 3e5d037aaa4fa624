"""Run a machine a tick at a time, for as little as a call from Python can cost."""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np

from softpid.engine.llvm import native
from softpid.engine.machine import Machine

# `table` holds the next tick, the numbers of scans and of watched states, then five words for each
# scan and two for each state. The result is 1 if a state has run away.
_TICK = """
define i32 @tick(ptr %table) {
start:
  %tick = load i64, ptr %table
  %next = add i64 %tick, 1
  store i64 %next, ptr %table
  %at1 = getelementptr i64, ptr %table, i64 1
  %at2 = getelementptr i64, ptr %table, i64 2
  %first = getelementptr i64, ptr %table, i64 3
  %scans = load i64, ptr %at1
  %states = load i64, ptr %at2
  %watched = getelementptr {ptr, ptr, ptr, ptr, i64}, ptr %first, i64 %scans
  %end = getelementptr {ptr, double}, ptr %watched, i64 %states
  br label %scan
scan:
  %row = phi ptr [%first, %start], [%next_row, %scan]
  %s = load {ptr, ptr, ptr, ptr, i64}, ptr %row
  %code = extractvalue {ptr, ptr, ptr, ptr, i64} %s, 0
  %memory = extractvalue {ptr, ptr, ptr, ptr, i64} %s, 1
  %layout = extractvalue {ptr, ptr, ptr, ptr, i64} %s, 2
  %frame = extractvalue {ptr, ptr, ptr, ptr, i64} %s, 3
  %tiles = extractvalue {ptr, ptr, ptr, ptr, i64} %s, 4
  call void %code(ptr %memory, ptr %layout, ptr %frame, i64 %tick, i64 %tick, i64 1, i64 0,
                  i64 %tiles, i64 1)
  %next_row = getelementptr {ptr, ptr, ptr, ptr, i64}, ptr %row, i64 1
  %scanned = icmp eq ptr %next_row, %watched
  br i1 %scanned, label %watch, label %scan
watch:
  %pair = phi ptr [%watched, %scan], [%next_pair, %compare]
  %done = icmp eq ptr %pair, %end
  br i1 %done, label %healthy, label %compare
compare:
  %w = load {ptr, double}, ptr %pair
  %place = extractvalue {ptr, double} %w, 0
  %limit = extractvalue {ptr, double} %w, 1
  %state = load double, ptr %place
  %size = call double @llvm.fabs.f64(double %state)
  %within = fcmp olt double %size, %limit
  %next_pair = getelementptr {ptr, double}, ptr %pair, i64 1
  br i1 %within, label %watch, label %lost
healthy:
  ret i32 0
lost:
  ret i32 1
}
declare double @llvm.fabs.f64(double)
"""


@cache
def _compiled() -> Callable[[object], int]:
    # Dropping the GIL or converting arguments would each cost more than the tick itself.
    function = ctypes.PYFUNCTYPE(ctypes.c_int)(native.load(_TICK, {}, "tick"))
    function.argtypes = None  # type: ignore[assignment]
    return function


class Ticker:
    """`run(table)` runs the tick `clock[0]`, counts it, and leaves its signals in `frame`."""

    def __init__(self, machine: Machine) -> None:
        self.frame, scans = np.zeros(machine.frame_size), machine.scans()
        places, limits = machine.watched_states()
        words, frame = [machine.next_tick, len(scans), len(places)], self.frame.ctypes.data
        for scan in scans:
            words += [scan.address, scan.memory.ctypes.data, scan.layout, frame, scan.tiles]
            frame += 8 * scan.frame_size
        self.clock = np.r_[words, np.c_[places, limits.view(np.int64)].ravel()].astype(np.int64)
        self.table = ctypes.byref(ctypes.c_int64.from_buffer(self.clock))
        self.run = _compiled()
