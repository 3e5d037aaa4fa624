"""Events, as a table in each lane's memory that compiled code works through."""

import math

from softpid.engine.llvm.native import Routine
from softpid.graph.arrays import Array

# The rows of one entry. Times are in ticks.
TARGET, SLOPE, START, LENGTH, TO, ORIGIN, STATUS, SIZE = range(8)
WAITING, RAMPING, DONE = 0.0, 1.0, 2.0
SLACK = 1e-9  # 0.3 / 0.1 must fall on tick 3


def due_at(ticks: float) -> float:
    """An event applies on the first tick at or after this."""
    return ticks * (1 - 1e-14) - SLACK


def apply_events(tile: Array, width: int, first_row: int, count: int, k: float) -> float:
    """Apply all that is due by tick k, and return the next tick that has anything to do."""
    due = math.inf
    for lane in range(width):
        table = first_row * width + lane
        for i in range(count):
            entry = table + i * SIZE * width
            if tile[entry + STATUS * width] == DONE:
                continue
            start = due_at(tile[entry + START * width])
            if k < start:
                due = min(due, float(math.ceil(min(start, 1e18))))
                continue
            target = int(tile[entry + TARGET * width]) * width + lane
            if tile[entry + STATUS * width] == WAITING:
                tile[entry + ORIGIN * width] = tile[target]
                take_over(tile, width, table, count, entry)
            length, to = tile[entry + LENGTH * width], tile[entry + TO * width]
            passed = max(k - tile[entry + START * width], 0.0)
            slope = 0.0
            if passed + SLACK >= length:
                tile[target] = to
                tile[entry + STATUS * width] = DONE
            else:
                origin = tile[entry + ORIGIN * width]
                tile[target] = origin + (to - origin) * (passed / length)
                slope = (to - origin) * min(1.0, length - passed) / length
                due = min(due, k + 1)
            if tile[entry + SLOPE * width]:
                tile[int(tile[entry + SLOPE * width]) * width + lane] = slope
    return due


def take_over(tile: Array, width: int, table: int, count: int, entry: int) -> None:
    """A new event ends any ramp of the same value."""
    for i in range(count):
        other = table + i * SIZE * width
        same = tile[other + TARGET * width] == tile[entry + TARGET * width]
        if same and tile[other + STATUS * width] == RAMPING:
            tile[other + STATUS * width] = DONE
    tile[entry + STATUS * width] = RAMPING


ROUTINE = Routine(apply_events, ("floats", "int", "int", "int", "float"), "float")
