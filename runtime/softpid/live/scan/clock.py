"""The one clock of a live run. It is fine-grained, never steps, and counts the machine's sleep.

`time.monotonic` stands still while Linux or macOS sleeps, so that an old reading would stay fresh,
and on Windows before Python 3.13 it moves in steps of 15.6 ms.
"""

import sys
import time

BOOTTIME = 7  # Linux's CLOCK_BOOTTIME, which the compiled pacer reads too


def now_ns() -> int:
    if sys.platform == "linux":
        return time.clock_gettime_ns(BOOTTIME)
    elif sys.platform == "darwin":
        return time.clock_gettime_ns(time.CLOCK_MONOTONIC_RAW)
    else:
        return time.perf_counter_ns()


def now() -> float:
    """In seconds."""
    return now_ns() / 1e9
