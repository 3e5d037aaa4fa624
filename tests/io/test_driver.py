"""A loop on a driver that keeps its devices in memory, and knows nothing of MQTT."""

import asyncio
import contextlib
import logging
import subprocess
import sys

import pytest

from softpid.io import driver
from softpid.io.driver import Dispatcher
from softpid.io.inputs import Intake
from softpid.live.scan.runtime import Runtime
from softpid.live.supervisor import supervise
from support import config

SAFE = 4000 + 160 * 7  # the valve's counts at 7%


def oven(**loop):
    """At 45 degrees, which is 11.2 mA, the output is 60%."""
    probe = {"topic": "-", "signal": "ma", "range": [0, 100], "stale_after": 1}
    keys = {"pv": "probe", "setpoint": 50, "safe_output": 7, "pid": {"kc": 4, "bias": 40}}
    return config(
        tick=0.01,
        input={"probe": probe},
        loop={"TIC": keys | {"alarms": {"high_high": 80, "trip": ["high_high"]}} | loop},
        output={
            "valve": {"from": "TIC.out", "topic": "valve", "range": [4000, 20000], "refresh": 0.1},
            "relay": {"from": "TIC.out", "topic": "relay", "on": "1", "off": "0"},
        },
    )


class Rack:
    """Registers that hold whole numbers."""

    def __init__(self, name, inputs=(), outputs=()):
        self.name, self.inputs, self.outputs = name, inputs, outputs
        self.is_ready, self.refuses = True, []
        self.registers, self.written = {}, []

    def encode(self, output, level):
        return level if isinstance(level, bool) else round(level)

    def send(self, due, *, lasting):
        for name, number in due:
            self.registers[name] = number
            self.written.append(number)

    async def make_safe(self, last_words):
        await until(lambda: self.is_ready)
        self.send(last_words.items(), lasting=True)
        return self.refuses

    @contextlib.asynccontextmanager
    async def service(self, session):
        self.intakes = {name: Intake(session.runtime, name, self.name) for name in self.inputs}
        self.dispatcher = Dispatcher(session, self, self.name, self.outputs)
        async with self.dispatcher.serving():
            self.dispatcher.connected()
            yield

    async def holds(self, name, number, probe=None):
        """Wait for a register's value, while the probe sends this current."""

        def is_there():
            if probe is not None:
                self.intakes["probe"].take(probe)
            return self.registers.get(name) == number

        await until(is_there)


async def until(condition):
    async with asyncio.timeout(20):
        while not condition():
            await asyncio.sleep(0.005)


def run(script, *racks, system=None):
    @contextlib.asynccontextmanager
    async def scripted(session):
        async def play():
            await script(session)
            session.request_stop()

        task = session.spawn(play())
        yield
        task.cancel()

    return supervise(Runtime(system or oven()), [*(rack.service for rack in racks), scripted])


@pytest.fixture
def rack():
    return Rack("rack", ["probe"], ["valve", "relay"])


def test_the_seam_imports_nothing_of_mqtt():
    code = "import sys, softpid.io.driver, softpid.io.inputs, softpid.live.supervisor\n"
    code += "sys.exit(any('mqtt' in name for name in sys.modules))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_numbers_are_scaled_both_ways_and_a_stop_sends_what_was_announced(rack, caplog):
    async def script(session):
        await rack.holds("valve", 13600, probe=11.2)
        assert rack.registers["relay"] is True

    caplog.set_level(logging.INFO)
    assert run(script, rack)["not_made_safe"] == []
    assert rack.registers == {"valve": SAFE, "relay": False}
    assert f"output.valve: a stop sends {SAFE}" in caplog.text
    assert "output.relay: a stop sends False" in caplog.text


@pytest.mark.parametrize(
    ("mishap", "quality"),
    [
        (lambda intake: None, "stale"),
        (lambda intake: intake.take(11.2, age=5), "stale"),
        (lambda intake: intake.take(3.0), "bad"),
        (lambda intake: intake.fail("wire break"), "bad"),
        (lambda intake: (intake.absent("no answer"), intake.take(11.2)), "bad"),
    ],
    ids=["silence", "old", "fault current", "declared", "absent"],
)
def test_a_reading_that_is_not_good_gives_the_safe_output(rack, mishap, quality):
    async def script(session):
        await rack.holds("valve", 13600, probe=11.2)
        mishap(rack.intakes["probe"])
        await rack.holds("valve", SAFE)
        assert session.state("probe", session.runtime.latest())["quality"] == quality

    run(script, rack)


def test_a_trip_latches_and_its_value_is_refreshed(rack):
    async def script(session):
        await rack.holds("valve", 13600, probe=11.2)
        rack.intakes["probe"].take(18.0)
        await until(lambda: session.runtime.latest()["TIC.tripped"])
        rack.written.clear()
        for _ in range(3):
            del rack.registers["valve"]
            await rack.holds("valve", SAFE, probe=11.2)
        assert set(rack.written) <= {SAFE, False}

    run(script, rack)


def test_a_stuck_scan_gives_the_stop_values_until_it_moves_again(rack, monkeypatch):
    async def script(session):
        await rack.holds("valve", 13600, probe=11.2)
        with monkeypatch.context() as patch:
            patch.setattr(Runtime, "deadline", 0)
            await rack.holds("valve", SAFE, probe=11.2)
        await rack.holds("valve", 13600, probe=11.2)

    run(script, rack)


@pytest.mark.parametrize("is_lost", [False, True])
def test_each_driver_serves_its_own_outputs_and_answers_for_them(monkeypatch, is_lost):
    first, second = Rack("first", ["probe"], ["valve"]), Rack("second", [], ["relay"])

    async def script(session):
        await first.holds("valve", 13600, probe=11.2)
        await until(lambda: second.registers == {"relay": True})
        second.is_ready, second.refuses = not is_lost, ["relay"]

    monkeypatch.setattr(driver, "FAREWELL", 0.2)
    assert run(script, first, second)["not_made_safe"] == ["relay"]
    assert first.registers == {"valve": SAFE}


@pytest.mark.parametrize(("away", "mode"), [(0, "manual"), (1.6, "off")])
def test_an_outage_counts_from_when_the_driver_was_lost_even_without_outputs(away, mode):
    rack = Rack("rack", ["probe"])

    async def script(session):
        await asyncio.sleep(1.6)
        rack.is_ready = False
        await asyncio.sleep(away)
        rack.is_ready = True
        rack.dispatcher.connected()
        assert session.commands.value("TIC", "mode") == mode

    system = oven(mode="manual", manual=30).with_values({"history.max_age": 1.5})
    run(script, rack, system=system)


def test_a_reload_that_changes_a_stop_value_is_announced_at_once(rack, caplog):
    async def script(session):
        session.reloaded(oven().with_values({"output.valve.safe": 0}))
        await until(lambda: "output.valve: a stop sends 4000" in caplog.text)

    caplog.set_level(logging.INFO)
    run(script, rack)
    assert rack.registers["valve"] == 4000
