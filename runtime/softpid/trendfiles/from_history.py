"""Take signals out of one of softpid's own history files."""

from collections.abc import Sequence

import numpy as np

from softpid.errors import InputError, counted, show_duration
from softpid.history.reading import read_trends, signal_names
from softpid.trendfiles.cells import BAD
from softpid.trendfiles.read_options import Column, Options
from softpid.trendfiles.table import Signals, check_size, find_tags


def read_history(path: str, wanted: Sequence[Column], options: Options) -> Signals:
    if options.time is not None or options.dt is not None:
        raise InputError("a history file has its own times; leave out --time and --dt")
    known = signal_names(path)
    names = [known[place] for place in find_tags(wanted, known, "signal")]
    flags = {n: n[:-2] + "quality" for n in names if n.endswith(".pv")}
    flags = {name: flag for name, flag in flags.items() if flag in known}
    trends = read_trends(path, list(dict.fromkeys([*names, *flags.values()])))
    check_size(len(trends.time))

    values = np.array([trends.values[name] for name in names])
    warnings = []
    for name, flag in flags.items():  # a PV repeats its last good value while it is not good
        bad = trends.values[flag] > 0
        values[names.index(name), bad] = BAD
        if bad.any():
            warnings.append(f"skipped {counted(int(bad.sum()), 'bad value')} of {name}")
    for name, row in zip(names, values, strict=True):
        if not np.isfinite(row).any():
            raise InputError(f"{name} has no good values in it")

    # Within a run the scan's own time is exact, whatever the speed. The wall clock spans restarts.
    steps = np.diff(trends.run_time)
    restarts = np.flatnonzero(np.diff(trends.run))
    steps[restarts] = np.diff(trends.time)[restarts]
    time = np.concatenate([[0.0], np.cumsum(steps)]).round(9)
    if len(restarts):
        warnings.append(
            f"it holds {len(restarts) + 1} runs, joined by the wall clock; for the last alone, "
            f"give --start {time[restarts[-1] + 1]:.9g} ({show_duration(time[restarts[-1] + 1])})"
        )
    # The last row is the stop, at which outputs go safe: that is no part of the loop's work.
    time, values = time[:-1], values[:, :-1]
    return Signals(time, values, names, [""] * len(names), ["a history file"], [], warnings)
