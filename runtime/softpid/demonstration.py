"""`softpid.demo`: a controller here and a plant emulator in another process, joined by MQTT.

Run as a module, this is that other process. It also holds the broker.
"""

import asyncio
import contextlib
import itertools
import logging
import math
import os
import sys
import tempfile
import threading
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from subprocess import PIPE, Popen, TimeoutExpired
from typing import IO

import numpy as np

from softpid import plotting
from softpid.config import examples
from softpid.config.devices import broker_address
from softpid.config.loading import load
from softpid.config.model import Config
from softpid.engine.scores import Scores
from softpid.errors import InputError, log
from softpid.io.mqtt.link import linked
from softpid.live.scan.pacer import warm_up
from softpid.live.scan.runtime import Runtime
from softpid.live.session import Service, Session
from softpid.live.supervisor import RunSummary, supervise
from softpid.simulation.simulate import Result, simulate

LOOP = "TIC101"
PORTS = ("sp", "pv", "out", "quality")
PATIENCE = 10.0  # wall-clock seconds that either side waits for the other, on a busy machine


class DemoSummary(RunSummary):
    offline_iae: float | None  # None if the run was stopped before its script ended
    plot: str


def demo(
    *,
    speed: float = 120.0,
    port: int = 1883,
    web: int = 0,
    stay: bool = False,
    plot: str | Path | None = None,
    _services: Iterable[Service] = (),
) -> DemoSummary:
    """Control the heated tank over MQTT, through a setpoint step and a disturbance.

    Returns what `run` does, with `offline_iae` from a simulation of the same loop, and `plot`.
    The broker takes another port if `port` is in use. With `stay`, it runs until it is stopped.

    For example:

        print(softpid.demo(speed=240)["offline_iae"])
    """
    from softpid.web.server import service as serving

    if not 1 <= speed <= 1000:
        raise InputError(f"--speed: the demo runs at 1 to 1000 times real time, not {speed:g}")
    if plot is not None:
        plotting.check_plot_path(plot)
    values = {"name": "demo", "mqtt.commands": True, "mqtt.publish_every": 0.25}
    for guard in ("no_response", "frozen"):  # a stall of the machine must not trip the loop
        values[f"loop.TIC101.alarms.{guard}"] = max(600, PATIENCE * speed)
    config = _example("tank_controller", speed, values)
    ticks = config.ticks
    with _emulator(speed, port) as (says, hears):
        run_for = None if stay else ticks * config.tick / speed
        runtime = Runtime(config, speed=speed, run_for=run_for)
        warm_up()  # while the emulator does the same
        if not (url := says.readline().strip()):
            raise InputError("the plant emulator did not start; see the message above")
        address = broker_address(url)
        log.info(
            "The heated tank runs in a second process, at %g times real time. Watch the loop with\n"
            "    mosquitto_sub -h %s -p %d -v -t 'softpid/demo/#'",
            *(speed, address.host, address.port),
        )
        recording = Recording(ticks, hears)
        services: list[Service] = [serving(web), partial(linked, address), recording.service]
        summary = supervise(runtime, [*services, *_services])

    offline = simulate(load(examples.find("heated_tank")))
    path = Path(plot) if plot else _unused_name()
    recording.draw(offline, path)
    summary["loops"] = recording.scores or summary["loops"]
    is_whole = summary["ticks"] + summary["missed"] >= ticks
    offline_iae = offline.loops[LOOP]["iae"] if is_whole else None
    return DemoSummary(**summary, offline_iae=offline_iae, plot=str(path))


def _example(name: str, speed: float, values: dict[str, object]) -> Config:
    config = load(examples.find(name), values)
    return config.with_values({f"input.{k}.stale_after": PATIENCE * speed for k in config.input})


def _unused_name() -> Path:
    folder = Path() if os.access(".", os.W_OK) else Path(tempfile.mkdtemp(prefix="softpid"))
    endings = (f"-{n}" if n > 1 else "" for n in itertools.count(1))
    names = (folder / f"softpid-demo{ending}.png" for ending in endings)
    return next(path for path in names if not (path.exists() or path.is_symlink()))


