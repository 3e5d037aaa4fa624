"""`softpid run`, forked from a process that has done the imports, which are most of a start."""

import multiprocessing
import os
import threading
from multiprocessing.process import BaseProcess
from pathlib import Path

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(
    [
        "__main__",
        "softpid.cli.run",
        "softpid.running",
        "softpid.io.mqtt.link",
        "softpid.live.reload",
        "softpid.history.record.recorder",
    ]
)
# Starting one process polls all the others, and only one thread at a time may do that.
_LOCK = threading.Lock()


def launch(arguments: list[str], log: Path, sabotage: str) -> BaseProcess:
    process = _FORKS.Process(target=_run, args=(arguments, log, sabotage), daemon=True)
    with _LOCK:
        process.start()
    return process


def exit_code(process: BaseProcess) -> int | None:
    with _LOCK:
        return process.exitcode


def _run(arguments: list[str], log: Path, sabotage: str) -> None:
    from softpid.cli import main

    file = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    for stream in (1, 2):
        os.dup2(file, stream)
    exec(sabotage, {})
    main(["run", *arguments])
