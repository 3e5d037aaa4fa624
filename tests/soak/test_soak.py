"""The soak test passes on softpid, and its judge does not pass what it should not."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from support.broker import MOSQUITTO
from support.needs import need

FOLDER = Path(__file__).parents[2] / "soak"
sys.path.append(str(FOLDER))
from judge import HEATERS, Judge, Setting  # noqa: E402

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the soak test needs Linux")


def soak(tmp_path, *options):
    need(MOSQUITTO, "Mosquitto")
    command = [sys.executable, FOLDER / "run.py", "--rigs", "1", *options]
    return subprocess.run(
        command, capture_output=True, text=True, env=os.environ | {"TMPDIR": str(tmp_path)}
    )


def test_a_short_soak_passes(tmp_path):
    done = soak(tmp_path, "--kills", "2", "--cuts", "1")
    assert done.returncode == 0, done.stdout + done.stderr
    figures = dict(line.rsplit(None, 1) for line in done.stdout.splitlines())
    assert (figures["kills"], figures["cuts"], figures["violations"]) == ("2", "1", "0")


def test_a_softpid_that_forgets_its_state_is_caught(tmp_path):
    forget = (
        "from softpid.history.resume import restart; restart._checkpoint = lambda *_, **__: None"
    )
    done = soak(tmp_path, "--kills", "10", "--cuts", "0", "--sabotage", forget)
    assert done.returncode == 1 and "lost command" in done.stdout


class Scene:
    def __init__(self):
        self.now = 0.0
        self.judge = Judge(0.02, lambda: self.now)

    def scan(self, seconds=0):
        """softpid takes the probes' next message, and again some time later."""
        for wait in (0, seconds):
            self.now += wait
            self.judge.on_echo(self.judge.probes()["beat"])

    def allows(self, heater, payload):
        self.judge.violations.clear()
        self.judge.on_heater(heater, payload)
        return not self.judge.violations


@pytest.mark.parametrize(("probe", "takes"), [("hot", 0), ("dead", 0), ("silent", 1.1)])
def test_heat_is_wrong_once_the_primarys_fault_was_read(probe, takes):
    scene = Scene()
    scene.judge.set_probe("outer", probe)
    assert scene.allows("jacket", "40")
    scene.scan(takes)
    assert not scene.allows("jacket", "1") and scene.allows("jacket", "0")
    scene.judge.set_probe("outer", "cold")
    scene.scan()
    assert scene.allows("jacket", "40") == (probe != "hot")


@pytest.mark.parametrize("stored", [True, False])
def test_a_stored_command_binds_the_next_run_from_its_first_output(stored):
    scene = Scene()
    scene.judge.ask_setting(1, "slow", Setting("manual", 30, 50))
    scene.judge.on_reply({"id": 1, "ok": True, "stored": stored})
    assert scene.allows("slow", "100")
    scene.judge.on_new_run()
    assert scene.allows("slow", "30") and scene.allows("slow", "31") != stored


def test_an_old_value_and_a_stop_that_leaves_a_heater_on_are_wrong():
    judge = Judge(0.02)
    for beat in (1002, 1002, 1001):
        judge.on_echo(beat)
    announced = {name: "0" if heater.gain else "OFF" for name, heater in HEATERS.items()}
    for name, payload in (announced | {"room": "ON"}).items():
        judge.on_heater(name, payload)
    judge.on_stop(announced)
    assert [text.split(":")[0] for text in judge.violations] == [
        "an old value after a newer one",
        "bad stop",
    ]


@pytest.mark.parametrize(("killed_first", "excused"), [(True, True), (False, False)])
def test_a_trip_that_is_heard_of_only_after_the_kill_may_be_lost(killed_first, excused):
    scene = Scene()
    scene.judge.set_probe("direct", "hot")
    if killed_first:
        scene.judge.on_kill()
    scene.scan(2)
    scene.judge.set_probe("direct", "cold")
    if not killed_first:
        scene.judge.on_kill()
    scene.judge.on_new_run()
    assert scene.allows("direct", "100") == excused
