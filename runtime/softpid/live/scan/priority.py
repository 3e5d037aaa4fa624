"""Real-time priority and a processor of its own, for the scan's thread alone."""

import os
from collections.abc import Callable

from softpid.errors import InputError, log


def thread_setup(priority: int | None, cpu: int | None) -> Callable[[], None]:
    """What the scan's thread calls first. A refusal is reported, and the run goes on without."""
    if (priority, cpu) != (None, None) and not hasattr(os, "sched_setaffinity"):
        raise InputError("--priority and --cpu need Linux; leave them out")
    if priority is not None and not 1 <= priority <= 99:
        raise InputError(f"--priority: must lie between 1 and 99, not {priority}")
    if cpu is not None and not 0 <= cpu < (count := os.cpu_count() or 1):
        raise InputError(f"--cpu: this machine's processors are 0 to {count - 1}, not {cpu}")

    def set_up() -> None:  # to Linux, process 0 is the calling thread
        try:
            if cpu is not None:
                os.sched_setaffinity(0, {cpu})
        except OSError:
            allowed = ", ".join(map(str, sorted(os.sched_getaffinity(0))))
            log.warning("--cpu %d is not permitted, so the scan runs on any of %s", cpu, allowed)
        try:
            if priority is not None:
                os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(priority))
        except OSError:
            log.warning(
                "--priority %d is not permitted, so the scan runs at normal priority; allow it "
                "with LimitRTPRIO=%d in the systemd unit, rtprio in limits.conf, or CAP_SYS_NICE",
                priority,
                priority,
            )

    return set_up
