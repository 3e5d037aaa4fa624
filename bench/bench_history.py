"""Bytes a day that one steady loop's history writes, on an injected clock. Linux only.

`python bench/bench_history.py 24` measures over 24 simulated hours.
"""

import random
import sys
import tempfile
from pathlib import Path

import softpid
from measure import CONFIGS, report
from softpid.history.record.recorder import Recorder
from softpid.history.resume import age
from softpid.live.scan.runtime import Runtime
from softpid.live.session import Session

HOURS = float(sys.argv[1]) if sys.argv[1:] else 3.0


def written() -> dict[str, int]:
    """Bytes handed to the kernel, and bytes of the pages that it has to write for them."""
    lines = (line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
    return {name: int(count) for name, count in lines if name in ("wchar", "write_bytes")}


def measure(
    what: str, values: dict[str, object], *, aged: bool = False, most: float | None
) -> None:
    config = softpid.load(CONFIGS / "tasmota.toml").with_values({"tick": 1, **values})
    (probe,), (loop,) = config.input, config.loop.values()
    runtime, chance, now = Runtime(config), random.Random(1), 1.8e9

    def run(seconds: float) -> None:
        nonlocal now
        for _ in range(int(seconds)):
            runtime.feed(probe, chance.gauss(loop.setpoint, 0.1))
            runtime.tick()
            now += 1
            count = recorder.writer.checkpoints
            recorder.poll()
            if recorder.writer.checkpoints > count:
                recorder.writer.flush()

    # Beside the project, since the system's temporary folder may be in memory.
    with tempfile.TemporaryDirectory(dir=CONFIGS.parent) as folder:
        recorder = Recorder(Path(folder, "h.db"), Session(runtime), lambda: now, age.this_boot)
        if aged:  # from here on, records expire as fast as they come
            run(HOURS * 3600)
            now += config.history.keep - HOURS * 3600
        before = written()
        run(HOURS * 3600)
        recorder.writer.store.close()
        for name, count in written().items():
            report(
                f"{what}, {name}", (count - before[name]) / HOURS * 24 / 1e6, "MB/day", most=most
            )
    runtime.close()


if sys.platform == "linux":
    measure("a new file", {}, most=100)
    measure("a file whose oldest records expire", {}, aged=True, most=100)
    measure('checkpoint_every = "2 s"', {"history.checkpoint_every": 2}, most=None)
