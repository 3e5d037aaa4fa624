"""Tell a device that has stopped giving an input from one that the scenario has cut off."""

import numpy as np

from softpid.blocks import cascade
from softpid.blocks.ports import BAD, GOOD, STALE
from softpid.config.model import Config
from softpid.errors import show_duration
from softpid.graph.arrays import Array
from softpid.live.scan.runtime import Runtime
from softpid.testbench.judge import Record


def awaited(config: Config) -> list[str]:
    """The inputs without which a run means nothing."""
    outs = (cascade.devices(external.out, config.blocks) for external in config.external.values())
    return list(dict.fromkeys(name for names in outs for name in names))


def unheard(runtime: Runtime) -> str | None:
    """Names the inputs that have never had a value, if the run cannot do without them."""
    config, traffic = runtime.config, runtime.traffic
    needed = awaited(config) if traffic.heard_at else config.input
    reasons = [
        f"{name} ({traffic.complaints.get(name, f'nothing came on {config.input[name].place}')!s})"
        for name in needed
        if name not in traffic.heard_at
    ]
    return ", ".join(reasons[:3]) or None


class Silence:
    def __init__(self, runtime: Runtime, record: Record) -> None:
        self._runtime, self._record, self._judged = runtime, record, 0
        self._excused_at = dict.fromkeys(awaited(runtime.config) or runtime.config.input, 0.0)
        self._usable_at = dict.fromkeys(self._excused_at, -np.inf)

    @property
    def excused_at(self) -> float:
        """The latest time at which the device was cut off."""
        return max(self._excused_at.values())

    def hang(self, end: int) -> str | None:
        """Go through the ticks before `end` that are new."""
        config, part, self._judged = self._runtime.config, slice(self._judged, end), end
        time = np.arange(part.start, end, dtype=np.float64) * config.tick
        cut_off, late = np.zeros(len(time), bool), np.zeros(len(time))
        for name, output in config.output.items():
            is_cut, delay, _ = self._faults(f"output.{name}", time)
            cut_off |= (self._record.qualities[output.source][part] > GOOD) | (is_cut > 0)
            late = np.maximum(late, delay)
        for name, before in self._excused_at.items():
            is_cut, delay, loss = self._faults(f"input.{name}", time)
            excuses = np.where(cut_off | (is_cut > 0), time + late + delay, before)
            excused = np.maximum(np.maximum.accumulate(excuses), before)
            self._excused_at[name] = float(excused.max(initial=before))
            heard = self._runtime.traffic.heard_at.get(name, 0.0)
            # Behind a poor link it may be stale though the device speaks.
            since = np.where((loss + delay) > 0, np.maximum(excused, heard), excused)
            limit = config.input[name].stale_after
            quality = self._record.qualities[name][part]
            hangs = (quality == STALE) & (time - since > limit + late)
            # Answers that are all NaN, or fault codes, are no better than silence.
            usable = np.maximum.accumulate(np.where(quality < BAD, time, self._usable_at[name]))
            self._usable_at[name] = float(usable.max(initial=self._usable_at[name]))
            for_long = np.isfinite(usable) & (time - np.maximum(usable, excused) > limit + late)
            if (is_useless := (quality == BAD) & for_long).any():
                return (
                    f"the device has given {name} no usable value since t = "
                    f"{show_duration(usable[is_useless][0])}: "
                    f"{self._runtime.traffic.complaints.get(name, 'it is bad')}"
                )
            if hangs.any():
                return (
                    f"the device hangs: by t = {show_duration(time[hangs][0])} it had given {name} "
                    f"no value for {show_duration(limit)}; if it reports that seldom, raise "
                    "stale_after" + ("" if self._runtime.speed <= 1 else ", or lower --speed")
                )
        return None

    def _faults(self, place: str, time: Array) -> Array:
        """On each tick: whether the link is cut, its longest delay, and its loss."""
        changes = self._runtime.config.link_changes.get(place, [])
        rows = [(f.lets_nothing_through, f.delay + f.jitter, f.loss) for _, f in changes]
        which = np.searchsorted([change.at for change in changes], time + 1e-9, "right")
        return np.array([(0, 0, 0), *rows], float)[which].T
