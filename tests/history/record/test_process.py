"""A real process, with real signals."""

import contextlib
import json
import random
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import softpid
from softpid.history.reading import is_history, read_trends
from support.history import sql

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

RAMP = """
tick = 1
history = { checkpoint_every = "1 ms" }
[plant.P]
model = "transfer"
paths = { u = "1.7 exp(-6.5s)/(12s+1)" }
inputs = { u = "L.valve" }
[loop.L]
pv = "P.y"
setpoint = 40
pid = { kc = 0.5, ti = 12 }
[[event]]
at = 0
set = "loop.L.setpoint"
to = 90
over = 500000
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "ramp.toml").write_text(RAMP)
    return tmp_path / "ramp.toml"


@contextlib.contextmanager
def running(file, path):
    command = [sys.executable, "-m", "softpid", "run", file, "--history", path, "--speed", "300"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(process, path, query, *values):
    deadline = time.monotonic() + 120
    while time.monotonic() < deadline and process.poll() is None:
        if is_history(path) and sql(path, query, *values):
            return
        time.sleep(0.02)
    pytest.fail(f"never true: {query}")


def test_killed_at_random_moments_it_goes_on_from_its_checkpoint(file, path):
    chance = random.Random(9)
    for run in range(1, 6):
        with running(file, path) as process:
            wait_for(process, path, "SELECT 1 FROM checkpoints WHERE run = ?", run)
            time.sleep(chance.uniform(0, 0.4))
    result = softpid.replay(path)
    assert sql(path, "PRAGMA integrity_check") == [("ok",)]
    assert [run.start.split()[0] for run in result.runs] == ["cold"] + ["warm"] * 4
    assert all(run.identical for run in result.runs)

    trends = read_trends(path, ["L.sp", "L.out"])
    for run, tick, elapsed in sql(path, "SELECT run, tick, event_time FROM checkpoints")[:-1]:
        before = trends.values["L.out"][(trends.run == run) & (trends.run_time < tick)][-1]
        after = trends.run == run + 1
        ramp = 40 + 1e-4 * (elapsed + trends.run_time[after])
        assert np.allclose(trends.values["L.sp"][after], ramp, rtol=0, atol=1e-9)
        assert trends.values["L.out"][after][0] == pytest.approx(before, abs=0.02)


def test_a_run_on_a_full_disk_resumes_after_a_crash_and_keeps_scanning(file, path):
    with running(file, path) as process:
        wait_for(process, path, "SELECT 1 FROM checkpoints")
    command = [sys.executable, "-m", "softpid", "run", file, "--history", path, "--json"]
    no_room = ["sh", "-c", 'ulimit -f 0; exec "$@"', "sh"]
    done = subprocess.run(
        [*no_room, *command, "--for", "1s", "--speed", "100"], capture_output=True, text=True
    )
    assert "warm start" in done.stderr and "cannot write" in done.stderr
    summary = json.loads(done.stdout)
    assert summary["ticks"] + summary["missed"] == 100
    assert softpid.replay(path).identical


def test_sighup_reloads_and_an_invalid_file_does_not_stop_the_run(file, path):
    with running(file, path) as process:
        wait_for(process, path, "SELECT 1 FROM checkpoints")
        file.write_text(RAMP.replace("kc = 0.5", "kc = -1"))
        process.send_signal(signal.SIGHUP)
        wait_for(process, path, "SELECT 1 FROM commands WHERE error LIKE '%must be positive%'")
        file.write_text(RAMP.replace("kc = 0.5", "kc = 0.3"))
        process.send_signal(signal.SIGHUP)
        wait_for(process, path, "SELECT 1 FROM checkpoints WHERE revision = 1")
        process.terminate()
        assert process.wait(60) == 0
    last = {k: v[-2] for k, v in read_trends(path, ["L.p", "L.sp", "L.pv"]).values.items()}
    assert last["L.p"] == pytest.approx(0.3 * (last["L.sp"] - last["L.pv"]))
    assert softpid.replay(path).identical
