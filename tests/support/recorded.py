"""A recorded run, and the fixtures that start one."""

import pytest

from softpid.history.record.recorder import Recorder
from softpid.live.safe import halting
from softpid.live.scan.runtime import Runtime
from softpid.live.session import Session

NOON = 1_800_000_000.0


class Run:
    """A recorded run on an injected clock, whose disk is written on the test's own thread."""

    def __init__(self, config, path, now, boot=None):
        self.now, self.config = now, config
        self.runtime = Runtime(config)
        self.session = Session(self.runtime)
        self.recorder = Recorder(path, self.session, lambda: self.now, lambda: boot)
        self.note = self.recorder.start.note
        self.frames = []

    def __getitem__(self, signal):
        return self.frames[-1][signal]

    def trace(self, signal):
        return [frame[signal] for frame in self.frames]

    def tick(self, count=1, *, miss=0, poll=True, flush=True, **readings):
        for i in range(count):
            for name, value in readings.items():
                self.runtime.feed(name, value)
            skipped = miss if i == 0 else 0
            self.runtime.wake(self.runtime.deadline + round(skipped * self.config.tick * 1e9))
            self.now += (1 + skipped) * self.config.tick
            self.frames.append(self.runtime.latest())
            if poll:
                self.recorder.poll()
        if flush:
            self.recorder.writer.flush()

    def command(self, name, **command):
        assert self.session.commands.operate(name, command, "test")["ok"]

    def halt(self):
        for hook in self.session.before_halt:
            hook()
        self.runtime.post(halting(self.runtime.machine))
        self.runtime.tick()

    def stop(self):
        self.halt()
        self.recorder.finish()
        self.recorder.writer.flush()
        self.kill()

    def kill(self):
        self.recorder.writer.store.close()
        self.runtime.close()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "history.db"


@pytest.fixture
def start(path):
    """Start a run on the test's history file, some seconds after the one before it."""
    runs = []

    def start(config, after=10.0, boot=None, now=NOON):
        runs.append(Run(config, path, runs[-1].now + after if runs else now, boot))
        return runs[-1]

    yield start
    for run in runs:
        run.kill()


@pytest.fixture
def kettle():
    """A PI loop on a real sensor, with a trip at 90 and on a lost PV."""
    from support import config

    loop = {
        "pv": "probe",
        "setpoint": 60,
        "pid": {"kc": 2.5, "ti": 40},
        "alarms": {"high_high": 90, "trip": ["high_high", "bad_pv"]},
    }
    probe = {"topic": "kettle/temperature", "stale_after": 30}
    return config(name="kettle", loop={"TIC": loop}, input={"probe": probe})
