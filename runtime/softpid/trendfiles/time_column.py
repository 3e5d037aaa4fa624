"""Find which columns of a table hold its time."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from softpid.errors import InputError
from softpid.graph.arrays import Array
from softpid.trendfiles import cells
from softpid.trendfiles.cells import NUMBER, STAMP, Numbers, tidy
from softpid.trendfiles.layout import TIME_NAME, Layout, bare, folded
from softpid.trendfiles.read_options import Options
from softpid.trendfiles.times import DAY, Clock, Elapsed, Stamps

_UTC = re.compile(r"\S+T\S+\.\d{3}(Z|\+00:00)")
_MILLISECONDS = re.compile(r"millitm|ms|msec|milliseconds?")


def find_clock(layout: Layout, taken: Collection[int], options: Options, mark: str | None) -> Clock:
    """`taken` are the columns that hold the signals."""
    if options.dt:
        return Clock(layout, [], options)
    free = [i for i in range(len(layout.names)) if i not in taken]
    shapes = {i: _shape(layout.sample[i]) for i in free if layout.kinds[i] == STAMP}
    column = _choose(layout, free, shapes) if options.time is None else layout.find(options.time)
    if column in taken:
        raise InputError(f"{layout.title(column)} cannot be both the time and a signal")
    if column not in shapes:
        if re.fullmatch(r"(19|20)\d{6}T?\d{6}Z?", tidy(layout.sample[column][-1])):
            return Stamps(layout, [column], options)
        if layout.kinds[column] != NUMBER:
            raise InputError(
                f"cannot read {layout.sample[column][-1][:40]!r} in {layout.title(column)} as a "
                "time; export it like 2024-03-04 10:15:00, or give --dt"
            )
        return Elapsed(layout, column, options, mark)
    if (exact := _wincc_time(layout, column, mark)) is not None:
        return Elapsed(layout, exact, options, mark, DAY / 1e6)
    columns = [column]
    other = {"date": "clock", "clock": "date"}.get(shapes[column])
    if partners := [i for i in shapes if shapes[i] == other]:
        partner = min(partners, key=lambda i: abs(i - column))
        columns = [column, partner] if other == "clock" else [partner, column]
    fine = [i for i in layout.named(_MILLISECONDS) if i in free and i == max(columns) + 1]
    fine = [i for i in fine if all(re.fullmatch(r" *\d{1,3}", c) for c in layout.sample[i])]
    return Stamps(layout, columns + fine, options, milliseconds=bool(fine))


def _shape(sample: Sequence[str]) -> str:
    matches = [m for cell in sample if (m := cells.stamp(cell))]
    if not any(match[1] for match in matches):
        return "clock"
    return "both" if any(int(n) for m in matches for n in m.groups("0")[2:5]) else "date"


def _choose(layout: Layout, free: Sequence[int], shapes: dict[int, str]) -> int:
    named = [i for i in layout.named(TIME_NAME) if i in free and layout.kinds[i] != cells.EMPTY]
    moving = [i for i in free if len(set(layout.sample[i])) > 1]
    samples = {i: layout.sample[i] for i in (named or moving)[:50] if layout.kinds[i] == NUMBER}
    values = {i: _numbers(sample, cells.decimal_mark(sample)) for i, sample in samples.items()}
    steady = [i for i, column in values.items() if _runs_one_way(column)]
    # T is as often a temperature, so it must tick like a clock.
    named = [i for i in named if layout.names[i] != "T" or (i in steady and _is_even(values[i]))]
    # In softpid's own exports, the wall clock is not the process's time if the run was sped up.
    is_export = layout.names[0] == "time" and layout.names[-1] in ("timestamp", "clock")
    for found in (
        [0] if is_export and 0 in steady and _UTC.fullmatch(layout.sample[-1][0]) else [],
        [i for i in shapes if shapes[i] != "date" and i in moving],
        [i for i in named if i in steady],
        [i for i in steady if 9e8 < np.nanmedian(values[i]) < 4e18],
        list(shapes),
        named,
        steady if len(steady) == 1 and layout.header is None and steady[0] == 0 else [],
    ):
        if found:
            return found[0]
    could = " or ".join(f"{i + 1} {layout.names[i]!r}".removesuffix(" ''") for i in steady[:4])
    raise InputError(
        "found no time column; give the time between rows, as in --dt 100ms, or the column with "
        "--time" + (f" (it could be {could})" if could else "")
    )


def _numbers(sample: Sequence[str], mark: str | None) -> Array:
    return Numbers("", mark or "point")(sample, range(len(sample)))


def _is_even(values: Array) -> bool:
    steps = np.abs(np.diff(values[np.isfinite(values)]))
    return bool(np.mean(np.abs(steps - np.median(steps)) < 0.1 * np.median(steps)) > 0.9)


def _runs_one_way(values: Array) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    return bool(steps.any() and min(np.mean(steps < 0), np.mean(steps > 0)) < 0.02)


def _wincc_time(layout: Layout, column: int, mark: str | None) -> int | None:
    """WinCC's Time_ms counts millionths of a day, which settles the order of day and month."""
    names = [bare(name) for name in layout.names]
    if folded(layout.names[column]) != "timestring" or "time_ms" not in names:
        return None
    exact = names.index("time_ms")
    counts = _numbers(layout.sample[exact], mark)
    stamps = Stamps(layout, [column], Options())
    clock = np.array([stamps.parse(cell)[1] for cell in layout.sample[column]])
    agrees = np.abs(np.nan_to_num(counts, posinf=0) * DAY / 1e6 % DAY - clock) < 1.5
    return exact if agrees.mean() > 0.9 and np.nanmedian(counts) > 2e10 else None
