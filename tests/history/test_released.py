"""What users stored with commit 3634a25 goes on where it was. `released/record.py` made it."""

import json
import math
import pickle
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import softpid
from softpid.live.scan.runtime import Runtime
from support.history import sql

RELEASED = Path(__file__).with_name("released")
READINGS = {"kiln": 15, "pot": 56, "jacket": 10, "room": 18, "draught": 16}
SCANS = 57  # of 2 s, in the record of `devices`
LATER = 1_800_000_120.0  # just after both records end


def stored(name, path):
    with closing(sqlite3.connect(path)) as db:
        db.executescript((RELEASED / f"{name}.sql").read_text(encoding="utf-8"))
    return softpid.load(RELEASED / f"{name}.toml")


@pytest.fixture
def devices(path, start):
    run = start(stored("devices", path), now=LATER)
    assert run.note.startswith("warm start")
    return run


def test_a_program_goes_on_in_its_second_segment(devices):
    devices.tick(**READINGS)
    assert devices["firing.segment"] == 2
    assert devices["firing.out"] == approx(60 + 80 * (2 * SCANS - 30) / 200)


def test_a_trip_stays_latched_and_an_alarm_stays_unacknowledged(devices):
    devices.tick(3, **READINGS | {"pot": 40, "room": 25})
    assert (devices["boiler.tripped"], devices["boiler.out"]) == (1, 0)
    assert (devices["guard.tripped"], devices["guard.alarm_low"]) == (1, 0)
    assert devices["guard.unacknowledged"] == 2 + 128


def test_a_cascade_keeps_its_setpoint_tuning_and_integrals(devices):
    devices.tick(**READINGS)
    outer = [2.5 * 6 + k * 2.5 / 50 * 6 * 2 for k in range(1, SCANS + 2)]
    inner = 0.5 * (outer[-2] - 10) + sum(0.5 / 200 * 2 * (out - 10) for out in outer)
    assert (devices["outer.sp"], devices["outer.out"]) == (62, approx(outer[-1], abs=1.3))
    assert devices["inner.out"] == approx(inner, abs=0.7)


def test_what_an_operator_set_stays(devices):
    devices.tick(**READINGS)
    assert (devices["by_hand.mode"], devices["by_hand.out"]) == (1, 67)
    assert (devices["local.cascade"], devices["local.sp"]) == (0, 23)
    assert (devices["thermostat.sp"], devices["thermostat.out"]) == (22, 100)


def test_a_sticky_valve_stays_where_it_stuck(devices):
    devices.tick(2, **READINGS)
    assert devices["by_hand.valve"] == approx(70 - (6 - 2))


def test_a_pulse_that_the_stop_cut_short_keeps_its_minimum_pause(devices):
    devices.tick(2, **READINGS)
    assert devices.trace("relay.out") == [0, 0]


def test_feedforward_keeps_its_rest_and_what_was_on_its_way(devices):
    devices.tick(20, **READINGS)
    time = 2.0 * np.arange(SCANS, SCANS + 20)
    steps = (6 * (1 - np.exp(-np.maximum(time - at - 9, 0) / 30)) for at in (56, 110))
    assert devices.trace("ahead.out") == approx(1.5 * sum(steps))


def test_a_dead_time_delivers_what_was_in_it(path, start):
    run = start(stored("simulated", path), now=LATER)
    run.tick(30)

    def step(at, time):
        return 1.7 * (1 - math.exp(-max(time - at - 20.6, 0) / 35))

    expected = [10 * step(10, t) - 6 * step(50, t) for t in range(60, 120, 2)]
    assert run.trace("pipe.y") == approx(expected)


def test_simulated_plants_go_on_as_if_they_had_never_stopped(path, start):
    system = stored("simulated", path)
    run = start(system, now=LATER)
    run.tick(70, poll=False)
    for signal, values in softpid.simulate(system).items():
        assert run.trace(signal) == approx(values[30:100], rel=1e-6, abs=1e-6), signal


@pytest.mark.parametrize("name", ["devices", "simulated"])
def test_it_replays(name, path):
    stored(name, path)
    assert softpid.replay(path).identical


@pytest.mark.parametrize("name", ["devices", "simulated"])
def test_every_stored_name_still_has_its_cell(name, path):
    def cells(legend):
        blocks = (block for group in legend for block in group["blocks"])
        found = ((block["names"][0], cell) for block in blocks for cell in block["cells"])
        # No restart takes these over. Of a relay test, it reads only where the output was.
        passing, read = ("clock.", "relay."), ("relay.last_active", "relay.bias")
        return {pair for pair in found if pair[1] in read or not pair[1].startswith(passing)}

    runtime = Runtime(stored(name, path))
    runtime.close()
    ((legend,),) = sql(path, "SELECT legend FROM runs")
    assert cells(json.loads(legend)) - cells(runtime.machine.named.legend) == set()


def test_a_pickled_pid_goes_on():
    pid = pickle.loads((RELEASED / "pid.pickle").read_bytes())
    slope = 0.0
    for change in (-1, -1.5, -0.5):
        slope = (0.6 * slope + change) / (0.6 + 2)
    integral = 2.5 / 40 * 2 * (6 + 5 + 3.5 + 3)
    assert pid.step(50, 47, 2.0) == approx(10 + 2.5 * 3 + integral + 2.5 * 6 * slope)
    assert pid.tuning["limits"] == (-20, 80)
    assert [pid.step(50, math.nan, 2.0) for _ in range(2)][1] == 5
