"""Each heater example's guards, on a plant of its kind whose probe fails or stays healthy."""

import json
import math
import random
import re
import tomllib
from typing import NamedTuple

import pytest

import softpid
from softpid.checking import check
from softpid.io.inputs import Intake
from softpid.io.mqtt.inbox import Subscriber
from support import CONFIGS, ROOT

MINUTE, HOUR = 60, 3600


class Plant(NamedTuple):
    """A first-order lag, seen through a probe with a lag of its own."""

    cold: float  # where it rests with the heater off
    gain: float  # K at full power
    lag: float
    probe_lag: float
    resolution: float
    reports: int  # seconds between two readings
    hours: float  # the length of each part of a trial
    upset: float  # K of free heat, and then of extra loss, that a healthy plant meets
    harm: float  # a failed probe must not let it get this hot


KETTLE = Plant(20, 90, 10 * MINUTE, 15, 0.1, 10, 1, 15, 100)
PLANTS = {
    "guide": KETTLE,
    "tasmota": KETTLE,
    "esphome": Plant(21, 28, 15 * MINUTE, 30, 0.1, 10, 2, 4, 46),
    "zigbee2mqtt": Plant(8, 20, 3 * HOUR, 10 * MINUTE, 0.1, 600, 12, 5, 28),
    "shelly": Plant(14, 12, 10 * HOUR, 5 * MINUTE, 0.1, 10, 30, 3, 26),
    "shelly_gen1": Plant(15, 300, 20 * HOUR, 2 * MINUTE, 0.1, 30, 12, 20, 75),
    # The heat balance of tank_emulator, with steam at 100 and at 160 °C.
    "tank_controller": Plant(67.4, 20.9, 195, 8, 0.01, 1, 0.5, 4, 95),
}
SHORTEST_STEP = 5


def example(name):
    if name != "guide":
        return softpid.load(CONFIGS / f"{name}.toml")
    page = (ROOT / "docs" / "hardware.md").read_text(encoding="utf-8")
    text = re.search(r"# file: real_kettle.toml\n(.*?)```", page, re.DOTALL)[1]
    return softpid.Config.from_dict(tomllib.loads(text))


class Trial:
    def __init__(self, name):
        system, self.plant = example(name), PLANTS[name]
        self.run, self.noise = softpid.Simulation(system), random.Random(1)
        (self.input,), (output,) = system.input, system.output.values()
        self.heat, self.controller = output.source, [*system.loop, *system.block][0]
        self.step = max(min(self.plant.reports, 10), SHORTEST_STEP)
        self.ticks = round(self.step / system.tick)
        self.temperature = self.probe = self.hottest = self.plant.cold
        self.now = 0

    def go(self, hours=None, upset=0.0, probe_in=None, frozen_at=None):
        """Whether it trips within the time."""
        plant, run = self.plant, self.run
        for _ in range(round((hours or plant.hours) * HOUR / self.step)):
            if self.now % plant.reports == 0:
                steps = round(self.probe / plant.resolution + self.noise.gauss(0, 0.2))
                run.feed(self.input, frozen_at or steps * plant.resolution)
            run.step(self.ticks)
            self.now += self.step
            rest = plant.cold + upset + plant.gain * run[self.heat] / 100
            self.temperature = self.approach(self.temperature, rest, plant.lag)
            self.probe = self.approach(self.probe, probe_in or self.temperature, plant.probe_lag)
            self.hottest = max(self.hottest, self.temperature)
            if run[f"{self.controller}.tripped"]:
                return True
        return False

    def approach(self, value, target, lag):
        return target + (value - target) * math.exp(-self.step / lag)

    def assert_ends_safely(self, **fault):
        assert self.go(**fault)
        assert self.run[self.heat] == 0
        assert self.hottest < self.plant.harm


@pytest.mark.parametrize("name", PLANTS)
def test_it_has_the_guards_of_the_guide_and_draws_no_warning(name):
    system = example(name)
    (controller,) = (block for block in system.blocks.values() if block.MODES)
    assert controller.alarms.trip == ["high_high", "no_response", "frozen"]
    assert check(system)["warnings"] == []


@pytest.mark.parametrize("name", PLANTS)
def test_a_healthy_plant_warms_up_and_rides_out_upsets_without_a_trip(name):
    trial = Trial(name)
    for upset in (0, trial.plant.upset, -trial.plant.upset):
        assert not trial.go(upset=upset)
        assert trial.temperature == pytest.approx(trial.run[f"{trial.controller}.sp"], abs=2.5)


@pytest.mark.parametrize("name", PLANTS)
def test_a_probe_out_of_the_pot_trips(name):
    trial = Trial(name)
    assert not trial.go()
    trial.assert_ends_safely(probe_in=min(trial.plant.cold, 20))


@pytest.mark.parametrize("name", PLANTS)
def test_a_probe_that_freezes_just_below_the_setpoint_trips(name):
    trial = Trial(name)
    assert not trial.go()
    below = 2.1 if name == "shelly_gen1" else 0.2  # a thermostat must first be on
    trial.assert_ends_safely(frozen_at=trial.run[f"{trial.controller}.sp"] - below)


@pytest.mark.parametrize("name", PLANTS)
def test_a_probe_that_freezes_at_the_setpoint_does_no_harm(name):
    trial = Trial(name)
    assert not trial.go()
    setpoint = trial.run[f"{trial.controller}.sp"]
    trial.go(frozen_at=setpoint)
    assert trial.hottest < trial.plant.harm


@pytest.mark.parametrize(("cached", "minutes", "tripped"), [(True, 90, 1), (False, 70, 0)])
def test_a_zigbee_thermometer_that_only_reports_its_battery(session_for, cached, minutes, tripped):
    runtime, now = session_for(example("zigbee2mqtt")).runtime, 0
    reader = Subscriber(Intake(runtime, "room", "zigbee", lambda: now, lambda: 1.8e9 + now))
    heated = 0
    for now in range(0, 170 * MINUTE, 5):
        if now % (10 * MINUTE) == 0:
            message = {"battery": 90, "last_seen": 1.8e9 + now}
            message |= {"temperature": 5} if cached or now == 0 else {}
            reader.on_reading(json.dumps(message).encode(), False)
        runtime.tick()
        heated += 5 * (runtime.latest()["plug.out"] > 0)
    assert heated / MINUTE == pytest.approx(minutes, abs=1)
    assert runtime.latest()["TIC1.tripped"] == tripped