@contextlib.contextmanager
def _emulator(speed: float, port: int) -> Iterator[tuple[IO[str], IO[str]]]:
    """It says its broker's URL, starts on hearing a line, and stops when its input closes."""
    command = [sys.executable, "-P", "-m", __name__, str(speed), str(port)]
    # In its own session it is spared Ctrl-C, and so is still there for the safe output.
    with Popen(command, stdin=PIPE, stdout=PIPE, text=True, start_new_session=True) as process:
        assert process.stdin and process.stdout
        try:
            yield process.stdout, process.stdin
        finally:
            with contextlib.suppress(OSError):
                process.stdin.close()
            try:
                process.wait(PATIENCE)
            except TimeoutExpired:
                process.kill()


async def _until(condition: Callable[[], bool]) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(PATIENCE):
            while not condition():
                await asyncio.sleep(0.002)


class Recording:
    """The loop's signals and scores over the scripted part of the run."""

    def __init__(self, ticks: int, emulator: IO[str]) -> None:
        self.rows = np.full((ticks, len(PORTS)), math.nan)
        self.scores: dict[str, Scores] | None = None
        self._emulator, self._cursor = emulator, 0

    @contextlib.asynccontextmanager
    async def service(self, session: Session) -> AsyncIterator[None]:
        async def follow() -> None:
            while self.scores is None:
                await asyncio.sleep(0.05)
                self._take(session.runtime)

        await _until(lambda: session.broker_state == "connected")
        print("start", file=self._emulator, flush=True)
        await _until(lambda: not session.runtime.is_applied(1))  # the first reading awaits tick 0
        session.before_halt.append(lambda: self._take(session.runtime))
        task = session.spawn(follow())
        try:
            yield
        finally:
            task.cancel()

    def _take(self, runtime: Runtime) -> None:
        frames = runtime.frames(self._cursor, [runtime.columns[f"{LOOP}.{p}"] for p in PORTS])
        self._cursor, scripted = frames.cursor, frames.ticks < len(self.rows)
        self.rows[frames.ticks[scripted]] = frames.values[scripted]
        if not scripted.all() and self.scores is None:
            self.scores = runtime.machine.scores()

    def draw(self, offline: Result, path: Path) -> None:
        ticks = np.flatnonzero(self.rows[:, -1] == 0)  # those that ran, with a good PV
        sp, pv, out, _ = self.rows[ticks].T
        minutes = ticks * offline.config.tick / 60
        live = {"label": "live, over MQTT", "lw": 2.2}
        simulated = {"label": "offline simulation", "color": "black", "lw": 1.0, "ls": ":"}
        with plotting.figure(path, 9, 5.5) as figure:
            top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 2))
            top.step(
                minutes, sp, where="post", color=plotting.GREY, ls="--", lw=1, label="setpoint"
            )
            top.plot(minutes, pv, color=plotting.SKY, **live)
            bottom.plot(minutes, out, color=plotting.ORANGE, **live)
            for axes, port, label in ((top, "pv", "temperature, °C"), (bottom, "out", "valve, %")):
                axes.plot(offline.time / 60, offline[f"{LOOP}.{port}"], **simulated)
                axes.set_ylabel(label)
                axes.margins(x=0)
            top.legend(loc="lower right")
            bottom.legend(loc="upper right", ncols=2)
            top.set_title("The heated tank: a setpoint step at 2 min, colder feed at 20 min")
            bottom.set_xlabel("time, min")


def _emulate(speed: float, port: int) -> None:
    stop = threading.Event()

    def until_hung_up() -> None:
        sys.stdin.read()
        stop.set()

    @contextlib.asynccontextmanager
    async def on_cue(session: Session) -> AsyncIterator[None]:
        async with linked(broker_address(f"embedded:{port}"), session) as address:
            await _until(lambda: session.broker_state == "connected")
            print(address, flush=True)
            await asyncio.to_thread(sys.stdin.readline)
            threading.Thread(target=until_hung_up, daemon=True).start()
            yield

    log.setLevel(logging.ERROR)
    runtime = Runtime(_example("tank_emulator", speed, {}), speed=speed)
    supervise(runtime, [on_cue], stop=stop)


if __name__ == "__main__":
    _emulate(float(sys.argv[1]), int(sys.argv[2]))
